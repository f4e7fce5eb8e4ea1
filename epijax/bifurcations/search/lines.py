"""A range of one parameter, and the brackets on it in which something changes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from epijax.dynamics.equilibria.search import NEUTRAL, find_equilibria
from epijax.dynamics.labels import Regime
from epijax.dynamics.points import Point
from epijax.dynamics.regimes.portraits import find_portraits
from epijax.dynamics.settings import Settings
from epijax.dynamics.system import Cells
from epijax.numerics.tables import join, take

_MOST_BRACKETS = 120  # refined at once; more than this are noise
_GOLDEN = 0.381966  # Samples are set off from round numbers, at which thresholds like to lie exactly.


class Line(NamedTuple):
    point: Point
    column: int  # of the parameter in `p`
    low: float
    high: float
    settings: Settings

    def cells(self, values: np.ndarray) -> Cells:
        cells = take(self.point.cells, np.zeros(len(values), int))
        cells.p[:, self.column] = values
        return cells

    def scale_at(self, value: Any) -> Any:
        """What closeness is measured against."""
        return np.abs(value) + (0 if self.low > 0 else 1e-3 * (self.high - self.low))

    def grid(self, count: int) -> np.ndarray:
        """Evenly spaced values, and evenly in the logarithm too if the range spans decades."""
        shares = np.r_[0, (np.arange(count) + _GOLDEN) / count, 1]
        values = self.low + shares * (self.high - self.low)
        floor = self.low if self.low > 0 else 1e-5 * self.high
        if self.low >= 0 and self.high > 20 * floor:
            values = np.r_[values, floor * (self.high / floor) ** shares[1:-1:2]]
        return np.unique(np.clip(values, self.low, self.high))


def _subdivided(
    line: Line,
    samples: Any,
    evaluate: Callable[[np.ndarray], Any],
    flag: Callable[[Any], np.ndarray],
    width: float,
    parts: int,
) -> Any:
    """Adds samples in the gaps that `flag` marks, the highest marks first, down to the relative `width`."""
    for _ in range(24):
        values, marks = samples.value, flag(samples).astype(int)
        gaps = np.flatnonzero((marks > 0) & (np.diff(values) > width * line.scale_at(values[1:])))
        if not len(gaps):
            break
        gaps = gaps[np.lexsort((-np.diff(values)[gaps], -marks[gaps]))[:_MOST_BRACKETS]]
        new = np.linspace(values[gaps], values[gaps + 1], parts + 1)[1:-1].ravel()
        samples = join([samples, evaluate(new)])
        samples = take(samples, np.argsort(samples.value))
    return samples


class _Counts(NamedTuple):
    value: np.ndarray
    signature: np.ndarray  # a hash of the number of equilibria of each type
    clearance: np.ndarray  # logarithms that dip where eigenvalues near the axis, or where a pair nearly exists


def equilibrium_brackets(line: Line) -> np.ndarray:
    """Pairs of close values between which the equilibria differ in number or in type."""
    system = line.point.system

    def evaluate(values: np.ndarray) -> _Counts:
        search = find_equilibria(system, line.cells(values))
        found = search.equilibria
        rates, floor = found.eigenvalues.real, NEUTRAL * np.abs(found.eigenvalues).max(axis=1, keepdims=True)
        kind = (rates > floor).sum(axis=1) + 1000 * (found.x[:, system.infected] > 0) @ np.sqrt(
            2.0 + np.arange(system.infected.sum())
        )
        nearness = np.log(np.where(np.abs(rates) > floor, np.abs(rates), 1)).sum(axis=1)
        signature, clearance = (
            np.bincount(found.cell, weights, len(values)) for weights in (np.round(1e9 * np.sin(1 + kind)), nearness)
        )
        return _Counts(
            values, signature, np.stack([clearance, np.log(np.clip(search.near_miss, 1e-300, 1e300))], axis=1)
        )

    def flag(samples: _Counts) -> np.ndarray:
        changes = np.diff(samples.signature) != 0
        # Two thresholds in one gap leave the same equilibria on both sides, but a dip betrays them.
        before, after = (side - samples.clearance[1:-1] for side in (samples.clearance[:-2], samples.clearance[2:]))
        deep = (np.minimum(before, after) >= 0) & (np.maximum(before, after) > 0.3) & (np.maximum(before, after) < 100)
        dips = deep.any(axis=1) & ~changes[:-1] & ~changes[1:]
        return 2 * changes + (np.r_[dips, False] | np.r_[False, dips])

    samples = _subdivided(line, evaluate(line.grid(1000)), evaluate, flag, 1e-9, 12)
    gaps = np.flatnonzero(np.diff(samples.signature))[:_MOST_BRACKETS]
    return np.stack([samples.value[gaps], samples.value[gaps + 1]], axis=1)


class Survey(NamedTuple):
    """Portraits along the line, in ascending order."""

    value: np.ndarray
    regime: np.ndarray
    stable_cycles: np.ndarray
    unstable_cycles: np.ndarray
    escapes: np.ndarray
    period: np.ndarray  # the longest of a stable cycle, or 0

    @property
    def decided(self) -> "Survey":
        return take(self, self.regime != Regime.undecided)


def survey_at(line: Line, values: np.ndarray) -> Survey:
    found = find_portraits(line.point.system, line.settings, line.cells(values))
    period = np.zeros(len(values))
    np.maximum.at(period, found.cycles.cell, found.cycles.period * found.cycles.stable)
    return Survey(values, found.regime, found.stable_cycles, found.unstable_cycles, found.escapes, period)


def differing(decided: Survey) -> np.ndarray:
    """For each gap, whether the regime or the cycles differ across it."""
    changes = np.diff([decided.regime, decided.stable_cycles, decided.unstable_cycles, decided.escapes], axis=1).any(
        axis=0
    )
    shorter, longer = np.sort([decided.period[:-1], decided.period[1:]], axis=0)
    return changes | (longer > 1.6 * shorter)


def survey(line: Line, known: np.ndarray) -> Survey:
    """Portraits that close in on every change but those at the `known` thresholds."""
    system = line.point.system
    planar = system.size <= 2 and not system.forced
    # Beyond the plane a portrait needs runs to converge, which they hardly do next to a threshold.
    count, offsets, width = (
        (400, [3e-7, 1e-4], 1e-6) if planar else (48, [], 1e-3) if system.forced else (120, [2e-5], 1e-4)
    )
    beside = known[:, None] + line.scale_at(known)[:, None] * np.r_[offsets, np.negative(offsets)]
    values = np.unique(np.r_[line.grid(count), beside.ravel(), (known[1:] + known[:-1]) / 2])
    return closed_in(line, survey_at(line, values[(values >= line.low) & (values <= line.high)]), known, width)


def closed_in(line: Line, samples: Survey, known: np.ndarray, width: float) -> Survey:
    def flag(samples: Survey) -> np.ndarray:
        is_decided, decided = samples.regime != Regime.undecided, samples.decided
        open_gaps = differing(decided) & (np.diff(np.searchsorted(known, decided.value)) == 0)
        # An undecided stretch is approached from its ends only.
        return np.r_[False, open_gaps, False][np.cumsum(is_decided)[:-1]] & (is_decided[:-1] | is_decided[1:])

    return _subdivided(line, samples, lambda values: survey_at(line, values), flag, width, 8)
