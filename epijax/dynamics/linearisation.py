"""The slope and the Jacobian of a system at many states."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.dynamics.saltation import on_the_infected_side
from epijax.dynamics.system import System, kernel_for
from epijax.kernels.kernel import Kernel


class Linearised(NamedTuple):
    slope: Any
    jacobian: Any
    margin: Any


def linearise(system: System, p: np.ndarray, x: np.ndarray) -> Linearised:
    return _kernel(system)(p, x)


@kernel_for("the Jacobian")
def _kernel(system: System) -> Kernel[Linearised]:
    def at(p: Array, x: Array) -> Linearised:
        beside, jumps = on_the_infected_side(system, p, x)
        jacobian = jnp.where(jumps & system.infected, np.nan, jax.jacfwd(system.rhs)(beside, p))
        return Linearised(system.rhs(x, p), jacobian, system.margin(x, p))

    return Kernel(at, feeds_kernels=True)
