"""Whether a dependence on t is periodic, and if it ends, when."""

from typing import Any

import numpy as np

from epijax._errors import EpijaxError
from epijax.dynamics.periods import MOST_REPEATS, common_period, periods
from epijax.dynamics.system import System, kernel_for
from epijax.kernels.kernel import Kernel
from epijax.models.derived import late_times_of
from epijax.models.program import compiled_functions
from epijax.numerics.programs.late_times import LateTimes, Limit

_OFFSETS = np.array([0.1031, 0.3819, 0.7071, 0.9041])  # shares of a stretch of time, away from round numbers
_PERIODIC, APERIODIC = 1e-6, 0.05  # changes of a slope from one period to the next, as shares of its variation
_PAST_THE_SWITCHES = 2.0**10  # a far time at which a difference of two ramps still has its digits


def check_periods(system: System, params: np.ndarray) -> None:
    model = system.model
    if model._pulses:
        model._pulses.check_times(list(model.params), params)
    if not system.forced:
        return
    own = np.array(np.broadcast_arrays(params[:, 0], *periods(model, params))[1:])
    if not (own > 0).all():
        raise EpijaxError(f"The forcing period must be positive, not {own.min():g}.")
    if (apart := np.isnan(common_period(model, params))).any():
        listed = " and ".join(f"{period:.12g}" for period in own[:, apart.argmax()])
        raise EpijaxError(
            f"The periods {listed} do not meet within {MOST_REPEATS} repeats, and long-run outcomes need a common "
            "period. Choose periods in a simple ratio, or use simulate."
        )


def aperiodicity(system: System, params: np.ndarray) -> tuple[float, str]:
    """By how much the slopes differ a period apart, with a sentence on where; or 0.

    They are compared in the first period, between all switches, and at ever later times.
    """
    period = system.forcing_period(params)[:, None]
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
    row, column, _ = np.unravel_index(change.argmax(), change.shape)
    t, length = times[row, column], period[row, 0]
    text = f"The equations do not have the forcing period {length:g}: they differ at t = {t:g} and {t + length:g}."
    return float(change.max()) * (change.max() > _PERIODIC), text


@kernel_for("the switches in time")
def _moments(system: System) -> Kernel[Any]:
    assert system.switches is not None
    return Kernel(system.switches.first_moments)


def find_limit(system: System, params: np.ndarray) -> Limit | None:
    """What the equations become at late times, if they do so at all these parameters."""
    far_values, last_switch = _far(system)(params)
    for limit in (_late(system).limit_from(far_values), Limit(_PAST_THE_SWITCHES * _rounded_up(last_switch))):
        if np.isfinite(settling_times(system, limit, params)).all():
            return limit
    return None


def tamed(system: System, limit: Limit, params: np.ndarray) -> Limit:
    """With the same terms, but none of the huge numbers, beside which a reader of structure would miss the rest."""
    return limit._replace(far=np.pi * _rounded_up(_far(system)(params)[1]))


def _rounded_up(last_switch: np.ndarray) -> float:
    return float(2 ** np.ceil(np.log2(max(np.nan_to_num(last_switch).max(), 1))))


def settling_times(system: System, limit: Limit, params: np.ndarray) -> np.ndarray:
    return _settling(system, limit)(params)


def _late(system: System) -> LateTimes:
    return late_times_of(system.model, system.structure.idle)


@kernel_for("the equations at late times")
def _far(system: System) -> Kernel[Any]:
    return Kernel(lambda p: (_late(system).far_values(p), _late(system).last_switch(p)))


@kernel_for("the end of the changes in time")
def _settling(system: System, limit: Limit) -> Kernel[Any]:
    return Kernel(lambda p: _late(system).settling_time(p, limit))
