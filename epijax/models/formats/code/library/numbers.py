"""Functions of numbers, and sums over arrays."""

from collections.abc import Callable
from functools import partial
from itertools import accumulate, pairwise

import numpy as np

from epijax.models.formats.code.library.table import Shelf
from epijax.models.formats.code.meaning.arrays import as_array, combined, elements, mapped, product, truncated
from epijax.models.formats.code.meaning.calls import called
from epijax.models.formats.code.meaning.machine import Machine
from epijax.models.formats.code.meaning.terms import NotRead, Term, count, folded, literal, operation
from epijax.models.formats.code.meaning.values import Array, Function, Open, Value

SHELF = Shelf()
offers = SHELF.offers


def _unary(term_fn: Callable[[Term], Term]) -> Callable[[Machine, Value], Value]:
    def function(machine: Machine, *values: Value) -> Value:
        if len(values) != 1 and not (machine.language == "Julia" and len(values) == 2 and _is_type(values[0])):
            raise NotRead("a function of one number is given other arguments")
        return mapped(machine, term_fn, values[-1])

    return function


def _is_type(value: Value) -> bool:
    return str(getattr(value, "path", "")).startswith("Int")


def _binary(sign: str) -> Callable[[Machine, Value, Value], Value]:
    return lambda machine, left, right: combined(machine, f".{sign}", as_numeric(machine, left), right)


def as_numeric(machine: Machine, value: Value) -> Value:
    return as_array(machine, value).copied(kind="numeric") if isinstance(value, Array) else value


def _rounded(term: Term, to_even: bool) -> Term:
    if not to_even:
        size = operation("floor", operation("+", operation("abs", term), literal(0.5)))
        return operation("*", operation("sign", term), size)
    is_even_half = operation("==", operation("mod", term, literal(2)), literal(0.5))
    return operation("-", operation("floor", operation("+", term, literal(0.5))), is_even_half)


def _logistic(term: Term) -> Term:
    return operation("/", literal(1), operation("+", literal(1), operation("exp", operation("negative", term))))


for _name in "exp expm1 log1p log2 log10 sqrt abs sign floor ceil sin cos tan sinh cosh tanh".split():  # noqa: SIM905
    offers(_name)(_unary(partial(operation, _name)))
for _name in ("sin", "cos", "tan", "sinh", "cosh", "tanh"):
    offers(f"a{_name}", Python=f"arc{_name}")(_unary(partial(operation, f"arc{_name}")))
for _name, _sign in {"add": "+", "subtract": "-", "multiply": "*", "divide": "/", "power pow": "^"}.items():
    offers(Python=_name)(_binary(_sign))
offers(MATLAB="power")(_binary("^"))
offers(MATLAB="times")(_binary("*"))
offers(MATLAB="mod", Julia="mod", Python="mod remainder")(_binary("mod"))
offers(MATLAB="rem", Julia="rem", Python="fmod")(_binary("rem"))
offers(Julia="div")(_binary("div"))
offers(MATLAB="and", Python="logical_and")(_binary("&"))
offers(MATLAB="or", Python="logical_or")(_binary("|"))
offers(R="ceiling")(_unary(partial(operation, "ceil")))
offers(Python="fabs absolute")(_unary(partial(operation, "abs")))
offers(MATLAB="not", Python="logical_not")(_unary(partial(operation, "not")))
offers(Python="square", Julia="abs2")(_unary(lambda term: operation("^", term, literal(2))))
offers(Julia="inv")(lambda machine, value: operation("/", literal(1), machine.scalar(value)))
offers(R="plogis", Python="expit", Julia="logistic")(_unary(_logistic))
offers(R="as.integer trunc", MATLAB="fix", Julia="trunc Int Int64", Python="int trunc")(_unary(truncated))
offers(MATLAB="round")(_unary(partial(_rounded, to_even=False)))
offers(R="round", Julia="round", Python="round rint")(_unary(partial(_rounded, to_even=True)))
offers(R="heav", Python="heav")(_unary(lambda term: operation(">=", term, literal(0))))  # as in plain equations
offers(MATLAB="heaviside")(
    _unary(lambda term: operation("/", operation("+", operation("sign", term), literal(1)), literal(2)))
)
for _name in ("sin", "cos"):
    offers(R=f"{_name}pi", MATLAB=f"{_name}pi", Julia=f"{_name}pi")(
        _unary(partial(lambda name, term: operation(name, operation("*", literal(np.pi, "pi"), term)), _name))
    )


@offers("log")
def _log(machine: Machine, value: Value, base: Value = None) -> Value:
    if base is None:
        return mapped(machine, partial(operation, "log"), value)
    value, base = (base, value) if machine.language == "Julia" else (value, base)
    return combined(machine, "./", _log(machine, value), _log(machine, base))


@offers(R="ifelse if_else", Julia="ifelse", Python="where")
def _where(machine: Machine, test: Value, yes: Value, no: Value) -> Value:
    if machine.language == "R" and not isinstance(test, Array):  # The result is as long as the condition.
        yes, no = (way.items("F")[0] if isinstance(way, Array) else way for way in (yes, no))
    return mapped(machine, partial(operation, "if"), test, yes, no)


@offers(Python="heaviside")
def _heaviside(machine: Machine, value: Value, at_zero: Value) -> Value:
    return _where(machine, _binary("==")(machine, value, count(0)), at_zero, _binary(">")(machine, value, count(0)))


@offers(Python="clip .clip", Julia="clamp")
def _clip(machine: Machine, value: Value, a_min: Value, a_max: Value = None) -> Value:
    value = value if a_min is None else _pairwise("max", machine, value, a_min)
    return value if a_max is None else _pairwise("min", machine, value, a_max)


def _pairwise(kind: str, machine: Machine, *values: Value) -> Value:
    return mapped(machine, lambda *terms: folded(kind, list(terms)), *values)


def _terms(machine: Machine, value: Value) -> list[Term]:
    return list(map(machine.scalar, as_array(machine, value).items(machine.dialect.order)))


def _reduced(kind: str, machine: Machine, *values: Value, axis: Value = None, dims: Value = None) -> Value:
    """Over all elements, or along one axis."""
    language, axis = machine.language, dims if axis is None else axis
    if language == "R":
        given = (
            _terms(machine, value) if len(values) == 1 or isinstance(value, Array) else [value] for value in values
        )
        return folded(kind, [machine.scalar(term) for terms in given for term in terms])
    if language == "Julia" and len(values) == 2 and isinstance(values[0], Function):
        values = (Array.of(called(machine, values[0], [item]) for item in elements(machine, values[1])),)
    elif language != "Julia" and len(values) == 2:
        axis, values = values[1], values[:1]
    if len(values) != 1:
        raise NotRead("a sum or an extreme has arguments that are not read")
    array = as_array(machine, values[0])
    if axis is None and language == "MATLAB":
        axis = count(2 if len(array.at) == 1 else 1)
    if axis is None or axis == "all":
        return folded(kind, _terms(machine, array))
    along = machine.whole(axis) - machine.dialect.first_index
    rows = np.moveaxis(array.at, along, -1)
    results = [folded(kind, _terms(machine, Array(array.store, row))) for row in rows.reshape(-1, rows.shape[-1])]
    if rows.ndim == 1 or (len(results) == 1 and language == "MATLAB"):
        return results[0]
    kept = array.at.sum(along, keepdims=language != "Python")
    return Array.of(results, shape=kept.shape)


offers(R="sum", MATLAB="sum", Julia="sum", Python="numpy.sum np.sum jax.numpy.sum fsum .sum")(partial(_reduced, "+"))
offers("prod", Python=".prod")(partial(_reduced, "*"))


@offers(Python="sum")
def _python_sum(machine: Machine, values: Value, *, axis: Value = None) -> Value:
    """Python's own adds up the rows of a matrix."""
    if axis is not None:
        return _reduced("+", machine, values, axis=axis)
    total: Value = count(0)
    for item in elements(machine, as_array(machine, values)):
        total = combined(machine, "+", total, item)
    return total


def _extreme(kind: str, machine: Machine, *values: Value) -> Value:
    if len(values) == 1 or machine.language == "R":
        return _reduced(kind, machine, *values)
    if machine.language == "MATLAB" and len(values) > 2:
        raise NotRead(f"{kind} along an axis is not read")
    return _pairwise(kind, machine, *values)


for _name in ("min", "max"):
    offers(_name)(partial(_extreme, _name))
    offers(R=f"p{_name}")(partial(_pairwise, _name))
    offers(Python=f"{_name}imum f{_name}")(partial(lambda kind, machine, x, y: _pairwise(kind, machine, x, y), _name))
    offers(Julia=f"{_name}imum", Python=f"numpy.{_name} np.{_name} a{_name} .{_name}")(partial(_reduced, _name))


@offers("mean", Python=".mean")
def _mean(machine: Machine, values: Value) -> Value:
    array = as_array(machine, values)
    if machine.language == "MATLAB" and 1 not in array.at.shape:
        raise NotRead("the mean of a matrix is not read")
    return operation("/", folded("+", _terms(machine, array)), count(array.at.size))


@offers("cumsum")
def _cumulative(machine: Machine, values: Value) -> Value:
    array = as_array(machine, values)
    if array.at.size not in array.at.shape:
        raise NotRead("the running sum of a matrix is not read")
    return Array.of(accumulate(_terms(machine, array), partial(operation, "+")), shape=array.at.shape)


@offers("diff")
def _differences(machine: Machine, values: Value) -> Value:
    array = as_array(machine, values)
    if array.at.size not in array.at.shape:
        raise NotRead("the differences of a matrix are not read")
    shape = tuple(length - (length == array.at.size) for length in array.at.shape)
    return Array.of((operation("-", high, low) for low, high in pairwise(_terms(machine, array))), shape=shape)


def _sums(axis: int, machine: Machine, matrix: Value) -> Value:
    rows = np.moveaxis((array := as_array(machine, matrix)).at, axis, 0)
    return Array.of(folded("+", _terms(machine, Array(array.store, row))) for row in rows)


offers(R="rowSums")(partial(_sums, 0))
offers(R="colSums")(partial(_sums, 1))


@offers(Python="dot matmul .dot")
def _matrix_product(machine: Machine, left: Value, right: Value) -> Value:
    if all(isinstance(side, Array | Open) for side in (left, right)):
        return product(machine, left, right)
    return _binary("*")(machine, left, right)


@offers(MATLAB="dot", Julia="dot")
def _inner_product(machine: Machine, left: Value, right: Value) -> Value:
    if machine.language == "MATLAB" and 1 not in as_array(machine, left).at.shape:
        raise NotRead("dot of matrices is not read")
    return product(
        machine, Array.of(row := _terms(machine, left), shape=(1, len(row))), Array.of(_terms(machine, right))
    )


@offers(R="outer", Python="outer")
def _outer(machine: Machine, left: Value, right: Value) -> Value:
    column, row = _terms(machine, left), _terms(machine, right)
    return product(machine, Array.of(column, shape=(len(column), 1)), Array.of(row, shape=(1, len(row))))
