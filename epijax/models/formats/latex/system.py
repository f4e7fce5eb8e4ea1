"""The system that a paper's LaTeX holds, as plain equations on the same lines."""

import re
from collections.abc import Collection
from typing import Any

from epijax._errors import EpijaxError
from epijax.models.formats.expressions import CONSTANTS, names_in
from epijax.models.formats.latex.document import mathematics
from epijax.models.formats.latex.translation import Translator
from epijax.models.formats.text.parsing import parse
from epijax.models.formats.text.source import Source
from epijax.models.formats.text.statements import Statement, read_statements
from epijax.models.names import canonical


def read_latex(text: str, params: Collection[str], starts: Collection[str], first_line: int) -> Source:
    """The equations, and the parameters to which the text gives a number."""
    tokens, known = list(mathematics(text, first_line)), {*params, *starts}
    # The left sides tell which runs of letters are one name, and which superscripts are part of one.
    for _, row in Translator(tokens, known, left_sides=True).rows():
        if match := re.match(r"[( ]*(?:d ?/ ?d ?t|d(?=.*/ ?d ?t *=))?[( ]*([^\W\d]\w*)[^=]{0,30}=", row):
            known.add(canonical(match[1]))
    lines: dict[int, list[str]] = {}
    for number, row in Translator(tokens, known).rows():
        lines.setdefault(number - first_line, []).append(row)
    plain = "\n".join("; ".join(lines.get(offset, [])) for offset in range(max(lines, default=0) + 1))
    equations, values = _system_in(plain, params, starts, first_line)
    return Source(equations, "latex", values)


def _system_in(
    plain: str, params: Collection[str], starts: Collection[str], first_line: int
) -> tuple[str, dict[str, Any]]:
    """A paper says more than its system: what that does not use, or the caller has given, is left out."""
    statements = read_statements(Source(plain, "latex"), first_line, starts, params)
    needed = [own for own in statements if own.kind in ("rate", "flow")]
    helpers: dict[str, list[Statement]] = {}
    for own in (own for own in statements if own.kind == "helper" and own.name not in params):
        helpers.setdefault(own.name, []).append(own)
    for own in needed:
        needed += [other for word in re.findall(r"[^\W\d]\w*", own.right) for other in helpers.pop(canonical(word), [])]
    values = {
        own.name: own.right for own in needed if own.kind == "helper" and not own.inside and _names(own.right) == set()
    }
    if twice := [name for name in values if len({own.right for own in needed if own.name == name}) > 1]:
        raise EpijaxError(f"The text defines {twice[0]} in more than one way. Give its value among the parameters.")
    states = {own.name for own in needed if own.kind == "rate"}
    for own in statements:
        if (
            own.kind == "start"
            and own.name in states
            and (used := _names(own.right)) is not None
            and used <= {*params, *values}
        ):
            needed.append(own)
    lines: dict[int, list[str]] = {}
    for own in dict.fromkeys(own._replace(kind="", name="", right="") for own in needed if own.name not in values):
        lines.setdefault(own.number - first_line, []).append(own.text)
    return "\n".join("; ".join(lines.get(offset, [])) for offset in range(max(lines, default=0) + 1)), values


def _names(text: str) -> set[str] | None:
    try:
        return names_in(parse(text)) - CONSTANTS.keys()
    except EpijaxError:
        return None
