"""A model's functions as a traced program, and the check that they compile to what JAX computes."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax._errors import EpijaxError
from epijax.kernels.caching import compiled_once
from epijax.kernels.devices import float64
from epijax.kernels.kernel import Kernel
from epijax.kernels.scalar_graph import Graph
from epijax.kernels.unrolling import read
from epijax.models.model import Model, evaluate
from epijax.numerics.sampling import quasi_random

_POINTS = 16
_AGREEMENT = {np.dtype(np.float64): 1e-9, np.dtype(np.float32): 1e-4}  # far above rounding in a long sum


def all_functions(model: Model, t: Array, y: Array, values: Array) -> Array:
    """The slopes, then the margins of the feasible region, then the new infections."""
    functions = (model.rhs, model.feasible, model.new_infections)
    return jnp.concatenate([evaluate(model, fn, t, y, values) for fn in functions if fn is not None])


@compiled_once
def program_of(model: Model, zero: tuple[bool, ...]) -> Graph:
    """`all_functions`, without the terms that the parameters marked as `zero` switch off.

    The inputs are the time, the states and the parameters.
    """

    def switched_off(t: Array, y: Array, values: Array) -> Array:
        return all_functions(model, t, y, jnp.where(np.array(zero, bool), 0, values))

    with float64():
        shapes = [jax.ShapeDtypeStruct(shape, float) for shape in ((), (len(model.states),), (len(zero),))]
        return read(jax.make_jaxpr(switched_off)(*shapes))


def whole_program(model: Model) -> Graph:
    return program_of(model, (False,) * len(model.params))


@compiled_once
def compiled_functions(model: Model) -> Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]:
    """`all_functions` for rows of times, states and parameters. It raises unless it agrees with JAX's own values."""

    def with_derivative(t: Array, y: Array, values: Array) -> Array:
        direction = y * np.cos(1.0 + np.arange(len(y)))
        return jnp.stack(jax.jvp(lambda y: all_functions(model, t, y, values), (y,), (direction,)))

    start, values = (np.array(list(named.values())) for named in (model.start, model.params))
    times, states, factors = np.split(quasi_random(_POINTS, 1 + len(start) + len(values)), [1, 1 + len(start)], axis=1)
    points = (
        10 ** (4 * times[:, 0] - 1),
        np.where(start > 0, start, start.max() / len(start)) * (0.05 + states),
        np.where(values == 0, 0.1, values) * (1 - 0.1 * factors),
    )
    kernel: Kernel[np.ndarray] = Kernel(with_derivative)
    try:
        with float64():
            expected = np.asarray(jax.jit(jax.vmap(with_derivative))(*points))
    except (NotImplementedError, TypeError) as error:
        raise EpijaxError(f"The equations need a derivative in the states, and JAX has none: {error}") from error
    size = np.abs(np.where(np.isfinite(expected), expected, 0)).sum(axis=1, keepdims=True)
    share = max(_AGREEMENT.get(node.dtype, 0) for node in (*whole_program(model).nodes, whole_program(model).inputs[0]))
    with np.errstate(invalid="ignore"):
        agrees = np.abs(kernel(*points) - expected) <= share * (size.max(axis=0) + 1e-3 * size.max())
    if (np.isfinite(expected) & ~agrees).any():
        raise EpijaxError(
            "The compiled equations do not give the values that JAX gives, so no result could be trusted. If they are "
            "a pure function, this is a fault in epijax: please report it, with the model."
        )
    return lambda t, y, values: kernel(t, y, values)[:, 0]
