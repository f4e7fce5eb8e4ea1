"""Where a program switches by its states, as a policy does that begins above some level of infection."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from epijax.kernels.graph.scalar_graph import Graph, Node, ancestors, computed, descendants

_COMPARISONS, _STAIRS = {"lt", "le", "gt", "ge"}, {"sign", "floor", "ceil", "round"}


class StateSwitches:
    """Those behind the `outputs` of a program whose inputs are the time, `state_count` states, and parameters."""

    def __init__(self, graph: Graph, state_count: int, outputs: list[Any]) -> None:
        moving = descendants(graph, graph.inputs[1 : 1 + state_count]) & ancestors(graph, outputs)
        self._switches = [node for node in graph.nodes if node in moving and _switches(node)]
        needed = ancestors(graph, self._switches)
        self._inputs, self._nodes = graph.inputs, [node for node in graph.nodes if node in needed]

    def __bool__(self) -> bool:
        return bool(self._switches)

    def at(self, t: Array, y: Array, p: Array) -> tuple[Array, Array]:
        """The side that each is on, and the quantity that decides it. A switch comes after those that it reads."""
        values: dict[Node, Any] = dict(zip(self._inputs, [t, *y, *p], strict=False))

        def operands(node: Node) -> list[Any]:
            return [values[operand] if isinstance(operand, Node) else operand for operand in node.operands]

        for node in self._nodes:
            values[node] = computed(node, operands(node))
        levels = [own[0] - sum(own[1:]) for own in map(operands, self._switches)]
        return jnp.array([values[node] for node in self._switches], float), jnp.array(levels, float)


def _switches(node: Node) -> bool:
    return node.name in _COMPARISONS | _STAIRS and node.operands[0].dtype.kind == "f"
