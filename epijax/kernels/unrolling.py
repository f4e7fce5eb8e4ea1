"""Unrolls a jaxpr on small arrays into a graph of scalar operations.

Under `vmap` a 2-vector becomes a (lanes, 2) array, which XLA's CPU compiler does not vectorise. With every
component in an array of its own it does. Unrolling also folds away the zeros of a sparse Jacobian.
Only the operations that are listed here are translated.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import Literal

from epijax.kernels.indexing import MOVES, moved, rearranged, scatter_targets
from epijax.kernels.scalar_graph import Graph, Node, NotUnrollable, applied, counted_turns, live_nodes, objects

_FOLDS: dict[str, Callable[..., Any]] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative, "abs": np.abs,
    "max": np.maximum, "min": np.minimum, "lt": np.less, "le": np.less_equal, "gt": np.greater,
    "ge": np.greater_equal, "eq": np.equal, "ne": np.not_equal, "and": np.bitwise_and, "or": np.bitwise_or,
    "not": np.invert, "div": np.divide, "sqrt": np.sqrt, "floor": np.floor, "sign": np.sign, "exp": np.exp,
    "expm1": np.expm1, "log": np.log, "log1p": np.log1p, "sin": np.sin, "cos": np.cos, "tanh": np.tanh,
    "convert_element_type": lambda value: value,
}  # fmt: skip
_ELEMENTWISE = {
    *_FOLDS, "rsqrt", "pow", "integer_pow", "square", "tan", "logistic", "ceil", "rem", "select_n", "clamp",
    "is_finite", "sinh", "cosh", "atan", "asin", "acos", "erf", "exp2", "shift_right_arithmetic",
}  # fmt: skip
_READ_ONLY = {"round", "erfc", "asinh", "acosh", "atanh", "cbrt", "lgamma"}  # elementwise, but not compiled
_DTYPES = set(map(np.dtype, ("bool", "int32", "int64", "float32", "float64")))
_FOR_FLOATS_ONLY = {"div", "rem"}
_MOST_CHOICES, _LONGEST_SCAN, _MOST_READ = 64, 256, 2_000_000
_REDUCTIONS = {
    "reduce_sum": (lax.add_p, 0), "reduce_prod": (lax.mul_p, 1), "reduce_max": (lax.max_p, -np.inf),
    "reduce_min": (lax.min_p, np.inf), "reduce_and": (lax.and_p, True), "reduce_or": (lax.or_p, False),
}  # fmt: skip
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}


def unroll(closed_jaxpr: Any, max_nodes: int, short_loop: int = 0, given: Sequence[np.ndarray] = ()) -> Graph:
    """The scalar graph of a jaxpr, with inputs and outputs flattened in C order.

    A counted loop of fewer than `short_loop` operations in all is written out. The constants among the first
    arguments that are `given` are used in place of their inputs.
    """
    if any(aval.dtype not in _DTYPES for aval in closed_jaxpr.in_avals):
        raise NotUnrollable("a loop over values of an unusual type")
    graph = _Builder(max_nodes, short_loop).graph(closed_jaxpr, given)
    if graph.size > max_nodes:
        raise NotUnrollable("too many operations")
    return graph


def read(closed_jaxpr: Any) -> Graph:
    """The scalar graph of any jaxpr, to be analysed and not compiled. What has no scalar form is "opaque"."""
    graph = _Builder(_MOST_READ, 0, reading=True).graph(closed_jaxpr)
    return Graph(graph.inputs, live_nodes(graph), graph.outputs)


def _scalars(arrays: Sequence[np.ndarray]) -> list[Any]:
    return [item for array in arrays for item in array.flat]


def _constant(value: Any, dtype: Any) -> np.ndarray:
    if not isinstance(dtype, np.dtype):  # a random key
        with jax.ensure_compile_time_eval():
            return objects(list(value.reshape(-1)), value.shape)
    array = np.asarray(value, dtype)
    return objects(list(array.flat), array.shape)


def _equals(operand: Any, number: float) -> bool:
    return not isinstance(operand, Node) and bool(operand == number)


def _simplify(name: str, operands: tuple[Any, ...], dtype: np.dtype) -> Any:
    """The operand or constant that an operation comes down to, or None."""
    first, last = operands[0], operands[-1]
    if name in _FOLDS and not any(isinstance(operand, Node) for operand in operands):
        # NumPy and XLA differ over quotients of integers, and over values that do not fit an integer type.
        if dtype.kind in "iu" and (name == "div" or not abs(float(first)) < 2**31 or dtype.kind == "u"):
            return None
        with np.errstate(all="ignore"):
            return dtype.type(_FOLDS[name](*operands))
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


def _is_large_and_dense(lefts: np.ndarray, rights: np.ndarray) -> bool:
    """Whether a product of matrices is better kept whole: written out, it has n^3 operations to compile."""
    (batch, rows, inner), columns = lefts.shape, rights.shape[1]
    entries = [*lefts.flat, *rights.flat]
    dense = all(isinstance(entry, Node) and entry.dtype == np.float64 for entry in entries)
    return dense and batch == 1 and min(rows, inner, columns) >= 6


class _Builder:
    def __init__(self, max_nodes: int, short_loop: int, *, reading: bool = False) -> None:
        self.max_nodes, self.short_loop, self.reading = max_nodes, short_loop, reading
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

    def evaluate(self, closed_jaxpr: Any, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
        jaxpr = closed_jaxpr.jaxpr
        values = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, value in zip(jaxpr.constvars, closed_jaxpr.consts, strict=True):
            values[variable] = _constant(value, variable.aval.dtype)

        def read(atom: Any) -> np.ndarray:
            dtype = atom.aval.dtype
            return _constant(atom.val, dtype) if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            arrays = [read(atom) for atom in equation.invars]
            try:
                results = self._equation(equation, arrays)
            except NotUnrollable as reason:
                results = self._as_a_whole(equation, _scalars(arrays), reason)
            values.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _as_a_whole(self, equation: Any, operands: list[Any], reason: NotUnrollable) -> list[np.ndarray]:
        avals = [variable.aval for variable in equation.outvars]
        if not equation.effects and not any(isinstance(operand, Node) for operand in operands):
            with jax.ensure_compile_time_eval():
                return [_constant(value, value.dtype) for value in applied(equation, operands)]
        if not self.reading:
            raise reason
        return self._with_parts(Node("opaque", np.dtype(object), tuple(operands), params={"equation": equation}), avals)

    def _apply(self, primitive: Any, dtype: np.dtype, *operands: Any, **params: Any) -> Any:
        simpler = _simplify(primitive.name, operands, dtype)
        if simpler is not None:
            return simpler
        if primitive.name == "mul":  # As in XLA, a false factor switches off even a value that is NaN.
            for factor, other in (operands, operands[::-1]):
                if getattr(factor, "name", "") == "convert_element_type" and factor.operands[0].dtype == np.bool_:
                    return self._apply(lax.select_n_p, dtype, factor.operands[0], dtype.type(0), other)
        if dtype not in _DTYPES or (dtype.kind != "f" and primitive.name in _FOR_FLOATS_ONLY):
            raise NotUnrollable(f"{primitive.name} of {dtype}")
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

    def _elementwise(self, primitive: Any, aval: Any, arrays: list[np.ndarray], **params: Any) -> np.ndarray:
        columns = zip(*(np.broadcast_to(array, aval.shape).flat for array in arrays), strict=True)
        return objects([self._apply(primitive, aval.dtype, *row, **params) for row in columns], aval.shape)

    def _fold(self, name: str, dtype: np.dtype, items: Sequence[Any]) -> Any:
        primitive, neutral = _REDUCTIONS[name]
        if not len(items):
            return dtype.type(neutral)
        return reduce(lambda left, right: self._apply(primitive, dtype, left, right), items)

    def _equation(self, equation: Any, arrays: list[np.ndarray]) -> list[np.ndarray]:
        name, params = equation.primitive.name, equation.params
        if self.reading and (name == "while" or params.get("name") == "searchsorted"):
            raise NotUnrollable(name)  # Whole, a search shows where its table switches.
        if name in _CALLS:
            return self.evaluate(params[_CALLS[name]], arrays)
        if name == "while":
            return self._loop(equation, arrays)
        if not equation.outvars:
            raise NotUnrollable(name)
        if name == "scan":
            return self._scan(equation, arrays)
        if name == "cond":  # As under vmap, every lane computes every branch.
            branches = [self.evaluate(branch, arrays[1:]) for branch in params["branches"]]
            outputs = zip(equation.outvars, *branches, strict=True)
            return [self._elementwise(lax.select_n_p, out.aval, [arrays[0], *cases]) for out, *cases in outputs]
        aval = equation.outvars[0].aval
        if not all(atom.aval.dtype in _DTYPES for atom in (*equation.invars, *equation.outvars)):
            raise NotUnrollable(f"{name} of an unusual type")
        if name in _ELEMENTWISE or (self.reading and name in _READ_ONLY):
            return [self._elementwise(equation.primitive, aval, arrays, **params)]
        if name == "bitcast_convert_type" and aval.dtype.itemsize == equation.invars[0].aval.dtype.itemsize:
            return [self._elementwise(equation.primitive, aval, arrays, **params)]
        if name == "add_any":
            return [self._elementwise(lax.add_p, aval, arrays)]
        if name == "iota":
            return [_constant(np.indices(aval.shape)[params["dimension"]], aval.dtype)]
        if name in _REDUCTIONS:
            last = np.moveaxis(arrays[0], params["axes"], range(-len(params["axes"]), 0))
            rows = last.reshape(aval.size, last.size // max(aval.size, 1))
            return [objects([self._fold(name, aval.dtype, row) for row in rows], aval.shape)]
        if name in ("cumsum", "cumprod"):
            return [self._running(f"reduce_{name[3:]}", aval, arrays[0], params["axis"], params["reverse"])]
        if name == "scatter-add" and aval.dtype != np.bool_:
            sums = list(arrays[0].flat)
            for target, update in zip(scatter_targets(equation, arrays), arrays[2].flat, strict=True):
                if target >= 0:
                    sums[target] = self._apply(lax.add_p, aval.dtype, sums[target], update)
            return [objects(sums, aval.shape)]
        if name == "dot_general" and all(atom.aval.dtype == aval.dtype != np.bool_ for atom in equation.invars):
            return [self._dot(arrays, params["dimension_numbers"], aval)]
        if name == "dynamic_slice":
            return [self._window(arrays[0], _scalars(arrays[1:]), aval)]
        if name in MOVES:
            return [moved(equation, arrays)]
        results = rearranged(name, arrays, params) if arrays else None
        if results is None:
            raise NotUnrollable(name)
        return results

    def _running(self, reduction: str, aval: Any, array: np.ndarray, axis: int, reverse: bool) -> np.ndarray:
        lines, order = np.moveaxis(array, axis, -1).copy(), slice(None, None, -1 if reverse else 1)
        for index in np.ndindex(lines.shape[:-1]):
            line = lines[index][order]
            for position in range(1, len(line)):
                line[position] = self._fold(reduction, aval.dtype, [line[position - 1], line[position]])
        return np.moveaxis(lines, -1, axis)

    def _scan(self, equation: Any, arrays: list[np.ndarray]) -> list[np.ndarray]:
        params = equation.params
        if not 0 < params["length"] <= _LONGEST_SCAN or not {"num_consts", "num_carry"} <= params.keys():
            raise NotUnrollable("a long scan")
        first, count = params["num_consts"], params["num_carry"]
        carry, rows = arrays[first : first + count], {}
        for turn in range(params["length"])[:: -1 if params["reverse"] else 1]:
            slices = [array[turn, ...] for array in arrays[first + count :]]
            results = self.evaluate(params["jaxpr"], arrays[:first] + carry + slices)
            carry, rows[turn] = results[:count], results[count:]
        return carry + [np.stack(column) for column in zip(*(rows[turn] for turn in sorted(rows)), strict=True)]

    def _window(self, array: np.ndarray, starts: list[Any], aval: Any) -> np.ndarray:
        """A slice whose starts may depend on the data, as a choice among all that fit."""
        for axis, (start, length) in enumerate(zip(starts, aval.shape, strict=True)):
            if isinstance(start, Node) and array.shape[axis] - length > _MOST_CHOICES:
                raise NotUnrollable("a look-up in a long table")
            chosen = array.take(range(length), axis)
            for low in range(1, array.shape[axis] - length + 1):
                reached = objects([self._apply(lax.ge_p, np.dtype(bool), start, start.dtype.type(low))], ())
                cases = [reached, chosen, array.take(range(low, low + length), axis)]
                chosen = self._elementwise(lax.select_n_p, jax.ShapeDtypeStruct(chosen.shape, aval.dtype), cases)
            array = chosen
        return array

    def _dot(self, arrays: list[np.ndarray], dimensions: Any, aval: Any) -> np.ndarray:
        def as_rows(array: np.ndarray, summed: Sequence[int], batch: Sequence[int]) -> np.ndarray:
            free = [axis for axis in range(array.ndim) if axis not in (*summed, *batch)]
            sizes = [int(np.prod([array.shape[axis] for axis in axes])) for axes in (batch, free, summed)]
            return array.transpose([*batch, *free, *summed]).reshape(sizes)

        def inner(row: np.ndarray, column: np.ndarray) -> Any:
            products = [self._apply(lax.mul_p, aval.dtype, *pair) for pair in zip(row, column, strict=True)]
            return self._fold("reduce_sum", aval.dtype, products)

        lefts, rights = map(as_rows, arrays, *dimensions)
        if not self.reading and _is_large_and_dense(lefts, rights):
            sizes = {"rows": lefts.shape[1], "inner": lefts.shape[2], "columns": rights.shape[1]}
            product = Node("matmul", aval.dtype, (*lefts.flat, *rights.flat), params=sizes)
            return self._with_parts(product, [aval])[0]
        pairs = zip(lefts, rights, strict=True)
        return objects([inner(r, c) for left, right in pairs for r in left for c in right], aval.shape)

    def _loop(self, equation: Any, arrays: list[np.ndarray]) -> list[np.ndarray]:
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
        return self._with_parts(loop, [variable.aval for variable in equation.outvars])

    def _with_parts(self, whole: Node, avals: Sequence[Any]) -> list[np.ndarray]:
        self.nodes.append(whole)
        results: list[np.ndarray] = []
        for aval in avals:
            offset = sum(result.size for result in results)
            items = [Node("part", aval.dtype, (whole,), params={"index": offset + k}) for k in range(aval.size)]
            self.nodes += items
            results.append(objects(items, aval.shape))
        return results
