"""Curves of thresholds in two parameters, by pseudo-arclength continuation, and their special points."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from epijax._errors import EpijaxError
from epijax.bifurcations.branches.line import Line
from epijax.bifurcations.defining.connections import Homoclinic
from epijax.bifurcations.defining.normal_forms import (
    Expansion,
    bogdanov_takens_coefficients,
    first_lyapunov_coefficient,
)
from epijax.bifurcations.defining.problem import Linearisation, Solution, correct, finite
from epijax.bifurcations.search.details import by_state, hopf_frequency
from epijax.bifurcations.search.listing import entries_of
from epijax.bifurcations.search.search import Search
from epijax.dynamics.orbits.points import Point, point_of
from epijax.dynamics.settings import Settings
from epijax.kernels.waiting import searching
from epijax.models.checks import checked_bounds, whole_number
from epijax.models.model import Model, overrides, require_model
from epijax.numerics.continuation import many_small_solves
from epijax.numerics.stacks import eigenvalues
from epijax.results.text import Parts, Printed

_LONGEST, _SHORTEST = 0.015, 2e-5  # steps, as shares of the window
_MAX_POINTS = 1500
_INTERRUPTED = "The search was interrupted, so curves may be missing."


@dataclass(frozen=True, eq=False)
class Curve:
    """A curve of thresholds of one `kind`. `points` maps each of the two parameters to its values along it."""

    kind: str
    points: dict[str, np.ndarray] = field(repr=False)


@dataclass(frozen=True, eq=False)
class SpecialPoint:
    """A point of codimension two.

    Attributes:
        kind: "bogdanov_takens", "bautin" or "cusp".
        params: the values of the two parameters.
        state: the equilibrium.
        details: the `eigenvalues`; for a Bogdanov-Takens point the normal-form coefficients `a` and `b` and the
            `eigenvector`; for a Bautin point the `frequency`.
    """

    kind: str
    params: dict[str, float]
    state: dict[str, float] = field(repr=False)
    details: dict[str, Any] = field(repr=False)


@dataclass(frozen=True, eq=False)
class BifurcationCurves(Printed):
    """The `curves` and their `special_points` within the `bounds` of two parameters; not `complete` after Ctrl-C."""

    curves: tuple[Curve, ...]
    special_points: tuple[SpecialPoint, ...]
    bounds: dict[str, tuple[float, float]]
    complete: bool = True

    def _parts(self) -> Parts:
        heading = ["curve", *(f"{name} {end}" for name in self.bounds for end in ("from", "to"))]
        rows = [
            [one.kind, *(f"{own[end]:.5g}" for own in one.points.values() for end in (0, -1))] for one in self.curves
        ]
        parts: Parts = [[heading, *rows] if rows else "There is no curve of thresholds in this window."]
        if self.special_points:
            points = ([point.kind, *point.params.values()] for point in self.special_points)
            parts.append([["special point", *self.bounds], *points])
        return parts + [_INTERRUPTED] * (not self.complete)


def bifurcation_curves(
    model: Model,
    bounds: Mapping[str, tuple[float, float]],
    *,
    params: Mapping[str, float] | None = None,
    start: Mapping[str, float] | None = None,
    lines: int = 3,
) -> BifurcationCurves:
    """The curves of every kind of threshold in a window of two parameters, with no starting guess.

    Thresholds are found on `lines` lines across the window in each direction, and each is followed both ways. A
    curve that crosses none of them is missed. Draw the result over a regime map with `plot(curves, ax)`.
    """
    require_model(model)
    window = {name: checked_bounds(ends, name) for name, ends in overrides(model, "parameter", bounds).items()}
    if len(window) != 2:
        raise EpijaxError(f"Curves need the ranges of exactly two parameters, not {len(window)}.")
    point = point_of(model, params, start, {name: np.linspace(*ends, 9) for name, ends in window.items()})
    tracer = _Tracer(point, window)
    traced: list[list[_Step]] = []
    special: list[SpecialPoint] = []
    complete = True
    with many_small_solves(), searching("Curves") as report_fn:
        try:
            for kind, p, solution_fn in tracer.seeds(whole_number(lines, "lines", 1)):
                # Solving for a seed costs more than a look at whether a curve passes it.
                if not any(tracer.lies_on(kind, p, steps) for steps in traced) and (seed := solution_fn()):
                    traced.append(tracer.both_ways(seed))
                    special += tracer.special_points(traced[-1])
                    report_fn(f"{len(traced)} curves")
        except KeyboardInterrupt:
            warnings.warn(_INTERRUPTED, stacklevel=2)
            complete = False
    # A point is met once on each curve that has it.
    distinct = {(one.kind, *(f"{value:.6e}" for value in one.params.values())): one for one in special}.values()
    curves = (
        Curve(
            steps[0].solution.problem.kind,
            dict(zip(window, np.array([step.solution.p[tracer.indices] for step in steps]).T, strict=True)),
        )
        for steps in traced
    )
    return BifurcationCurves(tuple(curves), tuple(distinct), window, complete)


class _Step(NamedTuple):
    solution: Solution
    tangent: np.ndarray  # in `z`, then in the two parameters as shares of the window


class _Tracer:
    def __init__(self, point: Point, window: dict[str, tuple[float, float]]) -> None:
        self.point, self.names = point, list(window)
        self.indices = [list(point.params).index(name) for name in window]
        self.low, self.high = np.array(list(window.values())).T
        self.heading = np.eye(len(point.p))[self.indices] * (self.high - self.low)[:, None]

    def place(self, solution: Solution) -> np.ndarray:
        return (solution.p[self.indices] - self.low) / (self.high - self.low)

    def seeds(self, count: int) -> Iterator[tuple[str, np.ndarray, Callable[[], Solution | None]]]:
        for varied, held in ((1, 0), (0, 1)):
            low, high = self.low[held], self.high[held]
            shares = np.linspace(0.03, 0.97, count) + 0.0013 if count > 1 else np.array([0.5013])
            for value in low * (high / low) ** shares if high > 30 * low > 0 else low + shares * (high - low):
                cells = Line(self.point, self.indices[held], low, high, Settings()).cells(np.array([value]))
                line = Line(
                    self.point._replace(cells=cells),
                    self.indices[varied],
                    self.low[varied],
                    self.high[varied],
                    Settings(),
                )
                (search := Search(line, lambda text: None)).run()
                for entry in entries_of(search, None):
                    yield entry.kind, line.params(entry.value)[0], entry.solution_fn

    def lies_on(self, kind: str, p: np.ndarray, steps: list[_Step]) -> bool:
        if steps[0].solution.problem.kind != kind or len(steps) < 2:
            return False
        places = np.array([self.place(step.solution) for step in steps])
        chords, offsets = np.diff(places, axis=0), (p[self.indices] - self.low) / (self.high - self.low) - places[:-1]
        shares = np.clip(np.nan_to_num((offsets * chords).sum(axis=1) / (chords**2).sum(axis=1)), 0, 1)
        misses = np.linalg.norm(offsets - shares[:, None] * chords, axis=1)
        return bool((misses <= 0.05 * np.linalg.norm(chords, axis=1) + 1e-5).any())

    def _weights(self, solution: Solution) -> np.ndarray:
        return np.r_[0.03 / (len(solution.z) * (1 + np.abs(solution.z)) ** 2), 1, 1]

    def _with_tangent(self, solution: Solution, local: Linearisation, like: np.ndarray) -> _Step:
        weights = self._weights(solution)
        matrix = np.vstack([np.column_stack([local.by_z, finite(local.by_p) @ self.heading.T]), like * weights])
        tangent = np.linalg.solve(matrix, np.eye(len(matrix))[-1])
        return _Step(solution, tangent / np.sqrt(tangent**2 @ weights))

    def _advanced(self, step: _Step, length: float) -> tuple[Solution, Linearisation] | None:
        solution, tangent = step
        guess = solution._replace(
            z=solution.z + length * tangent[:-2], p=solution.p + length * tangent[-2:] @ self.heading
        )
        across = tangent * self._weights(solution)
        return correct(guess, self.heading, (across[:-2], across[-2:]), iterations=8)

    def both_ways(self, seed: Solution) -> list[_Step]:
        first = self._with_tangent(seed, seed.problem.at(seed.z, seed.p, seed.frame), np.r_[0 * seed.z, 0.8, 0.6123])
        forwards, closed = self._one_way(first)
        backwards = [] if closed else self._one_way(first._replace(tangent=-first.tangent))[0][:0:-1]
        return [step._replace(tangent=-step.tangent) for step in backwards] + forwards

    def _one_way(self, first: _Step) -> tuple[list[_Step], bool]:
        """Until the curve leaves the window, ends or closes; and whether it closed."""
        problem, frame = first.solution.problem, first.solution.frame
        longest = _LONGEST * (1 if problem.finer(frame, 2) is frame else 2)  # A step along an orbit's curve is dear.
        steps, length = [first], longest / 4
        while len(steps) < _MAX_POINTS and length > _SHORTEST:
            last = steps[-1]
            # Short steps near a low end keep the curve smooth on a logarithmic axis too.
            room = np.where(self.low > 0, 0.1 * last.solution.p[self.indices] / (self.high - self.low), np.inf)
            found = self._advanced(last, min(length, max((room / np.abs(last.tangent[-2:])).min(), _SHORTEST)))
            step = self._with_tangent(*found, last.tangent) if found and found[1].valid else None
            outside = step is not None and np.abs(self.place(step.solution) - 0.5).max() > 0.5
            if (
                step is None
                or (outside and length > 1e-3)
                or (step.tangent * self._weights(last.solution)) @ last.tangent < 0.98
            ):
                length /= 3
                continue
            steps.append(self._refreshed(step) if len(steps) % 4 == 0 else step)
            if outside or self._stands_still(steps):
                break
            if (
                len(steps) > 12
                and self.lies_on(first.solution.problem.kind, first.solution.p, steps[-2:])
                and np.allclose(step.solution.x, first.solution.x, rtol=0.1)
            ):
                return steps, True
            length = min(1.5 * length, longest)
        return steps, False

    def _stands_still(self, steps: list[_Step]) -> bool:
        """A loop shrinks without end towards a Bogdanov-Takens point, long after the parameters have arrived."""
        if not isinstance(steps[0].solution.problem, Homoclinic) or len(steps) < 12:
            return False
        moved = np.linalg.norm(self.place(steps[-1].solution) - self.place(steps[-8].solution))
        return bool(moved < 2e-3 and np.linalg.norm(steps[-1].tangent[-2:]) < 0.3)

    def _refreshed(self, step: _Step) -> _Step:
        """On a new mesh, since an orbit changes its shape along the curve."""
        fresh = step.solution.problem.refreshed(step.solution)
        if fresh is None:
            return step
        like = np.r_[0 * fresh.z, step.tangent[-2:]]
        found = self._advanced(_Step(fresh._replace(frame=fresh.problem.finer(fresh.frame, 2)), like), 0)
        return self._with_tangent(*found, like) if found and found[1].valid else step

    def special_points(self, steps: list[_Step]) -> Iterator[SpecialPoint]:
        from scipy.optimize import brentq

        for kind, test in _TESTS.get(steps[0].solution.problem.kind, {}).items():
            signs = [test(step.solution) for step in steps]
            for (step, following), (before, after) in zip(pairwise(steps), pairwise(signs), strict=True):
                if not before * after < 0:
                    continue
                chord = np.r_[
                    following.solution.z - step.solution.z, self.place(following.solution) - self.place(step.solution)
                ]

                def at(share: float, step: _Step = step, chord: np.ndarray = chord) -> Solution:
                    found = self._advanced(_Step(step.solution, chord), share)
                    return found[0] if found else step.solution

                solution = at(brentq(lambda share, test=test: test(at(share)), 0, 1, xtol=1e-13, disp=False))
                # A pole changes sign too.
                if (
                    abs(test(solution)) < 1e-4 * max(abs(before), abs(after))
                    and np.abs(self.place(solution) - 0.5).max() <= 0.5
                ):
                    params = dict(zip(self.names, solution.p[self.indices].tolist(), strict=True))
                    yield SpecialPoint(
                        kind, params, self.point.state(solution.x, solution.p), _special_details(kind, solution)
                    )


def _expansion(solution: Solution) -> Expansion:
    return Expansion(solution.problem.system, solution.x, solution.p)


def _cusp_test(solution: Solution) -> float:
    expansion, size = _expansion(solution), solution.problem.system.size
    vector = solution.z[size : 2 * size]
    return float(
        vector / solution.frame.unit @ expansion.adjugate() @ expansion.second(*[vector * solution.frame.unit] * 2)
    )


_TESTS: dict[str, dict[str, Callable[[Solution], float]]] = {
    "fold": {"bogdanov_takens": lambda solution: float(np.trace(_expansion(solution).adjugate())), "cusp": _cusp_test},
    "hopf": {"bautin": lambda solution: first_lyapunov_coefficient(_expansion(solution), hopf_frequency(solution))},
}


def _special_details(kind: str, solution: Solution) -> dict[str, Any]:
    expansion = _expansion(solution)
    details: dict[str, Any] = {"eigenvalues": eigenvalues(expansion.jacobian[None])[0]}
    if kind == "bogdanov_takens":
        a, b, vector = bogdanov_takens_coefficients(expansion)
        details |= {"a": a, "b": b, "eigenvector": by_state(solution.problem.system, vector)}
    return details | ({"frequency": hopf_frequency(solution)} if kind == "bautin" else {})
