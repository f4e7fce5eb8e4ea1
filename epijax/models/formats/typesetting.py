"""Equations as LaTeX, for notebooks. Names are letters, digits and _ alone, so nothing needs escaping but the _."""

import re

from epijax.models.formats.equations import Equations
from epijax.models.formats.expressions import COMPARISONS, Expression, chain
from epijax.models.names import GREEK

_MOST_LINES = 60
_SIGNS = {"<=": r"\le", ">=": r"\ge", "==": "=", "!=": r"\ne", "and": r"\land", "or": r"\lor"}
# LaTeX has no command for these.
_LIKE_LATIN = re.compile("[oO]micron|Alpha|Beta|Epsilon|Zeta|Eta|Iota|Kappa|Mu|Nu|Rho|Tau|Chi")


def typeset(equations: Equations) -> str:
    rows = [rf"\frac{{d{_name(name)}}}{{dt}} &= {_latex(line.tree)}" for name, line in equations.rates.items()]
    rows += [f"{_name(name)} &= {_latex(line.tree)}" for name, line in equations.helpers.items()]
    body = " \\\\\n".join(rows[:_MOST_LINES] + [r"&\vdots"] * (len(rows) > _MOST_LINES))
    return f"$$\\begin{{aligned}}\n{body}\n\\end{{aligned}}$$"


def _word(word: str) -> str:
    if word in GREEK and not _LIKE_LATIN.fullmatch(word):
        return f"\\{word} "
    return word if len(word) == 1 or word.isdigit() else rf"\mathrm{{{word}}}"


def _name(name: str) -> str:
    base, *below = [own for own in re.split(r"_|(?<=^[A-Za-z])(?=\d+$)", name) if own] or ["\\_"]
    return _word(base) + (f"_{{{','.join(map(_word, below))}}}" if below else "")


def _latex(tree: Expression, within: str = "") -> str:
    """`within` is the kind of the expression around it."""
    if tree.kind == "name":
        return _name(tree.value)
    if tree.kind == "number":
        digits, _, power = repr(tree.value).removesuffix(".0").partition("e")
        text, kind = (rf"{digits} \times 10^{{{int(power)}}}", "*") if power else (digits, "a")
    elif tree.kind == "call":
        text, kind = _call(tree), "<" if tree.value in (*COMPARISONS, "and", "or", "if") else "a"
    elif tree.kind == "^":
        text, kind = f"{{{_latex(tree.parts[0], '^')}}}^{{{_latex(tree.parts[1])}}}", "^"
    elif tree.kind == "+":
        terms = (
            f"{'-' if flag else '+'} {_latex(part, '+')}" for flag, part in zip(tree.value, tree.parts, strict=True)
        )
        text, kind = " ".join(terms).removeprefix("+ "), "+"
    else:
        text, kind = _product(tree), "*"
    order = "<+*^a"
    return rf"\left({text}\right)" if within and order.index(within) >= order.index(kind) else text


def _product(tree: Expression) -> str:
    top, bottom = (
        [part for flag, part in zip(tree.value, tree.parts, strict=True) if flag == own] for own in (False, True)
    )
    if top and top[0].kind == "+" and top[0].value == (True,):
        factors = [(False, part) for part in (top[0].parts[0], *top[1:])] + [(True, part) for part in bottom]
        return f"-{_latex(chain('*', factors), '+')}"
    if bottom:
        above, below = (_latex(chain("*", [(False, part) for part in parts])) for parts in (top, bottom))
        return rf"\frac{{{above}}}{{{below}}}"
    texts = [_latex(part, "*") for part in top]
    return texts[0] + "".join(
        rf" \cdot {text}" if text.lstrip("{")[0].isdigit() else rf"\, {text}" for text in texts[1:]
    )


def _call(tree: Expression) -> str:
    if tree.value in (*COMPARISONS, "and", "or"):
        return f" {_SIGNS.get(tree.value, tree.value)} ".join(_latex(part, "<") for part in tree.parts)
    texts = [_latex(part) for part in tree.parts]
    if tree.value == "if":
        rows = [f"{value} & {condition}" for condition, value in zip(texts[:-1:2], texts[1::2], strict=True)]
        return "\\begin{cases}" + " \\\\ ".join([*rows, rf"{texts[-1]} & \text{{otherwise}}"]) + "\\end{cases}"
    return (
        rf"\sqrt{{{texts[0]}}}"
        if tree.value == "sqrt"
        else rf"\operatorname{{{tree.value}}}\left({', '.join(texts)}\right)"
    )
