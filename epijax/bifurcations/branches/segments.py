"""The kernel of a branch of cycles: a short stretch of an orbit with a tangent, in logarithms where it has troughs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax.bifurcations.branches.line import LINEAR_BELOW
from epijax.dynamics.periods import is_reached, next_pulse
from epijax.dynamics.saltation import Moment, tangent_jump, within_tolerance_of_jumps
from epijax.dynamics.system import System, kernel_for
from epijax.kernels.kernel import Kernel, iterate, select
from epijax.kernels.routines import subroutine
from epijax.numerics import stepping
from epijax.numerics.stepping import SolverState

_MOST_STEPS = 60_000
_LEAK = 1e-14  # of a state's scale: more than rounding in the others can bring into one that is absent
_DEEPEST = -200.0  # logarithm of infection, below which its equations are linear, and are evaluated at this level


class Segment(NamedTuple):
    """States, and all changes of them, are in the coordinates of a `Chart`, with zeros for the absent ones."""

    p: Any
    y: Any
    tangent: Any
    logged: Any
    begin: Any
    span: Any  # below zero to go backwards
    rtol: Any


class Stretch(NamedTuple):
    """A segment at its end. It holds NaN if it did not get there."""

    y: Any
    tangent: Any
    slope: Any
    first_slope: Any
    highest: Any  # infection
    integral: Any
    margin: Any


class _Lane(NamedTuple):
    task: Segment
    now: SolverState
    left: Array  # time
    steps: Array
    first_slope: Array
    infection: Array
    highest: Array
    integral: Array
    due: Any  # the time of the next pulse, if the system has pulses


def follow_segments(system: System, solver: Any, shape: tuple[int, ...], segments: Segment) -> Stretch:
    """Their columns broadcast to this shape. Calls are many and short, so they go in one matrix, as the ends do."""
    size = system.size
    tasks = np.empty((*shape, segments.p.shape[-1] + 3 * size + 3))
    for columns, values in zip(_task_columns(size), segments, strict=True):
        tasks[..., columns] = values
    ends = _kernel(system, solver)(tasks.reshape(-1, tasks.shape[-1])).reshape(*shape, -1)
    return Stretch(*(ends[..., k * size : (k + 1) * size] for k in range(4)), *(ends[..., k] for k in (-3, -2, -1)))


def _task_columns(size: int) -> Segment:
    y, tangent, logged = (slice(k * size + 3, (k + 1) * size + 3) for k in range(3))
    return Segment(slice(3 * size + 3, None), y, tangent, logged, begin=0, span=1, rtol=2)


@kernel_for("branches of cycles")
def _kernel(system: System, solver: Any) -> Kernel[Array]:
    """In a lane, `y` holds the states that have no plain logarithm as they are."""
    size, floor = system.size, LINEAR_BELOW * system.scale

    def units(task: Segment, y: Array) -> Array:
        return jnp.where(task.logged > 0, 1, floor * jnp.sqrt(1 + (y / floor) ** 2))

    def states(task: Segment, y: Array) -> tuple[Array, Array]:
        logged = system.floorless & (task.logged > 0)
        top = jnp.where(logged & system.infected, y, -np.inf).max()
        lift = lax.stop_gradient(jnp.where(top > -np.inf, jnp.maximum(_DEEPEST - top, 0), 0))
        return jnp.where(logged, jnp.exp(y + jnp.where(system.infected, lift, 0)), y), logged

    @subroutine
    def field_of(task: Segment, t: Array, both: Array) -> Array:
        def slope(y: Array) -> Array:
            x, logged = states(task, y)
            return system.rhs(x, task.p, t) * (1 / jnp.where(logged, x, 1))

        return jnp.concatenate(jax.jvp(slope, (both[:size],), (both[size:],)))

    def field(task: Segment) -> stepping.Field:
        return lambda t, both: field_of(task, t, both)

    def tolerance(task: Segment, sizes: Array) -> Array:
        logged = system.floorless & (task.logged > 0)
        unit = jnp.where(logged, 1, sizes[:size] + floor)
        # An absent strain has a tangent of its own size, however far that falls.
        absent, lengths = system.floorless & ~logged, sizes[size:] / unit
        length = jnp.where(absent, jnp.where(absent, lengths, 0).max(), lengths.max())
        return task.rtol * jnp.concatenate([unit + jnp.where(logged, 1e-2 * sizes[:size], 0), 10 * unit * length])

    def start(row: Array) -> _Lane:
        task = Segment(*(row[columns] for columns in _task_columns(size)))
        task = task._replace(y=jnp.where(task.logged > 0, task.y, floor * _sinh(task.y)))
        unit, length, zero = units(task, task.y), jnp.abs(task.span), jnp.zeros(())
        both = jnp.concatenate([task.y, unit * task.tangent])
        now = stepping.begin(solver, field(task), task.begin, both, length / 8, jnp.where(task.span < 0, -1.0, 1.0))
        infection = system.infection(states(task, task.y)[0])
        due = next_pulse(system.model, task.begin, task.p) if system.pulsed else None
        return _Lane(task, now, length, zero, now.slope[:size] / unit, infection, infection, zero, due)

    def done(lane: _Lane) -> Array:
        return ~((lane.left > 0) & (lane.steps < _MOST_STEPS) & (lane.now.step > 1e-290))

    def waits(lane: _Lane) -> Array:
        return done(lane) | is_reached(lane.due, lane.now.t) if system.pulsed else done(lane)

    def step(lane: _Lane) -> _Lane:
        room = jnp.minimum(lane.left, lane.due - lane.now.t) if system.pulsed else lane.left
        task, old = lane.task, lane.now._replace(step=jnp.minimum(lane.now.step, room))
        direction = jnp.where(task.span < 0, -1.0, 1.0)
        new, accurate, length = stepping.attempt_until_switch(
            solver, field(task), old, direction, lambda sizes: tolerance(task, sizes),
            system.autonomous, system.switches, task.p,
        )  # fmt: skip
        x, logged = states(task, new.y[:size])
        if system.structure.switched:
            first, unit = Moment(direction * old.t, states(task, old.y[:size])[0]), jnp.where(logged, x, 1)
            last, allowed = Moment(direction * new.t, x), tolerance(task, jnp.abs(new.y))
            new, is_short = within_tolerance_of_jumps(system, task.p, (first, last), old, new, allowed)
            accurate &= is_short
            jump = tangent_jump(system, task.p, first, select(accurate, last, first), unit * new.y[size:]) / unit
            new = new._replace(y=jnp.concatenate([new.y[:size], new.y[size:] + jump]))
        infection = system.infection(x)
        moved = lane._replace(
            now=new,
            left=lane.left - length,
            infection=infection,
            highest=jnp.maximum(lane.highest, infection),
            integral=lane.integral + length * (lane.infection + infection) / 2,
        )
        going = ~waits(lane)
        lane = select(accurate & going, moved, lane)
        return lane._replace(
            now=lane.now._replace(step=jnp.where(going, new.step, lane.now.step)), steps=lane.steps + going
        )

    def jumped(lane: _Lane) -> _Lane:
        task, now = lane.task, lane.now

        def jump(y: Array) -> Array:
            x, logged = states(task, y)
            after = system.after_pulses(x, task.p, lane.due)
            # What a pulse brings from outside has its true size, however far the infection was lifted.
            return jnp.where(logged, jnp.log(after) + jnp.where(after > 1e30 * x, 0, y - jnp.log(x)), after)

        both = jnp.concatenate(jax.jvp(jump, (now.y[:size],), (now.y[size:],)))
        infection = system.infection(states(task, both[:size])[0])
        after = lane._replace(
            now=stepping.begin(solver, field(task), now.t, both, jnp.abs(task.span) / 8, jnp.ones(())),
            infection=infection,
            highest=jnp.maximum(lane.highest, infection),
            due=next_pulse(system.model, lane.due, task.p),
        )
        return select(is_reached(lane.due, now.t), after, lane)

    @subroutine
    def advance(lane: _Lane) -> _Lane:
        lane = iterate(8, step, lane, until=waits)
        return jumped(lane) if system.pulsed else lane

    def finish(lane: _Lane) -> Array:
        now, task = lane.now, lane.task
        y, logged = now.y[:size], task.logged > 0
        # A face may be invariant at one value of the parameter only, as where a rate of mutation is 0.
        failed = (lane.left > 0) | (system.floorless & ~logged & (y > _LEAK * system.scale)).any()
        end, inverse = jnp.where(failed, np.nan, jnp.where(logged, y, _arcsinh(y / floor))), 1 / units(task, y)
        margin = system.margin(states(task, y)[0], task.p, now.t)
        vectors = end, now.y[size:] * inverse, now.slope[:size] * inverse, lane.first_slope
        return jnp.concatenate([*vectors, jnp.stack([lane.highest, lane.integral, margin])])

    return Kernel(start, [advance], done, finish)


def _sinh(y: Array) -> Array:
    """This and its inverse are built on what a kernel computes for all lanes at once."""
    rise = jnp.expm1(jnp.abs(y))
    return jnp.sign(y) * (rise + rise / (rise + 1)) / 2


def _arcsinh(x: Array) -> Array:
    return jnp.sign(x) * jnp.log1p(jnp.abs(x) + x * x / (1 + jnp.sqrt(1 + x * x)))
