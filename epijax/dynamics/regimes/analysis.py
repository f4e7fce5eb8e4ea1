"""Everything about one parameter point."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from epijax.dynamics.cycles.details import Cycle, described_cycles
from epijax.dynamics.equilibria.reproduction import r0_of_cells, why_never_r0, why_no_r0
from epijax.dynamics.equilibria.search import NEUTRAL, Equilibria, uninfected_growth
from epijax.dynamics.labels import Regime
from epijax.dynamics.points import Point, point_of
from epijax.dynamics.regimes.portraits import Portraits, find_portraits
from epijax.dynamics.settings import ATOL, MAX_STEPS, RTOL, Settings
from epijax.dynamics.structure import law_as_text
from epijax.models.model import Model
from epijax.numerics.tables import take


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A feasible equilibrium.

    Attributes:
        state: the value of each state. A tally, on which nothing depends, is NaN.
        eigenvalues: by falling real part, without the zero that each conserved total would add.
        stable: whether all eigenvalues have negative real parts.
        endemic: whether there is infection.
        kind: "stable node", "stable focus", "unstable node", "unstable focus", "saddle", "saddle focus",
            "non-hyperbolic", or "non-smooth" where the equations have no derivative.
    """

    state: dict[str, float]
    eigenvalues: np.ndarray
    stable: bool
    endemic: bool
    kind: str


@dataclass(frozen=True, eq=False)
class Analysis:
    """What `analyze` found.

    Attributes:
        r0: the next-generation R0, or NaN if there is none; `notes` then says why.
        regime: what can happen, over all starts.
        equilibria: by rising infection.
        cycles: the widest first.
        lyapunov_exponent: that of an attractor with no period, or NaN if none was found.
        notes: what a reader of these results should know.
        model: the model.
        params: all its parameters, as analysed.
        start: the start, which sets the conserved totals.
    """

    r0: float
    regime: Regime
    equilibria: tuple[Equilibrium, ...]
    cycles: tuple[Cycle, ...]
    lyapunov_exponent: float
    notes: tuple[str, ...]
    model: Model = field(repr=False)
    params: dict[str, float] = field(repr=False)
    start: dict[str, float] = field(repr=False)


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
    return analysis_of(point, settings, find_portraits(point.system, settings, point.cells))


def analysis_of(point: Point, settings: Settings, portrait: Portraits) -> Analysis:
    system, equilibria = point.system, portrait.search.equilibria
    r0 = float(r0_of_cells(system, point.cells.p, portrait.search.disease_free)[0])
    order = np.lexsort((equilibria.x.sum(axis=1), system.infection(equilibria.x)))
    return Analysis(
        r0, Regime(portrait.regime[0]), tuple(_equilibrium(point, take(equilibria, row)) for row in order),
        described_cycles(point, settings, portrait.cycles), float(portrait.exponent[0]), _notes(point, r0, portrait),
        system.model, point.params, point.start,
    )  # fmt: skip


def _equilibrium(point: Point, row: Equilibria) -> Equilibrium:
    values = row.eigenvalues
    # A double real eigenvalue can come out with an imaginary part of the square root of rounding.
    turns = bool((np.abs(values.imag) > 1e-7 * np.abs(values)).any())
    stable = bool(row.hyperbolic and values[0].real < 0)
    if not row.hyperbolic:
        kind = "non-hyperbolic" if np.isfinite(values).all() else "non-smooth"
    elif stable or values[-1].real > 0:
        kind = f"{'stable' if stable else 'unstable'} {'focus' if turns else 'node'}"
    else:
        kind = "saddle focus" if turns else "saddle"
    return Equilibrium(point.state(row.x), values, stable, bool(row.endemic), kind)


def _notes(point: Point, r0: float, portrait: Portraits) -> tuple[str, ...]:
    system, model = point.system, point.system.model
    notes = list(model._notes) if np.isfinite(r0) else []
    if np.isnan(r0):
        problem = why_never_r0(model) or why_no_r0(system, point.cells.p, portrait.search.disease_free)
        notes.append(problem or "R0 could not be computed.")
    if system.forced:
        notes.append("Under forcing there are no equilibria to look for: the regime comes from the stroboscopic map.")
    for law, total in zip(system.laws, point.p[len(model.params) :], strict=True):
        notes.append(f"{law_as_text(model, law)} = {total:.10g} is conserved, and was removed before the eigenvalues.")
    if system.structure.tallies:
        names = ", ".join(model.states[index] for index in system.structure.tallies)
        notes.append(f"Nothing depends on {names}, so it is left out of equilibria and cycles.")
    equilibria = portrait.search.equilibria
    if (
        not system.forced
        and (~equilibria.endemic & (np.abs(uninfected_growth(system, equilibria.jacobian)) <= NEUTRAL)).any()
    ):
        notes.append("The disease-free states form a line. The one shown is the start with its infection removed.")
    elif r0 > 1 and portrait.regime[0] <= Regime.bistable_oscillating:
        notes.append("R0 is above 1, so infection can invade. Where it dies out, it leaves another state, or no hosts.")
    if portrait.regime[0] == Regime.undecided:
        on_threshold = (equilibria.endemic & ~equilibria.hyperbolic).any()
        cause = "an orbit used up max_steps, a cycle did not converge, or no orbit stays in the feasible region"
        notes.append(
            f"The regime is not established: {'an endemic equilibrium is not hyperbolic' if on_threshold else cause}."
        )
    return tuple(notes)
