"""Finds the mathematics in LaTeX or Markdown, as tokens."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from epijax._errors import EpijaxError

_TOKEN = re.compile(
    r"\\(?:begin|end)\s*\{[\w*]{1,30}\}|\\(?:tag|[hv]space|operatorname)\*|\\[A-Za-z]+"
    r"|\\\\(?:\*|\s*\[[-\d. ]+[a-z]{2}\])?|\\.|\$\$?|\d+(?:\.\d+)?|[A-Za-z]+|\s+|.",
    re.S,
)
_DISPLAYS = re.compile(
    r"\\(begin|end)\{(?:align|alignat|flalign|eqnarray|equation|gather|multline|displaymath|math|dmath|IEEEeqnarray"
    r"|numcases|subnumcases)\*?\}"
)
BREAK = "\x00"  # between two equations


class Token(NamedTuple):
    text: str
    line: int


def is_latex(text: str) -> bool:
    plain = re.sub("#.*", "", text)
    if re.search(r"[\a\b\f\v][a-z]", plain):
        raise EpijaxError(
            "Backslashes of the LaTeX were read as escapes. Use r\"...\" in Python, and '''...''' in TOML."
        )
    return bool(re.search(r"\\[A-Za-z[(]|[_^]\{|(?<!\w)\$", plain))


def _with_macros(text: str) -> str:
    """Without comments, and with the commands written out that the text defines without arguments."""
    text = re.sub(r"(?<!\\)%.*", "", text)
    pattern = re.compile(
        r"\\(?:(?:re)?newcommand\s*\{?|def\s*)(\\[A-Za-z]+)\}?\s*\{((?:[^{}\n]|\{[^{}\n]{0,80}\}){0,200})\}"
    )
    macros = dict(pattern.findall(text))
    return re.sub(
        r"\\[A-Za-z]+", lambda word: f" {macros[word[0]]} " if word[0] in macros else word[0], pattern.sub("", text)
    )


def mathematics(text: str, line: int) -> Iterator[Token]:
    """What is within the signs of mathematics, or all of it if there are none."""
    if len(text := _with_macros(text)) > 2_000_000:
        raise EpijaxError("With its commands written out, the text is too long.")
    text = re.sub(r"(?m)^```math$([^`]*)```", r"$$\1$$", text)
    text = re.sub(r"(?m)^[ >]{0,9}```.*|`(?=\$)|(?<=\$)`|^ {0,9}> ", "", text)  # the marks of Markdown
    has_prose = bool(_DISPLAYS.search(text) or re.search(r"(?<!\\)(?:\$|\\\[|\\\()", text))
    depth, dollars = 0, False
    for match in _TOKEN.finditer(text):
        word = match[0] if match[0].isspace() or match[0] == "\\ " else match[0].replace(" ", "")
        display = _DISPLAYS.fullmatch(word)
        if word[0] == "$" and not depth:
            dollars = not dollars
            yield Token(BREAK, line)
        elif display or word in ("\\[", "\\]", "\\(", "\\)"):
            depth = max(depth + (1 if word in ("\\[", "\\(") or (display and display[1] == "begin") else -1), 0)
            yield Token(BREAK, line)
            yield from [Token("\\label", line)] * bool(
                display and display[1] == "begin" and re.search("alignat|IEEE|cases", word)
            )
        elif word[0] != "$" and (depth or dollars or not has_prose):
            yield Token("\\\\" if word.startswith("\\\\") else word, line)
        line += match[0].count("\n")
