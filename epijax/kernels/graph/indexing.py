"""Operations of a jaxpr that only move elements, applied to arrays of handles."""

from typing import Any

import jax
import numpy as np
from jax import lax

from epijax.kernels.graph.scalar_graph import NotUnrollable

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


def sources(equation: Any, indices: list[Any]) -> np.ndarray:
    """Runs one of `MOVES` on element numbers, to learn where each element of its result comes from.

    That is sound only if every one is a copy, so a fill value gets the last number. `indices` has the values of the
    operands that do not move, and None for those that do.
    """
    params, count, operands = dict(equation.params), 0, []
    if params.get("update_jaxpr") is not None:
        raise NotUnrollable("a scatter that applies a function")
    for given, aval in zip(indices, (atom.aval for atom in equation.invars), strict=True):
        operands.append(count + np.arange(aval.size, dtype=float).reshape(aval.shape) if given is None else given)
        count += aval.size * (given is None)
    if params.get("fill_value") is not None:
        params["fill_value"] = float(count)
    with jax.ensure_compile_time_eval():
        numbers = np.asarray(equation.primitive.bind(*operands, **params))
    if not np.isfinite(numbers).all():
        raise NotUnrollable("an index out of range")
    return numbers.astype(int)


def scatter_groups(equation: Any, indices: np.ndarray) -> np.ndarray:
    """For each element of a "scatter-add", the numbers of the updates that are added to it, padded with -1."""
    base, _, updates = (np.zeros(atom.aval.shape) for atom in equation.invars)
    kept = {key: equation.params[key] for key in ("dimension_numbers", "mode")}
    with jax.ensure_compile_time_eval():
        _, gathered = jax.vjp(lambda added: lax.scatter_add(base, indices, added, **kept), updates)
        targets = np.asarray(gathered(1.0 + np.arange(base.size).reshape(base.shape))[0]).astype(int).ravel() - 1
    order = np.argsort(targets, kind="stable")[(targets < 0).sum() :]
    places = np.arange(len(order)) - np.searchsorted(targets[order], targets[order])
    groups = np.full((base.size, places.max(initial=-1) + 1), -1)
    groups[targets[order], places] = order
    return groups
