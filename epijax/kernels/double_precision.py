"""A float64 computation inside a program that the caller traces in float32.

JAX reads its precision setting again when it batches and lowers a function, long after the tracing. So the
computation is wrapped in a primitive whose every rule switches to float64 for itself.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from epijax.kernels.devices import float64

_call = Primitive("in_float64")


def in_float64(fn: Callable[[Array], Array], vector: Array) -> Array:
    """`fn(vector)`, computed in float64 and rounded to the precision of `vector`. It has no derivative."""
    return _call.bind(vector, fn=fn)


def _run(vector: Array, *, fn: Callable[[Array], Array]) -> Array:
    with float64():
        return fn(vector.astype(float)).astype(vector.dtype)


def _shape(vector: Any, *, fn: Callable[[Array], Array]) -> Any:
    with float64():
        result = jax.eval_shape(fn, jax.ShapeDtypeStruct(vector.shape, float))
    return jax.core.ShapedArray(result.shape, vector.dtype)


def _batch(arguments: Any, axes: Any, *, fn: Callable[[Array], Array]) -> tuple[Array, int]:
    return _call.bind(*arguments, fn=jax.vmap(fn, in_axes=axes[0])), 0


def _lower(context: Any, *arguments: Any, **params: Any) -> Any:
    with float64():
        return mlir.lower_fun(_run, multiple_results=False)(context, *arguments, **params)


_call.def_impl(_run)
_call.def_abstract_eval(_shape)
batching.primitive_batchers[_call] = _batch
mlir.register_lowering(_call, _lower)
