"""The values in a paper's tables, in LaTeX or Markdown."""

import re
from collections.abc import Iterator
from itertools import groupby

from epijax.models.formats.latex.atoms import Atom, atoms_of, flat, symbols_in
from epijax.models.formats.latex.claims import IN_A_TABLE, Claim, claim_about
from epijax.models.formats.latex.document import formulas_of, has_mathematics, stop_of_environment, text_of
from epijax.models.formats.latex.quantities import is_unit
from epijax.models.formats.latex.statements import Statement, split
from epijax.models.formats.latex.tokens import Token

Cell = list[Token]
Row = list[Cell]

_TABLE = re.compile(r"\\begin\{(?:tabular[xy*]?|longtable|tabu|tblr)\}")
_COLUMN_TYPE = re.compile(r"(?<![\\a-z])[lcrpXSLCRm]")
_STARTS_WITH_NUMBER = re.compile(r"[-(]*\.?\d")
# The titles of columns.
_VALUES = re.compile(r"val[ouî]|baseline|estimat|default|mean\b|nominal|wert|fitted|calibrated|magnitude", re.I)
_STATISTICS = re.compile(
    r"sensitiv|ind(?:ex|ices)|elastic|prcc|\bp.?value|(?:^|estimated )range|bound|\b(?:min|max)|\bci\b", re.I
)
_UNITS = re.compile(r"uni|dimension", re.I)
_REMARKS = re.compile(r"uni|dimension|source|ref|range|descr|meaning|defin|interpr", re.I)
_SYMBOLS = re.compile(r"symbol|param", re.I)
# At the end of a title or a description: "(per 1000)", "(%)", "per year" or "× 10^-3".
_UNIT_AT_THE_END = re.compile(
    r"\((?!range)([^()]*(?:%|10\^|\bper |\^\(?-1|/ ?(?:day|week|year)).*)\)$|(per \w+|\*10\^\S+)$"
)
_FUNCTION_OF_SYMBOL = re.compile(r"\b(?:log\w*|ln|inverse|reciprocal|square\w*)\b[^(,]*\$|/ ?\$|\$ ?/", re.I)


def claims_in_tables(tokens: list[Token]) -> Iterator[Claim]:
    for table in (*_latex_tables(tokens), *_markdown_tables(tokens)):
        yield from _in_table([row for row in table if len(row) > 1])


def _latex_tables(tokens: list[Token]) -> Iterator[list[Row]]:
    place = 0
    while place < len(tokens):
        if not _TABLE.fullmatch(tokens[place].text):
            place += 1
        elif (stop := stop_of_environment(tokens, place)) is None:
            return
        else:
            yield [_split(row, "&") for row in _split(_without_layout(tokens[place + 1 : stop - 1]), "\\\\")]
            place = stop


def _without_layout(tokens: list[Token]) -> list[Token]:
    """The groups that give a table's width and columns."""
    depth, has_columns = 0, False
    for place, (word, _) in enumerate(tokens):
        if not depth and word not in "{[" and not word.isspace():
            return tokens[place:]
        depth += (word in "{[") - (word in "}]")
        has_columns |= bool(_COLUMN_TYPE.match(word)) and word not in ("cm", "mm", "pt")
        if not depth and word == "}" and has_columns:
            return tokens[place + 1 :]
    return []


def _split(tokens: list[Token], separator: str) -> list[list[Token]]:
    parts: list[list[Token]] = [[]]
    depth = 0
    for token in tokens:
        depth = max(depth + (token.text == "{") - (token.text == "}"), 0)
        if token.text == separator and not depth:
            parts.append([])
        else:
            parts[-1].append(token)
    return parts


def _markdown_tables(tokens: list[Token]) -> Iterator[list[Row]]:
    """Lines with bars, of which the second is a rule."""
    by_line = groupby(tokens, lambda token: token.line)
    lines = ([token for token in line if "\n" not in token.text] for _, line in by_line)
    for has_bars, group in groupby(lines, lambda line: any(token.text == "|" for token in line)):
        block = list(group)
        if has_bars and len(block) > 2 and all(token.text in "|-:+ " for token in block[1]):
            yield [_split(_without_first_bar(line), "|") for line in (block[0], *block[2:])]


def _without_first_bar(line: list[Token]) -> list[Token]:
    first = next(place for place, token in enumerate(line) if not token.text.isspace())
    return line[first + 1 :] if line[first].text == "|" else line


def _in_table(rows: list[Row]) -> Iterator[Claim]:
    """Each value belongs to the nearest symbol on its left, or else to the one above it."""
    titles: list[str] = []
    symbols: dict[int, list[Atom] | None] = {}  # by the column of their values
    for place, row in enumerate(rows):
        words = [flat(atoms_of(cell)) for cell in row]
        if _is_heading(words) and not (place and any(map(_is_one_symbol, row))):
            titles, symbols = words, {}
        elif len(titles) == len(row):
            symbols |= _symbols_of_values(row, words, titles)  # A row with none goes on from the one above.
            for column, symbol in symbols.items():
                yield from _in_cell(symbol, row[column], _unit_of(column, words, titles))
        elif place == 1 and len(rows) == 2 and len(rows[0]) == len(row) and not _STATISTICS.search(words[0]):
            for above, cell, word in zip(rows[0], row, words, strict=True):
                yield from _in_cell(_symbol_in(above), cell, "") if _STARTS_WITH_NUMBER.match(word) else ()


def _symbols_of_values(row: Row, words: list[str], titles: list[str]) -> dict[int, list[Atom] | None]:
    """A table may have several columns of symbols, each with its own columns of values."""
    found: dict[int, list[Atom] | None] = {}
    symbol, is_named = None, False
    for column, title in enumerate(titles):
        if _holds_values(title):
            found |= {column: symbol} if is_named else {}
        elif column == 0 or (column > 1 and _SYMBOLS.search(title)):
            symbol, is_named = _symbol_in(row[column]), bool(words[column])
        elif words[column] and not _REMARKS.search(title):
            symbol, is_named = _symbol_in(row[column]) or symbol, True
    return found


def _is_heading(words: list[str]) -> bool:
    names_values = any(len(word) < 60 and _VALUES.search(word) for word in words)
    return names_values and not any(map(_STARTS_WITH_NUMBER.match, words))


def _is_one_symbol(cell: Cell) -> bool:
    atoms = atoms_of(cell)
    return (
        len(atoms) == 1
        and atoms[0].is_symbol
        and (atoms[0].kind == "name" or len(atoms[0].text) == 1 or bool(atoms[0].below))
    )


def _holds_values(title: str) -> bool:
    return bool(_VALUES.search(title) and not _STATISTICS.search(title))


def _unit_of(column: int, words: list[str], titles: list[str]) -> str:
    """From the column of units, or else from the end of the title, or of a cell that describes the symbol."""
    units = [word for word, title in zip(words, titles, strict=True) if _UNITS.match(title)]
    if len(units) == 1 and units[0].strip("-1 "):
        return units[0]
    descriptions = (words[place] for place in range(column)[::-1][:3] if not _VALUES.search(titles[place]))
    found = (_UNIT_AT_THE_END.search(text[-80:]) for text in (titles[column], *descriptions))
    return next((match[1] or match[2] for match in found if match), "")


def _symbol_in(cell: Cell) -> list[Atom] | None:
    """The cell's one formula with a symbol, as in "Recovery rate ($\\gamma$)", or all of it."""
    if has_mathematics(cell) and _FUNCTION_OF_SYMBOL.search(text_of(cell)[:200]):
        return None
    formulas = (atoms_of(formula.tokens) for formula in formulas_of([token for token in cell if token.text != "`"]))
    found = [atoms for atoms in formulas if any(symbols_in(atoms))]
    atoms = [atom for atom in found[0] if not atom.is_sign("*") or has_mathematics(cell)] if len(found) == 1 else []
    return atoms if 0 < len(atoms) < 9 and not any(atom.is_sign("=") for atom in atoms) else None


def _is_formula(cell: Cell, atoms: list[Atom]) -> bool:
    """A cell is prose as much as mathematics, so its letters are words unless they are Greek or between dollars."""
    if has_mathematics(cell):
        atoms = [atom for formula in formulas_of(cell) for atom in atoms_of(formula.tokens)]
        is_note = bool(atoms) and atoms[0].kind == "unknown"  # as in 2$^a$
        has_name = any(atom.kind != "word" and not is_unit(atom) for atom in symbols_in(atoms))
        return not is_note and (has_name or any(atom.kind in ("function", "root") for atom in atoms))
    return any(atom.kind == "name" for atom in symbols_in(atoms))


def _in_cell(left: list[Atom] | None, cell: Cell, unit: str) -> Iterator[Claim]:
    if not left or not (atoms := atoms_of(cell)):
        return
    is_formula, line = _is_formula(cell, atoms), atoms[0].line
    if not is_formula and not re.search(r"\d", flat(atoms)):
        return
    statement = Statement([*left, Atom("sign", "=", line), *atoms], 0)
    right = atoms if is_formula else [Atom("text", flat(atoms).strip("*"), line)]
    for symbol in split(left, ","):
        claim = claim_about(symbol, Claim("", left[0], [right], statement, IN_A_TABLE, 0, prose=unit))
        if claim and claim.kind != "rate":
            yield claim
