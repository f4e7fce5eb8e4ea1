"""Orbits that leave a saddle, and what they rule out in the plane."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from epijax.dynamics.equilibria.search import SAME, Equilibria, EquilibriumSearch, same_floor
from epijax.dynamics.orbits.table import ARRIVED, LEFT, options, unstarted
from epijax.dynamics.outcomes.settling import settle
from epijax.dynamics.settings import Settings
from epijax.dynamics.system import System
from epijax.numerics.stacks import eigenvectors
from epijax.numerics.tables import all_columns, join, lookup, pairs_in_group, take

_BUDGET = 384  # steps: past this, searching the ray is cheaper than waiting


class Departures(NamedTuple):
    """Starts next to equilibria."""

    source: np.ndarray  # a row of the equilibria
    x: np.ndarray


def starts_beside(
    system: System, search: EquilibriumSearch, rows: np.ndarray, *, stable: bool = False, offset: float = 1e-3
) -> Departures:
    """The feasible, infected starts on both sides of each equilibrium, along its most unstable or stable direction."""
    own = take(search.equilibria, rows)
    value = own.eigenvalues[:, -1 if stable else 0]
    vector = eigenvectors(own.jacobian, value)
    vector = vector.real + vector.imag
    if system.size > 2:
        closeness = _distance_to_next(system, search.equilibria, rows)
    else:  # Two equilibria about to merge are close together, and there the slower rate is small.
        rates = np.abs(own.eigenvalues)
        closeness = reduce(np.minimum, rates.T) / reduce(np.maximum, rates.T)
    unit = np.where(own.x > 0, own.x, np.where(own.endemic, 1, 1e-2)[:, None] * search.population[own.cell, None])
    with np.errstate(all="ignore"):
        step = vector * (offset * np.clip(closeness, 1e-6, 1) / reduce(np.maximum, np.abs(vector / unit).T))[:, None]
    both = join([Departures(rows, own.x + step), Departures(rows, own.x - step)])
    return take(
        both._replace(x=np.maximum(both.x, 0)), (system.infection(both.x) > 0) & all_columns(np.isfinite(both.x))
    )


def _distance_to_next(system: System, equilibria: Equilibria, rows: np.ndarray) -> np.ndarray:
    """The relative distance from each of these equilibria to the nearest other of its cell."""
    i, j = pairs_in_group(equilibria.cell[rows], equilibria.cell)
    own, other = equilibria.x[rows[i]], equilibria.x[j]
    apart = (np.abs(own - other) / (np.maximum(own, other) + same_floor(system) + 1e-300)).max(axis=1)
    distance = np.ones(len(rows))
    np.minimum.at(distance, i, np.where(rows[i] == j, 1, apart))
    return distance


def may_be_encircled(system: System, settings: Settings, p: np.ndarray, search: EquilibriumSearch) -> np.ndarray:
    """For each equilibrium of a planar system: whether a cycle round it has not been ruled out.

    A cycle encloses an equilibrium that is no saddle, and no orbit crosses it. So none encloses an equilibrium
    that a chain of orbits joins to a disease-free state or to the edge of the feasible region.
    """
    equilibria = search.equilibria
    outside = len(equilibria.cell)
    joined = np.r_[~equilibria.endemic, True]
    candidate = equilibria.endemic & ~equilibria.saddle
    links = [(np.zeros(0, int), np.zeros(0, int))]
    for direction, wanted in ((1.0, candidate), (-1.0, candidate & ~equilibria.stable)):
        open_cell = np.zeros(len(p), bool)
        open_cell[equilibria.cell[wanted & ~joined[:-1]]] = True
        sources = np.flatnonzero(
            equilibria.saddle & open_cell[equilibria.cell] & (equilibria.endemic | (direction > 0))
        )
        if not len(sources):
            continue
        starts = starts_beside(system, search, sources, stable=direction < 0)
        cell = equilibria.cell[starts.source]
        orbit = settle(
            system,
            settings.solver_for(False),
            p[cell],
            unstarted(starts.x),
            options(settings, min(_BUDGET, settings.max_steps), direction),
        ).orbit
        end = np.where(orbit.status == ARRIVED, equilibrium_at(system, equilibria, cell, orbit.x), -1)
        end[orbit.status == LEFT] = outside
        links.append((starts.source[end >= 0], end[end >= 0]))
        _spread(joined, *join(links))
    return candidate & ~joined[:-1]


def equilibrium_at(system: System, equilibria: Equilibria, cell: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The row of the equilibrium at each `x`, or -1."""
    return lookup(cell, x, equilibria.cell, equilibria.x, SAME, same_floor(system))


def _spread(joined: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
    while (half := joined[first] != joined[second]).any():
        joined[first[half]] = joined[second[half]] = True
