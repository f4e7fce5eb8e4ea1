"""The branches of a bifurcation diagram."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from epijax.bifurcations.threshold import Thresholds
from epijax.dynamics.labels import Regime
from epijax.dynamics.regimes.portraits import find_portraits


class Branch(NamedTuple):
    """A stretch of one equilibrium or cycle, of one stability. For an equilibrium the two levels are equal."""

    value: np.ndarray
    lowest: np.ndarray  # infection
    highest: np.ndarray
    stable: bool
    cycle: bool


def branches_of(found: Thresholds, bounds: tuple[float, float]) -> list[Branch]:
    """Between two thresholds nothing appears or vanishes, so there the branches can be told apart by their order."""
    line = found._line
    system = line.point.system
    edges = np.unique([*bounds, *(item.value for item in found if bounds[0] < item.value < bounds[1])])
    # Branches turn like a square root at thresholds, so the samples crowd towards the ends.
    shares = np.clip(
        (1 - np.cos(np.linspace(0, np.pi, 90 if system.size <= 2 and not system.forced else 30))) / 2, 1e-4, 1 - 1e-4
    )
    values = np.concatenate([low + shares * (high - low) for low, high in pairwise(edges)])
    portraits = find_portraits(system, line.settings, line.cells(values))
    equilibria, cycles = portraits.search.equilibria, portraits.cycles
    level = system.infection(equilibria.x)
    branches = []
    for is_cycle, cell, lowest, highest, stable in (
        (False, equilibria.cell, level, level, equilibria.stable),
        (True, cycles.cell, cycles.lowest, cycles.highest, cycles.stable),
    ):
        usable = (portraits.regime[cell] != Regime.undecided) | (not is_cycle)
        for flag in (True, False):
            rows = np.flatnonzero((stable == flag) & usable)
            for chain in _chains(cell[rows], highest[rows], len(shares)):
                branches.append(
                    Branch(values[cell[rows[chain]]], lowest[rows[chain]], highest[rows[chain]], flag, is_cycle)
                )
    return branches


def _chains(cell: np.ndarray, level: np.ndarray, per_interval: int) -> Iterator[np.ndarray]:
    order = np.lexsort((level, cell))
    cell = cell[order]
    rank = np.arange(len(cell)) - np.searchsorted(cell, cell)
    count = np.bincount(cell)[cell]
    for position in np.unique(rank):
        rows = np.flatnonzero(rank == position)
        breaks = (np.diff(cell[rows]) != 1) | (np.diff(count[rows]) != 0) | (np.diff(cell[rows] // per_interval) != 0)
        yield from np.split(order[rows], np.flatnonzero(breaks) + 1)
