"""A computation as a graph of scalar operations, which either compiler can apply to many lanes at once."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(eq=False, slots=True)
class Node:
    """One scalar operation. Operands are nodes or NumPy scalars.

    Two have several results, each read by a "part": a "while" loop, and a "matmul", whose operands are the rows of
    one matrix and then the columns of another.
    """

    name: str
    dtype: np.dtype
    operands: tuple[Any, ...] = ()
    primitive: Any = None
    params: dict[str, Any] = field(default_factory=dict)


@dataclass
class Graph:
    """Scalar inputs, the operations on them in order, and scalar outputs."""

    inputs: list[Node]
    nodes: list[Node]
    outputs: list[Any]

    @property
    def size(self) -> int:
        return sum(node.params["body"].size if node.name == "while" else 1 for node in live_nodes(self))


def live_nodes(graph: Graph) -> list[Node]:
    """The operations that the outputs depend on, in order."""
    needed = {output for output in graph.outputs if isinstance(output, Node)}
    for node in reversed(graph.nodes):
        if node in needed:
            needed.update(operand for operand in node.operands if isinstance(operand, Node))
    return [node for node in graph.nodes if node in needed]


def loop_parts(loop: Node, operands: list[Any]) -> tuple[Graph, Graph, list[Any], list[Any], list[Any]]:
    """A loop's test and its body, the constants of each, and the first carry."""
    cond, body = loop.params["cond"], loop.params["body"]
    size = len(body.outputs)
    split = len(cond.inputs) - size
    return cond, body, operands[:split], operands[split:-size], operands[-size:]


def counted_turns(loop: Node) -> tuple[int, bool]:
    """For a loop whose first carry counts up to a constant: that limit, and whether nothing ends it sooner."""
    cond, body = loop.params["cond"], loop.params["body"]
    size = len(body.outputs)
    test, increment, first = cond.outputs[0], body.outputs[0], loop.operands[-size]
    bound = test.operands[0] if getattr(test, "name", "") == "and" else test
    counts = (
        getattr(increment, "name", "") == "add"
        and increment.operands[0] is body.inputs[-size]
        and getattr(bound, "name", "") == "lt"
        and bound.operands[0] is cond.inputs[-size]
        and not any(isinstance(value, Node) for value in (first, increment.operands[1], bound.operands[1]))
        and increment.operands[1] == 1
    )
    return (int(np.ceil(bound.operands[1] - first)), bound is test) if counts else (0, False)
