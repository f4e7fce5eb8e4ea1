"""When pulses come, and the period that they have in common with the forcing."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.models.model import Model

MOST_REPEATS = 64  # of a period, within which it must meet another
_SAME_TIME = 1e-12  # as a share of the time: what rounding leaves between a pulse and the end of a period


def pulse_times(model: Model, p: Any) -> tuple[list[Any], list[Any]]:
    """The first time and the period of each train. The last axis of `p` is that of the parameters."""
    return model._pulses.times(_named(model, p)) if model._pulses else ([], [])


def _named(model: Model, p: Any) -> dict[str, Any]:
    return {name: p[..., index] for index, name in enumerate(model.params)}


def periods(model: Model, p: Any) -> list[Any]:
    trains = model._pulses.trains if model._pulses else ()
    of_pulses = [period for train, period in zip(trains, pulse_times(model, p)[1], strict=True) if train.periodic]
    return of_pulses + (model._period(0.0, [], _named(model, p)) if model._period else [])


def common_period(model: Model, p: Any) -> Any:
    """NaN if there is none."""
    xp = jnp if isinstance(p, Array) else np
    common, *others = (period + xp.zeros(p.shape[:-1]) for period in periods(model, p))
    for other in others:
        repeats = xp.full(common.shape, np.nan)
        for count in range(MOST_REPEATS, 0, -1):
            ratio = count * common / other
            repeats = xp.where(xp.abs(ratio - xp.round(ratio)) < _SAME_TIME / 4 * ratio, count, repeats)
        common = repeats * common
    return common


def are_usable(model: Model, p: np.ndarray) -> np.ndarray:
    """Whether the parameters are numbers, and give positive periods that have one in common."""
    usable = np.isfinite(p).all(axis=1)
    for period in periods(model, p):
        usable &= period > 0
    with np.errstate(all="ignore"):
        return usable & np.isfinite(common_period(model, p)) if model._is_forced else usable


def sets_a_ratio(model: Model, values: np.ndarray) -> np.ndarray:
    """For each parameter, whether the least change of it leaves the periods with none in common."""
    if len(periods(model, values)) < 2:
        return np.zeros(len(values), bool)
    return np.isnan(common_period(model, values + np.diag(1e-7 * np.abs(values))))


def pulse_phases(model: Model, values: np.ndarray) -> np.ndarray:
    """The shares of the common period at which the periodic pulses come, in (0, 1] and in order."""
    common = common_period(model, values)
    times = [
        first + period * np.arange(round(common / period))
        for first, period in zip(*pulse_times(model, values), strict=True)
    ]
    return np.sort(np.concatenate(times)) / common


def next_pulse(model: Model, t: Array, p: Array) -> Array:
    """The time of the first that is clearly after `t`."""
    assert model._pulses is not None
    times = []
    for train, first, period in zip(model._pulses.trains, *pulse_times(model, p), strict=True):
        after = t + _SAME_TIME * (jnp.abs(t) + period)
        if train.periodic:
            times.append(first + period * jnp.maximum(jnp.floor((after - first) / period) + 1, 0))
        else:
            times.append(jnp.where(first > after, first, np.inf))
    return jnp.stack(times).min()


def is_reached(due: Array, t: Array) -> Array:
    return due <= t * (1 + _SAME_TIME)


def pulses_at(model: Model, t: Array, p: Array) -> list[Array]:
    """For each pulse, whether it comes at this time."""
    assert model._pulses is not None
    comes = [jnp.array(False) for _ in model._pulses.described]
    for train, first, period in zip(model._pulses.trains, *pulse_times(model, p), strict=True):
        nearest = first + period * jnp.maximum(jnp.floor((t - first) / period + 0.5), 0) if train.periodic else first
        comes[train.pulse] |= jnp.abs(nearest - t) <= _SAME_TIME * (t + period)
    return comes
