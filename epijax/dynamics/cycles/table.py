"""Periodic orbits as rows of a table."""

from typing import Any, NamedTuple

import numpy as np

from epijax.dynamics.orbits.returns import PEAKS
from epijax.dynamics.system import System
from epijax.numerics.tables import distinct, take

SEGMENTS = 32  # of multiple shooting: a multiplier of 1e30 is then below 10 in each
SAME_CYCLE = 1e-4  # the relative difference in `cycle_features` below which two cycles are one


class Cycles(NamedTuple):
    """A row for each cycle."""

    cell: np.ndarray
    x: np.ndarray  # a fixed point of the return map that the next four columns define
    section: np.ndarray
    lag: np.ndarray
    direction: np.ndarray  # -1 where the cycle is best followed backwards in time
    stiff: np.ndarray
    period: np.ndarray
    lowest: np.ndarray  # infection
    highest: np.ndarray
    mean: np.ndarray
    stable: np.ndarray
    # A cycle too unstable to be followed in one piece is given by points along it, and their times. Else NaN.
    nodes: np.ndarray
    times: np.ndarray


def cycle_features(period: np.ndarray, highest: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Numbers to compare cycles by. Near a saddle the period and the mean are ill-conditioned, so they count little."""
    return np.stack([period**0.003, highest, mean**0.003], axis=1)


def cycles_at(cell: np.ndarray, x: np.ndarray, **columns: Any) -> Cycles:
    """A table from the columns that are known. By default a cycle has one peak, and is followed forwards."""
    count, size = x.shape
    known = {"section": PEAKS, "lag": 1, "direction": 1, "stiff": False, "stable": False} | columns
    shapes = {"nodes": (count, SEGMENTS, size), "times": (count, SEGMENTS + 1)}
    filled: list[Any] = [
        np.full(shapes.get(name, (count,)), known.get(name, np.nan), "?" if name in ("stiff", "stable") else "d")
        for name in Cycles._fields[2:]
    ]
    return Cycles(cell, x, *filled)


def no_cycles(system: System) -> Cycles:
    return cycles_at(np.zeros(0, int), np.zeros((0, system.size)))


def without_repeats(cycles: Cycles, errors: Any = 0.0) -> Cycles:
    """In order of cell. A stable and an unstable cycle stay apart, however close they are to merging."""
    features = cycle_features(cycles.period, cycles.highest, cycles.mean)
    return take(cycles, distinct(2 * cycles.cell + cycles.stable, features, SAME_CYCLE + 2 * errors))
