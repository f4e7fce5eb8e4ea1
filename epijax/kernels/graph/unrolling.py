"""Unrolls a jaxpr on small arrays into a graph of scalar operations.

Under `vmap` a 2-vector becomes a (lanes, 2) array, which XLA's CPU compiler does not vectorise. With every
component in an array of its own it does. Unrolling also folds away the zeros of a sparse Jacobian.
"""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from epijax.kernels import routines
from epijax.kernels.graph.cancellation import without_cancellation
from epijax.kernels.graph.elimination import eliminated, substituted
from epijax.kernels.graph.scalar_graph import Graph, Node, NotUnrollable, counted_turns, live_nodes, objects
from epijax.kernels.graph.walking import DTYPES, ELEMENTWISE, FOLDS, Typed, Walker, folds_exactly, require_scalar_form

_READ_ONLY = {"round", "erfc", "asinh", "acosh", "atanh", "cbrt", "lgamma"}  # elementwise, but not compiled
_MOST_READ = 2_000_000


def unroll(closed_jaxpr: Any, max_nodes: int, short_loop: int = 0, given: Sequence[np.ndarray] = ()) -> Graph:
    """The scalar graph of a jaxpr, with inputs and outputs flattened in C order.

    A counted loop of fewer than `short_loop` operations in all is written out. The constants among the first
    arguments that are `given` are used in place of their inputs.
    """
    if any(aval.dtype not in DTYPES for aval in closed_jaxpr.in_avals):
        raise NotUnrollable("a loop over values of an unusual type")
    graph = _Builder(max_nodes, short_loop).graph(closed_jaxpr, given)
    if graph.size > max_nodes:
        raise NotUnrollable("too many operations")
    return graph


def read(closed_jaxpr: Any) -> Graph:
    """The scalar graph of any jaxpr, to be analysed and not compiled. What has no scalar form is "opaque"."""
    graph = _Reader(_MOST_READ, 0).graph(closed_jaxpr)
    return Graph(graph.inputs, live_nodes(graph), graph.outputs)


def _scalars(arrays: Sequence[np.ndarray]) -> list[Any]:
    return [item for array in arrays for item in array.flat]


def _equals(operand: Any, number: float) -> bool:
    return not isinstance(operand, Node) and bool(operand == number)


def _simplify(name: str, operands: tuple[Any, ...], dtype: np.dtype) -> Any:
    """The operand or constant that an operation comes down to, or None."""
    first, last = operands[0], operands[-1]
    if name in FOLDS and not any(isinstance(operand, Node) for operand in operands):
        with np.errstate(all="ignore"):
            return dtype.type(FOLDS[name](*operands)) if folds_exactly(name, dtype, first) else None
    if name == "select_n":
        if not isinstance(first, Node):
            return operands[1 + int(first)]
        if len(operands) == 3 and (operands[1] is last or (_equals(last, 0) and _equals(operands[1], 0))):
            return last
    if name == "convert_element_type" and first.dtype == dtype:
        return first
    if name == "div" and dtype.kind == "f" and _equals(first, 0):
        return first
    if (name == "sub" and _equals(last, 0)) or (name == "div" and _equals(last, 1)):
        return first
    logical = dtype == np.bool_
    for constant, other in ((first, last), (last, first)):
        multiplies = name == "mul" or (name == "and" and logical)
        if multiplies and _equals(constant, 0):
            return constant
        if (multiplies and _equals(constant, 1)) or (name in ("add", "or") and _equals(constant, 0)):
            return other
    return None


class _Builder(Walker):
    """Its handles are nodes and NumPy scalars."""

    rewrites = True

    def __init__(self, max_nodes: int, short_loop: int) -> None:
        self.max_nodes, self.short_loop = max_nodes, short_loop
        self.nodes: list[Node] = []
        self._known: dict[Any, Node] = {}

    def graph(self, closed_jaxpr: Any, given: Sequence[np.ndarray] = ()) -> Graph:
        avals = closed_jaxpr.in_avals
        arguments = [objects([Node("input", aval.dtype) for _ in range(aval.size)], aval.shape) for aval in avals]
        known = [
            objects([new if isinstance(old, Node) else old for old, new in zip(a.flat, b.flat, strict=True)], b.shape)
            for a, b in zip(given, arguments, strict=False)
        ]
        results = self.evaluate(closed_jaxpr, known + arguments[len(known) :])
        return Graph(_scalars(arguments), self.nodes, _scalars(results))

    def constant(self, value: Any, dtype: Any) -> np.ndarray:
        if not isinstance(dtype, np.dtype):  # a random key
            with jax.ensure_compile_time_eval():
                return objects(list(value.reshape(-1)), value.shape)
        array = np.asarray(value, dtype)
        return objects(list(array.flat), array.shape)

    def known(self, array: np.ndarray, dtype: Any) -> Any:
        if any(isinstance(item, Node) for item in array.flat):
            return None
        with jax.ensure_compile_time_eval():
            return (np if isinstance(dtype, np.dtype) else jnp).array(list(array.flat), dtype).reshape(array.shape)

    def pattern(self, array: np.ndarray) -> np.ndarray:
        return np.reshape([not _equals(item, 0) for item in array.flat], array.shape)

    def equation(self, equation: Any, arrays: list[np.ndarray]) -> list[np.ndarray]:
        def apply(primitive: Any, *operands: Any) -> Any:
            return self._apply(primitive, np.dtype(bool) if primitive is lax.gt_p else operands[-1].dtype, *operands)

        if equation.primitive is routines.eliminate:
            return [eliminated(arrays[0], apply, lambda item: _equals(item, 0), **equation.params)]
        if equation.primitive is routines.substitute:
            return [substituted(arrays[0], arrays[1], apply)]
        return super().equation(equation, arrays)

    def _apply(self, primitive: Any, dtype: np.dtype, *operands: Any, **params: Any) -> Any:
        simpler = _simplify(primitive.name, operands, dtype)
        if simpler is not None:
            return simpler
        if primitive.name == "mul":  # As in XLA, a false factor switches off even a value that is NaN.
            for factor, other in (operands, operands[::-1]):
                if getattr(factor, "name", "") == "convert_element_type" and factor.operands[0].dtype == np.bool_:
                    return self._apply(lax.select_n_p, dtype, factor.operands[0], dtype.type(0), other)
        require_scalar_form(primitive.name, dtype)
        key = (
            primitive,
            dtype,
            params.get("y"),
            params.get("rounding_method"),
            *(o if isinstance(o, Node) else repr(o) for o in operands),
        )
        if key not in self._known:
            if len(self.nodes) > self.max_nodes:
                raise NotUnrollable("too many operations")
            self._known[key] = Node(primitive.name, dtype, operands, primitive, params)
            self.nodes.append(self._known[key])
        return self._known[key]

    def _accurately(self, primitive: Any, dtype: np.dtype, operands: tuple[Any, ...], params: dict[str, Any]) -> Any:
        better = without_cancellation(self._apply, primitive.name, dtype, operands) if self.rewrites else None
        return self._apply(primitive, dtype, *operands, **params) if better is None else better

    def elementwise(self, primitive: Any, dtype: np.dtype, *operands: Typed, **params: Any) -> np.ndarray:
        rows = list(spread := np.broadcast(*(array for array, _ in operands)))
        # Most rows of a Jacobian are the same zeros.
        results = {row: self._accurately(primitive, dtype, row, params) for row in dict.fromkeys(rows)}
        return objects(list(map(results.__getitem__, rows)), spread.shape)

    def reduced(self, primitive: Any, dtype: np.dtype, rows: np.ndarray) -> np.ndarray:
        return objects([reduce(partial(self._apply, primitive, dtype), row) for row in rows], (len(rows),))

    def product(self, dtype: np.dtype, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        add, multiply = (partial(self._apply, primitive, dtype) for primitive in (lax.add_p, lax.mul_p))
        lefts, rights = (
            [{k: item for k, item in enumerate(line) if not _equals(item, 0)} for line in lines]
            for lines in (rows, columns)
        )

        def inner(left: dict[int, Any], right: dict[int, Any]) -> Any:
            terms = [multiply(left[k], right[k]) for k in sorted(left.keys() & right.keys())]
            return reduce(add, terms) if terms else dtype.type(0)

        return objects([inner(left, right) for left in lefts for right in rights], (len(rows), len(columns)))

    def loop(self, equation: Any, arrays: list[np.ndarray]) -> list[np.ndarray]:
        params = equation.params
        split = params["cond_nconsts"] + params["body_nconsts"]
        constants, carry = arrays[params["cond_nconsts"] : split], arrays[split:]
        graphs = {
            part: unroll(params[f"{part}_jaxpr"], self.max_nodes, self.short_loop, given)
            for part, given in (("cond", ()), ("body", constants))
        }
        loop = Node("while", np.dtype(object), tuple(_scalars(arrays)), params=graphs)
        turns, exact = counted_turns(loop)
        if exact and turns * graphs["body"].size < self.short_loop:
            # Written out, whatever follows from the counter alone becomes a constant.
            for _ in range(turns):
                carry = self.evaluate(params["body_jaxpr"], constants + carry)
            return carry
        return self._with_parts(loop, equation)

    def _with_parts(self, whole: Node, equation: Any) -> list[np.ndarray]:
        self.nodes.append(whole)
        results: list[np.ndarray] = []
        for aval in (variable.aval for variable in equation.outvars):
            offset = sum(result.size for result in results)
            items = [Node("part", aval.dtype, (whole,), params={"index": offset + k}) for k in range(aval.size)]
            self.nodes += items
            results.append(objects(items, aval.shape))
        return results


class _Reader(_Builder):
    elementwise_names = ELEMENTWISE | _READ_ONLY
    rewrites = False  # The fingerprints in stores come from the program as it was written.

    def equation(self, equation: Any, arrays: list[np.ndarray]) -> list[np.ndarray]:
        if equation.primitive.name == "while" or equation.params.get("name") == "searchsorted":
            raise NotUnrollable(equation.primitive.name)  # Whole, a search shows where its table switches.
        return super().equation(equation, arrays)

    def unlisted(self, equation: Any, arrays: list[np.ndarray], reason: NotUnrollable) -> list[np.ndarray]:
        whole = Node("opaque", np.dtype(object), tuple(_scalars(arrays)), params={"equation": equation})
        return self._with_parts(whole, equation)
