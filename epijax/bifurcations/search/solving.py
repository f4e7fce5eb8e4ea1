"""From brackets to thresholds: guesses at their ends, then Newton's method on the defining equations."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from epijax.bifurcations.defining import homoclinic, local, on_cycles
from epijax.bifurcations.defining.meshes import path_through
from epijax.bifurcations.defining.problem import Solution, solve
from epijax.bifurcations.search.lines import Line, Survey, closed_in, differing, equilibrium_brackets, survey
from epijax.dynamics.cycles.details import polished
from epijax.dynamics.equilibria.search import EquilibriumSearch, find_equilibria
from epijax.dynamics.labels import Regime
from epijax.dynamics.regimes.connections import starts_beside
from epijax.dynamics.regimes.portraits import find_portraits
from epijax.dynamics.system import System
from epijax.numerics.tables import take


def solve_thresholds(line: Line) -> tuple[list[Solution], Survey]:
    """The thresholds that were identified, and the portraits that were made on the way."""
    found: list[Solution] = []
    with np.errstate(all="ignore"):  # A guess that goes astray is dropped for not converging.
        if not line.point.system.forced:
            _add_local(line, found)
        known = np.unique([solution.p[line.column] for solution in found])
        samples = survey(line, known)
        decided = samples.decided
        for gap in np.flatnonzero(differing(decided)):
            ends = take(decided, np.array([gap, gap + 1]))
            if not _explained(line, found, ends):
                _add_cycle_thresholds(line, found, ends)
    return found, samples


def _add(line: Line, found: list[Solution], guess: Solution | None, reach: float = np.inf) -> None:
    if guess is None:
        return
    near = guess.p[line.column]
    solution = solve(guess, line.column, line.scale_at(near))
    if solution is None or not line.low <= (value := solution.p[line.column]) <= line.high:
        return
    scale, system = line.scale_at(value), line.point.system
    # Next to a transcritical point, the equations of a fold lead to that point.
    fades = solution.problem.kind == "fold" and (system.infected & (solution.x < 0.5 * guess.x)).any()
    repeats = any(
        other.problem is solution.problem
        and abs(other.p[line.column] - value) <= 1e-8 * scale
        and (np.abs(other.x - solution.x) <= 1e-3 * system.weights(other.x, 1e-3)).all()
        for other in found
    )
    if abs(value - near) <= reach * scale and not fades and not repeats:
        found.append(solution)


def _add_local(line: Line, found: list[Solution]) -> None:
    brackets = equilibrium_brackets(line)
    if not len(brackets):
        return
    cells = line.cells(brackets.ravel())
    equilibria = find_equilibria(line.point.system, cells).equilibria
    for row, cell in enumerate(equilibria.cell):
        for guess in local.guesses(line.point.system, cells.p[cell], take(equilibria, row)):
            _add(line, found, guess, reach=1e-6)


def _add_cycle_thresholds(line: Line, found: list[Solution], ends: Survey) -> None:
    count = len(found)
    for guess in _cycle_guesses(line, ends, found):
        _add(line, found, guess)
    system = line.point.system
    planar = system.size == 2
    if len(found) == count and not system.forced and (planar or ends.regime[0] != ends.regime[1]):
        # A cycle can explode within a sliver of the parameter, and be far from critical just outside it.
        finer = closed_in(line, ends, np.zeros(0), 1e-10 if planar else 1e-8).decided
        for gap in np.flatnonzero(differing(finer))[:3]:
            for guess in _cycle_guesses(line, take(finer, np.array([gap, gap + 1])), found):
                _add(line, found, guess)


def _explained(line: Line, found: list[Solution], ends: Survey) -> bool:
    """Whether the thresholds of equilibria in a bracket account for the change in its cycles."""
    kinds = [s.problem.kind for s in found if ends.value[0] <= s.p[line.column] <= ends.value[1]]
    change = abs(np.diff(ends.stable_cycles)[0]) + abs(np.diff(ends.unstable_cycles)[0])
    return bool(kinds) and change <= kinds.count("hopf")


def _cycle_guesses(line: Line, ends: Survey, found: list[Solution]) -> Iterator[Solution | None]:
    """From each cycle at the ends of a bracket that is near a saddle or a critical multiplier, and from saddles."""
    system = line.point.system

    def has_loop() -> bool:
        values = np.array([solution.p[line.column] for solution in found if solution.problem.kind == "homoclinic"])
        return bool((np.abs(values - ends.value.mean()) <= np.ptp(ends.value) + 1e-6 * line.scale_at(values)).any())

    for value in ends.value:
        point = line.point._replace(cells=line.cells(np.array([value])))
        p, portrait = point.p, find_portraits(system, line.settings, point.cells)
        equilibria = portrait.search.equilibria
        saddles = np.flatnonzero(equilibria.saddle & equilibria.endemic)
        for row in range(len(portrait.cycles.cell)):
            cycle, multipliers, _ = polished(point, line.settings, take(portrait.cycles, [row]))
            path = path_through(system, p, cycle.nodes, cycle.times)
            if system.forced and Regime.disease_free in ends.regime:
                disease_free = path._replace(x=np.where(system.infected, 0, path.x))
                yield on_cycles.guess(system, on_cycles.ForcedInvasion, p, disease_free, float(cycle.lag))
                continue
            for kind in (on_cycles.FoldOfCycles, on_cycles.PeriodDoubling):
                if (np.abs(np.log(multipliers * kind.multiplier)) < 1).any() and _may_be(kind, ends):
                    yield on_cycles.guess(system, kind, p, path, float(cycle.lag))
            if not has_loop():
                yield from (homoclinic.guess_from_cycle(system, p, equilibria.x[row], path) for row in saddles)
        unpaired = np.diff(ends.stable_cycles + ends.unstable_cycles)[0] % 2 == 1
        for saddle in saddles if (unpaired or ends.escapes[0] != ends.escapes[1]) and not has_loop() else []:
            yield from _manifold_guesses(system, p, portrait.search, int(saddle))


def _manifold_guesses(system: System, p: np.ndarray, search: EquilibriumSearch, row: int) -> Iterator[Solution | None]:
    saddle, rates = search.equilibria.x[row], search.equilibria.eigenvalues[row].real

    def manifolds(direction: float) -> list[Any]:
        starts = starts_beside(system, search, np.array([row]), stable=direction < 0, offset=1e-4).x
        return [homoclinic.first_excursion(system, p, saddle, start, rates, direction) for start in starts]

    for leaving, arriving in product(manifolds(1.0), manifolds(-1.0) if system.size == 2 else [None]):
        yield homoclinic.guess_from_manifolds(system, p, saddle, leaving, arriving)


def _may_be(kind: type, ends: Survey) -> bool:
    """A fold of cycles changes the count of stable cycles, or that of unstable ones by two."""
    return (
        kind is on_cycles.PeriodDoubling
        or np.diff(ends.stable_cycles)[0] != 0
        or abs(np.diff(ends.unstable_cycles)[0]) > 1
    )
