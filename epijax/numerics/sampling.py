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


def direction_count(dimension: int) -> int:
    return 16 if dimension == 2 else 2 * dimension + min(2 * dimension * (dimension - 1), 6 * min(dimension, 12))


def next_direction(index: Array, previous: Array) -> Array:
    """Unit vectors spread over the sphere, one at a time: evenly in the plane, else the axes and then scattered."""
    dimension = len(previous)
    if dimension == 2:
        cos, sin = np.cos(np.pi / 8), np.sin(np.pi / 8)
        return jnp.where(index == 0, np.array([1.0, 0.0]), np.array([[cos, -sin], [sin, cos]]) @ previous)
    turns = jnp.floor(index / 2) * _strides(dimension)
    vector = jnp.where(
        index < 2 * dimension, jnp.floor(index / 2) == np.arange(dimension), turns - jnp.floor(turns) - 0.5
    )
    return jnp.where(jnp.floor(index / 2) * 2 == index, vector / jnp.sqrt(vector @ vector), -previous)
