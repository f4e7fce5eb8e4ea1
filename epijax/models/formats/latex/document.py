"""The formulas of a paper, each with the words around it."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from epijax._errors import EpijaxError
from epijax.models.formats.latex.tokens import HEADING, Token

_DISPLAY = re.compile(
    r"\\begin\{(?:align|alignat|flalign|eqnarray|equation|gather|multline|displaymath|math|dmath|IEEEeqnarray|empheq"
    r"|numcases|subnumcases)\*?\}"
)
_INNER = re.compile(r"\\begin\{(?:aligned|cases|dcases|array|split|gathered)\}")
_CLOSERS = {"$": "$", "\\(": "\\)", "\\[": "\\]"}
_WORD = re.compile(r"(?<![\\{])\b[^\W\d]+")
_END_OF_SENTENCE = re.compile(r"(?<!\.[a-z])(?<!Fig)(?<!Eq)[.!?]\s|\n\s*\n|\n *[-*+] |\\item")
_OPERATORS = ("+", "-", "\\times", "\\cdot")
_RELATIONS = {"=", "<", ">", "\\le", "\\leq", "\\ge", "\\geq"}
MOST_FORMULAS = 25_000
_BEFORE, _AFTER = 100, 40  # tokens of prose that are kept on each side of a formula
_LONGEST_INLINE, _MOST_INNER_DOLLARS = 5000, 12


class Formula(NamedTuple):
    tokens: list[Token]
    section: int
    is_display: bool
    follows_closely: bool = False  # whether hardly a word parts it from the one before
    before: str = ""  # its sentence so far, since the last display
    after: tuple[Token, ...] = ()  # prose and formulas, to the end of the paragraph or the cell


class _Span(NamedTuple):
    """The places of a formula, with its delimiters."""

    start: int
    stop: int
    tokens: list[Token]
    is_display: bool


def text_of(tokens: Sequence[Token]) -> str:
    return "".join(token.text for token in tokens)


def has_mathematics(tokens: list[Token]) -> bool:
    return any(token.text in _CLOSERS or _DISPLAY.fullmatch(token.text) for token in tokens)


def formulas_of(tokens: list[Token]) -> list[Formula]:
    """A text with no signs of mathematics is one formula."""
    if not has_mathematics(tokens):
        return [Formula(tokens, 0, True)]
    found: list[Formula] = []
    last, last_display, section = 0, 0, 0
    for start, stop, inside, is_display in _joined(tokens):
        if len(found) == MOST_FORMULAS:
            raise EpijaxError(
                f"Line {tokens[start].line}: The text has more than {MOST_FORMULAS:,} formulas, the limit."
            )
        between = tokens[last:start]
        section += sum(token.text == HEADING for token in between)
        is_close = bool(found) and len(between) < _AFTER and len(_WORD.findall(text_of(between))) < 2
        before = _END_OF_SENTENCE.split(text_of(tokens[max(last_display, start - _BEFORE) : start]))[-1]
        after = () if is_display else _rest_of_paragraph(tokens[stop : stop + _AFTER])
        found.append(Formula(inside, section, is_display, is_close, re.sub(r"\\[()]", "$", before), after))
        last, last_display = stop, stop if is_display else last_display
    return found


def _spans(tokens: list[Token]) -> Iterator[_Span]:
    place, unclosed = 0, set()
    while place < len(tokens):
        opening = "$$" if text_of(tokens[place : place + 2]) == "$$" else tokens[place].text
        is_environment = opening[0] == "\\" and bool(_DISPLAY.fullmatch(opening) or _INNER.fullmatch(opening))
        if opening in unclosed or not (is_environment or opening in ("$$", *_CLOSERS)):
            place += 1
        elif (stop := _stop_of(tokens, place, opening)) is None:
            unclosed |= {opening} - {"$"}  # so that the rest of the text is not searched again
            place += 1
        else:
            margin = 0 if is_environment else 2 if opening == "$$" else 1
            yield _Span(place, stop, tokens[place + margin : stop - margin], opening not in ("$", "\\("))
            place = stop


def _stop_of(tokens: list[Token], start: int, opening: str) -> int | None:
    if opening == "$":
        return _stop_of_inline(tokens, start)
    if opening == "$$":
        places = range(start + 2, len(tokens) - 1)
        return next((place + 2 for place in places if tokens[place].text == tokens[place + 1].text == "$"), None)
    return stop_of_environment(tokens, start)


def stop_of_environment(tokens: list[Token], start: int) -> int | None:
    """The place after its end."""
    opening, depth = tokens[start].text, 0
    closing = _CLOSERS.get(opening) or opening.replace("\\begin", "\\end")
    for place in range(start, len(tokens)):
        depth += (tokens[place].text == opening) - (tokens[place].text == closing)
        if not depth:
            return place + 1
    return None


def _stop_of_inline(tokens: list[Token], start: int) -> int | None:
    """A dollar that no other closes in its paragraph is money. One within braces belongs to a \\text."""
    braces = dollars = 0
    for place in range(start + 1, min(start + _LONGEST_INLINE, len(tokens))):
        word = tokens[place].text
        if word == "$" and braces <= 0:
            return place + 1
        braces += (word == "{") - (word == "}")
        dollars += word == "$"
        if word.count("\n") > 1 or dollars > _MOST_INNER_DOLLARS:
            break
    return None


def _joined(tokens: list[Token]) -> Iterator[_Span]:
    """A formula may go on outside its delimiters, as in `$a$ = 2`, or in the next display."""
    last = None
    for span in _spans(tokens):
        if last and (link := _link(last, span, tokens[last.stop : span.start])) is not None:
            last.tokens.extend([*link, *(_printed(span.tokens) if span.is_display else span.tokens)])
            last = last._replace(stop=span.stop)
            continue
        if last:
            yield _with_number(last, tokens)
        last = span
    if last:
        yield _with_number(last, tokens)


def _printed(tokens: list[Token]) -> list[Token]:
    """Without spaces, and without the display's own environment."""
    inside = tokens[1:-1] if tokens and _DISPLAY.fullmatch(tokens[0].text) else tokens
    return [token for token in inside if not token.text.isspace() and token.text not in ("&", "\\quad")]


def _link(first: _Span, second: _Span, between: list[Token]) -> list[Token] | None:
    """What stands between two formulas that are one."""
    gap = text_of(between).strip()
    if first.is_display != second.is_display or len(gap) > 1:
        return None
    if gap in ("=", "/") and not first.is_display:
        return between
    words = [token.text for token in _printed(second.tokens)]
    if gap or not words or _RELATIONS & set(words):
        return None
    is_open = text_of(first.tokens[-3:]).rstrip().endswith((*_OPERATORS, "="))
    return [] if is_open or words[0] in _OPERATORS else None


def _with_number(span: _Span, tokens: list[Token]) -> _Span:
    """With the number that the prose gives it, as in `$a$ = 2` and `$a =$ 2`."""
    for stop in range(span.stop + 1, span.stop + 5) if not span.is_display else ():
        more = tokens[span.stop : stop]
        if re.fullmatch(r"\s*=\s*\.?\d\S*", "=" * text_of(span.tokens[-2:]).rstrip().endswith("=") + text_of(more)):
            return span._replace(stop=stop, tokens=[*span.tokens, *more])
    return span


def _rest_of_paragraph(tokens: list[Token]) -> tuple[Token, ...]:
    for place, (word, _) in enumerate(tokens):
        is_item = word == "\n" and text_of(tokens[place + 1 : place + 2]) in ("-", "*", "+")
        if is_item or word in ("&", "|", "\\\\", "\\item") or word.startswith("\\end{") or word.count("\n") > 1:
            return tuple(tokens[:place])
    return tuple(tokens)
