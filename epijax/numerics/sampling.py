"""Seeded quasi-random points."""

import jax.numpy as jnp
import numpy as np
from jax import Array


def quasi_random(count: int, dimension: int, seed: int = 0) -> np.ndarray:
    """Points that fill the unit cube evenly: Roberts' additive sequence with a random shift.

    Importing `scipy.stats` for Sobol points would add half a second to every command.
    """
    shift = np.random.default_rng(seed).random(dimension)
    return (shift + np.arange(count)[:, None] * _strides(dimension)) % 1


def _strides(dimension: int) -> np.ndarray:
    root = 2.0
    for _ in range(60):
        root = (1 + root) ** (1 / (dimension + 1))
    return root ** -np.arange(1.0, dimension + 1)


def onto_simplex(points: np.ndarray) -> np.ndarray:
    """Maps the unit cube to {x >= 0, sum(x) <= 1}, keeping the density uniform."""
    left = np.cumprod((1 - points) ** (1 / np.arange(points.shape[-1], 0, -1)), axis=-1)
    return -np.diff(left, prepend=1, axis=-1)


def line_count(dimension: int) -> int:
    return 8 if dimension == 2 else dimension + min(dimension * (dimension - 1), 3 * min(dimension, 12))


def next_lines(first: Array, previous: Array) -> Array:
    """Rows of unit vectors, as many as the `previous`, that spread over the sphere together with their opposites.

    In the plane they do so evenly, one at a time. Else the axes come first, and then scattered ones.
    """
    count, dimension = previous.shape
    if dimension == 2:
        cos, sin = np.cos(np.pi / 8), np.sin(np.pi / 8)
        return jnp.where(first == 0, np.array([1.0, 0.0]), previous @ np.array([[cos, sin], [-sin, cos]]))
    turns = (index := first + np.arange(count)[:, None]) * _strides(dimension)
    vectors = jnp.where(index < dimension, index == np.arange(dimension), turns - jnp.floor(turns) - 0.5)
    return vectors * (1 / jnp.sqrt((vectors**2).sum(axis=1, keepdims=True)))
