"""Turns the tokens of LaTeX into plain equations."""

import re
from collections.abc import Collection, Iterator
from typing import Any

from epijax._errors import EpijaxError
from epijax.models.formats.expressions import FUNCTIONS, MAX_NESTING
from epijax.models.formats.latex.document import BREAK, Token
from epijax.models.formats.text.parsing import normalise
from epijax.models.formats.text.statements import begins_statement, split_at_commas
from epijax.models.names import GREEK


def _commands(names: str) -> set[str]:
    return {f"\\{name}" for name in names.split()}


_IGNORED = {
    *_commands("left right middle displaystyle textstyle nonumber notag limits rm it bf cal small hfill centering"),
    *_commands("noindent medskip smallskip bigskip allowdisplaybreaks hline"),
    *(f"\\{size}{side}" for size in ("big", "Big", "bigg", "Bigg") for side in ("", "l", "r", "m")),
    *(f"\\{sign}" for sign in ",;:! \n\t/"), "~", "&",
}  # fmt: skip
_WITH_ARGUMENT_IGNORED = _commands(
    "label tag tag* hspace hspace* vspace vspace* phantom hphantom vphantom color textcolor noalign intertext"
)
_STYLES = _commands(
    "mathrm mathit mathbf mathsf mathcal mathbb mathtt mathscr boldsymbol bm operatorname operatorname* "
    "text textrm textit textbf mbox boxed"
)
_ACCENTS = {
    **dict.fromkeys(_commands("bar overline"), "bar"),
    **dict.fromkeys(_commands("hat widehat"), "hat"),
    **dict.fromkeys(_commands("tilde widetilde"), "tilde"),
}
_SIGNS = {
    command: sign
    for sign, names in {
        "*": "cdot times ast star", "/": "div", "<=": "le leq leqslant", ">=": "ge geq geqslant", "<": "lt in",
        ">": "gt", "!=": "ne neq", "=": "equiv coloneqq triangleq", "(": "{ lbrack lbrace lparen",
        ")": "} rbrack rbrace rparen", "'": "prime", "l": "ell", "->": "to rightarrow", "d": "partial dd ud diff",
    }.items()
    for command in _commands(names)
} | {"[": "(", "]": ")"}  # fmt: skip
_DOTS = _commands("dots ldots cdots vdots")
_REFUSED = {
    "\\sum": "a sum: write it as sum(b, ...) in plain text, with an [index] table",
    "\\prod": "a product over an index",
    "\\int": "an integral",
    "\\nabla": "a derivative in space",
    "\\ddot": "a second derivative",
    **dict.fromkeys(_DOTS, "an ellipsis: write the terms out, or use an [index] table"),
}
_PROSE = {"if", "for", "when", "otherwise", "else", "and", "with", "where"}
_DIFFERENTIAL = re.compile(r"\\d?dot\b|'|\\prime|d[\s}]*t\b|\\partial|\\o?dv")
_GOES_ON = re.compile(r"(?:[&\s]|\\q?quad|\\[,;:])*(?:[-+=]|\\times|\\cdot)")


class Translator:
    def __init__(self, tokens: list[Token], known: set[str], *, left_sides: bool = False) -> None:
        self.tokens, self.known, self.left_sides = tokens[::-1], known, left_sides
        self.long_names = [name for name in known if len(name) > 1 and name.isalpha() and name not in GREEK][:500]
        self.line = tokens[0].line if tokens else 1

    def rows(self) -> Iterator[tuple[int, str]]:
        """The equations, each with its line. What is no equation is left out, unless it goes on from one."""
        row: list[Any] = []
        while self._peek():
            number, is_break = self.tokens[-1].line, self._peek() == BREAK
            if self._peek() in (BREAK, "\\\\", "}"):
                self._take()
                yield from [(row[0], row[1])] if row and is_break else []
                row = [] if is_break else row
                continue
            text = self._row(number)
            for piece in _pieces(text):
                if begins_statement(piece) and not piece.startswith("="):
                    yield from [(row[0], row[1])] if row else []
                    row = [number, piece]
                elif row and not re.search("[<>]", piece):
                    row[1] += f" {piece}"
        yield from [(row[0], row[1])] if row else []

    def _row(self, number: int) -> str:
        """A fault counts only in a differential equation. Any other is left out, and missed if it is used."""
        source = "".join(token.text for token in self.tokens[:-60:-1]).partition("\\\\")[0].partition(BREAK)[0].strip()
        try:
            return self._sequence(0)
        except EpijaxError as error:
            while self._peek() not in ("", BREAK, "\\\\"):
                self._take()
            if not self.left_sides and (_DIFFERENTIAL.search(source) or _GOES_ON.match(source)):
                raise EpijaxError(f"Line {number}, {source[:100]!r}: {error}") from None
            return ""

    def _peek(self) -> str:
        while self.tokens and self.tokens[-1].text.isspace():
            self.tokens.pop()
        return self.tokens[-1].text if self.tokens else ""

    def _take(self) -> str:
        word = self._peek()
        self.line = self.tokens.pop().line if word else self.line
        return word

    def _argument(self, depth: int) -> str:
        """A group in braces, or one character or command."""
        if (word := self._peek()) == "{":
            self._take()
            return self._group(depth)
        if word in ("", "}", "\\\\", BREAK):
            raise EpijaxError("An argument is missing.")
        if word[0] != "\\" and len(word) > 1:
            self.tokens[-1:] = [Token(word[1:], self.line), Token(word[0], self.line)]
        return self._item(self._take(), [], depth + 1, bare=True)

    def _group(self, depth: int) -> str:
        text = self._sequence(depth + 1)
        if self._take() != "}":
            raise EpijaxError("A { is never closed.")
        return text

    def _label(self, depth: int) -> str:
        """Of a subscript: its letters and digits, run together."""
        text = re.sub("^-", "minus", self._argument(depth).replace("->", "to"))
        if re.search(r"[-+/<>]", text):
            raise EpijaxError(f"The subscript {text} is a formula. Write groups in plain text, with an [index] table.")
        return re.sub(r"\W", "", text)

    def _sequence(self, depth: int, stop: Collection[str] = ()) -> str:
        if depth > MAX_NESTING:
            raise EpijaxError(f"The expression is nested more than {MAX_NESTING} deep.")
        out: list[str] = []
        while (word := self._peek()) not in ("", "}", "\\\\", BREAK, *stop):
            if word == "\\over":
                self._take()
                top, bottom = " ".join(out), self._sequence(depth + 1)
                is_rate = top[:1] == "d" and bottom.replace(" ", "") == "dt"
                return f"{top.replace(' ', '')}/dt" if is_rate else f"(({top})/({bottom}))"
            out += filter(None, [self._item(self._take(), out, depth)])
        return " ".join(out)

    def _item(self, word: str, out: list[str], depth: int, *, bare: bool = False) -> str:
        name = word[1:].removeprefix("var") if word[0] == "\\" else ""
        if (
            word in ("\\left", "\\right")
            and self._peek() == "."
            or word == "\\left"
            and self._peek() in ("\\{", "\\lbrace")
            and self._opens_system()
        ):
            self._take()
        elif word in _WITH_ARGUMENT_IGNORED or word in ("\\begin{array}", "\\begin{alignedat}"):
            self._skip_group()
        elif word in ("\\begin{cases}", "\\begin{dcases}") and "=" in out:
            return self._cases(depth)
        elif word in ("\\quad", "\\qquad"):
            return "§"
        elif word == "\\langle":
            name = re.sub(r"\W", "", self._sequence(depth + 1, ["\\rangle"]))
            return self._take() and self._scripted(f"{name}_mean", depth)
        elif word in _DOTS and out[-1:] in (["§"], [","]):
            return "§"
        elif word in _IGNORED or word.startswith(("\\begin{", "\\end{")):
            pass
        elif word in _REFUSED:
            raise EpijaxError(f"{word} is {_REFUSED[word]}. epijax takes ordinary differential equations.")
        elif word in ("\\frac", "\\dfrac", "\\tfrac", "\\cfrac", "\\nicefrac", "\\dv", "\\odv"):
            return self._fraction(word, out, depth)
        elif word == "\\sqrt":
            if self._peek() == "[":
                raise EpijaxError("Write a root other than the square root as a power.")
            return f"sqrt({self._argument(depth)})"
        elif word == "\\dot":
            return self._scripted(self._argument(depth).replace(" ", ""), depth, is_rate=True)
        elif word in _ACCENTS:
            base, _, below = self._argument(depth).replace(" ", "").partition("_")
            return self._scripted(f"{base}_{_ACCENTS[word]}{'_' * bool(below)}{below}", depth)
        elif word in ("\\underbrace", "\\overbrace"):
            return self._braced(depth)
        elif word in _STYLES or word == "{":
            return self._styled(word, out, depth, bare)
        elif word == "^":
            return f"^({self._argument(depth)})"
        elif name in FUNCTIONS or name == "sgn":
            return self._function(name, depth)
        elif name in GREEK or word.isalpha():
            return (name or word) if bare else self._letters(name, word, depth)
        elif word[0] == "\\" and word not in _SIGNS:
            raise EpijaxError(f"The command {word} is not known.")
        else:
            return _SIGNS.get(word, word)
        return ""

    def _opens_system(self) -> bool:
        following = [token.text for token in self.tokens[-8:-1][::-1] if not token.text.isspace() and token.text != "{"]
        return bool(following) and following[0].startswith("\\begin")

    def _skip_group(self) -> None:
        open_ = int(self._peek() == "{" and bool(self._take()))
        while open_ and (word := self._take()):
            open_ += (word == "{") - (word == "}")

    def _cases(self, depth: int) -> str:
        """Of one quantity: a value and a condition on each row."""
        parts: list[str] = []
        otherwise = None
        while self._peek() and not self._peek().startswith("\\end"):
            value = self._sequence(depth + 1, ("&", "\\end{cases}", "\\end{dcases}")).strip(" ,§")
            condition = self._sequence(depth + 1, ("\\end{cases}", "\\end{dcases}")).strip(" ,.§")
            if self._peek() in ("}", BREAK) or otherwise is not None:
                raise EpijaxError("These cases are not rows of a value, a & and a condition.")
            if self._peek() == "\\\\":
                self._take()
            parts, otherwise = ([*parts, condition, value], None) if re.search("[<>]", condition) else (parts, value)
        self._take()
        if not parts:
            raise EpijaxError("These cases have no condition such as t < T.")
        # Where no case holds there is no value, which must not pass for a number.
        return f"if({', '.join(parts)}, {otherwise or '0/0'})"

    def _fraction(self, word: str, out: list[str], depth: int) -> str:
        top, bottom = self._argument(depth), self._argument(depth)
        is_left = not any("=" in own for own in out[-40:]) or out[-1] in (",", "§", ";")
        if word.endswith("dv"):
            top, bottom = f"d {top}", f"d {bottom}"
        if is_left and depth <= 1 and top[:1] == "d" and bottom.replace(" ", "") in ("dt", "dtau", "dT"):
            return f"{top.replace(' ', '')}/dt"
        if bottom.replace(" ", "") == "dt" and top[:1] == "d":
            raise EpijaxError("A derivative belongs on the left of the = only.")
        follows_factor = bool(out and re.search(r"[\w)]$", out[-1]) and out[-1] not in FUNCTIONS)
        return f"{'* ' * follows_factor}(({top})/({bottom}))"

    def _braced(self, depth: int) -> str:
        text = self._argument(depth)
        if self._peek() in ("_", "^"):
            self._take()
            self._skip_group() if self._peek() == "{" else self._take()
        return text

    def _styled(self, word: str, out: list[str], depth: int, bare: bool) -> str:
        """One word in another style is a name. Several are a remark, which is marked §."""
        source = "".join(token.text for token in self.tokens[:-40:-1])
        if word != "{" and (match := re.match(r"\s*\{([A-Za-z ,.:()]*)\}", source)):
            words = match[1].split()
            if len(words) != 1 or not words[0].isalpha() or (words[0] in _PROSE and not bare):
                if words and out and out[-1] in "+-*/=(":
                    raise EpijaxError(f"The words {match[1].strip()!r} cannot stand in a formula.")
                self._skip_group()
                return "_".join(words) if bare else "§" * bool(words)
            if len(words[0]) > 1:
                self._skip_group()
                return words[0] if bare or words[0] in FUNCTIONS else self._scripted(words[0], depth)
        text = self._group(depth) if word == "{" else self._argument(depth)
        if re.fullmatch(r"[^\W\d]\w*", text):
            return text if bare else self._letters("", text, depth) if text == "e" else self._scripted(text, depth)
        return f"({text})" if self._peek() == "^" else text

    def _function(self, name: str, depth: int) -> str:
        power = f"^({self._argument(depth)})" if self._peek() == "^" and self._take() else ""
        if self._peek() == "_" or power == "^(- 1)":
            raise EpijaxError(f"Write \\{name} with no subscript and no inverse: ln, log10 and arctan are known.")
        while self._peek() in _IGNORED:
            self._take()
        if self._peek() == "{":
            text = self._argument(depth)
            return f"{name}{text if _is_one_bracket(text) else f'({text})'}{power}"
        bracketed, level = _SIGNS.get(self._peek(), self._peek()) == "(", 0
        out: list[str] = []
        while (word := self._peek()) not in ("", "}", "\\\\", BREAK):
            if not level and (out if bracketed else word in ("+", "-", ",", ".", "\\right", ")", "]") and out):
                break
            out += filter(None, [item := self._item(self._take(), out, depth + 1)])
            level += (item == "(") - (item == ")")
        if not bracketed and len(out) > 1 and not out[-1].endswith("t"):
            raise EpijaxError(f"It is not clear where the argument of \\{name} ends. Put it in brackets.")
        return f"{name}{' '.join(out) if bracketed else f'({chr(32).join(out)})'}{power}"

    def _letters(self, greek: str, word: str, depth: int) -> str:
        """A run of letters is their product, unless it is or holds a known name."""
        if greek:
            return self._scripted(greek, depth)
        if word.endswith("e") and self._peek() == "^" and (len(word) == 1 or word not in self.known):
            self._take()
            exponent = self._argument(depth)
            return " ".join([*word[:-1], f"e^({exponent})" if exponent.isdigit() else f"exp({exponent})"])
        whole = self._scripted(word, depth)
        name = re.split(r"\W", whole)[0]
        if self.left_sides or word in FUNCTIONS or name in self.known or any(own in word for own in self.long_names):
            return whole
        return " ".join([*word[:-1], whole[len(word) - 1 :]])

    def _scripted(self, name: str, depth: int, *, is_rate: bool = False) -> str:
        """A superscript is a power, unless it is a star, or makes a known name."""
        power, primes = "", "'" * is_rate
        while (word := self._peek()) in ("_", "^", "'"):
            self._take()
            if word == "_":
                name += f"_{self._label(depth)}"
            elif word == "'" or (above := self._argument(depth)) == "'":
                primes += "'"
            else:
                label = "star" if above == "*" else re.sub(r"\W", "", above)
                is_label = bool(re.fullmatch(r"\*|\(? ?[\w ]+\)?", above)) and (
                    above == "*"
                    or self.left_sides
                    or any(own in self.known for own in self._endings(f"{name}_{label}"))
                )
                if not is_label and above in self.known and above.isupper() and name in GREEK:
                    raise EpijaxError(
                        f"{name}^{above} could be a power or a label. Write it as a subscript, or as pow."
                    )
                name, power = (f"{name}_{label}", power) if is_label else (name, f"{power}^({above})")
        if primes == "'" and not is_rate and f"{name}_prime" in self.known:
            name, primes = f"{name}_prime", ""
        return name + primes + power

    @staticmethod
    def _endings(name: str) -> list[str]:
        """As it is, and from the last letter of its run."""
        return [name, name[name.index("_") - 1 :]]


def _is_one_bracket(text: str) -> bool:
    levels = [0]
    for sign in re.findall(r"[()]", text):
        levels.append(levels[-1] + (1 if sign == "(" else -1))
    return text[:1] == "(" and text[-1:] == ")" and 0 not in levels[1:-1]


def _pieces(row: str) -> Iterator[str]:
    """A wide space or a word, marked §, parts two equations, or an equation from a remark."""
    first, *others = row.split("§")
    pieces = [first]
    for part in others:
        goes_on = not pieces[-1].strip() or re.match(r"\s*[-+*/=)]", part) or re.search(r"[-+*/=(]\s*$", pieces[-1])
        if goes_on:
            pieces[-1] += part
        elif begins_statement(part) or re.search("[<>]", part):
            pieces.append(part)
        elif not re.fullmatch(r"[\s,.]*(?:\([\w. ]*\))?[\s,.]*", part):
            pieces[-1] += part
    for piece in pieces:
        for part in (own for half in piece.split(";") for own in split_at_commas(half)):
            # As in ", t > 0", and in "S(0) = 10 > 0".
            part = (
                re.sub(r",[^,()]*[<>][^()]*$|(?<=[\w)]) ?[<>]=? ?0[ ,.]*$", "", part)
                if begins_statement(part)
                else part
            )
            if part := normalise(part).strip(" ,.").removesuffix(" *"):
                yield part
