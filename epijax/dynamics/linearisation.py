"""The slope and the Jacobian of a system at many states."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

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
        return Linearised(system.rhs(x, p), jax.jacfwd(system.rhs)(x, p), system.margin(x, p))

    return Kernel(at, feeds_kernels=True)
