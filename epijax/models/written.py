"""The equations of any model as expression trees: those of its text, or those that its functions trace to."""

from collections import Counter
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from epijax._errors import EpijaxError
from epijax.kernels.caching import compiled_once
from epijax.kernels.scalar_graph import Node, live_nodes
from epijax.models.formats.equations import Equations, Line
from epijax.models.formats.expressions import FUNCTIONS, ONE, Expression, call, chain, named, number, walk
from epijax.models.model import ROLES, Model
from epijax.models.program import is_text, outputs_by_role, whole_program

_SIGNS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
_CHAINS = {"add": ("+", False), "add_any": ("+", False), "sub": ("+", True), "mul": ("*", False), "div": ("*", True)}
_LARGEST_REPEATED, _LARGEST = 40, 100  # nodes of a part that is written twice, and of any, before it gets a name


class Written(NamedTuple):
    """The trees after the first may use the helpers of `equations`."""

    equations: Equations
    feasible: tuple[Expression, ...]
    new_infections: tuple[Expression, ...]  # for each infected state, or none
    jumps: tuple[Expression, ...]  # for each pulse, the new value of each state


@compiled_once
def written(model: Model) -> Written:
    if is_text(model):
        rhs, *others = (getattr(model, role) for role in ROLES)
        return Written(rhs.equations, *(fn.trees if fn else () for fn in others))
    graph, names = whole_program(model), ["t", *model.states, *model.params]
    nodes, trees = live_nodes(graph), dict(zip(graph.inputs, map(named, names), strict=True))
    uses = Counter(own for own in (*graph.outputs, *(x for node in nodes for x in node.operands)))
    fresh, helpers = (name for index in count(1) if (name := f"h_{index}") not in names), {}

    def tree_of(operand: Any) -> Expression:
        return trees[operand] if isinstance(operand, Node) else number(float(operand))

    for node in nodes:
        trees[node] = _operation(node, list(map(tree_of, node.operands)))
        if sum(1 for _ in walk(trees[node])) > (_LARGEST_REPEATED if uses[node] > 1 else _LARGEST):
            helpers[name := next(fresh)] = Line(0, "", trees[node])
            trees[node] = named(name)
    slopes, *rest = (tuple(map(tree_of, outputs)) for outputs in outputs_by_role(model).values())
    rates = {state: Line(0, "", tree) for state, tree in zip(model.states, slopes, strict=True)}
    return Written(Equations(rates, helpers), *rest)


def _operation(node: Node, parts: list[Expression]) -> Expression:
    name = {"asinh": "arcsinh", "acosh": "arccosh", "atanh": "arctanh"}.get(node.name, node.name)
    if node.dtype.kind in "fb":
        if name in _CHAINS and node.dtype.kind == "f":
            kind, inverted = _CHAINS[name]
            return chain(kind, [*_links(kind, parts[0]), *([(True, parts[1])] if inverted else _links(kind, parts[1]))])
        if name in ("pow", "integer_pow", "square"):
            return Expression("^", None, (parts[0], parts[1] if name == "pow" else number(node.params.get("y", 2))))
        if name in FUNCTIONS or name in _SIGNS:
            return call(_SIGNS.get(name, name), *parts)
        if name == "select_n" and len(parts) == 3:
            return call("if", parts[0], parts[2], parts[1])
        if name == "neg":
            return chain("+", [(True, parts[0])])
        if name == "logistic":
            decay = call("exp", chain("+", [(True, parts[0])]))
            return chain("*", [(True, chain("+", [(False, ONE), (False, decay)]))])
        if name == "rem":  # It has the sign of its first operand.
            size = call("mod", *(call("abs", part) for part in parts))
            return chain("*", [(False, call("sign", parts[0])), (False, size)])
        if name == "convert_element_type" and node.dtype == np.float64:
            return parts[0]
    shown = node.params["equation"].primitive.name if name == "opaque" else name
    raise EpijaxError(f"The model's function uses {shown} on {node.dtype}, which has no form in equations as text.")


def _links(kind: str, tree: Expression) -> list[tuple[bool, Expression]]:
    return list(zip(tree.value, tree.parts, strict=True)) if tree.kind == kind else [(False, tree)]
