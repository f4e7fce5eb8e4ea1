"""Tells code from equations and from LaTeX, and one language from another."""

import ast
import re
import warnings
from typing import Self

_NAME = r"[^\W\d][\w.!]{0,80}"
# What plain equations and prose do not have. Each sign counts once for its language.
_SIGNS = {
    "R": (
        r"(?:<-|=)\s{0,20}function ?\(|<- ?\\\(\w+,",
        r"^[ \t]*(?:library|require)\([\w\"'.]+\)", r"<- ?(?:user|parameter)\(",
        r"\bas\.list ?\(|\blsoda ?\(", r"\bodin ?\(", r"^[ \t]*(?:update|output|dim)\([\w, \[\]]{1,80}\) ?<-",
    ),
    "MATLAB": (
        r"^[ \t]*function[ \t]{1,9}(?:\[[\w, ~]{0,400}\]|\w{1,80})[ \t]{0,9}=", r"[=(,] ?@ ?\([\w, ~]{0,80}\)",
        r"\b(?:ode(?:45|23[stb]{0,2}|113|15s|78|89)|dde23) ?\(", r"\blsode ?\( ?[@\"']", r"^[ \t]*endfunction\b",
    ),
    "Julia": (
        rf"^[ \t]*function[ \t]{{1,9}}{_NAME}\([^()\n]{{0,400}}(?:\)|,)[ \t]*(?:#.*)?$",
        r"^[ \t]*using [A-Z]\w*[ \t]*(?:[,:;#]|$)",
        r"\b(?:[OSD]DE|Discrete)Problem[({]", r"^[ \t]*d\w{1,9}\[\d+\] ?=.*\n(?:.*\n){0,40}?end\b",
        r"@(?:unpack|ode_def|reaction_network|variables|parameters) ", rf"^{_NAME}\(du, ?u, ?p, ?t\) ?=",
    ),
    "Python": (
        r"^[ \t]*def \w{1,80} ?\(", r"^[ \t]*import [\w.]{1,80}(?: as \w+)?[ \t]*(?:[,#]|$)",
        r"^[ \t]*from [\w.]{1,80} import [\w*(]", r"\b(?:odeint|solve_ivp) ?\(", r"= ?lambda \w+, ?\w+[\w, ]{0,80}:",
    ),
}  # fmt: skip
# These settle a tie, but make no text code.
_HINTS = {"MATLAB": (r"^[ \t]*%", r";[ \t]*$"), "Julia": (r"^[ \t]*end\b",), "R": ("<-",), "Python": (r"\):[ \t]*$",)}
ENDINGS = {".r": "R", ".m": "MATLAB", ".jl": "Julia", ".py": "Python"}


class Code(str):
    """A text whose language is known, as from the ending of its file."""

    language: str

    @classmethod
    def of(cls, text: str, language: str) -> Self:
        code = cls(text)
        code.language = language
        return code

    def __repr__(self) -> str:
        return f"{self.language}{super().__repr__()}"


def _count(signs: tuple[str, ...], text: str) -> int:
    return sum(bool(re.search(sign, text, re.MULTILINE)) for sign in signs)


def likely_languages(text: str) -> list[str]:
    """The likeliest first. There are none for plain equations."""
    text = re.sub(r"(?m)^[ \t]*([#%]).*", r"\1", text)
    scores = {language: _count(signs, text) for language, signs in _SIGNS.items()}
    found = [language for language in scores if scores[language]]
    return sorted(found, key=lambda language: -scores[language] - _count(_HINTS[language], text))


def is_r_code(text: str) -> bool:
    """A file of R may also hold plain equations, which odin's are if they have no starts."""
    return "R" in likely_languages(text) or all(
        re.search(rf"\b{word}\(\w+\) ?<-", text) for word in ("deriv", "initial")
    )


def imports_epijax(text: str) -> bool:
    """Only such a file of Python is run. A comment or a string that speaks of epijax does not count."""
    if "epijax" not in text:
        return False
    try:
        with warnings.catch_warnings(action="ignore"):
            nodes = list(ast.walk(ast.parse(text)))
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return False
    modules = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    modules += [node.module or "" for node in nodes if isinstance(node, ast.ImportFrom)]
    return any(module.partition(".")[0] == "epijax" for module in modules)
