"""The numerical value of a formula. SymPy's `lambdify` would run text with the users' names in it."""

from collections.abc import Mapping
from functools import cache, reduce
from typing import Any

import numpy as np
import sympy as sp

_OF_SEVERAL: dict[str, Any] = {
    "Add": np.add, "Mul": np.multiply, "Pow": np.power, "Max": np.maximum, "Min": np.minimum, "Mod": np.mod,
    "And": np.logical_and, "Or": np.logical_or, "StrictLessThan": np.less, "LessThan": np.less_equal,
    "StrictGreaterThan": np.greater, "GreaterThan": np.greater_equal, "Equality": np.equal, "Unequality": np.not_equal,
}  # fmt: skip
_IN_NUMPY = {"Abs": "abs", "ceiling": "ceil", "Not": "logical_not"}

_NONE = np.array(np.nan)  # where no case applies


def value_of(formula: Any, values: Mapping[str, Any]) -> Any:
    """In extended precision where the machine has it, since a formula that is multiplied out cancels a great deal."""

    @cache
    def of(node: Any) -> Any:
        name = type(node).__name__
        if node.is_Symbol:
            return np.asarray(values[node.name], np.longdouble)
        if not node.args:
            return bool(node) if node.is_Boolean else np.longdouble(float(node) if node.is_extended_real else np.nan)
        if name == "Piecewise":
            return reduce(lambda rest, case: np.where(of(case.cond), of(case.expr), rest), node.args[::-1], _NONE)
        if name == "ITE":
            return np.where(*map(of, node.args))
        if name in _OF_SEVERAL:
            return reduce(_OF_SEVERAL[name], map(of, node.args))
        return getattr(np, _IN_NUMPY.get(name, name))(of(node.args[0]))

    with np.errstate(all="ignore"):
        return np.asarray(of(sp.sympify(formula, strict=True)), float)[()]
