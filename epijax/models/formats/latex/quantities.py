"""A value as papers write it: a number with its powers of ten, its percent or million, and its units."""

import re
from typing import NamedTuple

from epijax._errors import EpijaxError
from epijax.models.formats.latex.atoms import Atom
from epijax.models.formats.text.parsing import constant

_TIMES = {
    "second": "s sec", "minute": "min", "hour": "h hr", "day": "d daily dia jour tag", "week": "wk weekly",
    "month": "mo monthly", "year": "y yr yearly annum annual annually ano an",
}  # fmt: skip
_TIME_UNITS = {word: unit for unit, others in _TIMES.items() for word in (unit, *others.split())}
_COUNTED = "per person people individual human host cell virion mosquito capita case time ml"
_SCALES = {
    "%": 1e-2,
    "percent": 1e-2,
    "per cent": 1e-2,
    "hundred": 1e2,
    "thousand": 1e3,
    "million": 1e6,
    "billion": 1e9,
}
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_PIECE = re.compile(rf"\s*(?:({_NUMBER})|(\^(?:\(-?[\d.]+\)|-?\d+))|([()*/]|x(?= ?10\^)))")
_SCALE = re.compile(rf"[ (]*({'|'.join(_SCALES)})s?(?![a-z])\)?", re.I)
_PER = re.compile(rf"(?:[a-z ]{{0,20}}?\bper|[a-z ]{{0,20}}/) ?({_NUMBER}(?:\^\d+)?|hundred|thousand|million)\b", re.I)
_SPREAD = re.compile(rf"\s*(?:± ?{_NUMBER}|\([^()]*\d ?(?:,|-+|to) ?[\d.][^()]*\))")
# After a value, these would make it part of a list, of a range or of a longer number.
_GOES_ON = re.compile(
    r"\s*(?:(?:,|;|,? ?(?:and|or|to|vs\.?)|-+|[+*x^]|/(?! ?[a-z])|) ?[.(]?\d(?![^=,;]{0,12}=)"
    r"|[kKMB]\b|times\b|fold\b|\?)"
)


class Quantity(NamedTuple):
    value: float
    time_unit: str | None


def is_quantity(atoms: list[Atom], names: set[str]) -> bool:
    """Whether it has numbers and units alone. An upright word may be any unit, unless it is among the `names`."""

    def is_plain(atom: Atom) -> bool:
        word = atom.text.lower().removesuffix("s")
        is_unit = len(word) > 1 and (word in _TIME_UNITS or word in _COUNTED.split() or word in _SCALES)
        if atom.is_symbol and (atom.text in names or not (is_unit or atom.kind == "word" or atom.text == "x")):
            return False
        parts = [*atom.parts, *atom.above]
        return atom.kind not in ("function", "root", "rows") and all(
            is_plain(inner) for part in parts for inner in part
        )

    return bool(atoms) and not atoms[0].is_symbol and all(map(is_plain, atoms))


def read_quantity(text: str) -> Quantity:
    """From the start of a text that may go on in prose."""
    formula, rest = _number_in(text.strip())
    value = constant(formula, "value")
    rest = rest[spread.end() :] if (spread := _SPREAD.match(rest)) else rest
    if scale := _SCALE.match(rest):
        value, rest = value * _SCALES[scale[1].lower()], rest[scale.end() :]
    if per := _PER.match(rest):
        value, rest = value / (_SCALES.get(per[1].lower()) or constant(per[1], "value")), rest[per.end() :]
    units = re.match(r"[ (/*]*(?:(?:[A-Za-z]+|1/)(?:\^\(?-?\d\)?)?[ /*]*){0,4}", rest)
    words = re.findall("[a-z]+", units[0].lower()) if units else []
    if _GOES_ON.match(rest) and not re.match(r" ?\(?1/[a-z]", rest) or _SCALES.keys() & set(words):
        raise EpijaxError("it is not one number")
    is_rate = "per" in words or bool(re.search(r"/|\^\(?-", units[0] if units else ""))
    spelled = (word if word in _TIME_UNITS else word.removesuffix("s") for word in words if len(word) > 2 or is_rate)
    return Quantity(
        float(f"{value:.15g}") if scale or per else value, next(filter(None, map(_TIME_UNITS.get, spelled)), None)
    )


def _number_in(text: str) -> tuple[str, str]:
    """The longest product of numbers that begins it, and the rest."""
    formula, depth, place = "-" * text.startswith("-"), 0, int(text.startswith("-"))
    whole, wants_number = ("", text), True
    while piece := _PIECE.match(text, place):
        number, power, sign = piece.groups()
        if bool(number or sign == "(") != wants_number or (sign == ")" and not depth):
            break
        depth += piece[0].count("(") - piece[0].count(")")
        formula, place = formula + piece[0].strip().replace("x", "*"), piece.end()
        wants_number = sign in ("(", "*", "/", "x")
        whole = (formula, text[place:]) if not (depth or wants_number) else whole
    if not whole[0]:
        raise EpijaxError("it is not a number")
    # Authors write 1/70*365 for 1/(70*365) as often as for what it says.
    if re.search(r"/[\d.^]+\*", whole[0]):
        raise EpijaxError("the factor after the / could be above or below the line")
    return whole
