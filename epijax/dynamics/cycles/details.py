"""The cycles of one point, refined and described."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from epijax.dynamics.cycles import multiple_shooting
from epijax.dynamics.cycles.table import Cycles
from epijax.dynamics.orbits.points import Point
from epijax.dynamics.orbits.returns import RETURN_TIGHTENING, Target, return_with_jacobian
from epijax.dynamics.orbits.time_series import time_series
from epijax.dynamics.settings import MAX_STEPS, Settings
from epijax.dynamics.system import system_with
from epijax.numerics.stacks import eigenvalues
from epijax.numerics.tables import take
from epijax.results.text import Parts, Printed, complex_list

_POINTS = 1024


@dataclass(frozen=True, eq=False)
class Cycle(Printed):
    """A periodic orbit.

    Attributes:
        period: the least period.
        multipliers: the Floquet multipliers by falling modulus, without the trivial 1.
        stable: whether it attracts.
        minimum: the least value of each state.
        maximum: the greatest value of each state.
        orbit: `t` and each state over one period, as arrays.
    """

    period: float
    multipliers: np.ndarray
    stable: bool
    minimum: dict[str, float]
    maximum: dict[str, float]
    orbit: dict[str, np.ndarray] = field(repr=False)

    @property
    def _stability(self) -> str:
        return "stable" if self.stable else "unstable"

    def _parts(self) -> Parts:
        return [
            f"{self._stability} cycle of period {self.period:.9g}, with multipliers {complex_list(self.multipliers)}",
            [["state", "least", "most"], *([name, least, self.maximum[name]] for name, least in self.minimum.items())],
        ]


def _strict(settings: Settings, rtol: float) -> Settings:
    return Settings(rtol, 1e-14, settings.solver, min(8 * max(settings.max_steps, MAX_STEPS), 10**15))


def polished(point: Point, settings: Settings, rough: Cycles) -> tuple[Cycles, np.ndarray, bool]:
    """A table of one cycle as a row with nodes, its multipliers, and whether it was refined to nearly full precision.

    It is not if a node lies in a trough so deep that it would be magnified, or if Newton's method strays, as it
    can next to a threshold.
    """
    system, p = point.system, point.cells.p
    exact = _strict(settings, 1e-12)
    guess = multiple_shooting.with_nodes(system, exact, p, rough)
    present = guess.nodes[0][:, system.infected & (rough.x[0] > 1e-20 * rough.highest[0])]
    if (present > np.maximum(1e-20 * present.max(axis=1, keepdims=True), 1e-95)).all():
        cycle, factors, converged = take(multiple_shooting.refine(system, exact, p, guess), 0)
        if converged and abs(cycle.highest / rough.highest[0] - 1) < 1e-3:
            return cycle, multiple_shooting.multipliers(system, point.p, cycle.nodes, factors), True
    how: dict[str, Any] = {"stiff": rough.stiff, "budget": exact.max_steps, "direction": rough.direction}
    turn = return_with_jacobian(
        system, settings.tightened(RETURN_TIGHTENING), p, rough.x, Target(rough.section, rough.lag), **how
    )
    values = sorted(eigenvalues(turn.tangent)[0], key=abs, reverse=True)[: system.size - (not system.forced)]
    with np.errstate(divide="ignore", invalid="ignore"):
        multipliers = np.array(values) if rough.direction[0] > 0 else 1 / np.array(values[::-1])
    return take(guess, 0), multipliers, False


def described_cycles(point: Point, settings: Settings, cycles: Cycles) -> tuple[Cycle, ...]:
    """The widest first."""
    return tuple(_described(point, settings, take(cycles, [row])) for row in np.argsort(cycles.lowest - cycles.highest))


def _described(point: Point, settings: Settings, rough: Cycles) -> Cycle:
    cycle, multipliers, refined = polished(point, settings, rough)
    model = point.system.model
    structure = point.system.structure
    whole, values = system_with(model, structure.unreduced(structure.tallies)), point.p[: len(model.params)]
    in_pieces = refined or np.isfinite(rough.times).all()
    nodes, ends = (cycle.nodes, cycle.times) if in_pieces else (rough.x, np.array([0, cycle.period]))
    direction = 1 if in_pieces else int(cycle.direction)
    starts = np.maximum(point.system.expand(nodes, point.p)[:, whole.kept], 0)
    times = np.linspace(ends[:-1], ends[1:], _POINTS // len(nodes) + 1, axis=1)
    if whole.pulsed:  # so that a jump is drawn from where it begins
        times[:, -2] = ends[1:] * (1 - 1e-9)
    accurate = _strict(settings, 1e-11)
    pieces = time_series(whole, accurate, np.tile(values, (len(nodes), 1)), starts, times, direction)
    orbit = np.vstack([pieces.x[:, :-1].reshape(-1, whole.size), starts[0]])[::direction]
    least, most = (
        dict(zip(model.states, whole.expand(x, values, np.nan).tolist(), strict=True))
        for x in (pieces.extremes[:, 0].min(axis=0), pieces.extremes[:, 1].max(axis=0))
    )
    series = dict(zip(model.states, whole.expand(orbit, values, np.nan).T, strict=True))
    times = np.r_[times[:, :-1].ravel(), cycle.period]
    return Cycle(float(cycle.period), multipliers, bool(cycle.stable), least, most, {"t": times, **series})
