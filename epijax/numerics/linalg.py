"""Linear algebra for small matrices, in plain arithmetic that unrolls and needs no host on a GPU."""

from contextlib import suppress
from functools import reduce
from itertools import pairwise
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax.numerics.pool import iterate
from epijax.numerics.tables import all_columns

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


def eigenvalues(matrices: np.ndarray) -> np.ndarray:
    """For a stack of matrices on the host: by falling real part, and NaN where a matrix is not finite."""
    finite = all_columns(np.isfinite(matrices).reshape(len(matrices), matrices.shape[1] ** 2))
    matrices = matrices if finite.all() else np.where(finite[:, None, None], matrices, 0)
    if matrices.shape[1] == 1:  # For the smallest sizes, LAPACK takes twenty times as long.
        values = matrices[:, 0].astype(complex)
    elif matrices.shape[1] == 2:
        (a, b), (c, d) = matrices.transpose(1, 2, 0)
        mean, square = (a + d) / 2, ((a - d) / 2) ** 2 + b * c
        root = np.sqrt(np.abs(square))
        large = mean + np.copysign(root, mean)
        small = (a * d - b * c) / np.where(large == 0, 1, large)
        first = np.where(square < 0, mean + 1j * root, np.maximum(large, small))
        values = np.stack([first, np.where(square < 0, first.conj(), np.minimum(large, small))], axis=1)
    else:
        values = np.sort(np.linalg.eigvals(matrices).astype(complex), axis=1)[:, ::-1]
    return np.where(finite[:, None], values, np.nan)


def largest_eigenvalue(matrices: np.ndarray, *, singular: bool) -> np.ndarray:
    """By modulus, for a stack of matrices on the host. They may be known to be `singular`."""
    if singular and matrices.shape[1] == 3:  # The other two solve a quadratic, which is far quicker than LAPACK.
        (a, b, c), (d, e, f), (g, h, i) = matrices.transpose(1, 2, 0)
        minors = a * e - b * d + a * i - c * g + e * i - f * h
        matrices = np.stack([a + e + i, -minors, np.ones_like(a), np.zeros_like(a)], axis=1).reshape(-1, 2, 2)
    values = eigenvalues(matrices)
    return values[np.arange(len(values)), np.abs(values).argmax(axis=1)]


def solve_each(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    """For a stack of systems on the host: one singular matrix gives NaN, not an exception."""
    with np.errstate(all="ignore"):
        if np.isfinite(matrices).all():
            with suppress(np.linalg.LinAlgError):
                return np.linalg.solve(matrices, right[..., None])[..., 0]
        usable = np.isfinite(np.linalg.slogdet(np.nan_to_num(matrices))[1]) & np.isfinite(matrices).all(axis=(1, 2))
        safe = np.where(usable[:, None, None], matrices, np.eye(matrices.shape[1]))
        return np.where(usable[:, None], np.linalg.solve(safe, right[..., None])[..., 0], np.nan)


def eigenvectors(matrices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For a stack of matrices on the host: an eigenvector for one given eigenvalue of each, of any length."""
    size = matrices.shape[1]
    if size == 2:
        (a, b), (c, d) = matrices.transpose(1, 2, 0)
        upper = np.abs(values - a) >= np.abs(values - d)
        upper &= (b != 0) | (values != a)
        return np.stack([np.where(upper, b, values - d), np.where(upper, values - a, c)], axis=1)
    candidates, vectors = np.linalg.eig(matrices)
    nearest = np.abs(candidates - values[:, None]).argmin(axis=1)
    chosen = vectors[np.arange(len(values)), :, nearest]
    return chosen if np.iscomplexobj(values) else chosen.real


def eigenvalues_of_product(factors: np.ndarray) -> np.ndarray:
    """Of factors[-1] @ ... @ factors[0], by falling modulus, each to its own relative accuracy.

    The product itself would lose an eigenvalue of 1e-30 beside one of 1. Orthogonal iteration round the factors
    separates the moduli first.
    """
    size = factors.shape[1]
    basis = np.eye(size)
    for _ in range(20):
        first, triangles = basis, []
        for factor in factors:
            basis, triangle = np.linalg.qr(factor @ basis)
            triangles.append(triangle)
    turn = first.T @ basis
    cuts = [0, *(k for k in range(1, size) if np.abs(turn[k:, :k]).max() < 1e-10), size]
    values = []
    for low, high in pairwise(cuts):
        block = reduce(lambda product, triangle: triangle[low:high, low:high] @ product, triangles, np.eye(high - low))
        values += list(np.linalg.eigvals(turn[low:high, low:high] @ block))
    return np.array(sorted(values, key=lambda value: (-abs(value), -value.imag)), complex)
