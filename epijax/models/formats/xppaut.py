"""Reads the .ode files of XPPAUT (Ermentrout, 2002), in which letter case does not matter."""

import re
import warnings
from collections.abc import Iterator
from typing import Any

from epijax._errors import EpijaxError
from epijax.models.checks import MAX_STATES
from epijax.models.formats.expressions import (
    COMPARISONS,
    FUNCTIONS,
    MAX_NESTING,
    MAX_OPERATIONS,
    ZERO,
    Expression,
    as_text,
    call,
    chain,
    named,
    number,
)
from epijax.models.formats.text.parsing import constant
from epijax.models.formats.text.statements import located

_NAME = r"[A-Za-z_]\w*"
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_TOKEN = re.compile(rf"{_NUMBER}|{_NAME}|\*\*|[<>=!]=|\S")
# A keyword is told by its first letters.
_REFUSED = {
    "w": "noise", "m": "a Markov process", "t": "a table", "v": "a Volterra equation", "g": "an event (global)",
    "sp": "a network (special)", "so": "an algebraic equation", "ex": "a call of compiled code",
    "#i": "an included file",
}  # fmt: skip
_SKIPPED = ("b", "se", "o")  # boundary conditions, named sets, and options
_OTHER_FUNCTIONS = {"delay": "a delay", "del_shft": "a delay", "ran": "noise", "normal": "noise", "int": "an integral"}
# XPPAUT binds a comparison as tightly as a power, & as a product and | as a sum, and all from the left.
_MISPLACED_NOT = "After another operator, XPPAUT applies not to the wrong operand. Write (not(...)), in brackets."
_LOGIC = {"&": "and", "|": "or"}
_PRIORITY = {"+": 1, "-": 1, "|": 1, "*": 2, "/": 2, "&": 2, "^": 3, **dict.fromkeys(COMPARISONS, 3)}


def read_xppaut(text: str) -> dict[str, Any]:
    """The arguments of `read_model`. Each equation stays on its line."""
    file = _File()
    for line, statement in _statements(text):
        with located(f"Line {line}", statement):
            if re.fullmatch("d(?:o(?:ne?)?)?", statement, re.I):
                break
            for own in _expanded(statement):
                file.add(line, own)
    rows: dict[int, list[str]] = {}
    for line, statement, left, arguments, right in file.definitions:
        with located(f"Line {line}", statement):
            tree = _Formula(right, file, arguments).whole()
        rows.setdefault(line, []).append(f"{left} = {as_text(tree)}")
    start = dict.fromkeys(file.states, 0.0) | {
        file.spelled.get(name.lower(), name): own for name, own in file.start.items()
    }
    equations = "\n".join("; ".join(rows.get(line, [])) for line in range(1, max(rows, default=0) + 1))
    return {"equations": equations, "params": file.params, "start": start}


def _statements(text: str) -> Iterator[tuple[int, str]]:
    pieces: list[str] = []
    block: list[str] = []
    for line, raw in enumerate(text.split("\n"), 1):
        own = raw.strip() if raw.lstrip().lower().startswith("#include") else raw.partition("#")[0].strip()
        pieces.append(own.removesuffix("\\"))
        if own.endswith("\\"):
            continue
        first, statement, pieces = line + 1 - len(pieces), "".join(pieces), []
        if statement.startswith("%"):  # The lines of a block share its range.
            block = re.findall(r"\[\d+\.\.\d+\]", statement)
        elif statement and statement[0] != '"':
            yield first, f"%{block[0]}{statement}" if block else statement


def _expanded(statement: str) -> list[str]:
    """x[1..3] stands for three lines, in which [j] and [j+1] are numbers."""
    if not (match := re.search(r"%?\[(\d{1,6})\.\.(\d{1,6})\]", statement)):
        return [statement]
    if (high := int(match[2])) - (low := int(match[1])) >= MAX_STATES:
        raise EpijaxError(f"The range is longer than {MAX_STATES}, which is the limit of states.")
    template = statement.replace(match[0], "" if match[0][0] == "%" else "[j]")

    def position(inside: re.Match[str], j: int) -> str:
        return f"{constant(inside[1].lower(), 'index', {'j': j}):g}"

    return [re.sub(r"\[([^][]*)\]", lambda inside, j=j: position(inside, j), template) for j in range(low, high + 1)]  # type: ignore[misc]


class _File:
    def __init__(self) -> None:
        self.params: dict[str, float] = {}
        self.start: dict[str, float] = {}
        self.states: list[str] = []
        self.functions: set[str] = set()
        self.spelled = {"t": "t", "pi": "pi"}  # by lower case: as it is declared
        self.definitions: list[tuple[int, str, str, list[str], str]] = []
        self.operations, self.first_time = 0, 0.0

    def _declared(self, name: str) -> str:
        if name.lower() in self.spelled:
            raise EpijaxError(f"{name} is declared twice, or is reserved. XPPAUT does not tell upper from lower case.")
        self.spelled[name.lower()] = name
        return name

    def add(self, line: int, statement: str) -> None:
        if len(self.definitions) > MAX_OPERATIONS:
            raise EpijaxError(f"The equations have more than {MAX_OPERATIONS:,} operations, which is the limit.")
        if statement[:1] == "@":
            return self._options(statement)
        if not (keyword := re.match(r"(#?[A-Za-z]+)\s+(?![\s=('/])", statement)):
            return self._definition(line, statement)
        word, rest = keyword[1].lower(), statement[keyword.end() :]
        if what := _REFUSED.get(word[:2]) or _REFUSED.get(word[0]):
            raise EpijaxError(f"This is {what}, which epijax cannot honour.")
        if word[0] in "pn":
            self.params |= {self._declared(name): value for name, value in _values(rest)}
        elif word[0] == "i":
            self.start |= dict(_values(rest))
        elif word[0] == "a":
            name, _, right = rest.partition("=")
            # Nothing can use one, so it may well have the name of what it shows.
            if re.fullmatch(_NAME, name.strip()) and name.strip().lower() != right.strip().lower():
                self.definitions.append((line, statement, f"{name.strip()}_aux", [], right))
        elif not word.startswith(_SKIPPED):
            raise EpijaxError(f"{keyword[1]} is not a keyword of XPPAUT.")
        return None

    def _options(self, statement: str) -> None:
        if re.search(r"meth\w*\s*=\s*d", statement, re.I):
            raise EpijaxError("With this method the equations are a map, and not differential equations.")
        if match := re.search(rf"\bt0\s*=\s*([-+]?{_NUMBER})", statement, re.I):
            self.first_time = float(match[1])

    def _definition(self, line: int, statement: str) -> None:
        left, equals, right = "".join(statement.split()).partition("=")
        if equals and (match := re.fullmatch(rf"({_NAME})'|[dD]({_NAME})/[dD][tT]", left)):
            self.states.append(name := self._declared(match[1] or match[2]))
            self.definitions.append((line, statement, f"{name}'", [], right))
        elif equals and (match := re.fullmatch(rf"({_NAME})\(0\)", left)):
            self.start[match[1]] = constant(right, f"start of {match[1]}")
        elif equals and (match := re.fullmatch(rf"!?({_NAME})", left)):
            self.definitions.append((line, statement, self._declared(match[1]), [], right))
        elif (
            equals
            and (match := re.fullmatch(rf"({_NAME})\(({_NAME}(?:,{_NAME})*)\)", left))
            and match[2].lower() != "t"
        ):
            self.functions.add(match[1].lower())
            arguments = match[2].lower().split(",")
            own = ", ".join(f"{argument}_" for argument in arguments)
            self.definitions.append((line, statement, f"{self._declared(match[1])}({own})", arguments, right))
        else:
            kinds = {r"0": "an algebraic equation", r".*\(t\+1\)": "a map", r".*\(t\)": "a Volterra equation"}
            what = next((what for form, what in kinds.items() if re.fullmatch(form, left, re.I)), None)
            raise EpijaxError(
                f"This is {what}, which epijax cannot honour." if what else "This is no statement of XPPAUT."
            )


def _values(text: str) -> Iterator[tuple[str, float]]:
    for item in filter(None, re.split(r"[\s,]+", re.sub(r"\s*=\s*", "=", " ".join(text.split())))):
        if not (match := re.fullmatch(rf"({_NAME})(?:=([-+]?{_NUMBER}))?", item)):
            raise EpijaxError(f"{item[:40]!r} is not name=number. XPPAUT would read only the number at its front.")
        yield match[1], float(match[2] or 0)


class _Formula:
    def __init__(self, text: str, file: _File, arguments: list[str]) -> None:
        self.tokens = ["", *(word.replace("**", "^") for word in reversed(_TOKEN.findall(text.lower())))]
        self.file, self.arguments = file, arguments
        file.operations += len(self.tokens) // 2
        if file.operations > MAX_OPERATIONS:
            raise EpijaxError(f"The equations have more than {MAX_OPERATIONS:,} operations, which is the limit.")

    def whole(self) -> Expression:
        tree = self._binary(1, 0)
        self._expect("")
        return tree

    def _expect(self, word: str) -> None:
        if self.tokens[-1] != word:
            found = repr(self.tokens[-1][:40]) if self.tokens[-1] else "the end"
            raise EpijaxError(f"Expected {repr(word) if word else 'an operator'}, and found {found}.")
        self.tokens[-1:] = [] if word else [""]

    def _binary(self, level: int, depth: int) -> Expression:
        if depth > MAX_NESTING:
            raise EpijaxError(f"The expression is nested more than {MAX_NESTING} deep.")
        if level > 3:
            return self._atom(depth)
        kind, loose = "+*^"[level - 1], level < 3
        if level == 2 and self.tokens[-1] == "-":
            self.tokens.pop()
            if self.tokens[-1] == "not":
                raise EpijaxError(_MISPLACED_NOT)
            return chain("+", [(True, self._binary(2, depth + 1))])
        if level == 2 and self.tokens[-1] == "not":
            self.tokens.pop()
            parts = [(False, call("not", self._binary(3, depth + 1)))]
        else:
            parts = [(False, self._binary(level + 1, depth))]
        while _PRIORITY.get(sign := self.tokens[-1]) == level:
            self.tokens.pop()
            right = self._binary(level + 1, depth)
            if sign in "+-*/":
                parts.append((sign in "-/", right))
                continue
            both, depth = (chain(kind, parts) if loose else parts[0][1], right), depth + 1
            joined = Expression("^", None, both) if sign == "^" else call(_LOGIC.get(sign, sign), *both)
            parts = [(False, joined)]
            if sign in COMPARISONS and self.tokens[-1] in ("+", "-", "*", "/"):
                reading = f"({as_text(joined)}) {self.tokens[-1]} ..."
                warnings.warn(f"XPPAUT compares before it adds or multiplies. So this is {reading}", stacklevel=2)
        return chain(kind, parts) if loose else parts[0][1]

    def _bracketed(self, depth: int) -> list[Expression]:
        self._expect("(")
        parts = [self._binary(1, depth + 1)]
        while self.tokens[-1] == ",":
            self.tokens.pop()
            parts.append(self._binary(1, depth + 1))
        self._expect(")")
        return parts

    def _atom(self, depth: int) -> Expression:
        if (word := self.tokens[-1]) == "(":
            return self._only(self._bracketed(depth))
        if word == "-":
            self.tokens.pop()
            return chain("+", [(True, self._binary(3, depth + 1))])
        if word == "not":
            raise EpijaxError(_MISPLACED_NOT)
        if not re.fullmatch(f"{_NUMBER}|{_NAME}", word):
            raise EpijaxError(f"{word!r} cannot stand here." if word else "Something is missing at the end.")
        self.tokens.pop()
        if not re.match(_NAME, word):
            return number(float(word))
        if self.tokens[-1] in ("(", "{"):
            return self._call(word, depth)
        if word == "t" and word not in self.arguments and self.file.first_time:
            return chain("+", [(False, named("t")), (False, number(self.file.first_time))])
        if word not in self.arguments and word not in self.file.spelled:
            raise EpijaxError(f"{word} is not declared.")
        return named(f"{word}_" if word in self.arguments else self.file.spelled[word])

    @staticmethod
    def _only(parts: list[Expression]) -> Expression:
        if len(parts) > 1:
            raise EpijaxError("A comma cannot stand here.")
        return parts[0]

    def _call(self, word: str, depth: int) -> Expression:
        if word in _OTHER_FUNCTIONS and word not in self.file.functions:
            raise EpijaxError(f"{word} is {_OTHER_FUNCTIONS[word]}, which epijax cannot honour.")
        parts = self._bracketed(depth)
        if word in self.file.functions:
            return call(self.file.spelled[word], *parts)
        if word == "if":
            for keyword in ("then", "else"):
                self._expect(keyword)
                parts.append(self._only(self._bracketed(depth)))
        elif word == "heav":
            return call(">=", self._only(parts), ZERO)
        if (word := {"flr": "floor"}.get(word, word)) not in FUNCTIONS:
            raise EpijaxError(f"The function {word} is not defined, or epijax does not have it.")
        return call(word, *parts)
