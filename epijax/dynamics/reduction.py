"""From a model and the parameters that it will take to its system, if its long-run outcomes have a meaning."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from epijax._errors import EpijaxError
from epijax.dynamics.structure import Structure, law_as_text, read_structure
from epijax.dynamics.system import System, kernel_for, system_with
from epijax.kernels.kernel import Kernel
from epijax.models.model import Model
from epijax.models.program import compiled_functions
from epijax.numerics.sampling import quasi_random

_OFFSETS = np.array([0.1031, 0.3819, 0.7071, 0.9041])  # shares of a stretch of time, away from round numbers
_PERIODIC, _APERIODIC = 1e-6, 0.05  # changes of a slope from one period to the next, as shares of its variation


def spanning_rows(model: Model, values: np.ndarray, varied: Mapping[str, Any]) -> np.ndarray:
    """A few parameter points, among which each varied parameter is at its least and its greatest."""
    rows, shares = np.tile(values, (9, 1)), quasi_random(9, len(values))
    shares[0], shares[1] = 0, 1
    for column, name in enumerate(model.params):
        if name in varied:
            rows[:, column] = np.sort(varied[name])[(shares[:, column] * (len(varied[name]) - 1)).astype(int)]
    return rows


def reduced_system(model: Model, params: np.ndarray) -> System:
    return system_with(model, long_run_structure(model, params))


def long_run_structure(model: Model, params: np.ndarray) -> Structure:
    structure = read_structure(model, params)
    if structure.timed and model.forcing_period is None:
        raise EpijaxError(
            "The equations depend on t, so long-run outcomes need the period of that dependence: give the model a "
            "forcing_period. Without one, only simulate applies."
        )
    if structure.timed:
        _check_period(system_with(model, structure), np.unique(np.atleast_2d(params), axis=0))
    return structure


def _check_period(system: System, params: np.ndarray) -> None:
    """Compares the slopes a period apart: in the first period, between all switches, and at ever later times."""
    period = system.forcing_period(params)[:, None]
    if not (period > 0).all():
        raise EpijaxError(f"The forcing period must be positive, not {period.min():g}.")
    moments = np.nan_to_num(_moments(system)(params), posinf=0, neginf=0).clip(0, 1e6 * period)
    edges = np.sort(
        np.hstack([moments, moments + 1e-5 * period, period * np.r_[np.linspace(0, 1, 9), np.geomspace(2, 1e3, 10)]]),
        axis=1,
    )
    times = (edges[:, :-1, None] + np.diff(edges)[..., None] * _OFFSETS).reshape(len(params), -1)
    # Between two moments that coincide there is only the switch itself.
    apart = np.repeat(np.diff(edges) > 1e-12 * edges[:, 1:], len(_OFFSETS), axis=1)[..., None]
    states = np.tile(system.full_scale * (1 + np.cos(np.arange(len(system.full_scale))) / 3), (times.size, 1))
    now, later = (
        compiled_functions(system.model)(t.ravel(), states, np.repeat(params, t.shape[1], axis=0)).reshape(*t.shape, -1)
        for t in (times, times + period)
    )
    with np.errstate(all="ignore"):
        early = np.where((times < period)[..., None], now, now[:, :1])
        variation = np.ptp(early, axis=1, keepdims=True) + 1e-3 * np.abs(now)
        change = np.where(apart, np.nan_to_num(np.abs(later - now) / variation), 0)
    change[..., system.structure.idle] = 0
    if change.max() > _PERIODIC:
        row, column, _ = np.unravel_index(change.argmax(), change.shape)
        t, length = times[row, column], period[row, 0]
        message = (
            f"The equations do not have the forcing period {length:g}: they differ at t = {t:g} and {t + length:g}."
        )
        if change.max() > _APERIODIC:
            raise EpijaxError(f"{message} Give their true period. If they have none, only simulate applies.")
        warnings.warn(f"{message} The difference is small, and results are as if there were none.", stacklevel=2)


@kernel_for("the switches in time")
def _moments(system: System) -> Kernel[Any]:
    assert system.switches is not None
    return Kernel(system.switches.first_moments)


def require_same_totals(system: System, params: np.ndarray) -> None:
    """Raises unless what was derived on `system` holds for these parameters too."""
    structure = long_run_structure(system.model, params)
    laws = np.array(structure.laws).reshape(-1, len(system.model.states))
    for state, law in zip(system.structure.eliminated, system.laws, strict=True):
        if state not in structure.idle and np.linalg.matrix_rank(np.vstack([laws, law]), 1e-9) > len(laws):
            raise EpijaxError(
                f"This was found for parameters at which {law_as_text(system.model, law)} is conserved, and at the new "
                "ones it is not. Search for the threshold there."
            )
