"""Runs a function of one lane on a block of lanes in XLA, with each scalar component in an array of its own."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from epijax.numerics.scalar_graph import Graph, Node, NotUnrollable, counted_turns, live_nodes, loop_parts, unroll

Columns = list[Array]

_MAX_NODES = 9000  # Beyond this, XLA takes longer to compile the unrolled form than that saves.


def over_lanes(closed_jaxpr: Any, lanes: int, *, cpu: bool) -> Callable[[Columns], Columns]:
    """`vmap` from columns to columns."""
    try:
        graph = unroll(closed_jaxpr, _MAX_NODES)
    except NotUnrollable:
        return lambda columns: _vmapped(closed_jaxpr, columns, lanes)
    return lambda columns: _emit(graph, columns, lanes, cpu)


def _vmapped(closed_jaxpr: Any, columns: Columns, lanes: int) -> Columns:
    remaining = iter(columns)
    arrays = [
        jnp.stack([next(remaining) for _ in range(aval.size)], axis=1).reshape(lanes, *aval.shape)
        if aval.size
        else jnp.zeros((lanes, *aval.shape), aval.dtype)
        for aval in closed_jaxpr.in_avals
    ]
    results = jax.vmap(jaxpr_as_fun(closed_jaxpr))(*arrays)
    return [column for result in results for column in result.reshape(lanes, -1).T]


def _emit(graph: Graph, columns: Columns, lanes: int, cpu: bool) -> Columns:
    values: dict[Any, Any] = dict(zip(graph.inputs, columns, strict=True))

    def read(operand: Any) -> Any:
        key = operand if isinstance(operand, Node) else repr(operand)
        if key not in values:
            values[key] = lax.full((lanes,), operand, operand.dtype)
        return values[key]

    for node in live_nodes(graph):
        operands = [read(operand) for operand in node.operands]
        if node.name == "while":
            values[node] = _emit_loop(node, operands, lanes, cpu)
        elif node.name == "matmul":
            vectors = jnp.stack(operands).reshape(-1, node.params["inner"], lanes)
            rows, columns_of_right = jnp.split(vectors, [node.params["rows"]])
            values[node] = jnp.unstack((rows[:, None] * columns_of_right).sum(axis=2).reshape(-1, lanes))
        elif node.name == "part":
            values[node] = operands[0][node.params["index"]]
        elif node.name == "convert_element_type":
            values[node] = lax.convert_element_type(operands[0], node.dtype)
        else:
            values[node] = node.primitive.bind(*operands, **node.params)
    return [read(output) for output in graph.outputs]


def _emit_loop(loop: Node, operands: Columns, lanes: int, cpu: bool) -> Columns:
    """A loop that runs until it has ended in every lane, and leaves the lanes that ended earlier alone."""
    cond, body, cond_constants, body_constants, carry = loop_parts(loop, operands)
    turns, exact = counted_turns(loop)
    if exact:
        return lax.fori_loop(0, turns, lambda _, carry: _emit(body, body_constants + carry, lanes, cpu), carry)

    def with_flag(carry: Columns) -> Columns:
        return [*_emit(cond, cond_constants + carry, lanes, cpu), *carry]

    def turn(state: Columns) -> Columns:
        going, *carry = state
        return with_flag(merged(going, _emit(body, body_constants + carry, lanes, cpu), carry))

    if turns and not cpu:  # On a GPU, a test that depends on the data costs a trip to the host in each turn.
        return lax.fori_loop(0, turns, lambda _, state: turn(state), with_flag(carry))[1:]
    return lax.while_loop(lambda state: state[0].any(), turn, with_flag(carry))[1:]


def merged(flags: Array, chosen: Columns, otherwise: Columns) -> Columns:
    return [old if new is old else lax.select(flags, new, old) for new, old in zip(chosen, otherwise, strict=True)]
