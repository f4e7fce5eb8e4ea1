"""The formulas of a paper, each with the words around it, and its tables."""

import re
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

from epijax.models.formats.latex.tokens import HEADING, Token

_DISPLAY = re.compile(
    r"\\begin\{(?:align|alignat|flalign|eqnarray|equation|gather|multline|displaymath|math|dmath|IEEEeqnarray|empheq"
    r"|numcases|subnumcases)\*?\}"
)
_INNER = re.compile(r"\\begin\{(?:aligned|cases|dcases|array|split|gathered)\}")
_TABLE = re.compile(r"\\begin\{(?:tabular[xy*]?|longtable|tabu|tblr)\}")
_CLOSERS = {"$": "$", "$$": "$$", "\\(": "\\)", "\\[": "\\]"}
_AROUND = 40  # tokens of prose on each side of a formula

Cell = list[Token]


class Formula(NamedTuple):
    tokens: list[Token]
    section: int
    is_display: bool
    follows_closely: bool = False  # whether hardly a word parts it from the one before
    before: str = ""  # the words back to the last formula
    after: tuple[Token, ...] = ()  # prose and formulas, to the end of the paragraph or the cell


class Table(NamedTuple):
    rows: list[list[Cell]]
    section: int


def formulas_of(tokens: list[Token]) -> list[Formula]:
    """A text with no signs of mathematics is one formula."""
    if not any(token.text in _CLOSERS or _DISPLAY.fullmatch(token.text) for token in tokens):
        return [Formula(tokens, 0, True)]
    found: list[Formula] = []
    place, last, section, unclosed = 0, 0, 0, set()
    while place < len(tokens):
        word = tokens[place].text
        section += word == HEADING
        is_environment = bool(_DISPLAY.fullmatch(word) or _INNER.fullmatch(word))
        if (word in _CLOSERS or is_environment) and word not in unclosed:
            if (end := _end_of(tokens, place)) is not None:
                before = "".join(token.text for token in tokens[max(last, place - _AROUND) : place])
                is_close = (
                    bool(found) and place - last < _AROUND and len(re.findall(r"(?<![\\{])\b[^\W\d]+", before)) < 2
                )
                inside = tokens[place : end + 1] if is_environment else tokens[place + 1 : end]
                is_display = word not in ("$", "\\(")
                after = () if is_display else _rest_of_paragraph(tokens[end + 1 : end + 1 + _AROUND])
                found.append(Formula(inside, section, is_display, is_close, before, after))
                place = last = end + 1
                continue
            unclosed |= set() if word == "$" else {word}
        place += 1
    return found


def _end_of(tokens: list[Token], start: int) -> int | None:
    """A dollar that no other closes in its paragraph is money."""
    opening = tokens[start].text
    closing, depth, braces = _CLOSERS.get(opening) or opening.replace("\\begin", "\\end"), 1, 0
    for place in range(start + 1, len(tokens)):
        word = tokens[place].text
        if opening == "$" and word == "$$" and braces <= 0:  # One formula ends, and the next begins.
            tokens[place : place + 1] = [tokens[place]._replace(text="$")] * 2
            word = "$"
        if opening == "$" and (word.count("\n") > 1 or place > start + 5000):
            return None
        braces += (word == "{") - (word == "}")
        depth += -1 if word == closing and (opening != "$" or braces <= 0) else word == opening != closing
        if not depth:
            return place
    return None


def _rest_of_paragraph(tokens: list[Token]) -> tuple[Token, ...]:
    ends = [token.text in ("&", "|", "\\\\", "\\item") or token.text.count("\n") > 1 for token in tokens]
    is_item = [first.text == "\n" and second.text in "-*+" for first, second in zip(tokens, tokens[1:], strict=False)]
    return tuple(tokens[: min([*ends, True].index(True), [*is_item, True, True].index(True) + (True not in is_item))])


def tables_of(tokens: list[Token]) -> Iterator[Table]:
    section, place = 0, 0
    while place < len(tokens):
        word = tokens[place].text
        section += word == HEADING
        if _TABLE.fullmatch(word):
            if (end := _end_of(tokens, place)) is None:
                break
            rows = _split(_without_layout(tokens[place + 1 : end]), "\\\\")
            yield Table([_split(row, "&") for row in rows], section)
            place = end
        place += 1
    yield from _markdown_tables(tokens)


def _without_layout(tokens: list[Token]) -> list[Token]:
    """The groups that give a table's width and columns."""
    depth = 0
    for place, (word, _) in enumerate(tokens):
        if not depth and word not in "{[" and not word.isspace():
            return tokens[place:]
        depth += (word in "{[") - (word in "}]")
        if (
            not depth
            and word == "}"
            and re.search(r"(?<![\\a-z])[lcrpXSLCRm]", "".join(t.text for t in tokens[:place]))
        ):
            return tokens[place + 1 :]
    return []


def _split(tokens: list[Token], separator: str) -> list[list[Token]]:
    parts: list[list[Token]] = [[]]
    depth = 0
    for token in tokens:
        depth = max(depth + (token.text == "{") - (token.text == "}"), 0)
        if token.text == separator and not depth:
            parts.append([])
        else:
            parts[-1].append(token)
    return parts


def _markdown_tables(tokens: list[Token]) -> Iterator[Table]:
    """Lines with bars, of which the second is a rule."""
    lines = [
        [token for token in line if "\n" not in token.text] for _, line in groupby(tokens, lambda token: token.line)
    ]
    section = 0
    for has_bars, group in groupby(lines, lambda line: any(token.text == "|" for token in line)):
        block = list(group)
        section += sum(token.text == HEADING for line in block for token in line)
        if has_bars and len(block) > 2 and all(token.text in "|-:+ " for token in block[1]):
            yield Table([_split(line, "|") for line in (block[0], *block[2:])], section)
