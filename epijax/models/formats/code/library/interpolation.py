"""Straight lines or steps between a few knots, written as conditions."""

from itertools import pairwise
from typing import NamedTuple

from epijax.models.formats.code.library.table import Shelf
from epijax.models.formats.code.meaning.arrays import as_array, mapped
from epijax.models.formats.code.meaning.machine import Machine
from epijax.models.formats.code.meaning.terms import NotRead, Term, operation
from epijax.models.formats.code.meaning.values import Array, Library, Open, Value

SHELF = Shelf()
offers = SHELF.offers
_MOST_KNOTS = 100
_Knot = tuple[Term, Term]


class _Curve(NamedTuple):
    knots: list[_Knot]
    method: str  # "linear", or whose value holds between two knots: "previous" or "next"
    outside: tuple[Term, Term] | None  # the values below and above the knots, or None if the end lines go on


def _knots(machine: Machine, x: Value, y: Value) -> list[_Knot]:
    """In ascending order, which holds only as long as their places are no parameters."""
    arrays = [as_array(machine, values) for values in (x, y)]
    places, heights = ([machine.scalar(item) for item in array.items()] for array in arrays)
    if len(places) != len(heights) or any(array.at.size not in array.at.shape for array in arrays):
        raise NotRead("an interpolation is read only between two vectors of one length")
    if not 2 <= len(places) <= _MOST_KNOTS:
        raise NotRead(f"an interpolation has {len(places):,} knots, and from 2 to {_MOST_KNOTS} are read")
    if any(place.moves for place in places):
        raise NotRead("the knots of an interpolation move with the time or the states")
    if any(place.number is None for place in places):
        raise machine.wanting(places, "the order of an interpolation's knots")
    if any((low.number or 0) >= (high.number or 0) for low, high in pairwise(places)):
        raise NotRead("the knots of an interpolation are not in strictly ascending order")
    machine.fixed += [place for place in places if not place.is_literal]
    return list(zip(places, heights, strict=True))


def _curve(machine: Machine, knots: list[_Knot], method: Value, outside: list[Value] | None, remedy: str) -> _Curve:
    if method not in ("linear", "previous", "next"):
        raise NotRead("of the methods of interpolation, only straight lines and steps are read")
    if outside is None and method == "linear":
        return _Curve(knots, method, None)
    if outside is None or not all(isinstance(side, Term | Open) for side in outside):
        raise NotRead(f"the interpolation has no value outside its knots, where a run may go. Give it {remedy}")
    return _Curve(knots, method, (machine.scalar(outside[0]), machine.scalar(outside[-1])))


def _between(knots: list[_Knot], method: str, at: Term) -> Term:
    if len(knots) > 2:  # By halves, so that the conditions are not nested deep.
        middle = len(knots) // 2
        is_before = operation("<=" if method == "next" else "<", at, knots[middle][0])
        return operation(
            "if", is_before, _between(knots[: middle + 1], method, at), _between(knots[middle:], method, at)
        )
    (low, first), (high, second) = knots
    if method != "linear":
        return first if method == "previous" else second
    share = operation("/", operation("-", at, low), operation("-", high, low))
    return operation("+", first, operation("*", operation("-", second, first), share))


@offers("<curve>")  # No script can spell this name.
def _values(machine: Machine, curve: _Curve, points: Value) -> Value:
    (low, first), (high, last) = curve.knots[0], curve.knots[-1]

    def value(at: Term) -> Term:
        machine.spend(len(curve.knots))
        term = _between(curve.knots, curve.method, at)
        if curve.method != "linear":  # At a knot itself, its own value holds.
            end, height = (high, last) if curve.method == "previous" else (low, first)
            term = operation("if", operation(">=" if curve.method == "previous" else "<=", at, end), height, term)
        if curve.outside:
            term = operation("if", operation(">", at, high), curve.outside[1], term)
            term = operation("if", operation("<", at, low), curve.outside[0], term)
        return term

    return mapped(machine, value, points)


@offers(R="approxfun")
def _approxfun(
    machine: Machine,
    x: Value,
    y: Value,
    method: Value = "linear",
    yleft: Value = None,
    yright: Value = None,
    rule: Value = None,
    f: Value = None,
) -> Library:
    knots = _knots(machine, x, y)
    rules = [1] if rule is None else [machine.whole(item, True) for item in as_array(machine, rule).items()]
    outside = [
        knots[end][1] if given is None and rules[end] == 2 else given for end, given in ((0, yleft), (-1, yright))
    ]
    if method == "constant":
        method = {0: "previous", 1: "next"}.get(0 if f is None else machine.whole(f, True))
    return Library("<curve>", (_curve(machine, knots, method, outside, "rule = 2"),))


@offers(R="approx")
def _approx(machine: Machine, x: Value, y: Value, xout: Value, method: Value = "linear", **options: Value) -> Array:
    if options.keys() - {"yleft", "yright", "rule", "f"}:
        raise NotRead("approx is called with arguments that are not read")
    curve = _approxfun(machine, x, y, method, **options).bound[0]
    return Array.of([xout, _values(machine, curve, xout)], "list", ("x", "y"))


@offers(MATLAB="interp1")
def _interp1(machine: Machine, x: Value, y: Value, at: Value, method: Value = "linear", outside: Value = None) -> Value:
    sides, remedy = None if outside == "extrap" else [outside], "a last argument: a number, or 'extrap' for lines"
    return _values(machine, _curve(machine, _knots(machine, x, y), method, sides, remedy), at)


@offers(Python="interp")
def _interp(machine: Machine, x: Value, xp: Value, fp: Value, left: Value = None, right: Value = None) -> Value:
    knots = _knots(machine, xp, fp)
    outside = [knots[end][1] if given is None else given for end, given in ((0, left), (-1, right))]
    return _values(machine, _curve(machine, knots, "linear", outside, "numbers as left and right"), x)


@offers(Python="interp1d")
def _interp1d(
    machine: Machine,
    x: Value,
    y: Value,
    kind: Value = "linear",
    *,
    bounds_error: Value = None,
    fill_value: Value = None,
) -> Library:
    outside: list[Value] | None = [None]
    if fill_value == "extrapolate":
        outside = None
    elif bounds_error is not None and not machine.whole(bounds_error, True):
        is_pair = isinstance(fill_value, Array) and fill_value.kind == "tuple" and fill_value.at.size == 2
        outside = fill_value.items() if is_pair else [fill_value]
    remedy = "bounds_error=False and numbers as fill_value"
    return Library("<curve>", (_curve(machine, _knots(machine, x, y), kind, outside, remedy),))
