"""Disease-free equilibria."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.dynamics.system import ROUNDING_SLACK, System
from epijax.kernels.caching import compiled_once
from epijax.kernels.kernel import Kernel, iterate
from epijax.numerics.linalg import solve

_ROUNDING = 1e-13  # of a slope beside its terms, and of a state beside its scale


class Root(NamedTuple):
    x: Any
    found: Any


def correction(system: System, x: Array, p: Array) -> tuple[Array, Array]:
    """A Newton step among the disease-free states, and whether `x` is an equilibrium already.

    A slight damping makes it the implicit Euler step over a very long time. That leaves alone the directions in
    which nothing moves, so a line of equilibria is no obstacle.
    """
    uninfected = np.flatnonzero(~system.infected).tolist()
    slope = system.rhs(x, p)
    found = system.infection(jnp.abs(slope)) == 0
    if not uninfected:
        return jnp.zeros_like(x), found
    embed = np.eye(system.size)[uninfected]

    def uninfected_slope(values: Array) -> Array:
        spread = iter(values)
        full = system.rhs(jnp.stack([jnp.zeros(()) if flag else next(spread) for flag in system.infected]), p)
        return jnp.stack([full[index] for index in uninfected])

    values = jnp.stack([x[index] for index in uninfected])
    jacobian, residual = jax.jacfwd(uninfected_slope)(values), uninfected_slope(values)
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
    own = jnp.abs(jacobian * np.eye(len(uninfected))).sum(axis=1)
    largest = jnp.abs(jacobian).max()
    damping = 1e-8 * jnp.where(own > 0, own, jnp.where(largest > 0, largest, 1))
    step = solve(jnp.eye(len(uninfected)) * jax.lax.stop_gradient(damping) - jacobian, residual)
    found &= (jnp.abs(residual) <= _ROUNDING * jnp.abs(jacobian) @ (values + 1e-3 * system.scale[uninfected])).all()
    return step @ embed, found


def relax(system: System, p: Array, seed: Array) -> Root:
    """The disease-free equilibrium that Newton's method finds from `seed`."""

    def improve(root: Root) -> Root:
        step, found = correction(system, root.x, p)
        x = root.x + step
        size = system.scale + seed
        return Root(jnp.where(x < _ROUNDING * size, jnp.where(x < -1e-6 * size, 0.1 * root.x, 0), x), found)

    root = iterate(
        50, improve, Root(jnp.where(system.infected, 0, seed), jnp.array(False)), until=lambda root: root.found
    )
    return Root(
        root.x, root.found & jnp.isfinite(root.x).all() & (system.margin(root.x, p) >= -ROUNDING_SLACK * root.x.max())
    )


def seeds(system: System, cured: Any) -> list[Any]:
    """Where to look from: the start first, then below and far above it, for populations with a carrying capacity."""
    return [cured, 0 * cured, *(factor * (cured + system.scale) for factor in (3.0, 1e4))]


def relax_each(system: System, p: np.ndarray, seed: np.ndarray) -> Root:
    return _kernel(system)(p, seed)


@compiled_once
def _kernel(system: System) -> Kernel[Root]:
    return Kernel(lambda p, seed: relax(system, p, seed))
