"""Which strains persist on an attractor."""

from typing import Any

import numpy as np

from epijax.dynamics.labels import PERSISTING, Outcome
from epijax.dynamics.orbits.table import ARRIVED
from epijax.dynamics.orbits.time_series import course_from, extended
from epijax.dynamics.outcomes.table import Outcomes
from epijax.dynamics.settings import Settings
from epijax.dynamics.system import System

UNKNOWN = -1  # as a mask
MOST_STRAINS = 62  # bits of a mask
# Shares of the infection. A strain that is being lost is below the first once the return map has converged, and one
# that persists passes the second somewhere on its way.
_CLEARLY_THERE, _COMES_BACK = 1e-10, 1e-6


def has_strains(system: System) -> bool:
    return 1 < len(system.structure.strains) <= MOST_STRAINS


def strain_names(system: System) -> list[str]:
    return [strain.name(system.model) for strain in system.structure.strains]


def _members(system: System) -> np.ndarray:
    """A row for each strain, true at its states."""
    return np.array([np.isin(system.kept, strain.states) for strain in system.structure.strains])


def _levels(system: System, x: np.ndarray) -> np.ndarray:
    return x @ _members(system).astype(float).T


def _mask(present: np.ndarray) -> np.ndarray:
    return present @ (1 << np.arange(present.shape[1]))


def at_equilibria(system: System, x: np.ndarray) -> np.ndarray:
    return _mask(_levels(system, x) > 0)


def without_lost_strains(system: System, x: np.ndarray) -> np.ndarray:
    """For orbits that have converged, and have no troughs."""
    strains = _members(system)
    lost = _levels(system, x) <= _CLEARLY_THERE * system.infection(x)[:, None]
    return np.where(lost @ strains & ~(~lost @ strains), 0, x)


def span_of(system: System, p: np.ndarray, found: Outcomes) -> np.ndarray:
    """A stretch of time that stands for the attractor: its period, or a good part of the record if it has none."""
    span = np.where(np.isfinite(found.period), found.period, found.time / 4)
    if not system.forced:
        return span
    period = system.forcing_period(p)
    return period * np.where(found.outcome == Outcome.oscillating, np.maximum(np.round(span / period), 1), 1)


def on_oscillations(
    system: System, settings: Settings, p: np.ndarray, x: np.ndarray, span: np.ndarray, periodic: Any
) -> np.ndarray:
    """A strain that is faint at `x` may only be in a trough, so the orbit is followed for a `span`."""
    levels = _levels(system, x)
    present = (levels > _CLEARLY_THERE * system.infection(x)[:, None]) & np.reshape(periodic, (-1, 1))
    masks = _mask(present)
    if len(rows := np.flatnonzero((~present & (levels > 0)).any(axis=1))):
        course = extended(system, settings, p[rows], course_from(system, x[rows]), span[rows])
        back = _levels(system, course.extremes[:, 1, :-1]) > _COMES_BACK * course.extremes[:, 1, -1:]
        after = _levels(system, course.orbit.x * 10**-course.orbit.magnified)
        rising = (~back & ~present[rows] & (after > levels[rows])).any(axis=1)
        masks[rows] = np.where((course.orbit.status == ARRIVED) & ~rising, _mask(present[rows] | back), UNKNOWN)
    return masks


def survivors(system: System, settings: Settings, p: np.ndarray, found: Outcomes) -> np.ndarray:
    """A bit for each strain."""
    masks = np.where(found.outcome == Outcome.extinct, 0, UNKNOWN)
    steady = (found.outcome == Outcome.endemic) & (not system.forced)
    masks[steady] = at_equilibria(system, found.x[steady])
    if len(rows := np.flatnonzero(np.isin(found.outcome, PERSISTING) & ~steady)):
        span, periodic = span_of(system, p, found)[rows], np.isnan(found.exponent[rows])
        masks[rows] = on_oscillations(system, settings, p[rows], found.x[rows], span, periodic)
    return masks
