"""Operations of a jaxpr that only move elements, applied to arrays of nodes."""

from typing import Any

import jax
import numpy as np
from jax import lax

from epijax.kernels.scalar_graph import Node, NotUnrollable, objects

# With the positions of the operands whose elements they move.
MOVES = {"gather": (0,), "dynamic_update_slice": (0, 1), "scatter": (0, 2), "pad": (0, 1)}


def rearranged(name: str, arrays: list[np.ndarray], params: dict[str, Any]) -> list[np.ndarray] | None:
    first = arrays[0]
    match name:
        case "copy" | "copy_p" | "stop_gradient":
            return [first]
        case "broadcast_in_dim":
            shape = [1] * len(params["shape"])
            for size, axis in zip(first.shape, params["broadcast_dimensions"], strict=True):
                shape[axis] = size
            return [np.broadcast_to(first.reshape(shape), params["shape"])]
        case "reshape" if params["dimensions"] is None:
            return [first.reshape(params["new_sizes"])]
        case "squeeze":
            return [first.squeeze(tuple(params["dimensions"]))]
        case "transpose":
            return [first.transpose(params["permutation"])]
        case "rev":
            return [np.flip(first, tuple(params["dimensions"]))]
        case "slice":
            strides = params["strides"] or [1] * first.ndim
            index: Any = (*map(slice, params["start_indices"], params["limit_indices"], strides), ...)
            return [first[index]]
        case "concatenate":
            return [np.concatenate(arrays, params["dimension"])]
        case "stack":
            return [np.stack(arrays, params["axis"])]
        case "split":
            return np.split(first, np.cumsum(params["sizes"])[:-1], params["axis"])
        case "unstack":
            axis = params["axis"]
            return [part.squeeze(axis) for part in np.split(first, first.shape[axis], axis)]
    return None


def moved(equation: Any, arrays: list[np.ndarray]) -> np.ndarray:
    """Runs one of `MOVES` on element numbers, to learn where each element goes.

    That is sound only if every element of the result is a copy, so a fill value gets a number too.
    """
    params = dict(equation.params)
    if params.get("update_jaxpr") is not None:
        raise NotUnrollable("a scatter that applies a function")
    elements: list[Any] = []
    operands = []
    for position, (array, variable) in enumerate(zip(arrays, equation.invars, strict=True)):
        if position in MOVES[equation.primitive.name]:
            operands.append(len(elements) + np.arange(array.size, dtype=float).reshape(array.shape))
            elements += list(array.flat)
        else:
            operands.append(_indices(array, variable))
    if params.get("fill_value") is not None:
        elements.append(equation.outvars[0].aval.dtype.type(params["fill_value"]))
        params["fill_value"] = float(len(elements) - 1)
    with jax.ensure_compile_time_eval():
        numbers = np.asarray(equation.primitive.bind(*operands, **params))
    if not np.isfinite(numbers).all():
        raise NotUnrollable("an index out of range")
    return objects([elements[int(number)] for number in numbers.flat], numbers.shape)


def scatter_targets(equation: Any, arrays: list[np.ndarray]) -> np.ndarray:
    """For each update of a "scatter-add", the element that it is added to, or -1 if it is dropped."""
    base, indices, updates = np.zeros(arrays[0].shape), _indices(arrays[1], equation.invars[1]), arrays[2]
    kept = {key: equation.params[key] for key in ("dimension_numbers", "mode")}
    with jax.ensure_compile_time_eval():
        _, gathered = jax.vjp(lambda added: lax.scatter_add(base, indices, added, **kept), np.zeros(updates.shape))
        return np.asarray(gathered(1.0 + np.arange(base.size).reshape(base.shape))[0]).astype(int).ravel() - 1


def _indices(array: np.ndarray, variable: Any) -> np.ndarray:
    if any(isinstance(item, Node) for item in array.flat):
        raise NotUnrollable("an index that depends on the data")
    return array.astype(variable.aval.dtype)
