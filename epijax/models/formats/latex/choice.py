"""Which of a paper's differential equations are its model, and not a total, a reduction or a Lyapunov function."""

import re
import zlib
from collections.abc import Collection, Mapping
from contextlib import suppress
from itertools import groupby

import numpy as np

from epijax._errors import EpijaxError
from epijax.models.formats.expressions import Budget, Expression, chain, named, names_in, substituted, value_of
from epijax.models.formats.latex.atoms import flat
from epijax.models.formats.latex.paper import Entry, Paper
from epijax.models.formats.latex.statements import split
from epijax.models.formats.text.statements import located
from epijax.models.names import GREEK

Block = list[Entry]  # rates of different states, which stand together or use one another
_MOST_BLOCKS = 200
_DIFFERENTIALS = "This is written in differentials. Write it with d/dt, and with no noise."
_OTHER_KINDS = {
    r"^\(*d ?\w+(_\S+)?(\(t\))? = .*\bd ?t\b|dt\b.*\bd[WB]": _DIFFERENTIALS,
    r"^(\?|_|\^| )*\S*D(_\w+|_\(.*?\))?\^|^\(\(d\^\(?[a-z]": "Derivatives of a fractional order are not read.",
    r"^\w+(_\(|\()[tnk]\+1\)": "Steps in discrete time are not read. epijax takes differential equations.",
    r"/\(d ?t\)|/d ?t\b|^\w+'": "The left side must be the first derivative of one state in the time, alone.",
}


def chosen_system(paper: Paper, starts: Collection[str]) -> tuple[Block, dict[str, Expression], list[str]]:
    """Its rates, the totals that have a rate but no definition, and notes on what is left out.

    `starts` are the states that the caller has named, which can tell one system from another.
    """
    blocks = _blocks(paper)
    if not blocks:
        _refuse_other_kinds(paper, range(len(paper.formulas)))
        raise EpijaxError("There is no differential equation. Write one as \\frac{dS}{dt} = ... or as \\dot S = ...")
    named_by_caller = [block for block in blocks if set(starts) == {entry.name for entry in block}]
    block = (named_by_caller or [block for block in blocks if len(block) > 1] or blocks)[0]
    _require_all_read(paper, block)
    model, totals = _without_totals(paper, block, starts)
    others = [other for other in blocks if other is not block]
    for other in others if not named_by_caller else [other for other in named_by_caller if other is not block]:
        is_aside = len(other) == 1 < len(model)
        if not (is_aside or (other[0].claim.formula >= block[0].claim.formula and _follows_from(paper, model, other))):
            first, second = map(_described, sorted([block, other], key=lambda rates: rates[0].claim.statement.line))
            differ = {entry.name for entry in other} != {entry.name for entry in block}
            raise EpijaxError(
                f"Line {other[0].claim.statement.line}: The text has more than one model: {first}, and {second}. Keep "
                f"only the one that you mean{', or give a start for each of its states' * differ}."
            )
    lines = ", ".join(dict.fromkeys(str(other[0].claim.statement.line) for other in others[:12]))
    notes = [f"The model is {_described(model)}. Other differential equations were left out, on line {lines}."]
    return model, totals, notes * bool(others)


def _described(block: Block) -> str:
    return f"that in {', '.join(entry.name for entry in block[:12])} on line {block[0].claim.statement.line}"


def _is_readable(paper: Paper, entries: Block) -> bool:
    with suppress(EpijaxError):
        return all(map(paper.tree, entries))
    return False


def _blocks(paper: Paper) -> list[Block]:
    blocks: list[Block] = []
    for _, entries in groupby(paper.rates, lambda entry: entry.claim.formula):
        group = [entry for entry in entries if entry.claim.statement.relations[0] == "="]
        # dS/dt = 0 asks for an equilibrium, unless it stands among other rates.
        if all(flat(entry.claim.rights[-1]) == "0" for entry in group) and len(paper.formulas) > 1:
            continue
        if not (blocks and _joins(paper, blocks[-1], group)):
            blocks.append([])
        for entry in group:
            blocks += [[]] * any(other.name == entry.name for other in blocks[-1])
            blocks[-1].append(entry)
            paper.context.budget.spend()
        if len(blocks) > _MOST_BLOCKS:
            raise EpijaxError(f"The text has more than {_MOST_BLOCKS} systems. Keep only the one that you mean.")
    return blocks


def _joins(paper: Paper, block: Block, group: Block) -> bool:
    names, new = ({entry.name for entry in entries} for entries in (block, group))
    last, first = block[-1].claim, group[0].claim
    if names & new or last.time != first.time:
        return False
    is_defined = any(_is_function_of(paper, name, names) for name in new)
    if not is_defined and new & paper.mentions(block):
        return True
    uses_block = bool(names & paper.mentions(group))
    if first.formula == last.formula + 1 and paper.formulas[first.formula].follows_closely and uses_block:
        return True
    return uses_block and not is_defined and first.section == last.section and _is_readable(paper, group)


def _is_function_of(paper: Paper, name: str, states: set[str]) -> bool:
    """Whether the text defines it by these states alone, as it does a total or a Lyapunov function."""
    for entry in paper.values.get(name, ()):
        if (used := paper.mentions([entry]) & paper.symbols.states - {name}) and used <= states:
            return len(split(entry.claim.rights[0], "+")) > 1 or bool(entry.claim.arguments) or len(used) > 1
    return False


def _refuse_other_kinds(paper: Paper, formulas: Collection[int]) -> None:
    for statement in (statement for number in formulas for statement in paper.statements[number]):
        if "=" in statement.relations:
            for pattern, cause in _OTHER_KINDS.items():
                if re.search(pattern, statement.shown if cause == _DIFFERENTIALS else flat(statement.sides[0])):
                    with located(f"Line {statement.line}", statement.shown):
                        raise EpijaxError(cause)


def _require_all_read(paper: Paper, block: Block) -> None:
    """Whatever stands in the displays of the model is part of it, so it must be understood."""
    states = {entry.name for entry in block}
    for entry in block:
        claim = entry.claim
        paper.tree(entry)
        with entry.located():
            if claim.condition:
                raise EpijaxError(
                    f"It holds only where {claim.condition[:40]}. Write cases on the right side, or a [[pulse]]."
                )
            if claim.statement.leftover:
                raise EpijaxError(
                    f"No operator joins {claim.statement.leftover[:40]!r} to it. Write decimals with a point."
                )
    understood = {id(entry.claim.statement) for entry in paper.rates}
    for entries in (*paper.starts.values(), *(entries for name, entries in paper.values.items() if name not in states)):
        understood |= {id(entry.claim.statement) for entry in entries}
    displays = {entry.claim.formula for entry in block if paper.formulas[entry.claim.formula].is_display}
    for number, statements in enumerate(paper.statements):
        for statement in statements:
            left, relations = flat(statement.sides[0]), statement.relations
            is_jump = re.match(r"(?:Delta ?)?(\w+)(?:\^\(\+\)|\(.*\^\(\+\)|\(.*\+\))", left) or re.match(
                r"Delta ?(\w+)", left
            )
            is_near = paper.formulas[number].section == block[0].claim.section and paper.formulas[number].is_display
            is_remark = "=" not in relations and (
                relations or not any(atom.is_symbol and atom.kind != "word" or atom.parts for atom in statement.atoms)
            )
            is_sum = len(split(statement.sides[0], "+")) > 1 and not any(
                atom.parts or atom.marks for atom in statement.sides[0]
            )
            with located(f"Line {statement.line}", statement.shown):
                if is_near and is_jump and is_jump[1] in states and "=" in relations:
                    raise EpijaxError("This is a jump of a state. Leave it out, and write it as a [[pulse]].")
                if number in displays and not (
                    id(statement) in understood or is_remark or is_sum or left in paper.context.ranges
                ):
                    if unknown := next((atom for atom in statement.atoms if atom.kind == "unknown"), None):
                        raise EpijaxError(unknown.text)
                    raise EpijaxError(
                        "This stands in the model's display, but it is no derivative of one state, no definition and "
                        "no start."
                        if relations
                        else "No operator joins this to the row above, and it has no =."
                    )


def _without_totals(paper: Paper, block: Block, starts: Collection[str]) -> tuple[Block, dict[str, Expression]]:
    """A state is a total if its rate is the sum of the rates of all the others, or of all with its subscript."""
    totals: dict[str, Expression] = {}
    for entry in (entry for entry in block if entry.name not in starts):
        others = [other for other in block if other is not entry and other.name not in totals]
        alike = [other for other in others if other.name.partition("_")[2][:1] == entry.name.partition("_")[2][:1]]
        for parts in (parts for parts in (others, alike) if len(parts) > 1 and entry.name[0] in "NPTHM"):
            total = chain("+", [(False, named(part.name)) for part in parts])
            rates = chain("+", [(False, paper.tree(part)) for part in parts])
            if are_equal(paper, paper.tree(entry), rates, {entry.name: total}):
                totals[entry.name] = total
    return [entry for entry in block if entry.name not in totals], totals


def _follows_from(paper: Paper, model: Block, other: Block) -> bool:
    """Whether it could be the model in other variables, with states eliminated, or with parameters at 0 or 1."""
    rates, names = {entry.name: entry for entry in model}, {entry.name for entry in other}
    if other[0].claim.time != model[0].claim.time or not _is_readable(paper, other):
        return True
    stems = {name.lower().partition("_")[0] for name in rates}
    for entry in (entry for entry in other if entry.name not in rates):
        symbol, definitions = entry.claim.symbol, paper.values.get(entry.name, [])
        is_rescaled = symbol.text.lower() in stems and (symbol.text.islower() or symbol.marks or symbol.above)
        is_adjoint = symbol.text in GREEK and not names & rates.keys()
        if not (is_rescaled or is_adjoint or entry.name[0] == "N" or paper.mentions(definitions) & rates.keys()):
            return False
    for entry in (entry for entry in other if entry.name in rates):
        first, second = paper.tree(rates[entry.name]), paper.tree(entry)
        if (paper.mentions([rates[entry.name]]) & rates.keys()) - names:
            continue
        gone = names_in(_written_out(paper, first, {})) - names_in(_written_out(paper, second, {}))
        special = ({name: Expression("number", value) for name in gone} for value in (0.0, 1.0))
        if not any(are_equal(paper, first, second, values) for values in special):
            return False
    return True


def _written_out(paper: Paper, tree: Expression, values: Mapping[str, Expression], depth: int = 0) -> Expression:
    """With `values`, and with the first definition by the states of each helper or function."""
    paper.context.budget.spend(depth)
    parts = tuple(_written_out(paper, part, values, depth + 1) for part in tree.parts)
    if tree.kind not in ("name", "apply"):
        return tree._replace(parts=parts)
    if tree.kind == "name" and tree.value in values:
        return values[tree.value]
    for entry in paper.values.get(tree.value, ()) if depth < 40 else ():
        is_moving = entry.claim.arguments or paper.mentions([entry]) & paper.symbols.states - {entry.name}
        is_state = tree.value in paper.symbols.states and len(split(entry.claim.rights[0], "+")) < 2
        if (
            is_moving
            and not is_state
            and _is_readable(paper, [entry])
            and tree.value not in names_in(paper.tree(entry))
        ):
            body = substituted(paper.tree(entry), dict(zip(paper.arguments(entry), parts, strict=False)), Budget())
            return _written_out(paper, body, {**values, tree.value: named(tree.value)}, depth + 1)
    return named(tree.value)


def are_equal(paper: Paper, first: Expression, second: Expression, values: Mapping[str, Expression]) -> bool:
    """At random values of all names that are left."""
    trees = [_written_out(paper, tree, values) for tree in (first, second)]
    names = set().union(*map(names_in, trees))
    scope = {name: np.random.default_rng(zlib.crc32(name.encode())).uniform(0.2, 0.9, 3) for name in names}
    return bool(np.allclose(value_of(trees[0], scope), value_of(trees[1], scope), rtol=1e-9, atol=1e-12))
