"""Linear algebra for one small matrix in a kernel, in plain arithmetic that unrolls and needs no host on a GPU."""

from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax.kernels.kernel import iterate

_UNROLLED = 7  # Larger systems go round a loop, which runs slower but compiles far sooner.
_TIE = 0.999  # XLA may compute one value twice with different rounding, so none need equal the maximum of them all.


def solve(matrix: Array, right: Array, *, pivot: bool = True) -> Array:
    """Gauss-Jordan elimination. A singular matrix gives values that are not finite."""
    size = len(matrix)
    rows = jnp.concatenate([matrix, right.reshape(size, -1)], axis=1)
    index = np.arange(size)
    if size > (_UNROLLED if pivot else 2 * _UNROLLED):
        return _eliminate_in_loop(rows, pivot)[:, size:].reshape(right.shape)
    for k in range(size):
        here = (index == k)[:, None]
        top = rows[k]
        if pivot and k < size - 1:
            height = jnp.abs(rows[:, 0])
            tallest = (height >= _TIE * height[k:].max()) & (index >= k)
            chosen = tallest & ~(tallest & (index < index[:, None])).any(axis=1)
            rows, top = jnp.where(chosen[:, None], top, rows), jnp.where(chosen[:, None], rows, 0).sum(axis=0)
        top = top[1:] * (1 / top[0])
        rows = jnp.where(here, top, rows[:, 1:] - rows[:, :1] * top)
    return rows.reshape(right.shape)


def _eliminate_in_loop(rows: Array, pivot: bool) -> Array:
    index = np.arange(len(rows))

    def eliminate(state: tuple[Array, Array]) -> tuple[Array, Array]:
        k, rows = state
        column = _picked(rows.T[: len(rows)], k)
        best = k
        if pivot:
            height = jnp.where(index >= k, jnp.abs(column), -1)
            best = jnp.where(height >= _TIE * height.max(), index, len(rows)).min()
        top = _picked(rows, best) * (1 / _picked(column, best))
        if pivot:
            rows = jnp.where((index == best)[:, None], _picked(rows, k), rows)
            column = jnp.where(index == best, _picked(column, k), column)
        return k + 1, jnp.where((index == k)[:, None], top, rows - column[:, None] * top)

    return iterate(len(rows), eliminate, (jnp.zeros(()), rows))[1]


def _picked(array: Array, k: Any) -> Array:
    """`array[k]`, where `k` may be a float that a loop counts with."""
    return array[k] if isinstance(k, int) else lax.dynamic_index_in_dim(array, k.astype(np.int32), keepdims=False)


def inverse_cholesky(matrix: Array) -> Array:
    """The upper triangular U with U.T @ matrix @ U = 1. Not finite unless the matrix is positive definite."""
    size = len(matrix)
    index = np.arange(size)

    def orthogonalise(state: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        k, matrix, basis = state
        shrink = 1 / jnp.sqrt(_picked(_picked(matrix, k), k))
        row, column = jnp.where(index > k, _picked(matrix, k) * shrink, 0), _picked(basis.T, k)[:, None] * shrink
        return k + 1, matrix - row[:, None] * row, jnp.where(index == k, column, basis - column * row)

    if size > _UNROLLED:
        return iterate(size, orthogonalise, (jnp.zeros(()), matrix, jnp.eye(size)))[2]
    return reduce(lambda state, _: orthogonalise(state), range(size), (0, matrix, jnp.eye(size)))[2]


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
    first = 2 * shift * resolvent - identity, 2 * shift * resolvent.T @ resolvent

    def double(state: tuple[Array, Array]) -> tuple[Array, Array]:
        power, total = state
        return power @ power, total + power.T @ (total @ power)

    def ended(state: tuple[Array, Array]) -> Array:
        largest = jnp.abs(state[0]).max()
        return ~((largest > 1e-8) & (largest < 1e30))

    power, total = iterate(40, double, first, until=ended)
    return jnp.where(jnp.abs(power).max() <= 1e-8, total, jnp.nan)
