"""The name that a printed symbol stands for.

Only the rest of the paper tells a label from a power, or a word from a product.
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

from epijax._errors import EpijaxError
from epijax.models.formats.latex.atoms import Atom, flat
from epijax.models.formats.text.parsing import two_readings
from epijax.models.names import GREEK

Bound = Mapping[str, str]  # the label that each index has at present
_LONGEST_RUN = 60


def label_of(atoms: list[Atom], bound: Bound) -> str:
    """The letters and digits of a script, run together."""
    if (step := re.fullmatch(r"([a-z])([-+]\d+)", text := flat(atoms))) and bound.get(step[1], "").isdigit():
        return str(int(bound[step[1]]) + int(step[2]))
    if re.search(r".[-+/<>=]", text) and not all(atom.kind == "text" for atom in atoms):
        raise EpijaxError(f"The script {text[:40]} is a formula. Write groups in plain text, with an [index] table.")
    pieces = []
    for atom in atoms:
        if atom.kind == "unknown":
            raise EpijaxError(atom.text)
        is_indices = atom.kind == "letters" and len(atom.text) <= 3 and atom.text not in ("min", "max")
        word = "".join(bound.get(letter, letter) for letter in atom.text) if is_indices else atom.text
        pieces.append({"-": "minus", "+": "plus", "*": "star"}.get(word, word))
        pieces += [f"_{label_of(script, bound)}" for script in (atom.below, *atom.above) if script]
    return re.sub(r"\W", "", "".join(pieces))


def is_label_like(script: list[Atom]) -> bool:
    """Whether a superscript could be a label: I^2 and I^a could, and I^{1/2} could not."""
    plain = all(
        atom.is_symbol or atom.kind in ("number", "text", "function") or atom.is_sign(*"(),*") for atom in script
    )
    text = flat(script)
    return text in "+-" or (plain and not re.search(r"\d\.\d|\w\*\w", text))


@dataclass
class Symbols:
    given: Collection[str]  # by the caller
    has_plain: Collection[str] = ()  # the letters that stand in ordinary type somewhere
    states: set[str] = field(default_factory=set)
    defined: set[str] = field(default_factory=set)  # on a left side, or in a table
    raised: set[str] = field(default_factory=set)  # those of them that have a superscript there
    numbered: set[str] = field(default_factory=set)  # numbers that label states from above, as in S^1 and S^2

    def __post_init__(self) -> None:
        bare = [name.replace("_", "") for name in self.given]
        self._as_given = {
            short: name
            for short, name in zip(bare, self.given, strict=True)
            if len(bare) > 999 or bare.count(short) == 1
        }

    def _spelled(self, name: str) -> str:
        """A caller may write beta1 for beta_1."""
        return name if name in self.given or name in self.states else self._as_given.get(name.replace("_", ""), name)

    def knows(self, name: str) -> bool:
        return name in self.states or (name := self._spelled(name)) in self.defined or name in self.given

    def _stem(self, atom: Atom, bound: Bound) -> str:
        marks = [mark for mark in atom.marks if mark != "prime" and (mark != "cal" or atom.text in self.has_plain)]
        below = [] if atom.below is None else [label_of(atom.below, bound)]
        return "_".join(filter(None, [atom.text, *marks, *below]))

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
        if text in "*+-" or name in self.raised or text in self.numbered:
            return True
        is_given = name in self.given and name not in self.defined
        if re.fullmatch(r"[\d ]+", text):
            return text == "0" or (is_given and not self.knows(stem))
        is_exponent = all(
            self.knows(self._stem(part, bound)) for atom in script if atom.is_symbol for part in self.parts(atom, bound)
        )
        if (
            not any(atom.is_symbol for atom in script) or not is_exponent
        ):  # I^{(1)}, or letters with no value of their own
            is_set_apart = text[0] == "(" or script[0].kind in ("word", "text", "function") or label in bound.values()
            return is_given or is_set_apart or not (stem in self.states or stem == "e" or self.knows(stem))
        if is_given and not self.knows(stem):
            return True
        if is_given or (stem not in self.states and stem != "e" and (label in self.states or not self.knows(stem))):
            raise EpijaxError(f"{stem}^{text} could be a power or a label. Write it as a subscript, or as pow.")
        return False

    def parts(self, atom: Atom, bound: Bound) -> list[Atom]:
        """A run of letters is their product, but for the names that it holds. Its scripts are those of the last."""
        word = atom.text
        if atom.kind == "name" or len(word) == 1 or len(word) > _LONGEST_RUN:
            return [atom]

        def piece(begin: int, end: int) -> Atom:
            return replace(atom, text=word[begin:]) if end == len(word) else Atom("name", word[begin:end], atom.line)

        def is_known(part: Atom) -> bool:
            labelled = (
                part.above
                and is_label_like(part.above[0])
                and self.knows(self.whole(replace(part, above=part.above[:1]), bound))
            )
            return self.knows(self._stem(part, bound)) or bool(labelled)

        letters = [piece(place, place + 1) for place in range(len(word))]
        if all(map(is_known, letters)):
            if self._stem(atom, bound) in self.states:
                raise two_readings(self._stem(atom, bound), "*".join(word))
            return [atom] if self._spelled(self._stem(atom, bound)) in self.given else letters
        if atom.kind == "word" or word in GREEK:
            return [atom]
        parts: list[Atom] = []
        begin = 0
        while begin < len(word):
            longer = (piece(begin, end) for end in range(len(word), begin + 1, -1))
            parts.append(
                next(
                    (part for part in longer if is_known(part) or (len(part.text) > 3 and part.text in GREEK)),
                    letters[begin],
                )
            )
            begin += len(parts[-1].text)
        return parts
