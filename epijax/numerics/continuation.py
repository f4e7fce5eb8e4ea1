"""Pseudo-arclength continuation (Keller, 1977) of n equations in n + 1 unknowns."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from epijax.kernels.host.threads import blas_on_one_thread
from epijax.numerics.bordered import Banded, Dense

_MOST_ITERATIONS = 9
_STALLING, _ROUNDING = 30, 1e-8  # Steps that no longer shrink are noise below so many tolerances, or below this.


class Local(NamedTuple):
    """The equations at one point."""

    residual: np.ndarray
    matrix: Dense | Banded
    tolerance: float  # on a weighted Newton step
    noise: float  # of a residual, as a share of its row of the matrix
    extra: Any  # whatever else came of computing them


class Equations(Protocol):
    def at(self, z: np.ndarray) -> Local | None: ...

    def weights(self, z: np.ndarray) -> np.ndarray:
        """The factors on the unknowns by which lengths and angles are measured."""


class Root(NamedTuple):
    z: np.ndarray
    tangent: np.ndarray  # of length 1
    weights: np.ndarray
    orientation: float  # changes where another curve crosses this one, and not where it turns back
    iterations: int
    local: Local


@contextmanager
def many_small_solves() -> Iterator[None]:
    """With no warning for a guess that goes astray, which is dropped for not converging."""
    with np.errstate(all="ignore"), blas_on_one_thread():
        yield


def correct(equations: Equations, guess: np.ndarray, heading: np.ndarray, reach: float = np.inf) -> Root | None:
    """The root on the plane through `guess` across `heading`, if Newton's method finds one within `reach`."""
    z, weights, previous = guess, equations.weights(guess), reach
    border = heading * weights**2
    for iteration in range(_MOST_ITERATIONS):
        if (local := equations.at(z)) is None or (solved := local.matrix.solved(border, -local.residual)) is None:
            return None
        step, tangent, _ = solved
        size, length = norm(step * weights), norm(tangent * weights)
        if not math.isfinite(size + length):
            return None
        stalled = iteration > 0 and size > 0.6 * previous
        if size < (max(_STALLING * local.tolerance, _ROUNDING) if stalled else local.tolerance) or _is_quiet(local):
            return Root(z, tangent / length, weights, solved.sign, iteration, local)
        if size > reach or (stalled and (iteration > 1 or size > 1.5 * previous)):
            return None
        z, previous = z + step, size
    return None


def norm(vector: np.ndarray) -> float:
    return math.sqrt(vector.dot(vector))


def _is_quiet(local: Local) -> bool:
    """Next to a crossing of two curves, a step would only magnify the noise."""
    return bool((np.abs(local.residual) <= local.noise * local.matrix.row_sizes()).all())


def along_chord(first: Root, second: Root, share: float) -> tuple[np.ndarray, np.ndarray]:
    """A point of the cubic through two roots, and its derivative in `share`, which may lie outside 0 to 1."""
    chord = second.z - first.z
    length = norm(chord * first.weights)
    a, b = (root.tangent * (length / norm(root.tangent * first.weights)) for root in (first, second))
    square, cube = 3 * chord - 2 * a - b, a + b - 2 * chord
    return first.z + share * (a + share * (square + share * cube)), a + share * (2 * square + 3 * share * cube)


def crossing_direction(local: Local, tangent: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Where two curves cross: the direction across the `tangent` of one in which the equations hold too."""
    bordered = np.vstack([local.matrix.whole, tangent * weights**2])
    factors, pivots, _ = dgetrf(bordered + np.diag(1e-13 * np.abs(bordered).max(axis=1)))
    vector = np.cos(np.arange(len(tangent)) ** 2)
    for _ in range(3):
        vector = dgetrs(factors, pivots, dgetrs(factors, pivots, vector, trans=1)[0])[0]
        vector /= np.linalg.norm(vector * weights)
    return vector
