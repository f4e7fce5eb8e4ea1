"""Which uninfected state the infectives came from, read from the terms that leave one equation and enter another."""

from collections import Counter, defaultdict, deque
from typing import Any

import numpy as np

from epijax.kernels.graph.scalar_graph import Graph, Node

_MOST_TERMS = 2000  # A product with more stays one factor.

_Terms = dict[frozenset[tuple[Any, int]], float]  # from the factors with their powers to the coefficient


def origins(graph: Graph, infected: np.ndarray, active: np.ndarray, start: np.ndarray) -> tuple[int, ...]:
    """For each infected state the uninfected one from which the fewest transfers lead to it, or -1.

    Of several the largest counts. What is only produced, as a virus is, has none.
    Only the `active` states are looked at.
    """
    losses: dict[Any, list[tuple[int, float]]] = defaultdict(list)
    gains: dict[Any, list[tuple[int, float]]] = defaultdict(list)
    for state, terms in enumerate(_expanded(graph, len(infected))):
        for factors, coefficient in terms.items() if active[state] else ():
            (gains if coefficient > 0 else losses)[factors].append((state, abs(coefficient)))
    leads_to: dict[int, set[int]] = defaultdict(set)
    for factors, lost in losses.items():
        for source, loss in lost:
            leads_to[source] |= {
                state for state, gain in gains[factors] if infected[state] and gain <= loss * (1 + 1e-9)
            }
    origin = [-1] * len(infected)
    waiting = deque((host, host) for host in sorted(np.flatnonzero(~infected).tolist(), key=lambda i: -start[i]))
    while waiting:
        source, host = waiting.popleft()
        for state in sorted(leads_to[source]):
            if origin[state] < 0:
                origin[state] = host
                waiting.append((state, host))
    return tuple(origin)


def _expanded(graph: Graph, count: int) -> list[_Terms]:
    """The first `count` outputs as sums of products."""
    known: dict[Node, _Terms] = {}

    def read(operand: Any) -> _Terms:
        if isinstance(operand, Node):
            return known[operand] if operand in known else {frozenset([(operand, 1)]): 1.0}
        return {frozenset(): float(operand)} if operand else {}

    for node in graph.nodes:
        if node.name in ("add", "sub", "neg"):
            first, last = {} if node.name == "neg" else read(node.operands[0]), read(node.operands[-1])
            sign = 1 if node.name == "add" else -1
            known[node] = _collected([*first.items(), *((factors, sign * value) for factors, value in last.items())])
        elif node.name in ("mul", "div"):
            first, last = read(node.operands[0]), read(divisor := node.operands[1])
            if node.name == "div":
                is_number = not isinstance(divisor, Node) and divisor != 0
                last = read(1 / divisor) if is_number else {frozenset([(("inverse", divisor), 1)]): 1.0}
            if len(first) * len(last) <= _MOST_TERMS:
                known[node] = _collected(
                    (frozenset((Counter(dict(a)) + Counter(dict(b))).items()), x * y)
                    for a, x in first.items()
                    for b, y in last.items()
                )
    return [read(output) for output in graph.outputs[:count]]


def _collected(terms: Any) -> _Terms:
    total: _Terms = defaultdict(float)
    for factors, coefficient in terms:
        total[factors] += coefficient
    return {factors: coefficient for factors, coefficient in total.items() if coefficient}
