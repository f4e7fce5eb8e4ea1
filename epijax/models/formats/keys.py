"""From the text of a model file, in any format, to the keys of a TOML model file."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from epijax._errors import EpijaxError
from epijax.models.formats.code.languages import ENDINGS, Code, is_r_code, likely_languages
from epijax.models.formats.equations import MAX_CHARACTERS
from epijax.models.formats.expressions import as_text
from epijax.models.formats.text.parsing import parse
from epijax.models.formats.toml_files import by_key, parse_toml
from epijax.models.formats.xppaut import read_xppaut

_KEYS = (
    "equations", "infected", "params", "start", "new_infections", "feasible", "forcing_period", "index", "pulse",
    "pulses", "name", "description", "format",
)  # fmt: skip


def from_table(table: Mapping[str, Any]) -> dict[str, Any]:
    keys = by_key(table, _KEYS, ("equations",))
    if "pulse" in keys:
        if "pulses" in keys:
            raise EpijaxError("There are both [[pulse]] and [[pulses]] tables. Call them all [[pulse]].")
        keys["pulses"] = keys.pop("pulse")
    return keys | ({"keeps_pi": True} if "pi" in str(keys["equations"]) and _is_as_epijax_writes(table) else {})


def _is_as_epijax_writes(table: Mapping[str, Any]) -> bool:
    """Such a file has a value for every parameter, so a pi with none is the constant."""
    order, text, params = list(table), table.get("equations"), table.get("params")
    if (
        order[0] != "name"
        or order[-2:] != ["params", "start"]
        or not isinstance(text, str)
        or len(text) > MAX_CHARACTERS
    ):
        return False
    rights = [line.partition(" = ")[2] for line in text.splitlines()]
    with suppress(EpijaxError):
        has_floats = isinstance(params, Mapping) and all(isinstance(value, float) for value in params.values())
        return has_floats and all(as_text(parse(right)) == right for right in rights)
    return False


def _from_toml(text: str) -> dict[str, Any]:
    opening = re.search(r"""(?im)^[ \t]*"?equations"?[ \t]*=[ \t]*(?:(?:\"\"\"|''')\n)?""", text)
    return from_table(parse_toml(text)) | {"first_line": text[: opening.end()].count("\n") + 1 if opening else 1}


def _from_sbml(text: str) -> dict[str, Any]:
    from epijax.models.formats.sbml.reading import read_sbml  # libSBML is slow to import.

    return read_sbml(text) | {"imported": True}


def _from_code(language: str, text: str) -> dict[str, Any]:
    return {"equations": Code.of(text, language) if language != "R" or is_r_code(text) else text}


READERS: dict[str, Callable[[str], dict[str, Any]]] = {
    ".toml": _from_toml,
    ".xml": _from_sbml,
    ".sbml": _from_sbml,
    ".ode": lambda text: read_xppaut(text) | {"imported": True},
    **dict.fromkeys((".tex", ".md", ".txt"), lambda text: {"equations": text}),
    **{ending: partial(_from_code, language) for ending, language in ENDINGS.items()},
}
# What no other format has.
_SIGNS = {
    ".xml": r"<(\w+:)?sbml\b",
    ".toml": r"""(?im)^[ \t]*"?equations"?[ \t]*=[ \t]*["']""",
    ".ode": r"(?im)^[ \t]*((p|par\w*|i|init|aux|number)[ \t]+\w+[ \t]*=|@|done[ \t]*$)",
}


def ending_for(text: str) -> str:
    """That which a file with this text would have. Code, like equations, has ".txt"."""
    ending = next((ending for ending, sign in _SIGNS.items() if re.search(sign, text)), ".txt")
    return ".txt" if ending == ".ode" and likely_languages(text) else ending  # Julia's macros begin with @ too.
