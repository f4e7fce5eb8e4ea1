"""What the formulas of a paper say of one symbol each: its rate, its start, or its value or definition."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from epijax.models.formats.latex.atoms import Atom, atoms_of, flat
from epijax.models.formats.latex.document import Formula
from epijax.models.formats.latex.quantities import is_quantity
from epijax.models.formats.latex.statements import Statement, split, statements_in, unbracketed

IN_A_TABLE = -1  # in place of the number of a formula
_MOST_SIDES = 100
_DERIVATIVE_MARKS = ("dot", "prime")
_TIME = re.compile(r"(?:d|delta) ?(t|tau|T)")
_ALL_TIMES = re.compile(r"(?:0<=?)?t(?:>=?(?:0|t_0)|<=?(?:T|T_\w+|t_\w+|infty)| in (?:\(0,[^()]*\)|R.*))")

# The words by which a sentence shows that its formula holds only in a special case.
_SUPPOSES = re.compile(
    r"\b(?:if|iff|when(?:ever)?|unless|case(?: of| where)?|i\.e\.|occurs at)"
    r"(?:[\s,(:]|\b(?:we|take|set|and|also|that|both)\b|\$[^$]*\$)*$",
    re.I,
)
_FROM_SOME_TIME = re.compile(r"[ ,]*(?:for|if|when|while) [\w <=]{0,12}\bt\b(?! ?>=? ?0\b(?!\.\d))")
_SWITCHES_OFF = re.compile(
    r"\b(?:if|when|case|suppos|assum|setting|letting|putting|taking|absen|without|no\b|neglect|ignor|limit|gives|yields"
    r"|reduc|recovers|correspond|becomes|obtain|means|represents)|\bfor\s*$|\(\s*$",
    re.I,
)
AT_A_SPECIAL_POINT = re.compile(
    r"equilibri|steady.state|disease.free|bifurcation|threshold|critical|eigenvalue|\broots?\b|R\}*_\{?0\}*\s*=\s*1\s*\$",
    re.I,
)


@dataclass(frozen=True, eq=False)
class Claim:
    kind: str  # "rate", "start" or "value"
    symbol: Atom
    rights: list[list[Atom]]  # all that it is said to equal
    statement: Statement
    formula: int  # its number
    section: int
    arguments: tuple[Atom, ...] = ()
    time: str = "t"  # of a rate
    is_inverse: bool = False  # as in 1/γ = 4
    before: str = ""  # its sentence so far
    prose: str = ""  # that follows, and may hold its units
    is_a_case: bool = False  # as in "when α = 0"
    condition: str = ""  # that stands beside it

    @property
    def line(self) -> int:
        return self.statement.line

    @property
    def rest_of_sentence(self) -> str:
        return re.split(r"\.(?!\d)", self.prose)[0]


def _symbol(atoms: list[Atom]) -> tuple[Atom, list[list[Atom]] | None] | None:
    """With its arguments, if it has a bracket."""
    if len(atoms) < 20 and (inside := unbracketed(atoms)) is not None:
        return _symbol(inside)
    if not atoms or not atoms[0].is_symbol:
        return None
    first, *rest = atoms
    if rest and rest[0].kind == "number" and rest[0].text.isdigit() and first.below is None:  # as in R0
        first = replace(rest[0], kind="name", text=first.text + rest.pop(0).text)
    if not rest:
        return first, None
    if rest[-1].is_sign(")") and rest[-1].marks == ("prime",):  # as in S(t)'
        first, rest[-1] = replace(first, marks=(*first.marks, "prime")), replace(rest[-1], marks=())
    inside = unbracketed(rest)
    return None if inside is None else (first, split(inside, ",", ";"))


def is_sum_of_symbols(atoms: list[Atom]) -> bool:
    return len(terms := split(atoms, "+")) > 1 and all(map(_symbol, terms))


def is_balance(atoms: list[Atom]) -> bool:
    """Whether it only adds and subtracts, as N - S - I and 1 - I do."""
    terms = split(atoms, "+", "-")
    return len(terms) > 1 and all(_symbol(term) or flat(term) == "1" for term in terms)


def derivative_in(atoms: list[Atom]) -> tuple[Atom, str] | None:
    """The symbol and the time, if this is the first derivative of one symbol."""
    if not atoms:
        return None
    first, rest = atoms[0], atoms[1:]
    if first.kind == "fraction" and not (first.above or first.below):
        return _quotient(first.parts[0], first.parts[1], rest)
    if len(halves := split(atoms, "/")) == 2:
        top, bottom = halves
        return _quotient(top, bottom[:1], bottom[1:]) or _quotient(top, bottom[:2], bottom[2:])
    if first.text in ("d", "D") and flat(first.below or []) == "t" and rest and not first.above:
        return _operand(rest, "t")
    return _marked_derivative(atoms)


def _quotient(top: list[Atom], bottom: list[Atom], rest: list[Atom]) -> tuple[Atom, str] | None:
    """Of dS/dt, or of d/dt with S as the `rest`."""
    time, inside = _TIME.fullmatch(flat(bottom)), _after_d(top)
    if not time or inside is None or (inside and rest):
        return None
    return _operand(inside or rest, time[1])


def _after_d(atoms: list[Atom]) -> list[Atom] | None:
    if not atoms or not (first := atoms[0]).is_symbol:
        return None
    if first.text in ("d", "delta") and not (first.above or first.below):
        return atoms[1:]
    is_run_on = first.text[0] == "d" and len(first.text) > 1 and first.kind != "name"
    return [replace(first, text=first.text[1:]), *atoms[1:]] if is_run_on else None


def _operand(atoms: list[Atom], time: str) -> tuple[Atom, str] | None:
    if not (found := _symbol(atoms)):
        return None
    symbol, arguments = found
    is_of_time_alone = arguments is None or list(map(flat, arguments)) == [time]
    return (symbol, time) if is_of_time_alone and not set(_DERIVATIVE_MARKS) & set(symbol.marks) else None


def _marked_derivative(atoms: list[Atom]) -> tuple[Atom, str] | None:
    """With one dot or one prime."""
    if not (found := _symbol(atoms)):
        return None
    symbol, arguments = found
    accents = tuple(mark for mark in symbol.marks if mark not in _DERIVATIVE_MARKS)
    time = "t" if arguments is None else ",".join(map(flat, arguments))
    is_first_in_time = len(symbol.marks) - len(accents) == 1 and time in ("t", "tau")
    return (replace(symbol, marks=accents), time) if is_first_in_time else None


def statements_of(formula: Formula) -> list[Statement]:
    may_state = formula.is_display or any(
        token.text in ("=", ":=") or token.text[0] == "\\" for token in formula.tokens
    )
    return statements_in(atoms_of(formula.tokens), lambda left: bool(derivative_in(left))) if may_state else []


def claims_of(formula: Formula, statements: list[Statement], number: int) -> Iterator[Claim]:
    is_system = formula.is_display and any(derivative_in(statement.sides[0]) for statement in statements)
    for place, statement in enumerate(statements):
        beside = [other for other in statements[place + 1 : place + 4] if other.row == statement.row]
        blank = Claim(
            "", statement.atoms[0], [], statement, number, formula.section,
            before="" if is_system else formula.before,
            prose=flat(atoms_of(formula.after)) if statement is statements[-1] and formula.after else "",
            condition=next((flat(other.atoms) for other in beside if _is_condition(other)), ""),
        )  # fmt: skip
        for claim in _in_statement(blank):
            yield replace(claim, is_a_case=True) if _is_a_case(claim, formula.is_display) else claim


def _is_condition(statement: Statement) -> bool:
    """Whether it says when an equation beside it holds."""
    if any(flat(side) == "t" for side in statement.sides):
        return not _ALL_TIMES.fullmatch(flat(statement.atoms))
    return bool(re.search(r"\b(if|when)$", statement.lead))


def _is_a_case(claim: Claim, is_display: bool) -> bool:
    before, right = claim.statement.lead or claim.before, claim.rights[0]
    if claim.kind == "value" and is_sum_of_symbols(right):  # as in "it is constant, i.e. N = S + I"
        return False
    if _FROM_SOME_TIME.match(claim.prose) or (_SUPPOSES.search(before) and not is_display):
        return True
    if claim.kind != "value":
        return False
    if flat(right) == "0":
        return bool(_SWITCHES_OFF.search(before) or _SWITCHES_OFF.search(claim.rest_of_sentence.rstrip("( ")))
    is_special = AT_A_SPECIAL_POINT.search(before) or "bifurcation" in claim.rest_of_sentence
    return bool(is_special) and not claim.arguments and not is_quantity(right, set())


def _equal_sides(statement: Statement) -> list[list[Atom]]:
    """Up to the first inequality. Words only describe a symbol, and a formula after ≈ or ~ does not define it."""
    first, *others = statement.sides
    sides = [first]
    for relation, side in zip(statement.relations, others, strict=True):
        is_equal = relation == "=" or (relation == "≈" and is_quantity(side, set()))
        if not is_equal or (side and all(atom.kind == "text" for atom in side)):
            break
        sides.append(side)
    return sides


def _in_statement(blank: Claim) -> Iterator[Claim]:
    sides = _equal_sides(blank.statement)
    if not 2 <= len(sides) <= _MOST_SIDES or not all(sides[:-1]):
        return
    symbols, values = (split(unbracketed(side) or side, ",") for side in (sides[0], sides[-1]))
    if len(symbols) == len(values) > 1:  # as in (a, b) = (1, 2)
        blank = replace(blank, statement=replace(blank.statement, trail=[]), prose="")
        pairs = [(symbol, [value]) for symbol, value in zip(symbols, values, strict=True)]
    else:
        # x = y = z speaks of x alone, unless z is a number.
        ends_in_number = not any(atom.is_symbol for atom in sides[-1][:1])
        pairs = [(sides[place], sides[place + 1 :]) for place in range(len(sides) - 1 if ends_in_number else 1)]
        if is_sum_of_symbols(sides[0]):  # as in S + I = N
            pairs.append((sides[1], [sides[0]]))
    for left, rights in pairs:
        claim = claim_about(left, replace(blank, rights=rights))
        if claim and (rights[0] or claim.kind == "rate"):
            yield claim


def _inverted(left: list[Atom]) -> list[Atom] | None:
    """The γ of 1/γ, however that is written."""
    if flat(left[:2]) == "1/":
        return left[2:]
    if len(left) != 1:
        return None
    (atom,) = left
    if atom.kind == "fraction" and flat(atom.parts[0]) == "1":
        return atom.parts[1]
    return [replace(atom, above=atom.above[:-1])] if atom.above and flat(atom.above[-1]) == "-1" else None


def claim_about(left: list[Atom], blank: Claim) -> Claim | None:
    """`blank` has all but what the left side tells."""
    if derivative := derivative_in(left):
        return replace(blank, kind="rate", symbol=derivative[0], time=derivative[1])
    if (inverted := _inverted(left)) is not None:
        left, blank = inverted, replace(blank, is_inverse=True)
    if not (found := _symbol(left)):
        return None
    symbol, arguments = found[0], found[1] or []
    if list(map(flat, arguments)) in (["0"], ["t = 0"], ["t_0"]):
        return replace(blank, kind="start", symbol=symbol)
    names = [name[0] for name in map(_symbol, arguments) if name]
    return replace(blank, kind="value", symbol=symbol, arguments=tuple(names)) if len(names) == len(arguments) else None
