"""Disease-free equilibria."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.dynamics.system import ROUNDING_SLACK, System, kernel_for
from epijax.kernels.kernel import Kernel, iterate
from epijax.numerics.linalg import solve
from epijax.numerics.sampling import quasi_random

_ROUNDING = 1e-13  # of a slope beside its terms, and of a state beside its scale

_SCATTERED, _MOST_SCATTERED = 3, 12  # seeds for each state, and in all
_LEVELLED = 4  # more seeds, in which all states have the same scale


class Root(NamedTuple):
    x: Any
    found: Any


def correction(system: System, x: Array, p: Array, anchor: Array, trace: float = 0.0) -> tuple[Array, Array]:
    """A Newton step among the disease-free states, and whether `x` is an equilibrium already.

    Sums that are conserved without infection keep the values that they have at `anchor`. A slight damping makes the
    step an implicit Euler step over a very long time, which leaves alone any other direction in which nothing moves.
    """
    uninfected = np.flatnonzero(~system.infected).tolist()
    slope = system.rhs(x, p)
    found = system.infection(jnp.abs(slope)) == 0
    if not uninfected:
        return jnp.zeros_like(x), found
    embed = np.eye(system.size)[uninfected]

    def uninfected_slope(values: Array) -> Array:
        spread = iter(values)
        absent = jnp.array(trace * system.population)
        full = system.rhs(jnp.stack([absent if flag else next(spread) for flag in system.infected]), p)
        return jnp.stack([full[index] for index in uninfected])

    values = jnp.stack([x[index] for index in uninfected])
    jacobian, residual = jax.jacfwd(uninfected_slope)(values), uninfected_slope(values)
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
    own = jnp.abs(jacobian * np.eye(len(uninfected))).sum(axis=1)
    # One damping for all states, or it would not conserve their sums.
    moves = own > _ROUNDING * own.max()  # A rate may be in proportion to a state that has all but vanished.
    slowest = jnp.where(moves, own, jnp.where(jacobian.any(), jnp.abs(jacobian).max(), 1)).min()
    matrix, right = jnp.eye(len(uninfected)) * jax.lax.stop_gradient(1e-8 * slowest) - jacobian, residual
    for pivot, law in system.structure.resting:
        row, weights = system.kept[uninfected] == pivot, np.array(law)[system.kept]
        excess = weights @ (x - anchor)
        matrix, right = jnp.where(row[:, None], weights[uninfected], matrix), jnp.where(row, -excess, right)
        found &= jnp.abs(excess) <= _ROUNDING * np.abs(weights) @ (anchor + system.scale)
    step = solve(matrix, right)
    found &= (jnp.abs(residual) <= _ROUNDING * jnp.abs(jacobian) @ (values + 1e-3 * system.scale[uninfected])).all()
    return step @ embed, found


def relax(system: System, p: Array, seed: Array, anchor: Array) -> Root:
    """The disease-free equilibrium that Newton's method finds from `seed`, among those that `anchor` allows."""

    def improve(root: Root) -> Root:
        step, found = correction(system, root.x, p, anchor)
        x = root.x + step
        size = system.scale + anchor
        return Root(jnp.where(x < _ROUNDING * size, jnp.where(x < -1e-6 * size, 0.1 * root.x, 0), x), found)

    root = iterate(
        50, improve, Root(jnp.where(system.infected, 0, seed), jnp.array(False)), until=lambda root: root.found
    )
    return Root(
        root.x, root.found & jnp.isfinite(root.x).all() & (system.margin(root.x, p) >= -ROUNDING_SLACK * root.x.max())
    )


def seeds(system: System, cured: Any) -> list[Any]:
    """Where to look from: the start first, then below and far above it, for populations with a carrying capacity.

    Species that act on each other have equilibria anywhere in between too, and where one that was rare has taken over.
    One seed lacks those that can die out, since with no state at all their shares would be 0/0.
    """
    factors: list[Any] = [3.0, 1e4]
    if system.structure.lively:
        scattered = quasi_random(min(_SCATTERED * system.size, _MOST_SCATTERED), system.size)
        factors += [10 ** (0.5 - 2 * point) for point in scattered]
        factors += [
            ~system.floorless,
            *(point * system.scale.max() / system.scale for point in scattered[:_LEVELLED] ** 3),
        ]
    size = cured + system.scale
    return [cured, 0 * cured, *(factor * size for factor in factors)]


def relax_each(system: System, p: np.ndarray, seed: np.ndarray, anchor: np.ndarray) -> Root:
    return _kernel(system)(p, seed, anchor)


@kernel_for("the search for disease-free states")
def _kernel(system: System) -> Kernel[Root]:
    return Kernel(partial(relax, system), feeds_kernels=True)
