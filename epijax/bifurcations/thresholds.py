"""Every threshold in a range of one parameter, with the regime on each side."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from epijax.bifurcations.branches.line import Line
from epijax.bifurcations.search.listing import entries_of, notes_on, regimes_beside, undecided_stretches
from epijax.bifurcations.search.search import Search
from epijax.bifurcations.threshold import Threshold, Thresholds
from epijax.dynamics.orbits.points import point_of
from epijax.dynamics.settings import ATOL, MAX_STEPS, RTOL, Settings
from epijax.kernels.devices import on_all_cores
from epijax.kernels.waiting import searching
from epijax.models.checks import checked_bounds
from epijax.models.model import Model, overrides, require_model
from epijax.numerics.continuation import many_small_solves

_INTERRUPTED = "The search was interrupted, so thresholds may be missing, and regimes undecided."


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

    The settings are those of `sweep`. They govern the portraits by which the branches are checked. A long search shows
    its progress, and on Ctrl-C returns what it has found.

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
    with searching(f"Thresholds in {name}") as report_fn, on_all_cores():
        search = Search(
            Line(point, list(model.params).index(name), low, high, Settings(rtol, atol, solver, max_steps)), report_fn
        )
        try:
            search.run()
        except KeyboardInterrupt:
            warnings.warn(_INTERRUPTED, stacklevel=2)
            return _listed(search, name, complete=False)
    return _listed(search, name, complete=True)


def _listed(search: Search, name: str, *, complete: bool) -> Thresholds:
    line = search.line
    with many_small_solves():
        survey = search.survey()
        entries = entries_of(search, survey.decided if complete else None)
    items = tuple(
        Threshold(
            entry.kind, name, entry.value, entry.error, *sides, entry.state, entry.details, line, entry.solution_fn
        )
        for entry, sides in zip(entries, regimes_beside(line, entries, survey), strict=True)
    )
    notes = (*[_INTERRUPTED] * (not complete), *dict.fromkeys(notes_on(search, survey, name)))
    return Thresholds(
        items, name, (line.low, line.high), notes, complete, search.atlas, undecided_stretches(line, survey)
    )
