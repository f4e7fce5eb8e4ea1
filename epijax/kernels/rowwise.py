"""Plain arithmetic on each row of a table: in a kernel if there are many rows, and in NumPy if compiling would not pay.

On the CPU both round alike, so a result does not depend on how many rows came with it. Only numbers below 1e-308
differ, which a kernel takes for zero.
"""

import math
from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np

from epijax.kernels.kernel import Kernel, Origin, flatten
from epijax.kernels.products import Picked, written_out

Result = TypeVar("Result")

FEWEST = 4096  # rows for a kernel
_WIDEST = 200  # numbers in a row. On longer ones NumPy loses little.
_KEPT = 128  # kernels


def rowwise(row_fn: Callable[..., Result]) -> Callable[..., Result]:
    """For `row_fn(xp, *tables, **constants)`, which is then called without `xp`: NumPy, or JAX on one row.

    So it counts axes from the end. It may use + - * /, square roots, comparisons and `row_sum`, which are exact.
    Its results may be read-only.
    """

    @wraps(row_fn)
    def apply(*tables: Any, **constants: Any) -> Result:
        leaves, tree = flatten(tables)
        leaves = [leaf if isinstance(leaf, Picked) else np.asarray(leaf) for leaf in leaves]
        if len(leaves[0]) < FEWEST or sum(math.prod(leaf.shape[1:]) for leaf in leaves) > _WIDEST:
            with np.errstate(all="ignore"):  # as in a kernel
                return row_fn(np, *tree.unflatten(map(written_out, leaves)), **constants)
        kinds = tuple((leaf.shape[1:], leaf.dtype == bool) for leaf in leaves)
        fixed = tuple((name, _hashable(value)) for name, value in constants.items())
        return _kernel(row_fn, tree, kinds, fixed)(*leaves)

    return apply


def row_sum(values: Any) -> Any:
    """From left to right, which NumPy's `sum` does not keep to."""
    return values.cumsum(axis=-1)[..., -1]


def sum_of(xp: Any, values: Any, chosen: np.ndarray) -> Any:
    """`row_sum` of the `chosen` columns."""
    return row_sum(xp.where(chosen, values, 0))


def _hashable(constant: Any) -> Any:
    return tuple(constant.tolist()) if isinstance(constant, np.ndarray) else constant


@lru_cache(maxsize=_KEPT)
def _kernel(row_fn: Callable[..., Result], tree: Any, kinds: Any, fixed: Any) -> Kernel[Result]:
    constants = {name: np.array(value) if isinstance(value, tuple) else value for name, value in fixed}

    def on_row(*leaves: Any) -> Result:
        typed = [leaf != 0 if is_flag else leaf for leaf, (_, is_flag) in zip(leaves, kinds, strict=True)]
        return row_fn(jnp, *tree.unflatten(typed), **constants)

    kernel: Kernel[Result] = Kernel(on_row, exact=True, feeds_kernels=True)
    key = f"{row_fn.__module__} {row_fn.__qualname__} {tree} {kinds} {fixed}"
    kernel.origin = Origin(key, f"the table of {row_fn.__name__.strip('_').replace('_', ' ')}", lambda reason: None)
    return kernel
