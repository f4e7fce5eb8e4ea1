"""The main kernel: steps each orbit until it is trapped by an equilibrium, fails, or uses up its budget."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.dynamics.orbits.integrator import ActiveOrbit, Integrator
from epijax.dynamics.orbits.table import ARRIVED, RUNNING, Options, Orbit
from epijax.dynamics.outcomes.trapping import find_trap
from epijax.dynamics.system import System
from epijax.kernels.caching import compiled_once
from epijax.kernels.kernel import Kernel, iterate

_ROUND = 32  # steps between two searches for a trap; a search and a refill cost about half as much


class Settled(NamedTuple):
    orbit: Orbit  # where it has arrived, its `x` is the equilibrium
    stiff: Any  # whether stability, not accuracy, limited the last step
    beside_unstable: Any


class _Lane(NamedTuple):
    orbit: ActiveOrbit
    equilibrium: Array
    stiff: Array
    beside_unstable: Array


def settle(system: System, solver: Any, p: np.ndarray, orbit: Orbit, options: Options) -> Settled:
    return _kernel(system, solver)(p, orbit, options)


@compiled_once
def _kernel(system: System, solver: Any) -> Kernel[Settled]:
    integrator = Integrator(system, solver)

    def start(p: Array, saved: Orbit, options: Options) -> _Lane:
        return _Lane(integrator.begin(p, saved, options), saved.x, jnp.array(False), jnp.array(False))

    def advance(lane: _Lane) -> _Lane:
        orbit = iterate(_ROUND, lambda orbit: integrator.step(orbit)[0], lane.orbit)
        return lane._replace(orbit=integrator.review(orbit))

    def examine(lane: _Lane) -> _Lane:
        orbit = lane.orbit
        rtol, _, cutoff, _, direction = orbit.options
        trap = find_trap(system, orbit.now.y, orbit.p, direction, rtol, cutoff, orbit.decay)
        status = jnp.where(trap.holds & (orbit.status == RUNNING), ARRIVED, orbit.status)
        return _Lane(
            orbit._replace(status=status),
            trap.equilibrium,
            orbit.now.step * trap.fastest_rate > 1,
            trap.beside_unstable,
        )

    def finish(lane: _Lane) -> Settled:
        saved = integrator.end(lane.orbit)
        return Settled(
            saved._replace(x=jnp.where(saved.status == ARRIVED, lane.equilibrium, saved.x)),
            lane.stiff,
            lane.beside_unstable,
        )

    return Kernel(start, [advance, examine], lambda lane: ~lane.orbit.running, finish)
