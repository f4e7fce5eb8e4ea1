"""Linear algebra for one matrix in a kernel: a small one in plain arithmetic that unrolls, a large one in loops."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.kernels.kernel import iterate
from epijax.kernels.routines import eliminate, elimination_order, substitute

_UNROLLED = 7  # rows; twice as many without pivoting, where the zeros stay in their places and fold away
_DECAYED = 1e-6  # A power this small is stable, and what is left of the sum goes with its square.
_TIE = 0.999  # XLA may compute one value twice with different rounding, so none need equal the maximum of them all.


def solve(matrix: Array, right: Array, *, pivot: bool = True) -> Array:
    """A singular matrix gives values that are not finite."""
    size = len(matrix)
    if size <= (_UNROLLED if pivot else 2 * _UNROLLED):
        return _gauss_jordan(matrix, right, pivot)
    order, back = elimination_order.bind(matrix)
    rows = jnp.concatenate([matrix[:, order], right.reshape(size, -1)], axis=1)[order]
    rows = eliminate.bind(rows, pivot=pivot)
    return _back_substituted(rows[:, :size], rows[:, size:])[back].reshape(right.shape)


def factorised(matrix: Array) -> Callable[[Array], Array]:
    """`solve` without pivoting, for one vector after another."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    if len(matrix) <= 2 * _UNROLLED:
        return solve(matrix, identity, pivot=False).__matmul__
    order, back = elimination_order.bind(matrix)
    factors = eliminate.bind(matrix[:, order][order], pivot=False)
    lower = jnp.where(identity > 0, 1, factors)
    return lambda right: _back_substituted(factors, substitute.bind(lower, right[order, None]))[back, 0]


def _back_substituted(upper: Array, right: Array) -> Array:
    return substitute.bind(jnp.flip(upper), right[::-1])[::-1]


def _gauss_jordan(matrix: Array, right: Array, pivot: bool) -> Array:
    size = len(matrix)
    rows, index = jnp.concatenate([matrix, right.reshape(size, -1)], axis=1), np.arange(size)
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


def inverse_cholesky(matrix: Array) -> Array:
    """The upper triangular U with U.T @ matrix @ U = 1. Not finite unless the matrix is positive definite."""
    size = len(matrix)
    index, basis = np.arange(size), jnp.eye(size)
    if size > _UNROLLED:
        upper = eliminate.bind(matrix, pivot=False)
        return jnp.where(index >= index[:, None], _back_substituted(upper, jnp.sqrt(upper * basis)), 0)
    for k in range(size):
        shrink = 1 / jnp.sqrt(matrix[k, k])
        row, column = jnp.where(index > k, matrix[k] * shrink, 0), basis[:, k, None] * shrink
        matrix, basis = matrix - row[:, None] * row, jnp.where(index == k, column, basis - column * row)
    return basis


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
