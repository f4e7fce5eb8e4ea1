"""Offers a float64 function of the parameters to a caller whose JAX may be in float32, or tracing."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax._errors import EpijaxError
from epijax.kernels.devices import float64
from epijax.kernels.double_precision import in_float64
from epijax.models.checks import finite_number
from epijax.models.model import Model, overrides


def differentiable_in_params(
    model: Model,
    params: Mapping[str, Any] | None,
    prepare: Callable[[np.ndarray, bool], Callable[[Array], Array]],
    base: Mapping[str, float] | None = None,
) -> Any:
    """The value of a scalar function of all the parameters, of which the caller may be tracing some.

    `prepare(values, concrete)` gives that function. It is told the values that are known, with those of `base`,
    or the model's defaults, for the traced ones.
    """
    given = overrides(model, "parameter", params)
    traced = {name: value for name, value in given.items() if isinstance(value, jax.core.Tracer)}
    known = {**(base or model.params), **{name: value for name, value in given.items() if name not in traced}}
    values = np.array([finite_number(known[name], f"parameter {name}") for name in model.params])
    with jax.ensure_compile_time_eval():
        fn = prepare(values, not traced)
    if not traced:
        with float64(), jax.ensure_compile_time_eval():
            # Arithmetic on a JAX array would fall back to the caller's float32.
            return np.float64(fn(jnp.asarray(values)))
    if any(jnp.ndim(value) for value in traced.values()):
        raise EpijaxError("Each parameter must be one number. For many values, use jax.vmap.")
    positions = np.array([list(model.params).index(name) for name in traced])
    vector = jnp.stack([jnp.asarray(value, float) for value in traced.values()])

    def of_traced(vector: Array) -> Array:
        return fn(jnp.asarray(values).at[positions].set(vector))

    if vector.dtype == np.float64:
        with float64():
            return of_traced(vector)

    # The caller's transformations would run on in float32, so they only get to see the value and the gradient.
    @jax.custom_jvp
    def narrowed(vector: Array) -> Array:
        return in_float64(of_traced, vector)

    @narrowed.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        return narrowed(*primals), (in_float64(jax.jacfwd(of_traced), *primals) * tangents[0]).sum()

    return narrowed(vector)
