"""Whether equations are the same at every size of the population, from the degree of each of their terms."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from epijax.kernels.graph.scalar_graph import Graph, Node

_ALIKE = {"add", "sub", "max", "min", "neg", "abs", "clamp", "convert_element_type"}
_COMPARING = {"lt", "le", "gt", "ge", "eq", "ne", "sign"}
_ROOTS = {"sqrt": 0.5, "rsqrt": -0.5, "cbrt": 1 / 3, "square": 2}


def has_degree_one(graph: Graph, state_count: int, outputs: Sequence[Any]) -> bool:
    """The inputs are the time, the states and the parameters. A degree is a sum of a number and of exponents."""
    degrees: dict[Node, Any] = {node: {} for node in graph.inputs}
    degrees |= {node: {None: 1.0} for node in graph.inputs[1 : 1 + state_count]}
    sums: dict[Node, dict[Any, float]] = {}

    def as_sum(operand: Any) -> dict[Any, float]:
        return sums.get(operand, {operand: 1.0}) if isinstance(operand, Node) else {None: float(operand)}

    def shared(operands: Sequence[Any]) -> Any:
        """Zero has any degree."""
        own = [degree(operand) for operand in operands if isinstance(operand, Node) or operand != 0] or [{}]
        return own[0] if all(_added(own[0], other, -1) == {} for other in own) else None

    def degree(operand: Any) -> Any:
        return degrees[operand] if isinstance(operand, Node) else {}

    for node in graph.nodes:
        name, first, last = node.name, degree(node.operands[0]), degree(node.operands[-1])
        if name in ("add", "sub"):
            sums[node] = _added(as_sum(node.operands[0]), as_sum(node.operands[1]), 1 if name == "add" else -1)
        if all(degree(operand) == {} for operand in node.operands):
            degrees[node] = {}
        elif name in _ALIKE or name in _COMPARING:
            degrees[node] = own if (own := shared(node.operands)) is None or name in _ALIKE else {}
        elif name == "select_n":
            degrees[node] = shared(node.operands[1:]) if first == {} else None
        elif name in ("mul", "div"):
            degrees[node] = _added(first, last, 1 if name == "mul" else -1)
        elif name in _ROOTS or name == "integer_pow":
            degrees[node] = _added({}, first, node.params.get("y") or _ROOTS[name])
        elif name == "pow" and last == {} and first is not None and set(first) == {None}:
            degrees[node] = _added({}, as_sum(node.operands[1]), first[None])
        else:
            degrees[node] = None
    return _added(shared(outputs), {None: 1.0}, -1) == {}


def _added(a: Any, b: Any, factor: float = 1.0) -> Any:
    if a is None or b is None:
        return None
    total = {key: a.get(key, 0.0) + factor * b.get(key, 0.0) for key in a.keys() | b.keys()}
    return {key: value for key, value in total.items() if not np.isclose(value, 0, atol=1e-12)}
