"""What the formulas and tables of a paper say of one symbol each: its rate, its start, or its value or definition."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from epijax.models.formats.latex.atoms import Atom, atoms_of, flat
from epijax.models.formats.latex.document import Cell, Formula, Table, formulas_of
from epijax.models.formats.latex.statements import Statement, split, statements_in, unbracketed

_TIME = re.compile(r"(?:d|delta) ?(t|tau|T)")
_IS_A_CASE = re.compile(r"\b(?:if|iff|when(?:ever)?|unless|case(?: of| where)?|i\.e\.)[ ,(:]*$", re.I)
_FROM_SOME_TIME = re.compile(r"[ ,]*(?:for|if|when|while) [\w <=]{0,12}\bt\b(?! ?>=? ?0\b(?!\.\d))")
_ALWAYS = re.compile(r"(?:0<=?)?t(?:>=?(?:0|t_0)|<=?(?:T|T_\w+|t_\w+|infty)| in (?:\(0,[^()]*\)|R.*))")
_VALUES = re.compile(r"val[ouî]|baseline|estimat|default|mean\b|nominal|wert|fitted|magnitude", re.I)
_NO_VALUES = re.compile(r"sensitiv|ind(?:ex|ices)|elastic|prcc|\bp.?value|^range|bound|\b(?:min|max)|\bci\b", re.I)


@dataclass(frozen=True, eq=False)
class Claim:
    kind: str  # "rate", "start" or "value"
    symbol: Atom
    rights: list[list[Atom]]  # all that it is said to equal
    statement: Statement
    formula: int  # its number, or -1 in a table
    section: int
    arguments: tuple[Atom, ...] = ()
    time: str = "t"  # of a rate
    is_inverse: bool = False  # as in 1/γ = 4
    prose: str = ""  # that follows, and may hold its units
    is_a_case: bool = False  # as in "when α = 0"
    condition: str = ""  # that stands beside it


def _symbol(atoms: list[Atom]) -> tuple[Atom, list[list[Atom]] | None] | None:
    """With its arguments, if it has a bracket."""
    if (inside := unbracketed(atoms)) is not None and len(atoms) < 20:
        return _symbol(inside)
    if not atoms or not atoms[0].is_symbol:
        return None
    if len(atoms) > 1 and atoms[1].kind == "number" and atoms[0].below is None and atoms[1].text.isdigit():
        atoms = [replace(atoms[1], kind="name", text=atoms[0].text + atoms[1].text), *atoms[2:]]  # as in R0
    if atoms[-1].marks == ("prime",) and atoms[-1].is_sign(")"):  # as in S(t)'
        atoms = [replace(atoms[0], marks=(*atoms[0].marks, "prime")), *atoms[1:-1], replace(atoms[-1], marks=())]
    inside = unbracketed(atoms[1:])
    return (atoms[0], None) if len(atoms) == 1 else None if inside is None else (atoms[0], split(inside, ",", ";"))


def _after_d(atoms: list[Atom]) -> list[Atom] | None:
    first = atoms[0] if atoms else Atom("gap", "", 0)
    if first.text in ("d", "delta") and first.is_symbol and not (first.above or first.below):
        return atoms[1:]
    return (
        [replace(first, text=first.text[1:]), *atoms[1:]]
        if first.is_symbol and first.text[0] == "d" and first.kind != "name"
        else None
    )


def derivative_in(atoms: list[Atom]) -> tuple[Atom, str] | None:
    """The symbol and the time, if this is the first derivative of one symbol."""
    first, operand, time = atoms[0] if atoms else Atom("gap", "", 0), None, None
    if (
        first.kind == "fraction"
        and not (first.above or first.below)
        and (time := _TIME.fullmatch(flat(first.parts[1])))
    ):
        top = _after_d(first.parts[0])
        operand = None if top is None or (top and atoms[1:]) else top or atoms[1:]
    elif len(halves := split(atoms, "/")) == 2 and (top := _after_d(halves[0])) is not None:
        cut = next((cut for cut in (1, 2) if _TIME.fullmatch(flat(halves[1][:cut]))), 0)
        time, operand = (
            _TIME.fullmatch(flat(halves[1][:cut])),
            None if top and halves[1][cut:] else top or halves[1][cut:],
        )
    elif first.text in ("d", "D") and not first.above and atoms[1:] and flat(first.below or []) == "t":
        time, operand = _TIME.fullmatch("dt"), atoms[1:]
    elif (found := _symbol(atoms)) and sum(mark in ("dot", "prime") for mark in found[0].marks) == 1:
        plain = replace(found[0], marks=tuple(mark for mark in found[0].marks if mark not in ("dot", "prime")))
        variable = "t" if found[1] is None else flat(found[1][0]) if len(found[1]) == 1 else ""
        return (plain, variable) if variable in ("t", "tau") else None
    if not (time and operand and (found := _symbol(operand))) or {"dot", "prime"} & set(found[0].marks):
        return None
    return (found[0], time[1]) if found[1] is None or list(map(flat, found[1])) == [time[1]] else None


def statements_of(formula: Formula) -> list[Statement]:
    """In `$\\beta$ = 0.3` the prose goes on with the formula."""
    tokens = formula.tokens
    after = [token for token in formula.after if not token.text.isspace()]
    if not formula.is_display and after and after[0].text == "=":
        return [Statement([*atoms_of(tokens), *atoms_of(after[:2])], 0)]
    is_worth_it = formula.is_display or any(token.text in ("=", ":=") or token.text[0] == "\\" for token in tokens)
    return statements_in(atoms_of(tokens), lambda left: bool(derivative_in(left))) if is_worth_it else []


def claims_of(formula: Formula, statements: list[Statement], number: int) -> Iterator[Claim]:
    after = [token for token in formula.after if not token.text.isspace()]
    prose = flat(atoms_of(after[2:] if after and after[0].text == "=" else after))
    for place, statement in enumerate(statements):
        beside = [other for other in statements[place + 1 : place + 4] if other.row == statement.row]
        own_prose = prose if place == len(statements) - 1 else ""
        before = statement.lead or (formula.before if statements[0].row == statement.row else "")
        blank = Claim(
            "", statement.atoms[0], [], statement, number, formula.section, prose=own_prose,
            is_a_case=bool(_IS_A_CASE.search(before) and not formula.is_display or _FROM_SOME_TIME.match(own_prose)),
            condition=next((flat(other.atoms) for other in beside if is_condition(other)), ""),
        )  # fmt: skip
        yield from _in_statement(blank)


def is_condition(statement: Statement) -> bool:
    """Whether it says when an equation beside it holds."""
    text = flat(statement.atoms)
    is_of_time = any(flat(side) == "t" for side in statement.sides)
    return not _ALWAYS.fullmatch(text) if is_of_time else bool(re.search(r"\b(if|when)$", statement.lead))


def _in_statement(blank: Claim) -> Iterator[Claim]:
    sides, relations = blank.statement.sides, blank.statement.relations
    equal = sides[: 1 + next((k for k, sign in enumerate(relations) if sign not in "=≈"), len(relations))]
    if len(equal) < 2 or not all(equal[:-1]):
        return
    lefts, rights = (split(unbracketed(side) or side, ",") for side in (equal[0], equal[-1]))
    if len(lefts) == len(rights) > 1:
        pairs = [(left, [right]) for left, right in zip(lefts, rights, strict=True)]
        blank = replace(blank, statement=replace(blank.statement, trail=[]), prose="")
    else:
        pairs = [(side, equal[place + 1 :]) for place, side in enumerate(equal[:-1])]
        is_total = len(terms := split(equal[0], "+")) > 1 and all(map(_symbol, terms))
        pairs += [(equal[1], [equal[0]])] * is_total
    for place, (left, others) in enumerate(pairs):
        claim = _about(left, replace(blank, rights=others))
        # In S' = f(S) = ..., the middle is defined too. But x = y = z says only that of x, unless z is a number.
        if claim and (
            place == 0 or len(lefts) > 1 or others[-1] is equal[0] or not any(atom.is_symbol for atom in others[-1][:1])
        ):
            yield claim


def _about(left: list[Atom], blank: Claim) -> Claim | None:
    if derivative := derivative_in(left):
        return replace(blank, kind="rate", symbol=derivative[0], time=derivative[1])
    if len(left) == 1 and left[0].kind == "fraction" and flat(left[0].parts[0]) == "1":
        left, blank = left[0].parts[1], replace(blank, is_inverse=True)
    elif flat(left[:2]) == "1/":
        left, blank = left[2:], replace(blank, is_inverse=True)
    elif len(left) == 1 and left[0].above and flat(left[0].above[-1]) == "-1":
        left, blank = [replace(left[0], above=left[0].above[:-1])], replace(blank, is_inverse=True)
    if not (found := _symbol(left)):
        return None
    symbol, arguments = found[0], found[1] or []
    if list(map(flat, arguments)) in (["0"], ["t = 0"], ["t_0"]):
        return replace(blank, kind="start", symbol=symbol)
    names = [_symbol(argument) for argument in arguments]
    if not all(names):
        return None
    return replace(blank, kind="value", symbol=symbol, arguments=tuple(name[0] for name in names if name))


def claims_in(table: Table) -> Iterator[Claim]:
    """Each value belongs to the nearest symbol on its left, or else to the one above it."""
    rows = [row for row in table.rows if len(row) > 1]
    texts = [[flat(atoms_of(cell)) for cell in row] for row in rows]
    heading: list[str] = []
    for place, (row, words) in enumerate(zip(rows, texts, strict=True)):
        if not any(re.match(r"[-(]*\.?\d", word) for word in words) and any(
            len(word) < 60 and _VALUES.search(word) for word in words
        ):
            heading = words
        elif len(heading) == len(row):
            yield from _in_row(row, words, heading, table.section)
        elif len(rows) == 2 and place == 1 and len(rows[0]) == len(row) and not _NO_VALUES.search(words[0]):
            for symbol, cell in zip(rows[0], row, strict=True):
                yield from _of_cell(_symbol_in(symbol), cell, "", table.section)


def _in_row(row: list[Cell], words: list[str], heading: list[str], section: int) -> Iterator[Claim]:
    left = None
    for column, (cell, title) in enumerate(zip(row, heading, strict=True)):
        if _VALUES.search(title) and not _NO_VALUES.search(title):
            units = [word for word, other in zip(words, heading, strict=True) if re.match(r"(?i)uni|dimension", other)]
            scale = re.search(r"\((?!range)([^)]*(?:%|10\^|per |\^\(?-1).*)\)", title)
            unit = units[0] if len(units) == 1 and not re.fullmatch(r"[-1 ]*", units[0]) else scale[1] if scale else ""
            yield from _of_cell(left, cell, unit, section)
        elif not re.search(r"(?i)uni|dimension|source|ref|range|descr|meaning|defin|interpr", title) or column == 0:
            left = _symbol_in(cell) or (left if not re.search("(?i)symbol|param", title) or column < 2 else None)


def _symbol_in(cell: Cell) -> list[Atom] | None:
    """The cell's one formula, as in "Recovery rate ($\\gamma$)", or all of it."""
    formulas = formulas_of([token for token in cell if token.text not in ("*", "`")] if cell else [])
    atoms = atoms_of(formulas[0].tokens) if len(formulas) == 1 else []
    return atoms if atoms and len(atoms) < 9 and not any(atom.is_sign("=") for atom in atoms) else None


def _of_cell(left: list[Atom] | None, cell: Cell, unit: str, section: int) -> Iterator[Claim]:
    right = atoms_of(cell)
    if left and any(re.search(r"\d", flat([atom])) or atom.kind in ("name", "fraction") for atom in right):
        statement = Statement([*left, Atom("sign", "=", left[0].line), *right], 0)
        # A cell is prose as much as mathematics, so after a number its letters are units.
        is_number = right[0].kind == "number" and not any(atom.kind == "name" for atom in right)
        rights, prose = ([right[:1]], flat(right)[len(flat(right[:1])) :]) if is_number else ([right], "")
        for symbol in split(left, ","):
            claim = _about(symbol, Claim("", left[0], rights, statement, -1, section, prose=f"{prose} {unit}"))
            if claim and claim.kind != "rate":
                yield claim
