"""What is reported of each kind of threshold."""

from typing import Any

import numpy as np

from epijax.bifurcations.defining.normal_forms import Expansion, first_lyapunov_coefficient, fold_coefficient
from epijax.bifurcations.defining.problem import Solution
from epijax.bifurcations.search.lines import Line
from epijax.dynamics.equilibria.search import find_equilibria
from epijax.dynamics.system import System
from epijax.numerics.stacks import eigenvalues


def details_of(line: Line, solution: Solution) -> dict[str, Any]:
    problem: Any = solution.problem
    system = problem.system
    if system.forced or problem.kind in ("fold_of_cycles", "period_doubling"):
        return {"period": float(problem.unpack(solution.z, solution.frame)[1])}
    expansion = Expansion(system, solution.x, solution.p)
    values = eigenvalues(expansion.jacobian[None])[0]
    details: dict[str, Any] = {"eigenvalues": values}
    if problem.kind == "fold":
        coefficient, vector = fold_coefficient(expansion)
        details |= {"quadratic_coefficient": coefficient, "eigenvector": by_state(system, vector)}
    elif problem.kind == "hopf":
        frequency = hopf_frequency(solution)
        coefficient = first_lyapunov_coefficient(expansion, frequency)
        criticality = "subcritical" if coefficient > 0 else "supercritical" if coefficient < 0 else "degenerate"
        details |= {"frequency": frequency, "lyapunov_coefficient": coefficient, "criticality": criticality}
    elif problem.kind == "homoclinic":
        details["saddle_quantity"] = float(values.real[values.real > 0].min() + values.real[values.real < 0].max())
    else:
        details["direction"] = _direction(line, solution)
    return details


def hopf_frequency(solution: Solution) -> float:
    return float(np.sqrt(solution.z[-1]) * solution.frame.rate)


def by_state(system: System, vector: np.ndarray) -> dict[str, float]:
    return {system.model.states[index]: float(value) for index, value in zip(system.kept, vector, strict=True)}


def _direction(line: Line, solution: Solution) -> str:
    """Forward if the new equilibrium exists where invasion succeeds, which holds even with no quadratic term."""
    system, value = line.point.system, solution.p[line.column]
    invader = np.abs(solution.z[system.size :]) > 1e-9
    cells = line.cells(value + line.scale_at(value) * np.array([-1e-8, 1e-8]))
    found = find_equilibria(system, cells).equilibria
    level = found.x[:, invader].sum(axis=1)
    counts = np.bincount(found.cell[level > 0], minlength=2)
    growth = [
        np.linalg.eigvals(
            Expansion(
                system, _nearest(found.x[(found.cell == side) & (level == 0)], solution.x), cells.p[side]
            ).jacobian[np.ix_(invader, invader)]
        ).real.max()
        for side in (0, 1)
    ]
    return {1: "forward", -1: "backward", 0: "degenerate"}[
        int(np.sign((counts[1] - counts[0]) * (growth[1] - growth[0])))
    ]


def _nearest(states: np.ndarray, x: np.ndarray) -> np.ndarray:
    return states[np.abs(states - x).sum(axis=1).argmin()] if len(states) else x
