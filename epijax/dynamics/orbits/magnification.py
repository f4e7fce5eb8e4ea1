"""Keeps infected states from underflowing, however far below the population or each other they fall.

A state that is negligible beside another stays so when the gap between their logarithms is narrowed. So each gap
is cut to a fixed width, and the digits taken out are counted. States with no wide gap between them form a cluster,
and are magnified together, which keeps the linear equations among them exact.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.dynamics.system import System

_TOP_GAP, _LOWER_GAPS, _LEAST = 100, 180, -280  # in digits: below 1, shared among the other gaps, and in all


def magnification(system: System, x: Array, magnified: Array) -> Array:
    """The digits by which each state should be too large, given those by which it is."""
    count = int(system.infected.sum())
    present = system.infected & (x > 0)
    true = jnp.where(present, jnp.log10(jnp.where(present, x, 1)) - magnified, -np.inf)
    if count == 1:
        return jnp.where(present, jnp.maximum(jnp.floor(-true - _TOP_GAP), 0), 0)
    index = np.arange(system.size)
    above = system.infected & ((true > true[:, None]) | ((true == true[:, None]) & (index < index[:, None])))
    gap = jnp.where(above, true, np.inf).min(axis=1) - true
    width = np.clip(_LOWER_GAPS / (count - 1), 25, 60)
    excess = jnp.where(
        present, jnp.maximum(jnp.floor(jnp.where(above.any(axis=1), gap - width, -true - _TOP_GAP)), 0), 0
    )
    return jnp.where(present, jnp.maximum(excess + jnp.where(above, excess, 0).sum(axis=1), jnp.ceil(_LEAST - true)), 0)


def depth(system: System, x: Any, magnified: Any) -> Any:
    """The magnification of the largest infected states, and so of the total infection."""
    xp = jnp if isinstance(x, Array) else np
    least = xp.where(system.infected & (x > 0), magnified, np.inf).min(axis=-1)
    return xp.where(least < np.inf, least, 0)


def decay_rates(system: System, x: Array, slope: Array, magnified: Array) -> Array:
    """For the clusters below the largest, the rate at which each is dying away; else 0.

    Taking that decay out of the equations lets the steps be as long as the other states allow.
    """
    if system.infected.sum() == 1:
        return jnp.zeros(system.size)
    together = system.infected & (magnified == magnified[:, None])
    rate = jnp.where(together, slope, 0).sum(axis=1) / jnp.where(together, x, 0).sum(axis=1)
    return jnp.where(system.infected & (magnified > depth(system, x, magnified)) & (rate < 0), -rate, 0)
