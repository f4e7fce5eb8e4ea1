"""The main kernel: steps each orbit until it is trapped by an equilibrium, fails, or uses up its budget."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.dynamics.course import ARRIVED, RUNNING, Course, Navigator, Options, Orbit
from epijax.dynamics.system import System, compiled_once
from epijax.dynamics.trapping import find_trap
from epijax.numerics.pool import Kernel, iterate

_ROUND = 32  # steps between two searches for a trap; a search and a refill cost about half as much


class Settled(NamedTuple):
    orbit: Orbit  # where it has arrived, its `x` is the equilibrium
    stiff: Any  # whether stability, not accuracy, limited the last step
    perched: Any


class _Lane(NamedTuple):
    course: Course
    equilibrium: Array
    stiff: Array
    perched: Array


def settle(system: System, solver: Any, p: np.ndarray, orbit: Orbit, options: Options) -> Settled:
    return _kernel(system, solver)(p, orbit, options)


@compiled_once
def _kernel(system: System, solver: Any) -> Kernel[Settled]:
    navigator = Navigator(system, solver)

    def start(p: Array, orbit: Orbit, options: Options) -> _Lane:
        return _Lane(navigator.begin(p, orbit, options), orbit.x, jnp.array(False), jnp.array(False))

    def advance(lane: _Lane) -> _Lane:
        course = iterate(_ROUND, lambda course: navigator.step(course)[0], lane.course)
        return lane._replace(course=navigator.review(course))

    def examine(lane: _Lane) -> _Lane:
        course = lane.course
        rtol, _, cutoff, _, direction = course.options
        trap = find_trap(system, course.point.y, course.p, direction, rtol, cutoff)
        status = jnp.where(trap.holds & (course.status == RUNNING), ARRIVED, course.status)
        return _Lane(
            course._replace(status=status),
            trap.equilibrium,
            course.point.step * trap.fastest_rate > 1,
            trap.perched,
        )

    def finish(lane: _Lane) -> Settled:
        orbit = navigator.end(lane.course)
        return Settled(
            orbit._replace(x=jnp.where(orbit.status == ARRIVED, lane.equilibrium, orbit.x)),
            lane.stiff,
            lane.perched,
        )

    return Kernel(start, [advance, examine], lambda lane: ~lane.course.running, finish)
