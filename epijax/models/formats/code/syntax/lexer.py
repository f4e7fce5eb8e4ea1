"""Cuts R, MATLAB and Julia into tokens."""

import re
from typing import NamedTuple

from epijax._errors import EpijaxError
from epijax.models.formats.expressions import MAX_OPERATIONS

_MOST_TOKENS = 6 * MAX_OPERATIONS
_NUMBER = r"(?:\d+(?:\.(?![*/^\\']|\.\.)\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_MARKS = "\u0300-\u036f\u1d62-\u1d6a\u2032\u2070-\u209c"
_QUOTED = r'"(?:[^"\\]|\\.?)*+(?:"|\Z)'
_PATTERNS = {
    "R": {
        "skip": r"[^\S\n]+|#[^\n]*",
        "number": _NUMBER + "L?",
        "name": r"(?:[^\W\d]|\.)[\w.]*|`[^`\n]*`",
        "string": _QUOTED + r"|'(?:[^'\\]|\\.?)*+(?:'|\Z)",
        "sign": r"<<-|->>|<-|->|%[^%\n]{0,20}%|:::?|:=|[<>=!]=|&&|\|\||\|>|\*\*|.",
    },
    "MATLAB": {
        "skip": r"(?m:^[ \t]*[%#]\{[ \t]*$.*?(?:^[ \t]*[%#]\}[ \t]*$|\Z))|[^\S\n]+|[%#][^\n]*"
        r"|\.\.\.[^\n]*\n?(?:[ \t]*%[^\n]*\n)*+",
        "number": _NUMBER,
        "name": r"[^\W\d]\w*",
        "string": r""""(?:[^"\n]|"")*+"|'(?:[^'\n]|'')*+'""",
        "sign": r"\.[*/^\\']|[-+*/<>=~!]=|&&|\|\||\*\*|.",
    },
    "Julia": {
        "skip": r"[^\S\n]+|#=.*?(?:=#|\Z)|#[^\n]*",
        "number": r"(?:\d+(?:_\d+)*(?:\.(?![*/^]|\.\.)\d*(?:_\d+)*)?|\.\d+)(?:[eEf][-+]?\d+)?",
        "string": r'\w{0,8}""".*?(?:"""|\Z)'
        r'|\w{0,8}"(?:\$\((?:[^()\n]|\([^()\n]{0,200}\)){0,200}+\)|[^"\\]|\\.?)*+(?:"|\Z)'
        r"|'(?:[^'\\]|\\\w+|\\.)'|`[^`]*`",
        "name": rf"(?:[^\W\d]|[∂∇])(?:[\w{_MARKS}]|!(?!=))*",
        "macro": r"@(?:\.|[\w.]+!?)",
        "sign": r"\.\.\.|<-->|-->|===|!==|::|->|=>|<:|\|>|\.?(?:&&|\|\||//|[-+*/^<>=!]=|[-+*/^<>=&|!%÷])|.",
    },
}
_TOKENS = {
    language: re.compile("|".join(["(?P<line>\n)", *(f"(?P<{kind}>{form})" for kind, form in forms.items())]), re.S)
    for language, forms in _PATTERNS.items()
}
MATLAB_OPENERS = ("if", "for", "parfor", "while", "switch", "try", "function")
_MATLAB_WORDS = {*MATLAB_OPENERS, "elseif", "else", "case", "otherwise", "catch", "end", "global", "persistent"}
# As in `hold on` and `print -dpdf`, whose words are text.
_COMMAND = re.compile(r"([A-Za-z]\w*)[ \t]+(?:[\w'\"]|[-./]{1,2}[A-Za-z])(?:'[^'\n]*'|[^;,\n%])*+")


class Token(NamedTuple):
    kind: str
    text: str
    line: int
    spaced: bool  # whether a space comes before it
    depth: int  # of the brackets around it


def tokens_of(text: str, language: str, line: int) -> list[Token]:
    tokens = [Token("line", "\n", line, False, 0)]
    position, depth, spaced = 0, 0, False
    while position < len(text):
        last, match = tokens[-1], None
        follows_value = last.kind in ("name", "number") or last.text in (")", "]", "}", "'", ".'")
        if language == "MATLAB" and not depth and last.text in ("\n", ";", ","):
            match = _COMMAND.match(text, position)
        if match and match[1] not in _MATLAB_WORDS:
            kind, word = "command", match[0]
        elif text[position] == "'" and language != "R" and follows_value and not spaced:
            kind, word = "sign", "'"
        else:
            match = _TOKENS[language].match(text, position)
            assert match
            kind, word = str(match.lastgroup), match[0]
        if kind != "skip":
            depth = max(0, depth - (kind == "sign" and word in ")]}"))
            tokens.append(Token(kind, word, line, spaced, depth))
            depth += kind == "sign" and word in "([{"
        if len(tokens) > _MOST_TOKENS:
            raise EpijaxError(f"Line {line}: The code has more than {_MOST_TOKENS:,} words and signs, the limit.")
        position, line, spaced = position + len(word), line + word.count("\n"), kind in ("skip", "line")
    return [*tokens, *[Token("stop", "", line, True, 0)] * 3]
