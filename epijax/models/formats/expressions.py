"""Arithmetic as people type it, parsed into a tree. Nothing but what is listed here can be expressed."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from epijax._errors import EpijaxError
from epijax.models.names import canonical, unknown

MAX_NESTING = 60

# The name in NumPy and in JAX, and the number of arguments; None for two or more.
FUNCTIONS: dict[str, tuple[str, int | None]] = {
    **{name: (name, 1) for name in ("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "abs", "sign")},
    **{name: (name, 1) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: (name, 1) for name in ("arcsin", "arccos", "arctan", "floor", "ceil")},
    "ln": ("log", 1), "asin": ("arcsin", 1), "acos": ("arccos", 1), "atan": ("arctan", 1),
    "min": ("minimum", None), "max": ("maximum", None), "pow": ("power", 2), "mod": ("mod", 2),
}  # fmt: skip
CONSTANTS = {"pi": math.pi}

_LOOKALIKES = str.maketrans(
    dict.fromkeys("−–—‐‑", "-") | dict.fromkeys("·×⋅∙∗•", "*") | dict.fromkeys("÷∕⁄", "/") | dict.fromkeys("′’‘´ʹ", "'")
    | {"[": "(", "]": ")", "≤": "<=", "≥": ">=", "\u200b": "", "\ufeff": "", "\u200e": "", "\u200f": ""}
)  # fmt: skip
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:\d+(?:_\d+)*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|(?P<name>[^\W\d]\w*)|(?P<sign>\*\*|\S))"
)


class Expression(NamedTuple):
    """`kind` is "number", "name", "call", "^", "+" or "*". A sum or a product is flat, however long it is."""

    kind: str
    value: Any  # the number, the name, the function, or for each part of "+" and "*" whether it is inverted
    parts: tuple["Expression", ...] = ()


def normalise(text: str) -> str:
    """Typographic signs as their plain forms, and superscripts as powers."""
    text = re.sub("[⁻⁺]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+", lambda match: f"^({unicodedata.normalize('NFKC', match[0])})", text)
    text = re.sub("[¼-¾⅐-⅞]", lambda match: f"({unicodedata.normalize('NFKC', match[0])})", text)
    return unicodedata.normalize("NFKC", text.translate(_LOOKALIKES)).translate(_LOOKALIKES)


def parse(text: str) -> Expression:
    parser = _Parser(normalise(text))
    tree = parser.sum(0)
    if parser.next == ")":
        raise EpijaxError("There is a ) with no ( before it.")
    if parser.next:
        raise parser.unexpected()
    return tree


class _Parser:
    def __init__(self, text: str) -> None:
        self.tokens = [(str(match.lastgroup), match[0].strip()) for match in _TOKEN.finditer(text.rstrip())] + [
            ("end", "")
        ]
        self.position = 0

    @property
    def next(self) -> str:
        return self.tokens[self.position][1]

    def take(self) -> str:
        self.position += 1
        return self.tokens[self.position - 1][1]

    def unexpected(self) -> EpijaxError:
        kind, token = self.tokens[self.position]
        before_kind, before = self.tokens[self.position - 1] if self.position else ("end", "")
        token, before = token[:40], before[:40]
        if kind == "end":
            return EpijaxError(f"Something is missing after {before!r}." if before else "The expression is empty.")
        if (kind != "sign" or token == "(") and (before_kind in ("number", "name") or before == ")"):
            return EpijaxError(
                f"An operator is missing between {before} and {token}. For a product, write {before}*{token}."
            )
        hints = {
            ",": " Write decimals with a point, and no separator of thousands.",
            "'": " A derivative belongs on the left of the = only.",
            "=": " Put each equation on a line of its own.",
            "\\": " Write the formula as plain text, not as LaTeX: beta*S*I/N.",
            "{": " Use round brackets.",
            "%": " Write a share as a decimal, such as 0.05.",
        }
        return EpijaxError(f"{token!r} cannot stand here.{hints.get(token, '')}")

    def _chain(self, kind: str, inverse: str, part: Callable[[], Expression]) -> Expression:
        inverted, parts = [False], [part()]
        while self.next in (kind, inverse):
            inverted.append(self.take() == inverse)
            parts.append(part())
        return parts[0] if len(parts) == 1 else Expression(kind, tuple(inverted), tuple(parts))

    def sum(self, depth: int) -> Expression:
        return self._chain("+", "-", lambda: self._chain("*", "/", lambda: self._signed(depth)))

    def _signed(self, depth: int) -> Expression:
        if depth > MAX_NESTING:
            raise EpijaxError(f"The expression is nested more than {MAX_NESTING} deep.")
        if self.next in ("+", "-"):
            return Expression("+", (self.take() == "-",), (self._signed(depth + 1),))
        base = self._atom(depth)
        if self.next not in ("^", "**"):
            return base
        self.take()
        return Expression("^", None, (base, self._signed(depth + 1)))

    def _atom(self, depth: int) -> Expression:
        kind = self.tokens[self.position][0]
        if kind == "number":
            if not math.isfinite(number := float(self.take())):
                raise EpijaxError("A number is too large for double precision.")
            return Expression("number", number)
        if kind == "name":
            name = canonical(self.take())
            return (
                Expression("call", name, self._bracketed(depth, True)) if self.next == "(" else Expression("name", name)
            )
        if self.next == "(":
            return self._bracketed(depth, False)[0]
        raise self.unexpected()

    def _bracketed(self, depth: int, several: bool) -> tuple[Expression, ...]:
        self.take()
        parts = [self.sum(depth + 1)]
        while several and self.next == ",":
            self.take()
            parts.append(self.sum(depth + 1))
        if self.next != ")":
            raise self.unexpected() if self.next else EpijaxError("A ( is never closed.")
        self.take()
        return tuple(parts)


def walk(tree: Expression) -> Iterator[Expression]:
    waiting = [tree]
    while waiting:
        yield (node := waiting.pop())
        waiting += reversed(node.parts)


def names_in(tree: Expression) -> set[str]:
    return {node.value for node in walk(tree) if node.kind == "name"}


def check_names(tree: Expression, known: Mapping[str, Any]) -> None:
    """Raises for the first name or function that does not exist, with the likely fix."""
    for node in walk(tree):
        name = node.value
        if node.kind == "name" and name not in known and name not in CONSTANTS:
            if name in FUNCTIONS:
                raise EpijaxError(f"{name} is a function: write {name}(...).")
            if name == "e":
                raise EpijaxError("Unknown name 'e'. For e^x write exp(x); if it is a parameter, give it a value.")
            if factors := _as_product(name, known):
                raise EpijaxError(f"Unknown name {name!r}. For a product, write {'*'.join(factors)}.")
            raise EpijaxError(f"{unknown('name', name, known)} A new parameter needs a value among the parameters.")
        if node.kind != "call":
            continue
        if name not in FUNCTIONS:
            if name in known and node.parts == (Expression("name", "t"),):
                raise EpijaxError(f"Write {name}, not {name}(t).")
            if factors := _as_product(name, known):
                raise EpijaxError(f"{name} is not a function. For a product, write {'*'.join(factors)}*(...).")
            raise unknown("function", name, FUNCTIONS)
        count = FUNCTIONS[name][1]
        if len(node.parts) != count and (count or len(node.parts) < 2):
            raise EpijaxError(
                f"{name} takes {count or 'two or more'} argument{'s' * (count != 1)}, not {len(node.parts)}."
            )


def _as_product(name: str, known: Mapping[str, Any]) -> list[str]:
    """The fewest known names that spell `name`, if any do."""
    best: dict[int, list[str]] = {0: []}
    for end in range(1, min(len(name), 60) + 1):
        ways = [[*head, name[start:end]] for start, head in best.items() if name[start:end] in known]
        if ways:
            best[end] = min(ways, key=len)
    return best.get(len(name), [])


def value_of(tree: Expression, values: Mapping[str, Any]) -> Any:
    """With JAX where an operand is a JAX array, and with NumPy where not, so that constants stay constants."""
    if tree.kind == "number":
        return np.float64(tree.value)
    if tree.kind == "name":
        return values[tree.value] if tree.value in values else np.float64(CONSTANTS[tree.value])
    parts = [value_of(part, values) for part in tree.parts]
    xp = jnp if any(isinstance(part, jnp.ndarray) for part in parts) else np
    with np.errstate(all="ignore"):
        if tree.kind == "call" and tree.value != "pow":
            function, result = getattr(xp, FUNCTIONS[tree.value][0]), parts[0]
            for part in parts[1:]:
                result = function(result, part)
            return result if len(parts) > 1 else function(result)
        if tree.kind in ("^", "call"):
            base, exponent = parts
            # A whole power is a few products, and is defined for a negative base too.
            whole = xp is jnp and isinstance(exponent, float) and exponent.is_integer() and abs(exponent) <= 64
            return base ** (int(exponent) if whole else exponent)
        result = -parts[0] if tree.value[0] and tree.kind == "+" else 1 / parts[0] if tree.value[0] else parts[0]
        for inverted, part in zip(tree.value[1:], parts[1:], strict=True):
            if tree.kind == "+":
                result = result - part if inverted else result + part
            else:
                result = result / part if inverted else result * part
        return result


def as_text(tree: Expression, within: str = "") -> str:
    """Text that parses to the same value. `within` is the kind of the expression around it."""
    if tree.kind in ("number", "name"):
        return tree.value if tree.kind == "name" else repr(tree.value).removesuffix(".0")
    if tree.kind == "call":
        return f"{tree.value}({', '.join(map(as_text, tree.parts))})"
    texts = [as_text(part, tree.kind) for part in tree.parts]
    if tree.kind == "^":
        text = "^".join(texts)
    else:
        first, signs = (("", "-"), (" + ", " - ")) if tree.kind == "+" else (("", "1/"), ("*", "/"))
        text = (
            first[tree.value[0]]
            + texts[0]
            + "".join(signs[flag] + part for flag, part in zip(tree.value[1:], texts[1:], strict=True))
        )
    return f"({text})" if within and "+*^".index(within) >= "+*^".index(tree.kind) else text


def constant(value: Any, what: str, known: Mapping[str, float] | None = None) -> Any:
    """The value of text such as "1/25550", which may use the `known` names. Anything else is returned as it is."""
    if not isinstance(value, str):
        return value
    try:
        tree = parse(value)
        check_names(tree, known or {})
    except EpijaxError as error:
        raise EpijaxError(f"The {what}, {value[:60]!r}, is not a number. {error}") from None
    return float(value_of(tree, {name: np.float64(number) for name, number in (known or {}).items()}))
