"""Other forms of 1 - exp(-b I), 1 - (1 - b I)^n and log(1 + b I), which lose their digits at a trace of I."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from epijax.kernels.graph.scalar_graph import Node

Apply = Callable[..., Any]  # of a primitive, a type and the operands; it does that operation as it stands
_POWERS = ("pow", "integer_pow")


def without_cancellation(apply: Apply, name: str, dtype: np.dtype, operands: tuple[Any, ...]) -> Any:
    """The value of an operation, or None if it is not of these kinds."""
    if dtype != np.float64:
        return None
    if name == "log":
        return _logarithm(apply, operands[0])
    for one, sign, term in _constant_and_term(name, operands):
        if one == -sign and (excess := _excess_over_one(apply, term)) is not None:
            return excess if sign > 0 else apply(lax.neg_p, dtype, excess)
    return None


def _constant_and_term(name: str, operands: tuple[Any, ...]) -> list[tuple[float, int, Node]]:
    """A sum as constant + sign * term, if it is one."""
    if name not in ("add", "sub") or isinstance(operands[0], Node) == isinstance(operands[1], Node):
        return []
    (left, right), second = operands, 1 if name == "add" else -1
    constant, sign, term = (second * right, 1, left) if isinstance(left, Node) else (left, second, right)
    while term.name == "neg" and isinstance(term.operands[0], Node):
        sign, term = -sign, term.operands[0]
    return [(constant, sign, term)]


def _beside_one(apply: Apply, value: Any) -> Any:
    """The u of 1 + u."""
    for one, sign, term in _constant_and_term(value.name, value.operands) if isinstance(value, Node) else ():
        if one == 1:
            return term if sign > 0 else apply(lax.neg_p, term.dtype, term)
    return None


def _logarithm(apply: Apply, value: Any) -> Any:
    small = _beside_one(apply, value)
    return apply(lax.log_p, value.dtype, value) if small is None else apply(lax.log1p_p, value.dtype, small)


def _excess_over_one(apply: Apply, term: Node) -> Any:
    dtype = term.dtype
    if term.name == "exp":
        return apply(lax.expm1_p, dtype, *term.operands)
    if term.name not in _POWERS:
        return None
    base, exponent = term.operands if term.name == "pow" else (*term.operands, dtype.type(term.params["y"]))
    if exponent.dtype != dtype or not (isinstance(exponent, Node) or _beside_one(apply, base) is not None):
        return None
    logarithm = apply(lax.mul_p, dtype, exponent, _logarithm(apply, base))
    is_small = apply(lax.lt_p, np.dtype(bool), apply(lax.abs_p, dtype, logarithm), dtype.type(0.5))
    plain = apply(lax.sub_p, dtype, term, dtype.type(1))
    return apply(lax.select_n_p, dtype, is_small, plain, apply(lax.expm1_p, dtype, logarithm))
