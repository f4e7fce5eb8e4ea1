"""A portrait as the caller sees it."""

from dataclasses import dataclass, field

import numpy as np

from epijax.dynamics.cycles.details import Cycle, described_cycles
from epijax.dynamics.equilibria.reproduction import r0_of_cells, why_never_r0, why_no_r0
from epijax.dynamics.equilibria.search import NEUTRAL, Equilibria, uninfected_growth
from epijax.dynamics.labels import Regime
from epijax.dynamics.points import Point
from epijax.dynamics.regimes.portraits import Portraits
from epijax.dynamics.settings import Settings
from epijax.dynamics.structure import law_as_text
from epijax.models.model import Model
from epijax.numerics.tables import take
from epijax.results.text import Parts, Printed, complex_list
from epijax.results.words import WORDS

_MOST_COLUMNS = 6  # of states in a table


@dataclass(frozen=True, eq=False)
class Equilibrium(Printed):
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

    def _parts(self) -> Parts:
        return [
            f"{self.kind}, with eigenvalues {complex_list(self.eigenvalues)}",
            [["state", "value"], *map(list, self.state.items())],
        ]


@dataclass(frozen=True, eq=False)
class Analysis(Printed):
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

    def _parts(self) -> Parts:
        r0, infected = f"\nR0: {self.r0:.10g}" if np.isfinite(self.r0) else "", self.model.infected
        parts: Parts = [f"Regime: {self.regime.name} ({WORDS[self.regime.name].lower()}){r0}"]
        shown = list(self.model.states) if len(self.model.states) <= _MOST_COLUMNS else [*infected][: _MOST_COLUMNS - 1]
        sums = {"infection": infected} if len(shown) < len(self.model.states) else {}
        sums |= {name: (name,) for name in shown}
        if self.equilibria:
            rows = (
                [
                    one.kind,
                    *(sum(map(one.state.__getitem__, names)) for names in sums.values()),
                    complex_list(one.eigenvalues),
                ]
                for one in self.equilibria
            )
            parts.append([["equilibrium", *sums, "eigenvalues"], *rows])
        if self.cycles:
            last = infected[-1]
            rows = (
                [one._stability, one.period, one.minimum[last], one.maximum[last], complex_list(one.multipliers)]
                for one in self.cycles
            )
            parts.append([["cycle", "period", f"least {last}", f"most {last}", "multipliers"], *rows])
        if np.isfinite(self.lyapunov_exponent):
            parts.append(f"An attractor has no period. Its largest Lyapunov exponent is {self.lyapunov_exponent:.3g}.")
        return parts + ["\n".join(self.notes)] * bool(self.notes)


def analysis_of(point: Point, settings: Settings, portrait: Portraits) -> Analysis:
    system, equilibria = point.system, portrait.search.equilibria
    r0 = float(r0_of_cells(system, point.cells.p, portrait.search.disease_free)[0])
    order = np.lexsort((equilibria.x.sum(axis=1), system.infection(equilibria.x)))
    return Analysis(
        r0, Regime(portrait.regime[0]), tuple(_equilibrium(point, take(equilibria, row)) for row in order),
        described_cycles(point, settings, portrait.cycles), float(portrait.census.exponent[0]),
        _notes(point, r0, portrait), system.model, point.params, point.start,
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
