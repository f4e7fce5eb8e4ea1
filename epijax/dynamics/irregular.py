"""Oscillations with no period: a long record of each, and when that is enough for a label."""

from typing import NamedTuple

import numpy as np

from epijax.dynamics.returns import Return, unit_of
from epijax.dynamics.system import System

_TURNS = 1500
_NEUTRAL_GROWTH = 0.01  # of the logarithm of the tangent in one turn


class History(NamedTuple):
    tangent: np.ndarray  # of length 1, in the units of the present point
    turns: np.ndarray
    time: np.ndarray
    growth: np.ndarray  # the logarithm of the tangent's growth
    integral: np.ndarray  # of infection
    highest: np.ndarray
    lowest: np.ndarray
    first_level: np.ndarray  # in the first stretch
    first_range: np.ndarray


def any_direction(system: System) -> np.ndarray:
    return np.cos(1.0 + np.arange(system.size))


def blank_history(system: System, count: int) -> History:
    columns = (np.full(count, value, float) for value in (0, 0, 0, 0, 0, np.inf, np.nan, np.nan))
    return History(np.tile(any_direction(system), (count, 1)), *columns)


def is_stretching(history: History) -> np.ndarray:
    return history.growth > _NEUTRAL_GROWTH * history.turns


def extended(system: System, old: History, stretch: Return, turns: int, last: np.ndarray) -> tuple[History, np.ndarray]:
    """The history with one more stretch, and which orbits are now known to persist without a period.

    `last` marks the orbits whose budget allows no more stretches.
    """
    tangent = stretch.tangent / unit_of(system, stretch.orbit.x)
    length = np.linalg.norm(tangent, axis=1)
    usable = np.isfinite(length) & (length > 0)
    growth, span, first = np.log(np.where(usable, length, 1e-300)), stretch.highest - stretch.lowest, old.turns == 0
    new = History(
        tangent=np.where(usable[:, None], tangent / length[:, None], old.tangent),
        turns=old.turns + turns,
        time=old.time + stretch.orbit.t,
        growth=old.growth + growth,
        integral=old.integral + stretch.mean * stretch.orbit.t,
        highest=np.maximum(old.highest, stretch.highest),
        lowest=np.minimum(old.lowest, stretch.lowest),
        first_level=np.where(first, stretch.mean, old.first_level),
        first_range=np.where(first, span, old.first_range),
    )
    rate, drift = new.growth / new.turns, np.abs(np.log(stretch.mean / new.first_level))
    # Infection that is still growing from a trace stretches the tangent too.
    chaotic = is_stretching(new) & (growth > 0) & (drift < 7)
    steady = (np.abs(rate) <= _NEUTRAL_GROWTH) & (drift < 0.05) & (np.abs(np.log(span / new.first_range)) < 0.02)
    return new, (new.turns >= np.where(last, _TURNS / 4, _TURNS)) & (chaotic | steady)
