"""Portraits along a line. They lead to isolated branches, give the regimes, and show what the branches leave out."""

from typing import NamedTuple

import numpy as np

from epijax.bifurcations.branches.atlas import Atlas
from epijax.dynamics.labels import Regime
from epijax.dynamics.regimes.portraits import Census, Portraits, find_portraits, regime_of
from epijax.dynamics.system import System
from epijax.numerics.tables import distinct, take


class Survey(NamedTuple):
    """A row for each value, in ascending order."""

    value: np.ndarray
    census: Census

    @property
    def regime(self) -> np.ndarray:
        return regime_of(self.census)

    @property
    def decided(self) -> "Survey":
        return take(self, self.regime != Regime.undecided)

    @property
    def aperiodic(self) -> np.ndarray:
        return np.isfinite(self.census.exponent)


def no_survey() -> Survey:
    return Survey(np.zeros(0), Census(*(np.zeros(0, dtype) for dtype in "?iiiidi?")))


def portraits_at(atlas: Atlas, values: np.ndarray, starts: dict[float, np.ndarray], unstable: bool) -> Portraits:
    """`starts` replace the model's own at some values."""
    line, cells = atlas.line, atlas.line.cells(values)
    for row, value in enumerate(values):
        cells.start[row] = starts.get(value, cells.start[row])
    return find_portraits(line.point.system, line.settings, cells, unstable=unstable)


def with_branches(survey: Survey, atlas: Atlas) -> Survey:
    """Counting the attractors on the branches too, which no trial orbit or seed may have come near."""
    system, census, counts = atlas.line.point.system, survey.census, []
    for value in survey.value:
        if len(cycles := list(atlas.stable_near(value))) > 1:  # Only at one value can they be told apart.
            cycles = list(atlas.stable_near(value, exactly=True))
        cycles = [cycle for cycle in cycles if system.infection(cycle.states).any()]
        features = np.exp([cycle.measures.features[:-1] for cycle in cycles]).reshape(-1, 3)
        counts.append(len(distinct(np.zeros(len(cycles), int), features, 0.02)))
    # Under forcing that has no strength, the branch is an equilibrium.
    stable = np.maximum(census.stable_cycles, np.array(counts, int) - system.forced * census.steady)
    steady = np.maximum(census.steady, np.array([atlas.has_steady_infection(value) for value in survey.value], int))
    return survey._replace(census=census._replace(stable_cycles=stable, steady=steady))


def without_cycles(census: Census, cell: np.ndarray) -> Census:
    """With a stable cycle fewer for each mention of a cell, as long as another persistent state is left there.

    Orbits come upon a long cycle by luck, so counting it would make the regime flicker along the line.
    """
    fewer = census.stable_cycles - np.bincount(cell, minlength=len(census.steady))
    has_other = (fewer > 0) | (census.steady > 0) | np.isfinite(census.exponent)
    return census._replace(stable_cycles=np.where(has_other, fewer, np.minimum(census.stable_cycles, 1)))


def differing(decided: Survey, system: System) -> np.ndarray:
    """For each gap, whether the portraits differ across it. Beyond the plane a count of cycles proves nothing."""
    census = decided.census
    if system.forced:  # An attractor that the forcing begins to move is still the same one.
        census = census._replace(steady=0 * census.steady, stable_cycles=census.stable_cycles + census.steady)
    counts = [census.stable_cycles, census.unstable_cycles] if system.planar else [census.escapes]
    return np.count_nonzero(np.diff([regime_of(census), *counts], axis=1), axis=0) > 0


def aperiodic_stretches(survey: Survey, thresholds: np.ndarray) -> list[tuple[int, int]]:
    """The first and the last row of each. A window that one or two portraits see, with no threshold, is part of it."""
    rows = np.flatnonzero(survey.aperiodic)
    gaps, parted = np.diff(rows), np.diff(np.searchsorted(thresholds, survey.value[rows])) > 0
    runs = np.split(rows, np.flatnonzero(gaps > np.where(parted, 1, 3)) + 1)
    return [(int(run[0]), int(run[-1])) for run in runs if len(run)]
