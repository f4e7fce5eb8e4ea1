"""How a trace of some infected states grows along an orbit that lacks them.

The trace is held at length 1, and its growth is counted in the logarithm, so no season is too long or too harsh.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.dynamics.periods import is_reached, next_pulse
from epijax.dynamics.system import System, kernel_for
from epijax.kernels.kernel import Kernel, iterate, select
from epijax.kernels.routines import subroutine
from epijax.models.model import evaluate
from epijax.numerics import stepping
from epijax.numerics.methods import EXPLICIT, IMPLICIT
from epijax.numerics.stacks import eigenvalues
from epijax.numerics.stepping import SolverState
from epijax.numerics.tables import put, take

_RTOL = 1e-12  # so that differences of a reproduction number give its derivatives
_WIPED_OUT = -1e30  # the logarithm of no trace at all, which no growth makes up for
_BUDGETS = ((EXPLICIT, 200_000), (IMPLICIT, 2_000_000))  # steps


class Invaded(NamedTuple):
    """A row for each periodic orbit."""

    p: np.ndarray
    x: np.ndarray  # at t = 0
    period: np.ndarray
    invaders: np.ndarray  # a mask of the states


class _Task(NamedTuple):
    p: Any
    x: Any
    period: Any
    invaders: Any
    trace: Any
    factor: Any  # on the new infections
    summing: Any  # whether the rates of the first trace are only added up
    budget: Any


def log_multiplier(system: System, orbits: Invaded, factor: Any = 1.0) -> np.ndarray:
    """Of the invaders' largest Floquet multiplier, with their new infections multiplied by `factor`."""
    columns, logarithms = _columns(system, orbits, factor, summing=False)
    top = logarithms.max(axis=1)
    with np.errstate(all="ignore"):
        radius = np.abs(eigenvalues(columns * np.exp(logarithms - top[:, None])[:, None])).max(axis=1)
        return np.where((columns > -1e-9).all(axis=(1, 2)), np.maximum(top + np.log(radius), -1e300), np.nan)


def mean_rates(system: System, orbits: Invaded, factor: float) -> np.ndarray:
    """The Jacobian among the infected states, averaged over the period. A pulse counts as a rate of equal effect."""
    columns, _ = _columns(system, orbits, factor, summing=True)
    return (columns - np.eye(columns.shape[1])) / orbits.period[:, None, None]


def _columns(system: System, orbits: Invaded, factor: Any, *, summing: bool) -> tuple[np.ndarray, np.ndarray]:
    """What becomes of a trace in each infected state."""
    infected, count = np.flatnonzero(system.infected), len(orbits.p)
    row, column = np.nonzero(orbits.invaders[:, infected])
    columns, logarithms = np.zeros((count, len(infected), len(infected))), np.full((count, len(infected)), -1e300)
    task = take((*orbits, np.broadcast_to(factor, count)), row)
    ends, open_ = np.full((len(row), system.size + 1), np.nan), np.arange(len(row))
    for solver, budget in _BUDGETS:
        if len(open_):
            p, x, period, invaders, own = take(task, open_)
            trace = np.eye(system.size)[infected[column[open_]]]
            end, steps = _kernel(system, solver)(_Task(p, x, period, invaders, trace, own, float(summing), budget))
            put(ends, open_, end)
            open_ = open_[steps >= budget]
    columns[row, :, column], logarithms[row, column] = ends[:, infected], ends[:, -1]
    return columns, logarithms


class _Lane(NamedTuple):
    task: _Task
    now: SolverState  # the states, the trace, and the logarithm of its growth
    steps: Array
    due: Array


@kernel_for("the growth of an invader")
def _kernel(system: System, solver: Any) -> Kernel[Any]:
    model, size = system.model, system.size
    one: Any = np.float64(1)

    def new_infections(x: Array, p: Array, t: Array) -> Array:
        if model.new_infections is None:
            return jnp.zeros(size)
        values = evaluate(model, model.new_infections, t, system.expand(x, p), p)
        by_state = dict(zip(model.infected, values, strict=True))
        return jnp.stack([by_state.get(model.states[index], jnp.zeros(())) for index in system.kept])

    def parts(task: _Task, y: Array) -> tuple[Array, Array]:
        trace = jnp.where(system.infected, jnp.where(task.summing > 0, task.trace, y[size:-1]), 0)
        return jnp.where(task.invaders > 0, 0, y[:size]), trace

    def among_invaders(task: _Task, change: Array) -> Array:
        return jnp.where(system.infected & (task.invaders > 0), change, 0)

    @subroutine
    def field_of(task: _Task, t: Array, y: Array) -> Array:
        x, trace = parts(task, y)
        (slope, _), (change, births) = jax.jvp(
            lambda x: (system.flow(x, task.p, t), new_infections(x, task.p, t)), (x,), (trace,)
        )
        change = among_invaders(task, change + (task.factor - 1) * births)
        rate = jnp.where(task.summing > 0, 0, change.sum() / trace.sum())
        return jnp.concatenate([slope, change - rate * trace, rate[None]])

    def begun(task: _Task, t: Array, y: Array, step: Array) -> SolverState:
        return stepping.begin(solver, lambda t, y: field_of(task, t, y), t, y, step, one)

    def tolerance(lane: _Lane, sizes: Array) -> Array:
        floor = jnp.where(system.floorless & (lane.now.y[:size] > 0), 0, 1e-4 * system.scale)
        return _RTOL * (sizes + jnp.concatenate([floor, jnp.full(size, 1e-4), jnp.ones(1)]))

    def following(task: _Task, t: Array) -> Array:
        return next_pulse(model, t, task.p) if system.pulsed else jnp.array(np.inf)

    def start(task: _Task) -> _Lane:
        zero, y = jnp.zeros(()), jnp.concatenate([task.x, task.trace, jnp.zeros(1)])
        return _Lane(task, begun(task, zero, y, 1e-4 * task.period), zero, following(task, zero))

    def done(lane: _Lane) -> Array:
        now = lane.now
        return (now.t >= lane.task.period * (1 - 1e-15)) | (lane.steps >= lane.task.budget) | ~(now.step > 1e-290)

    def waits(lane: _Lane) -> Array:
        return done(lane) | is_reached(lane.due, lane.now.t)

    def step(lane: _Lane) -> _Lane:
        task, wanted = lane.task, lane.now.step
        old = lane.now._replace(step=jnp.minimum(wanted, jnp.minimum(lane.due, task.period) - lane.now.t))
        new, accurate, _ = stepping.attempt_until_switch(
            solver, lambda t, y: field_of(task, t, y), old, one, lambda sizes: tolerance(lane, sizes),
            system.autonomous, system.switches, task.p,
        )  # fmt: skip
        now = select(accurate, new, old)._replace(step=jnp.where(accurate & (old.step < wanted), wanted, new.step))
        return select(waits(lane), lane, lane._replace(now=now, steps=lane.steps + 1))

    def jumped(lane: _Lane) -> _Lane:
        task, now = lane.task, lane.now
        x, trace = parts(task, now.y)
        x, image = jax.jvp(lambda x: system.after_pulses(x, task.p, lane.due), (x,), (trace,))
        image = among_invaders(task, image)
        length = jnp.where(task.summing > 0, 1, image.sum())
        summed = now.y[size:-1] + image - trace
        trace = jnp.where(task.summing > 0, summed, jnp.where(length > 0, image / length, trace))
        y = jnp.concatenate([x, trace, now.y[-1:] + jnp.where(length > 0, jnp.log(length), _WIPED_OUT)])
        after = lane._replace(now=begun(task, now.t, y, now.step), due=following(task, lane.due))
        return select(is_reached(lane.due, now.t), after, lane)

    @subroutine
    def advance(lane: _Lane) -> _Lane:
        lane = iterate(16, step, lane, until=waits)
        return jumped(lane) if system.pulsed else lane

    def finish(lane: _Lane) -> tuple[Array, Array]:
        return jnp.where(lane.now.t >= lane.task.period * (1 - 1e-15), lane.now.y[size:], np.nan), lane.steps

    return Kernel(start, [advance], done, finish)
