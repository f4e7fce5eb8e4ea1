"""The name that a printed symbol stands for.

Only the rest of the paper tells a label from a power, or a word from a product.
"""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from epijax._errors import EpijaxError
from epijax.models.formats.latex.atoms import ORNATE_FONTS, Atom, flat
from epijax.models.formats.text.parsing import two_readings
from epijax.models.names import GREEK

Bound = Mapping[str, str]  # the label that each index has at present
_LONGEST_RUN = 60
_SIGN_WORDS = {"-": "minus", "+": "plus", "*": "star"}


class Print(NamedTuple):
    """What a reader sees of a symbol, and its name may lose."""

    name: str
    font: str
    below: str
    above: tuple[str, ...]

    def __str__(self) -> str:
        scripts = [f"_{{{self.below}}}"] * bool(self.below) + [f"^{{{label}}}" for label in self.above]
        return self.name.partition("_")[0] + "".join(scripts) + f" ({self.font})" * bool(self.font)

    def require_same(self, other: "Print") -> None:
        if self != other:
            raise EpijaxError(
                f"{self} and {other} are printed differently, but both would be named {self.name}. Rename one."
            )


def label_of(atoms: list[Atom], bound: Bound) -> str:
    """The letters and digits of a script, run together."""
    return re.sub(r"\W", "", _printed_label(atoms, bound))


def _printed_label(atoms: list[Atom], bound: Bound) -> str:
    """With those of its commas and points that tell it from another: 1,2 is 12, but 1,12 is not 11,2."""
    text = flat(atoms)
    if (step := re.fullmatch(r"([a-z])([-+]\d{1,9})", text)) and bound.get(step[1], "").isdigit():
        return str(int(bound[step[1]]) + int(step[2]))
    if re.search(r".[-+/<>=]", text) and not all(atom.kind == "text" for atom in atoms):
        raise EpijaxError(f"The script {text[:40]} is a formula. Write groups in plain text, with an [index] table.")
    label = re.sub("[ ()]", "", "".join(_printed_piece(atom, bound) for atom in atoms))
    return label.replace(",", "") if all(len(piece) == 1 for piece in label.split(",")) else label


def _printed_piece(atom: Atom, bound: Bound) -> str:
    if atom.kind == "unknown":
        raise EpijaxError(atom.text)
    if atom.parts:
        raise EpijaxError(f"The script {flat([atom])[:40]} is a formula, and no label.")
    word = _SIGN_WORDS.get(atom.text, atom.text)
    if indices_of(atom) & bound.keys():
        word = ("," if set(atom.text) <= bound.keys() else "").join(bound.get(letter, letter) for letter in atom.text)
    scripts = (f"_{label_of(script, bound)}" for script in (atom.below, *atom.above) if script)
    return "".join([word, *atom.marks, *scripts])


def indices_of(atom: Atom) -> set[str]:
    """The letters in a script that could be indices, as in ij, but not those of a word."""
    is_short_run = atom.kind == "letters" and len(atom.text) <= 3 and atom.text not in ("min", "max")
    return set(atom.text) if is_short_run else set()


def is_label_like(script: list[Atom]) -> bool:
    """Whether a superscript could be a label: I^2 and I^a could, and I^{1/2} could not."""
    is_plain = all(
        atom.is_symbol or atom.kind in ("number", "text", "function") or atom.is_sign(*"(),*") for atom in script
    )
    text = flat(script)
    return text in ("+", "-") or (is_plain and not re.search(r"\d\.\d|\w\*\w", text))


def print_of(name: str, atom: Atom, bound: Bound, exponents: int = 0) -> Print:
    """The last superscripts may be `exponents`, which are no part of the symbol."""
    labels = atom.above[: len(atom.above) - exponents]
    font = "" if atom.font == "upright" else atom.font
    below = _printed_label(atom.below or [], bound)
    return Print(name, font, below, tuple(_printed_label(label, bound) for label in labels))


@dataclass
class Symbols:
    given: Collection[str]  # by the caller
    has_plain: Collection[str] = ()  # the letters that stand in ordinary type somewhere
    states: set[str] = field(default_factory=set)
    defined: set[str] = field(default_factory=set)  # on a left side, or in a table
    raised: set[str] = field(default_factory=set)  # those of them that have a superscript there
    numbered: set[str] = field(default_factory=set)  # numbers that label states from above, as in S^1 and S^2

    def __post_init__(self) -> None:
        counts = Counter(name.replace("_", "") for name in self.given)
        self._as_given = {short: name for name in self.given if counts[short := name.replace("_", "")] == 1}

    def _spelled(self, name: str) -> str:
        """A caller may write beta1 for beta_1."""
        return name if name in self.given or name in self.states else self._as_given.get(name.replace("_", ""), name)

    def knows(self, name: str) -> bool:
        return name in self.states or (name := self._spelled(name)) in self.defined or name in self.given

    def _stem(self, atom: Atom, bound: Bound) -> str:
        accents = [mark for mark in atom.marks if mark != "prime"]
        font = "cal" if atom.font in ORNATE_FONTS and atom.text in self.has_plain else ""
        below = label_of(atom.below, bound) if atom.below else ""
        return "_".join(filter(None, [atom.text, *accents, font, below]))

    def whole(self, atom: Atom, bound: Bound) -> str:
        """Of a left side, where letters are one word and a superscript is a label."""
        labels = [label_of(script, bound) for script in atom.above]
        return self._spelled("_".join([self._stem(atom, bound), *labels, *["prime"] * atom.marks.count("prime")]))

    def named(self, atom: Atom, bound: Bound) -> tuple[str, list[list[Atom]]]:
        """Of one symbol on a right side: its name, and its exponents."""
        name, exponents = self._stem(atom, bound), list(atom.above)
        while exponents and self._is_label(name, exponents[0], bound):
            name += f"_{label_of(exponents.pop(0), bound)}"
        if "dot" in atom.marks or ("prime" in atom.marks and name in self.states):
            raise EpijaxError("A derivative belongs on the left of the = only.")
        return self._spelled(name + "_prime" * atom.marks.count("prime")), exponents

    def _is_label(self, stem: str, script: list[Atom], bound: Bound) -> bool:
        if not is_label_like(script):
            return False
        label, text = label_of(script, bound), flat(script)
        name = self._spelled(f"{stem}_{label}")
        if text in ("*", "+", "-") or name in self.raised or text in self.numbered:
            return True
        is_given = name in self.given and name not in self.defined
        if re.fullmatch(r"[\d ]+", text):
            return text == "0" or (is_given and not self.knows(stem))
        is_base = stem == "e" or self.knows(stem)
        if not self._has_value(script, bound):
            is_set_apart = text[0] == "(" or script[0].kind in ("word", "text", "function") or label in bound.values()
            return is_given or is_set_apart or not is_base
        if is_given and not self.knows(stem):
            return True
        # A state may well have a power. A parameter with a state above it, such as β^I, is more often labelled.
        looks_labelled = not is_base or (label in self.states and stem not in self.states and stem != "e")
        if is_given or looks_labelled:
            raise EpijaxError(f"{stem}^{text} could be a power or a label. Write it as a subscript, or as pow.")
        return False

    def _has_value(self, script: list[Atom], bound: Bound) -> bool:
        """Whether a superscript has letters, and all are known names, so that it could be an exponent."""
        parts = [part for atom in script if atom.is_symbol for part in self.parts(atom, bound)]
        return bool(parts) and all(self.knows(self._stem(part, bound)) for part in parts)

    def _is_known(self, atom: Atom, bound: Bound) -> bool:
        if self.knows(self._stem(atom, bound)):
            return True
        has_label = bool(atom.above) and is_label_like(atom.above[0])
        return has_label and self.knows(self.whole(replace(atom, above=atom.above[:1]), bound))

    def parts(self, atom: Atom, bound: Bound) -> list[Atom]:
        """A run of letters is their product, but for the names that it holds. Its scripts are those of the last."""
        word = atom.text
        if atom.kind == "name" or len(word) == 1 or len(word) > _LONGEST_RUN:
            return [atom]
        letters = [_piece(atom, place, place + 1) for place in range(len(word))]
        if all(self._is_known(letter, bound) for letter in letters):
            if (name := self._stem(atom, bound)) in self.states:
                raise two_readings(name, "*".join(word))
            return [atom] if self._spelled(name) in self.given else letters
        if atom.kind == "word" or word in GREEK:
            return [atom]
        parts, begin = [], 0
        while begin < len(word):
            parts.append(self._longest_name(atom, begin, bound) or letters[begin])
            begin += len(parts[-1].text)
        return parts

    def _longest_name(self, run: Atom, begin: int, bound: Bound) -> Atom | None:
        for end in range(len(run.text), begin + 1, -1):
            piece = _piece(run, begin, end)
            if self._is_known(piece, bound) or (len(piece.text) > 3 and piece.text in GREEK):
                return piece
        return None


def _piece(run: Atom, begin: int, end: int) -> Atom:
    if end == len(run.text):
        return replace(run, text=run.text[begin:])
    return Atom("name", run.text[begin:end], run.line, font=run.font)
