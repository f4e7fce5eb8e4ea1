"""Linear algebra for one matrix in a kernel."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax.kernels.kernel import iterate
from epijax.kernels.routines import eliminate, elimination_order, reordered, substitute

_DECAYED = 1e-6  # A power this small is stable, and what is left of the sum goes with its square.


@partial(jax.jit, static_argnames="pivot")  # so that it is traced once for each shape
def solve(matrix: Array, right: Array, *, pivot: bool = True) -> Array:
    """A singular matrix gives values that are not finite."""
    size, (order, back) = len(matrix), elimination_order.bind(matrix)
    rows = jnp.concatenate([reordered.bind(matrix.T, order).T, right.reshape(size, -1)], axis=1)
    rows = eliminate.bind(reordered.bind(rows, order), pivot=pivot)
    return reordered.bind(_back_substituted(rows[:, :size], rows[:, size:]), back).reshape(right.shape)


def factorised(matrix: Array) -> Callable[[Array], Array]:
    """`solve` without pivoting, for one vector after another."""
    order, back = elimination_order.bind(matrix)
    factors = eliminate.bind(reordered.bind(reordered.bind(matrix.T, order).T, order), pivot=False)
    lower = jnp.where(np.eye(len(matrix), dtype=bool), 1, factors)

    def solve_for(right: Array) -> Array:
        halfway = substitute.bind(lower, reordered.bind(right[:, None], order))
        return reordered.bind(_back_substituted(factors, halfway), back)[:, 0]

    return solve_for


def _back_substituted(upper: Array, right: Array) -> Array:
    return lax.rev(substitute.bind(lax.rev(upper, (0, 1)), lax.rev(right, (0,))), (0,))


def inverse_cholesky(matrix: Array) -> Array:
    """The upper triangular U with U.T @ matrix @ U = 1. Not finite unless the matrix is positive definite."""
    upper, index = eliminate.bind(matrix, pivot=False), np.arange(len(matrix))
    roots = jnp.sqrt(jnp.where(index == index[:, None], upper, 0))
    return jnp.where(index >= index[:, None], _back_substituted(upper, roots), 0)


def lyapunov(jacobian: Array) -> Array:
    """The P with J.T @ P + P @ J = -1. It is finite and positive definite exactly if J is stable."""
    size = len(jacobian)
    identity = np.eye(size)
    if size <= 3:
        upper = list(zip(*np.triu_indices(size), strict=True))
        units = [np.maximum(np.outer(identity[i], identity[j]), np.outer(identity[j], identity[i])) for i, j in upper]
        images = [jacobian.T @ unit + unit @ jacobian for unit in units]
        system = jnp.array([[image[i, j] for image in images] for i, j in upper])
        weights = solve(system, -jnp.array([identity[i, j] for i, j in upper]))
        return (weights[:, None, None] * np.array(units)).sum(axis=0)
    # Smith's doubling on the Cayley transform: O(n^3) a turn, where the direct solve is O(n^6).
    shift = jnp.abs(jacobian).max() / 8
    resolvent = solve(shift * identity - jacobian, jnp.eye(size))
    first = 2 * shift * resolvent - identity, 2 * shift * symmetric(resolvent.T @ resolvent)

    def double(state: tuple[Array, Array]) -> tuple[Array, Array]:
        power, total = state
        return power @ power, symmetric(total + power.T @ (total @ power))

    def ended(state: tuple[Array, Array]) -> Array:
        largest = jnp.abs(state[0]).max()
        return ~((largest > _DECAYED) & (largest < 1e30))

    power, total = iterate(40, double, first, until=ended)
    return jnp.where(jnp.abs(power).max() <= _DECAYED, total, jnp.nan)


def symmetric(matrix: Array) -> Array:
    """From its upper triangle, so that the lower one need not be computed."""
    return jnp.where(np.tri(len(matrix), dtype=bool), matrix.T, matrix)
