"""Events that time alone triggers. One that gives a parameter a constant is a switch, and any other a pulse."""

from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, NamedTuple

from epijax._errors import EpijaxError
from epijax.models.formats.expressions import (
    COMPARISONS,
    TIME,
    ZERO,
    Budget,
    Expression,
    as_text,
    call,
    chain,
    named,
    names_in,
    number,
    substituted,
)
from epijax.models.formats.inference import rate_in_time
from epijax.models.formats.sbml.mathml import quotient

_INSTANT = 1e-9  # the share of a time at which a trigger is looked at, before and after it


class Firing(NamedTuple):
    time: Expression
    changes: dict[str, Expression]


def firing_times(
    trigger: Expression, true_before: bool, value_fn: Callable[[Expression, float], float]
) -> list[Expression]:
    """When a trigger of t and constants turns true. `value_fn` gives the value of a tree at a time."""
    times = {value_fn(tree, 0.0): tree for tree in [ZERO, *_crossings(trigger)]}
    return [
        tree
        for time, tree in sorted(times.items())
        if time >= 0 and (
            (not (value_fn(trigger, time * (1 - _INSTANT)) if time else true_before) and value_fn(trigger, time))
            or (not value_fn(trigger, time) and value_fn(trigger, time * (1 + _INSTANT) + 1e-100))
        )
    ]  # fmt: skip


def _crossings(tree: Expression) -> Iterator[Expression]:
    if "t" not in names_in(tree):
        return
    if tree.kind == "call" and tree.value in ("and", "or", "not"):
        for part in tree.parts:
            yield from _crossings(part)
        return
    gap = chain("+", list(zip((False, True), tree.parts, strict=False)))
    if tree.kind != "call" or tree.value not in COMPARISONS or (rate := rate_in_time(gap)) is None:
        raise EpijaxError("Its trigger is not a comparison of the time with a constant, which epijax cannot honour.")
    constant = [part for part in tree.parts if "t" not in names_in(part)]
    at_zero = substituted(gap, {"t": ZERO}, Budget())
    yield constant[0] if constant and TIME in tree.parts else chain("+", [(True, quotient(at_zero, rate))])


def switches_among(firings: list[Firing], candidates: Collection[str], changing: Collection[str]) -> set[str]:
    """The candidates that only ever get values in which nothing changes."""
    targets = {name for firing in firings for name in firing.changes}
    moving = {
        name for firing in firings for name, tree in firing.changes.items() if names_in(tree) & {*changing} - {"t"}
    }
    return targets.intersection(candidates) - moving


def switch_lines(
    name: str, first: Expression, firings: list[Firing], fresh_fn: Callable[[str], str]
) -> dict[str, Expression]:
    """Helpers by which the latest firing sets `name`, in whatever order their times come to lie."""
    own = [(time, substituted(changes[name], {"t": time}, Budget())) for time, changes in firings if name in changes]
    if len(own) == 1 or not any(names_in(time) for time, _ in own):
        return {
            name: call("if", *(part for time, value in own[::-1] for part in (call(">=", TIME, time), value)), first)
        }
    latest = named(fresh_fn(f"{name}_since"))
    since = call("max", *(call("if", call(">=", TIME, time), time, number(-1)) for time, _ in own))
    return {
        latest.value: since,
        name: call("if", *(part for time, value in own[::-1] for part in (call("==", latest, time), value)), first),
    }


def pulses_of(
    firings: list[Firing], switched: Collection[str], time_fn: Callable[[Expression], float]
) -> list[Mapping[str, Any]]:
    """Events at one time all read the state before it, so they make one pulse."""
    merged: dict[float, Firing] = {}
    for time, changes in firings:
        merged.setdefault(time_fn(time), Firing(time, {})).changes.update(
            {name: tree for name, tree in changes.items() if name not in switched}
        )
    return [
        {"at": as_text(time), "set": {name: as_text(tree) for name, tree in changes.items()}}
        for time, changes in merged.values()
        if changes
    ]
