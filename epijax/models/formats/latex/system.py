"""The model of a paper as plain equations, with the definitions, values and starts that it needs.

Where the paper gives a name two values, or one that cannot be read, the name gets none, and a question in its place.
"""

from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from epijax._errors import EpijaxError
from epijax.models.formats.expressions import (
    ONE,
    Budget,
    Expression,
    as_text,
    chain,
    names_in,
    number,
    substituted,
    value_of,
    walk,
)
from epijax.models.formats.latex.atoms import flat
from epijax.models.formats.latex.choice import are_equal, chosen_system
from epijax.models.formats.latex.paper import Entry, Paper
from epijax.models.formats.latex.quantities import is_quantity, read_quantity
from epijax.models.formats.text.source import Source

_ROUNDED = 0.02  # the share by which a printed number may differ from the formula that it stands for


class _Reading(NamedTuple):
    """It has a value, a tree, or else a fault."""

    entry: Entry
    value: float | None = None
    time_unit: str | None = None
    tree: Expression | None = None
    fault: str = ""


class _Question(Exception):
    pass


def read_latex(text: str, params: Collection[str], starts: Collection[str], first_line: int) -> Source:
    return _Gathering(Paper(text, params, first_line), starts, first_line).source()


class _Gathering:
    def __init__(self, paper: Paper, starts: Collection[str], first_line: int) -> None:
        self._paper, self._given_starts, self._first_line = paper, starts, first_line
        self._rates, self._totals, self._notes = chosen_system(paper, starts)
        later = (entry.claim.formula for entry in paper.rates if entry.claim.formula > self._rates[-1].claim.formula)
        self._next_system = min((k for k in later if paper.formulas[k].is_display), default=len(paper.formulas))
        paper.settle(self._rates)
        self._states = paper.symbols.states
        self._lines: list[tuple[int, str]] = []
        self._numbers: dict[str, _Reading] = {}
        self._questions: dict[str, str] = {}
        self._seen = {"t", *self._states, *paper.symbols.given}

    def source(self) -> Source:
        waiting = []
        for entry in self._rates:
            waiting += self._write(entry, f"{entry.name}'", self._paper.tree(entry))
        while waiting:
            if (name := waiting.pop()) not in self._seen:
                self._seen.add(name)
                waiting += self._define(name)
        self._require_one_time_unit()
        starts = {
            state: start
            for state in self._states - set(self._given_starts)
            if (start := self._start(state)) is not None
        }
        rows: list[list[str]] = [[] for _ in range(max(self._lines)[0] + 1 - self._first_line)]
        for line, text in self._lines:
            rows[line - self._first_line].append(text)
        ordered = sorted(self._numbers.items(), key=lambda pair: pair[1].entry.claim.statement.line)
        values = {name: reading.value for name, reading in ordered}
        return Source("\n".join(map("; ".join, rows)), "latex", values, starts, tuple(self._notes), self._questions)

    def _write(self, entry: Entry, left: str, tree: Expression, arguments: Collection[str] = ()) -> list[str]:
        """Gives the names that it uses."""
        self._lines.append((entry.claim.statement.line, f"{left} = {as_text(tree)}"))
        return sorted({node.value for node in walk(tree) if node.kind in ("name", "apply")} - set(arguments))

    def _define(self, name: str) -> list[str]:
        try:
            reading = self._meaning(name)
        except _Question as question:
            self._questions[name] = str(question)
            return []
        if reading is None and name in self._totals:
            return self._write(self._rates[-1], name, self._totals[name])
        if reading is None:
            if name in self._paper.context.varying:
                self._questions[name] = (
                    f"{name}(t) changes with time, and the text does not say how. Define it, or give a constant."
                )
            return []
        if reading.tree is None:
            self._numbers[name] = reading
            return []
        arguments = self._paper.context.functions.get(name, ())
        if self._paper.arguments(reading.entry) not in (arguments, (), ("t",)):
            arguments = self._paper.arguments(reading.entry)
        return self._write(
            reading.entry, f"{name}({', '.join(arguments)})" if arguments else name, reading.tree, arguments
        )

    def _read(self, entry: Entry) -> _Reading:
        claim, symbols = entry.claim, self._paper.symbols
        known = {*symbols.given, *symbols.defined, *self._states} - {"x"}
        numeric = [right for right in claim.rights if is_quantity(right, known)]
        try:
            tree = None if numeric and numeric[0] is claim.rights[0] else self._paper.tree(entry)
        except EpijaxError as error:
            return _Reading(entry, fault=str(error))
        is_formula = tree is not None and (not numeric or self._moves(entry))
        if claim.condition or (is_formula and claim.statement.leftover):
            cause = f"It holds only where {claim.condition}." if claim.condition else "It is not one formula."
            return _Reading(entry, fault=f"Line {claim.statement.line}, {claim.statement.shown!r}: {cause}")
        if tree is not None and is_formula:
            tree = chain("*", [(False, ONE), (True, tree)]) if claim.is_inverse else tree
            is_constant = (
                not names_in(tree) and not claim.arguments and not any(node.kind == "apply" for node in walk(tree))
            )
            return _Reading(entry, float(value_of(tree, {}))) if is_constant else _Reading(entry, tree=tree)
        try:
            trail = claim.statement.trail if numeric[0] is claim.rights[-1] else []
            value, unit = read_quantity(
                f"{flat([*numeric[0], *trail])} {claim.prose if numeric[0] is claim.rights[-1] else ''}"
            )
            return _Reading(entry, 1 / value if claim.is_inverse else value, unit)
        except (EpijaxError, ZeroDivisionError) as error:
            text = f"{claim.statement.shown} {claim.prose[:20]}".strip()
            return _Reading(entry, np.nan, fault=f"Line {claim.statement.line}, {text!r}, is not taken, since {error}.")

    def _moves(self, entry: Entry) -> bool:
        return bool(entry.claim.arguments or self._paper.mentions([entry]) & {"t", *self._states})

    def _is_near(self, entry: Entry) -> bool:
        claim = entry.claim
        return claim.formula < 0 or (
            claim.section == self._rates[0].claim.section and claim.formula <= self._next_system
        )

    def _meaning(self, name: str) -> _Reading | None:
        readings = list(map(self._read, self._paper.values.get(name, ())))
        readings = [reading for reading in readings if reading.tree is None or name not in names_in(reading.tree)]
        general = [reading for reading in readings if not reading.entry.claim.is_a_case]
        if readings and not general:
            raise _Question(f"The text has {readings[0].entry.place} only as a special case.")
        numbers = [reading for reading in general if reading.value is not None]
        formulas = self._definitions([reading for reading in general if reading.value is None], bool(numbers))
        if faults := [reading for reading in formulas if reading.fault]:
            raise EpijaxError(f"{faults[0].fault} The model needs this definition of {name}.")
        if not formulas:
            return _one_number(name, numbers)
        first, *others = formulas
        assert first.tree
        for other in others:
            if not (other.tree and are_equal(self._paper, first.tree, other.tree, {})):
                raise _Question(f"The text defines {name} in two ways: {first.entry.place}, and {other.entry.place}.")
        is_total = first.tree.kind == "+" and all(part.value in self._states for part in first.tree.parts)
        if numbers and not is_total and not self._comes_to(first.tree, numbers):
            raise _Question(f"The text gives {name} in two ways: {first.entry.place}, and {numbers[0].entry.place}.")
        return first

    def _definitions(self, formulas: list[_Reading], has_number: bool) -> list[_Reading]:
        """Those that can be the model's. Later on, the same letter may be an eigenvalue, a limit or a threshold."""
        moving = [reading for reading in formulas if self._moves(reading.entry)]
        near = [reading for reading in moving if self._is_near(reading.entry)]
        if near or moving:
            return near or moving
        return [
            reading
            for reading in formulas
            if self._is_near(reading.entry) or not (has_number or (reading.tree and self._is_derived(reading.tree)))
        ]

    def _is_derived(self, tree: Expression) -> bool:
        """From the parameters of the rates themselves, and not from others such as R0 or a duration."""
        direct = set().union(*(names_in(self._paper.tree(entry)) for entry in self._rates))
        return names_in(tree) <= direct

    def _number_of(self, name: str) -> float | None:
        readings = (self._read(entry) for entry in self._paper.values.get(name, ()) if not entry.claim.is_a_case)
        with suppress(_Question):
            found = _one_number(name, [reading for reading in readings if reading.value is not None])
            return found and found.value
        return None

    def _comes_to(self, tree: Expression, numbers: list[_Reading]) -> bool:
        scope = {name: self._number_of(name) for name in names_in(tree)}
        if None in scope.values() or any(node.kind == "apply" for node in walk(tree)):
            return False
        value = value_of(tree, {name: np.float64(found or 0) for name, found in scope.items()})
        return all(abs(value - reading.value) <= _ROUNDED * abs(value) for reading in numbers)

    def _require_one_time_unit(self) -> None:
        units = Counter(reading.time_unit for reading in self._numbers.values() if reading.time_unit)
        for name, reading in list(self._numbers.items()) if len(units) > 1 else ():
            if reading.time_unit not in (None, usual := units.most_common(1)[0][0]):
                del self._numbers[name]
                self._questions[name] = (
                    f"The text has {reading.entry.place} in {reading.time_unit}s, and other values in {usual}s. Give "
                    "them all in one unit of time."
                )

    def _start(self, state: str) -> float | str | None:
        """S(0), or else S_0. But R_0 is a reproduction number, unless it is 0."""
        readings = [self._read(entry) for entry in self._paper.starts.get(state, ()) if not entry.claim.is_a_case]
        numbers = [reading for reading in readings if reading.value is not None]
        try:
            if numbers:
                return (found := _one_number(f"{state}(0)", numbers)) and found.value
        except _Question as question:
            self._questions[state] = str(question)
            return None
        if texts := {text for reading in readings if reading.tree and (text := self._formula_of_start(reading.tree))}:
            if len(texts) == 1:
                return texts.pop()
            self._questions[state] = f"The text gives {state}(0) in two ways: {' and '.join(sorted(texts)[:2])}."
            return None
        names = [name for name in (f"{state}_0", f"{state}0") if name not in self._seen]
        value = next((value for value in map(self._number_of, names) if value is not None), None)
        return None if state == "R" and value else value

    def _formula_of_start(self, tree: Expression) -> str | None:
        """A name that the model does not have, or that is a total, is replaced by its number."""
        kept = {*self._numbers, *self._paper.symbols.given, *self._states}
        values = {name: self._number_of(name) for name in names_in(tree) - kept}
        if None in values.values() or any(node.kind == "apply" for node in walk(tree)):
            return None
        return as_text(substituted(tree, {name: number(value or 0) for name, value in values.items()}, Budget()))


def _one_number(name: str, numbers: list[_Reading]) -> _Reading | None:
    for reading in numbers:
        if reading.fault:
            raise _Question(reading.fault)
        if not np.isclose(reading.value or 0, numbers[0].value or 0, rtol=1e-9, atol=0):
            raise _Question(f"The text gives {name} two values: {numbers[0].entry.place}, and {reading.entry.place}.")
    return max(numbers, key=lambda reading: bool(reading.time_unit), default=None)
