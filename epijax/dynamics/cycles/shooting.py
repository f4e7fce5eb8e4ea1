"""Cycles by Newton's method on a return map."""

from typing import NamedTuple

import numpy as np

from epijax.dynamics.cycles.table import Cycles
from epijax.dynamics.orbits.returns import FLAT, Target, return_with_jacobian, unit_of
from epijax.dynamics.settings import Settings
from epijax.dynamics.system import System
from epijax.numerics.stacks import eigenvalues, solve_each
from epijax.numerics.tables import put, take

_CONVERGED = 300  # tolerances: the error that the steps of one turn add up to
_LONGEST_STEP = 0.3  # as a share of each state, so that a poor guess does not leave for another cycle


class Shot(NamedTuple):
    cycles: Cycles
    converged: np.ndarray


def shoot(system: System, settings: Settings, p: np.ndarray, guesses: Cycles, iterations: int = 12) -> Shot:
    """Refines each guess, stable or not, in forward time. `p` has a row for each cell."""
    count = len(guesses.cell)
    cycles, converged = take(guesses, np.arange(count)), np.zeros(count, bool)
    jacobians = np.full((count, system.size, system.size), np.nan)
    rows, x = np.arange(count), guesses.x
    for _ in range(iterations):
        if not len(rows):
            break
        own = take(cycles, rows)
        turn = return_with_jacobian(
            system, settings, p[own.cell], x, Target(own.section, own.lag), stiff=own.stiff,
            budget=settings.max_steps,
        )  # fmt: skip
        unit = unit_of(system, x)
        miss = (turn.orbit.x - x) / unit
        step = solve_each(np.eye(system.size) - turn.tangent, miss)
        length = np.abs(step).max(axis=1)
        usable = turn.arrived & np.isfinite(length) & (turn.swing > FLAT)
        put(
            cycles,
            rows,
            own._replace(x=x, period=turn.orbit.t, lowest=turn.lowest, highest=turn.highest, mean=turn.mean),
        )
        jacobians[rows] = turn.tangent
        # Near a multiplier of 1 the miss is the stricter test of what can be resolved, and far from it the step.
        done = (np.minimum(length, 30 * np.abs(miss).max(axis=1)) < _CONVERGED * settings.rtol) & (
            np.abs(miss).max(axis=1) < 1e-3
        )
        converged[rows] = usable & done
        going = usable & ~done
        damped = step[going] * np.minimum(1, _LONGEST_STEP / length[going])[:, None]
        rows, x = rows[going], np.maximum(x[going] + unit[going] * damped, 0)
    return Shot(cycles._replace(stable=np.abs(eigenvalues(jacobians)).max(axis=1) < 1), converged)
