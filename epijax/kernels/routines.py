"""What each compiler does in its own way: subroutines, and the loops of linear algebra."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from epijax.kernels.graph.walking import ELEMENTWISE

SUBROUTINE = "epijax_subroutine"
_MOST_UNROLLED = 16  # rows of a matrix


def subroutine(fn: Callable[..., Any]) -> Any:
    """`fn`, traced once. On a tape it becomes machine code of its own, and so does each of its derivatives."""

    def marked(*arguments: Any) -> Any:
        return fn(*arguments)

    marked.__name__ = SUBROUTINE
    return jax.jit(marked)


def _routine(fn: Callable[..., Array], shape_fn: Callable[..., Any]) -> Primitive:
    """A tape has its own code for the primitive, and unrolling writes it out. To everything else it is just `fn`."""
    primitive = Primitive(fn.__name__.lstrip("_"))

    def derivative(primals: Any, tangents: Any, **params: Any) -> Any:
        return jax.jvp(partial(fn, **params), tuple(primals), tuple(map(ad.instantiate_zeros, tangents)))

    primitive.def_impl(fn)
    primitive.def_abstract_eval(lambda *avals, **params: shape_fn(*avals))
    ad.primitive_jvps[primitive] = derivative
    batching.primitive_batchers[primitive] = lambda arrays, axes, **params: (
        jax.vmap(partial(fn, **params), tuple(axes))(*arrays),
        0,
    )
    mlir.register_lowering(primitive, mlir.lower_fun(fn, multiple_results=False))
    return primitive


def _elimination_order(matrix: Array) -> Array:
    """An order of rows and columns in which elimination keeps most zeros, and below it the way back."""
    return jnp.tile(jnp.arange(len(matrix), dtype=np.int32), (2, 1))


def _reordered(rows: Array, order: Array) -> Array:
    return rows[order]


def _eliminate(rows: Array, *, pivot: bool) -> Array:
    """Gaussian elimination of the leading square. Without pivoting, it leaves the multipliers below the diagonal."""
    down, across = np.arange(rows.shape[0]), np.arange(rows.shape[1])

    def clear(k: Array, rows: Array) -> Array:
        if pivot:
            best = jnp.argmax(jnp.where(down >= k, jnp.abs(rows[:, k]), -1))
            rows = rows.at[k].set(rows[best]).at[best].set(rows[k])
        multipliers, below = (rows[:, k] / rows[k, k])[:, None], (down > k)[:, None]
        return jnp.where(below & (across >= k), jnp.where(across == k, multipliers, rows - multipliers * rows[k]), rows)

    return lax.fori_loop(0, len(rows), clear, rows)


def _substitute(lower: Array, right: Array) -> Array:
    """Solves for the columns of `right` with the lower triangle of a matrix.

    XLA's `triangular_solve` waits for its own thread pool, so that two cores that call it at once hang for ever.
    """
    index = np.arange(len(lower))

    def fill(k: Array, found: Array) -> Array:
        return found.at[k].set((right[k] - jnp.where(index < k, lower[k], 0) @ found) / lower[k, k])

    return lax.fori_loop(0, len(lower), fill, jnp.zeros_like(right))


elimination_order = _routine(_elimination_order, lambda matrix: jax.core.ShapedArray((2, matrix.shape[0]), np.int32))
reordered = _routine(_reordered, lambda rows, order: rows)
eliminate = _routine(_eliminate, lambda rows: rows)
substitute = _routine(_substitute, lambda lower, right: right)


@lru_cache(maxsize=256)
def unrolled_size(jaxpr: Any) -> float:
    """The operations that unrolling would go through, zeros included. A large matrix is never unrolled."""
    size = 0.0
    for equation in jaxpr.eqns:
        name, operand = equation.primitive.name, equation.invars[0].aval if equation.invars else None
        if operand is not None and equation.primitive in (eliminate, substitute):
            rows, columns = equation.outvars[0].aval.shape
            size += rows**2 * columns if rows <= _MOST_UNROLLED else np.inf
        inner = [value for value in jax.tree.leaves(equation.params) if hasattr(value, "eqns")]
        size += sum(map(unrolled_size, inner)) * equation.params.get("length", 1)
        if name in ELEMENTWISE or name == "add_any":
            size += equation.outvars[0].aval.size
        elif operand is not None and name == "dot_general":
            summed = np.prod([operand.shape[axis] for axis in equation.params["dimension_numbers"][0][0]])
            size += 2 * equation.outvars[0].aval.size * summed
        elif operand is not None and name.startswith(("reduce_", "cum")):
            size += operand.size
    return size
