"""Derivatives where a state is absent and has a power of its own, as in I/(1 + I^1.5).

The chain rule meets zero times infinity there, although the limit exists. Two traces of the state show whether it does.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Result = TypeVar("Result")

TRACE, _LARGER_TRACE = 1e-120, 1e-60  # as shares of a state's scale. Their squares must not underflow.


def in_the_limit(fn: Callable[[Array], Result], size: int) -> Result:
    """`fn` of a trace of each state, at zero; or where that is NaN, the value on which the two traces agree."""
    # Their proportions differ too, since a limit that depends on the direction is none.
    traces = np.array([np.zeros(size), np.full(size, TRACE), _LARGER_TRACE * (2 + np.cos(np.arange(size)))])
    return jax.tree.map(_limit, jax.vmap(fn)(jnp.asarray(traces)))


def _limit(values: Array) -> Array:
    exact, near, farther = values
    if values.dtype == bool:
        return exact
    agree = jnp.abs(near - farther) <= 1e-10 * jnp.abs(near) + 1e-14
    return jnp.where(jnp.isnan(exact) & agree, near, exact)
