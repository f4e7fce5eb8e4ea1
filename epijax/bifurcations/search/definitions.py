"""From a threshold on a branch to the root of its defining equations, which derivatives and curves need."""

from typing import Any

import numpy as np

from epijax.bifurcations.branches.atlas import Event
from epijax.bifurcations.defining import local, on_cycles
from epijax.bifurcations.defining.problem import Solution, solve
from epijax.bifurcations.search.connections import path_of
from epijax.numerics.continuation import many_small_solves

_FEWER = 1e-10  # hosts than at the end of a branch, so that their number is lost in rounding
_LOCAL: dict[str, Any] = {
    "fold": local.Fold,
    "hopf": local.Hopf,
    "pitchfork": local.Pitchfork,
    "transcritical": local.Exchange,
    "zero_growth": local.ZeroGrowth,
}
_ON_CYCLES: dict[str, Any] = {
    "fold_of_cycles": on_cycles.FoldOfCycles, "period_doubling": on_cycles.PeriodDoubling, "torus": on_cycles.Torus,
    "pitchfork": on_cycles.Pitchfork, "transcritical": on_cycles.Exchange,
}  # fmt: skip


def solution_of(event: Event) -> Solution | None:
    crossing, family = event.crossing, event.crossing.sample.family
    line, system, absent = family.chart.line, family.system, family.chart.absent
    p, scale = line.params(crossing.value)[0], line.scale_at(crossing.value)
    free = scale * np.eye(len(p))[line.column]
    if family.is_cycle and event.kind not in _ON_CYCLES:
        return None
    with many_small_solves():
        if family.is_cycle:
            kind = _ON_CYCLES[event.kind] if event.invader is None else on_cycles.Invasion
            guess = on_cycles.guess(
                system, kind, p, free, path_of(crossing.sample), family.lag, abs(crossing.rate.imag)
            )
        else:
            kind, x, moving = _LOCAL[event.kind], crossing.sample.states[0], ~absent
            if event.invader is not None:
                kind, moving = local.Transcritical, event.invader[0] > 0
            if event.collapsing is not None:
                kind, x, moving = local.Collapse, np.where(event.collapsing, _FEWER, 1) * x, event.collapsing
            pull = family.pin.pull if family.pin else np.zeros((system.size, system.size))
            guess = local.guess(system, kind, local.Critical(x, p, free, pull, absent, moving, crossing.rate))
        solution = guess and solve(guess, line.column, scale)
    is_same = solution and abs(solution.p[line.column] - crossing.value) <= 1e-6 * scale + 10 * crossing.error
    return solution if is_same else None
