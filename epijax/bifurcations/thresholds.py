"""Every threshold in a range of one parameter, with the regime on each side."""

from collections.abc import Iterator, Mapping
from itertools import groupby, pairwise
from typing import Any

import numpy as np

from epijax.bifurcations.defining.problem import Solution
from epijax.bifurcations.search.details import details_of
from epijax.bifurcations.search.lines import Line, Survey, survey_at
from epijax.bifurcations.search.solving import solve_thresholds
from epijax.bifurcations.threshold import Threshold, Thresholds
from epijax.dynamics.labels import Regime
from epijax.dynamics.points import point_of
from epijax.dynamics.settings import ATOL, MAX_STEPS, RTOL, Settings
from epijax.models.checks import checked_bounds
from epijax.models.model import Model, overrides, require_model
from epijax.numerics.tables import join, take


def thresholds(
    model: Model,
    parameter: str,
    bounds: tuple[float, float],
    *,
    params: Mapping[str, float] | None = None,
    start: Mapping[str, float] | None = None,
    rtol: float = RTOL,
    atol: float = ATOL,
    solver: Any = None,
    max_steps: int = MAX_STEPS,
) -> Thresholds:
    """Every threshold of `parameter` within `bounds`, with no starting guess.

    The settings are those of `sweep`. They govern the search; each threshold is then refined to nearly full precision.

    >>> import epijax as ej
    >>> found = ej.thresholds(ej.load_model("wang-quadratic"), "gamma", (0.01, 1.5))
    >>> [(threshold.kind, round(threshold.value, 7)) for threshold in found]
    [('homoclinic', 1.1110591), ('hopf', 1.1437865), ('fold', 1.250308)]
    >>> round(found.eradication.sensitivity()["C"], 6)
    0.160633
    """
    require_model(model)
    (name,) = overrides(model, "parameter", {parameter: None})
    low, high = checked_bounds(bounds, name)
    point = point_of(model, params, start, {name: np.linspace(low, high, 9)})
    return thresholds_on(
        Line(point, list(model.params).index(name), low, high, Settings(rtol, atol, solver, max_steps))
    )


def thresholds_on(line: Line) -> Thresholds:
    found, samples = solve_thresholds(line)
    name = list(line.point.params)[line.column]
    entries: list[tuple[float, float, Solution | None]] = [(float(s.p[line.column]), s.error, s) for s in found]
    values, decided = np.array([entry[0] for entry in entries]), samples.decided
    for gap in np.flatnonzero(np.diff(decided.regime)):
        low, high = decided.value[gap : gap + 2].tolist()
        slack = 1e-5 * line.scale_at(high)
        if not ((values >= low - slack) & (values <= high + slack)).any():
            entries.append(((low + high) / 2, (high - low) / 2, None))
    entries.sort(key=lambda entry: entry[0])
    edges = np.unique([line.low, *(entry[0] for entry in entries), line.high])
    edges = edges[np.r_[True, np.diff(edges) > 1e-10 * line.scale_at(edges[1:])]]
    middles = survey_at(line, (edges[1:] + edges[:-1]) / 2)
    witnesses = join([decided, middles.decided])
    regimes = [_prevailing(witnesses, low, high) for low, high in pairwise(edges)]
    items = []
    for value, error, solution in entries:
        edge = int(np.abs(edges - value).argmin())
        sides = regimes[max(edge - 1, 0)], regimes[min(edge, len(regimes) - 1)]
        kind, state, details = (
            (solution.problem.kind, line.point.state(solution.x), details_of(line, solution))
            if solution
            else ("unidentified", {}, {"bracket": (value - error, value + error)})
        )
        items.append(Threshold(kind, name, value, error, *sides, state, details, line, solution))
    return Thresholds(tuple(items), name, (line.low, line.high), tuple(_undecided_stretches(line, name, samples)), line)


def _prevailing(witnesses: Survey, low: float, high: float) -> Regime:
    """The decided regime nearest to the middle of an interval."""
    inside = take(witnesses, (witnesses.value > low) & (witnesses.value < high))
    return Regime(
        inside.regime[np.abs(inside.value - (low + high) / 2).argmin()] if len(inside.value) else Regime.undecided
    )


def _undecided_stretches(line: Line, name: str, samples: Survey) -> Iterator[str]:
    for undecided, group in groupby(
        zip(samples.regime == Regime.undecided, samples.value, strict=True), key=lambda pair: pair[0]
    ):
        values = [value for _, value in group]
        if undecided and values[-1] - values[0] > 1e-3 * (line.high - line.low):
            stretch = f"{name} = {values[0]:.6g} to {values[-1]:.6g}"
            yield f"The regime is undecided from {stretch}, so thresholds of cycles may be missing there."
