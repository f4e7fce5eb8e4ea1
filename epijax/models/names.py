"""Names of states and parameters: one spelling for each, and help with wrong ones."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

from epijax._errors import EpijaxError

_SPELLED = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho sigma tau upsilon "
    "phi chi psi omega"
)
GREEK = dict(zip(_SPELLED.split(), "αβγδεζηθικλμνξοπρστυφχψω", strict=True))
GREEK |= {name.capitalize(): letter.upper() for name, letter in GREEK.items()}
_SPELL_OUT = str.maketrans({letter: name for name, letter in GREEK.items()} | {"ς": "sigma"})
_LOWERED = str.maketrans("0123456789_", "₀₁₂₃₄₅₆₇₈₉,")


def canonical(name: Any) -> str:
    """The name with Greek letters spelled out: `γ` is `gamma`, and `μ₀` is `mu0`. `C[1,2]` is `C_1_2`."""
    if not isinstance(name, str):
        raise EpijaxError(f"A name must be text, not {name!r}.")
    if match := re.fullmatch(r"\s*(\w+)\[([\w, ]+)\]\s*", name):
        name = "_".join([match[1], *map(str.strip, match[2].split(","))])
    return unicodedata.normalize("NFKC", name).strip().translate(_SPELL_OUT)


def with_greek(name: str) -> str:
    """The name for display: `gamma` is `γ`, and `beta_1` is `β₁`."""
    name = re.sub(r"(?<=[^\W\d_])_([0-9]+(?:_[0-9]+)*)$", lambda indices: indices[1].translate(_LOWERED), name)
    return re.sub(r"^[A-Za-z]+", lambda word: GREEK.get(word[0], word[0]), name)


def nearest(name: str, valid: Iterable[str], least: float) -> str | None:
    """If any is at `least` so like it."""
    likeness = {
        other: difflib.SequenceMatcher(None, name.lower()[:200], other.lower()[:200]).ratio() for other in valid
    }
    return max((other for other in likeness if likeness[other] >= least), key=likeness.__getitem__, default=None)


def unknown(what: str, name: str, valid: Iterable[str]) -> EpijaxError:
    """The error for a name that is not among `valid`, with the nearest that is."""
    names = list(valid)
    if not names:
        return EpijaxError(f"Unknown {what} {name!r}: there are none.")
    hint = f" Did you mean {near!r}?" if (near := nearest(name, names, 0.5)) else ""
    listed = ", ".join(names[:40]) + (", ..." if len(names) > 40 else "")
    return EpijaxError(f"Unknown {what} {name[:80]!r}.{hint} The choices are: {listed}.")


def by_canonical_name(values: Any, what: str, valid: Iterable[str] | None = None) -> dict[str, Any]:
    """A mapping with its keys spelled out, each given once, and each among `valid` if that is given."""
    if values is None:
        return {}
    if not isinstance(values, Mapping):
        raise EpijaxError(f"Expected a mapping from each {what}'s name to its value, not {type(values).__name__}.")
    names = None if valid is None else list(valid)
    result: dict[str, Any] = {}
    for key, value in values.items():
        name = canonical(key)
        if name in result:
            raise EpijaxError(f"The {what} {name!r} is given twice (a Greek letter and its name are the same).")
        if names is not None and name not in names:
            raise unknown(what, name, names)
        result[name] = value
    return result
