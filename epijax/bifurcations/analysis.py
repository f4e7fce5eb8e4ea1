"""The analysis of one point: its portrait, with the cycles that only continuation finds."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from epijax.dynamics.cycles.table import Cycles
from epijax.dynamics.orbits.points import Point, point_of
from epijax.dynamics.regimes.analysis import Analysis, analysis_of
from epijax.dynamics.regimes.portraits import Census, find_portraits
from epijax.dynamics.settings import ATOL, MAX_STEPS, RTOL, Settings
from epijax.kernels.devices import on_all_cores
from epijax.models.model import Model


def analyze(
    model: Model,
    *,
    params: Mapping[str, float] | None = None,
    start: Mapping[str, float] | None = None,
    rtol: float = RTOL,
    atol: float = ATOL,
    solver: Any = None,
    max_steps: int = MAX_STEPS,
) -> Analysis:
    """Finds R0, the equilibria, the stable and unstable cycles and the regime, from the equations alone.

    The settings are those of `sweep`.

    >>> import epijax as ej
    >>> analysis = ej.analyze(ej.load_model("wang-quadratic"))
    >>> analysis.regime.name, [equilibrium.kind for equilibrium in analysis.equilibria]
    ('bistable', ['stable node', 'saddle', 'stable focus'])
    >>> [(round(cycle.period, 6), cycle.stable) for cycle in analysis.cycles]
    [(10.005004, False)]
    """
    point, settings = point_of(model, params, start), Settings(rtol, atol, solver, max_steps)
    more_fn = partial(_by_continuation, point, settings)
    with on_all_cores():
        return analysis_of(point, settings, find_portraits(point.system, settings, point.cells, more_fn=more_fn))


def _by_continuation(point: Point, settings: Settings, cycles: Cycles, census: Census) -> Cycles:
    """Doubling, strains that take turns, and several attractors each come with unstable cycles."""
    attractors = census.steady[0] + census.stable_cycles[0] + np.isfinite(census.exponent[0])
    if not len(cycles.cell) or not ((cycles.lag > 1).any() or point.system.structure.faces or attractors > 1):
        return cycles
    from epijax.bifurcations.branches.detours import with_detours  # SciPy is slow to import.

    return with_detours(point, settings, cycles)
