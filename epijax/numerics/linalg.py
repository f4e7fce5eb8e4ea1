"""Linear algebra for one matrix in a kernel."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax.kernels.kernel import iterate
from epijax.kernels.routines import eliminate, elimination_order, reordered, substitute

_DIRECT = 3  # rows, up to which the Lyapunov equation is solved as it stands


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


def cholesky(matrix: Array) -> tuple[Array, Array]:
    """The upper triangular R with R.T @ R = matrix, and its inverse. Not finite unless that is positive definite."""
    upper, index = eliminate.bind(matrix, pivot=False), np.arange(len(matrix))
    roots, is_upper = jnp.sqrt(jnp.where(index == index[:, None], upper, 0)), index >= index[:, None]
    factor = upper * (1 / roots.sum(axis=1))[:, None]
    return jnp.where(is_upper, factor, 0), jnp.where(is_upper, _back_substituted(upper, roots), 0)


def lyapunov(jacobian: Array, shift: Any, error: float) -> Array:
    """A P with J.T @ P + P @ J between -1 and `error` - 1. It is finite and positive definite exactly if J is stable.

    Any positive `shift` will do. The quickest is the geometric mean of the largest and the smallest eigenvalue.
    """
    size = len(jacobian)
    identity = np.eye(size)
    if size <= _DIRECT:
        upper = list(zip(*np.triu_indices(size), strict=True))
        units = [np.maximum(np.outer(identity[i], identity[j]), np.outer(identity[j], identity[i])) for i, j in upper]
        images = [jacobian.T @ unit + unit @ jacobian for unit in units]
        system = jnp.array([[image[i, j] for image in images] for i, j in upper])
        weights = solve(system, -jnp.array([identity[i, j] for i, j in upper]))
        return (weights[:, None, None] * np.array(units)).sum(axis=0)
    # Smith's doubling on the Cayley transform: O(n^3) a turn, where the direct solve is O(n^6).
    resolvent = solve(shift * identity - jacobian, jnp.eye(size))
    first = 2 * shift * resolvent - identity, 2 * shift * symmetric(resolvent.T @ resolvent), jnp.ones(())

    def double(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """The equation misses by power.T @ power, and the last part is the trace of that."""
        power, total, _ = state
        square = power @ power
        return square, symmetric(total + power.T @ (total @ power)), square.ravel() @ square.ravel()

    _, total, miss = iterate(40, double, first, until=lambda state: ~((state[2] > error) & (state[2] < 1e60)))
    return total * jnp.where(miss <= error, 1, jnp.nan)


def symmetric(matrix: Array) -> Array:
    """From its upper triangle, so that the lower one need not be computed."""
    return jnp.where(np.tri(len(matrix), dtype=bool), matrix.T, matrix)
