"""A system of equations as text: its lines, its names, and its value."""

import graphlib
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

from epijax._errors import EpijaxError
from epijax.models.formats.expressions import Expression, check_names, names_in, normalise, parse, value_of
from epijax.models.names import canonical

MAX_CHARACTERS = 1_000_000
MAX_OPERATIONS = 50_000

_NAME = r"([^\W\d]\w*)(?:\s*\(\s*t\s*\))?"
_DERIVATIVES = [
    re.compile(form)
    for form in (r"([^\W\d]\w*)\s*'(?:\s*\(\s*t\s*\))?", rf"d\s*{_NAME}\s*/\s*d\s*t", rf"d\s*/\s*dt\s*{_NAME}")
]


class Line(NamedTuple):
    number: int
    text: str
    tree: Expression


class Equations(NamedTuple):
    rates: dict[str, Line]  # by state
    helpers: dict[str, Line]  # each after those that it uses

    def scope(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """The given time, states and parameters, with the helpers worked out from them."""
        values = dict(given)
        for name, line in self.helpers.items():
            values[name] = value_of(line.tree, values)
        return values


@dataclass(frozen=True, eq=False, repr=False)
class Formulas:
    """Expressions as a function of (t, y, p). Unlike a closure, it can be pickled."""

    equations: Equations
    trees: tuple[Expression, ...]

    def __call__(self, t: Any, y: Any, p: Mapping[str, Any]) -> list[Any]:
        values = self.equations.scope({"t": t, **p, **dict(zip(self.equations.rates, y, strict=True))})
        return [value_of(tree, values) for tree in self.trees]


@contextmanager
def located(place: str, text: str) -> Iterator[None]:
    try:
        yield
    except EpijaxError as error:
        shown = text if len(text) <= 100 else f"{text[:97]}..."
        raise EpijaxError(f"{place}, {shown!r}: {error}") from None


def read_equations(text: Any, params: Collection[str], first_line: int = 1) -> Equations:
    if not isinstance(text, str):
        raise EpijaxError(f"The equations must be text, one to a line, not {type(text).__name__}.")
    if len(text) > MAX_CHARACTERS:
        raise EpijaxError(f"The equations have {len(text):,} characters, and the limit is {MAX_CHARACTERS:,}.")
    rates: dict[str, Line] = {}
    helpers: dict[str, Line] = {}
    operations = 0
    for number, statement in _statements(text, first_line):
        with located(f"Line {number}", statement):
            name, is_rate, right = _split(statement)
            if earlier := rates.get(name) or helpers.get(name):
                raise EpijaxError(f"{name} is already defined on line {earlier.number}.")
            if name in params or name == "t":
                raise EpijaxError(
                    f"{name} is {'the time' if name == 't' else 'a parameter too'}. Give it one meaning only."
                )
            operations += len(re.findall(r"[-+*/^(,]", right)) + 1
            if operations > MAX_OPERATIONS:
                raise EpijaxError(f"The equations have more than {MAX_OPERATIONS:,} operations, which is the limit.")
            (rates if is_rate else helpers)[name] = Line(number, statement, parse(right))
    if not rates:
        raise EpijaxError("There is no differential equation. Write one as S' = ... or as dS/dt = ...")
    known = dict.fromkeys([*rates, *params, *helpers, "t"])
    for line in sorted([*rates.values(), *helpers.values()], key=lambda line: line.number):
        with located(f"Line {line.number}", line.text):
            check_names(line.tree, known)
    return Equations(rates, _in_order(helpers))


def _statements(text: str, first_line: int) -> Iterator[tuple[int, str]]:
    """Without comments. A line with no = continues the one before, as long equations do in print."""
    number = first_line
    pieces: list[str] = []
    for offset, raw in enumerate(re.split(r"\r\n|\r|\n", text)):
        for piece in filter(None, map(str.strip, raw.partition("#")[0].split(";"))):
            if pieces and "=" in normalise(piece):
                yield number, " ".join(pieces)
                pieces = []
            number = number if pieces else first_line + offset
            pieces.append(piece)
    if pieces:
        yield number, " ".join(pieces)


def _split(statement: str) -> tuple[str, bool, str]:
    left, equals, right = normalise(statement).partition("=")
    if not equals:
        raise EpijaxError("An equation needs an =, as in I' = beta*S*I - gamma*I.")
    left, right = " ".join(left.split())[:300], re.sub(r"(?<![\d.])\.$|,$", "", right.strip())
    for form in _DERIVATIVES:
        if match := form.fullmatch(left):
            return canonical(match[1]), True, right
    if match := re.fullmatch(_NAME, left):
        return canonical(match[1]), False, right
    raise EpijaxError("The left side must be a derivative, such as S' or dS/dt, or the bare name of a helper quantity.")


def _in_order(helpers: dict[str, Line]) -> dict[str, Line]:
    uses = {name: sorted(names_in(line.tree) & helpers.keys()) for name, line in helpers.items()}
    try:
        return {name: helpers[name] for name in graphlib.TopologicalSorter(uses).static_order()}
    except graphlib.CycleError as error:
        circle = error.args[1]
        line = helpers[circle[0]]
        with located(f"Line {line.number}", line.text):
            raise EpijaxError(
                f"{circle[0]} is defined through itself: {' -> '.join(reversed(circle[-12:]))}."
            ) from None


def read_expression(text: Any, place: str, known: Sequence[str]) -> Expression:
    """One more expression in the names of a system."""
    with located(place, str(text)):
        if isinstance(text, bool) or not isinstance(text, str | int | float) or len(str(text)) > MAX_OPERATIONS:
            raise EpijaxError("This must be a formula, as text.")
        tree = parse(str(text))
        check_names(tree, dict.fromkeys(known))
        return tree


def read_inequality(text: Any, known: Sequence[str]) -> Expression:
    """From `a <= b` or `a >= b`, the expression that is negative where it fails."""
    sides = re.split(r"([<>])=?", normalise(text)) if isinstance(text, str) else []
    if len(sides) != 3:
        raise EpijaxError(f'Each feasible condition is one inequality, such as "I + R <= C", not {text!r:.80}.')
    trees = tuple(read_expression(side, "In the feasible region", known) for side in sides[::2])
    return Expression("+", (sides[1] == "<", sides[1] == ">"), trees)
