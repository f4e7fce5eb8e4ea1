"""All that a paper claims, by the names that it is about."""

import re
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from itertools import islice, product
from typing import NamedTuple

from epijax._errors import EpijaxError
from epijax.models.checks import MAX_STATES
from epijax.models.formats.expressions import Expression
from epijax.models.formats.latex.atoms import Atom, flat
from epijax.models.formats.latex.claims import Claim, claims_in, claims_of, statements_of
from epijax.models.formats.latex.document import formulas_of, tables_of
from epijax.models.formats.latex.grammar import Context, parse_side
from epijax.models.formats.latex.symbols import Bound, Symbols, is_label_like
from epijax.models.formats.latex.tokens import tokens_of
from epijax.models.formats.text.statements import located
from epijax.models.names import GREEK

_RANGE = re.compile(
    r"(?<![\w^(])((?:[a-z], ?){0,3}[a-z]) ?(?:=|in) ?\(?(\w+(?:, ?(?:\w+|\.\.\.)|,? ?\.\.\.,? ?\w+){1,200})"
    r"(?![\w(]| ?[=<>*/+])"
    r"|\b(\d)<=([a-z](?:,[a-z]){0,3})<=(\w+)"
)


class Entry(NamedTuple):
    """A claim about one name. One with an index makes an entry for each of its labels."""

    name: str
    claim: Claim
    bound: Bound

    @property
    def place(self) -> str:
        return f"{self.claim.statement.shown} (line {self.claim.statement.line})"

    def located(self) -> AbstractContextManager[None]:
        return located(f"Line {self.claim.statement.line}", self.claim.statement.shown)


def _walk(atoms: list[Atom]) -> Iterator[Atom]:
    """Without the subscripts, which are labels."""
    for atom in atoms:
        yield atom
        for part in (*atom.parts, *atom.above):
            yield from _walk(part)


class Paper:
    def __init__(self, text: str, given: Collection[str], first_line: int) -> None:
        tokens = tokens_of(text, first_line)
        self.formulas = formulas_of(tokens)
        self.statements = [statements_of(formula) for formula in self.formulas]
        claims = [
            claim
            for number, (formula, statements) in enumerate(zip(self.formulas, self.statements, strict=True))
            for claim in claims_of(formula, statements, number)
        ]
        claims = [
            *self._with_primed_names(claims),
            *(claim for table in tables_of(tokens) for claim in claims_in(table)),
        ]
        atoms = [atom for statements in self.statements for statement in statements for atom in _walk(statement.atoms)]
        self._letters = {letter for atom in atoms if atom.is_symbol and "cal" not in atom.marks for letter in atom.text}
        self.symbols = Symbols(given, self._letters)
        self.context = Context(self.symbols, counts=_counts(claims))
        self.context.ranges = self._ranges([claim for claim in claims if claim.kind == "rate"])
        self.rates = [entry for claim in claims if claim.kind == "rate" for entry in self._entries(claim)]
        self.symbols.states = {entry.name for entry in self.rates}
        self.symbols.raised = {entry.name for entry in self.rates if entry.claim.symbol.above}
        tops = (flat(script) for entry in self.rates for script in entry.claim.symbol.above)
        self.symbols.numbered = set(filter(str.isdigit, tops))
        self.starts: dict[str, list[Entry]] = {}
        self.values: dict[str, list[Entry]] = {}
        products = {atom.text for atom in atoms if atom.is_symbol and len(atom.text) == 1} | self.symbols.states
        for claim in claims:
            if claim.kind != "rate" and self._names_one_thing(claim.symbol, products):
                for entry in self._entries(claim):
                    self._note(entry)
        self._trees: dict[tuple[str, Claim], Expression] = {}

    def _with_primed_names(self, claims: list[Claim]) -> Iterator[Claim]:
        """β' can be a parameter: where the rates use it, or where the prose gives it."""
        primed = {
            (atom.text[-1] if atom.kind == "letters" else atom.text, flat(atom.below or []))
            for claim in claims
            if claim.kind == "rate"
            for atom in _walk(claim.rights[0])
            if "prime" in atom.marks
        }
        for claim in claims:
            symbol, left = claim.symbol, claim.statement.atoms[0]
            is_in_prose = symbol.text in GREEK and not self.formulas[claim.formula].is_display
            is_used = (symbol.text, flat(symbol.below or [])) in primed and not symbol.text.isupper()
            is_name = claim.kind == "rate" and "prime" in left.marks and (is_used or is_in_prose)
            yield replace(claim, kind="value", symbol=left) if is_name else claim

    def _ranges(self, rates: list[Claim]) -> dict[str, tuple[str, ...]]:
        """Those that are stated in a section with a rate that has the index."""
        indices: dict[int, set[str]] = {}
        for claim in rates:
            indices.setdefault(claim.section, set()).update(_indices_in(claim.symbol))
        ranges: dict[str, tuple[str, ...]] = {}
        for formula, statements in zip(self.formulas, self.statements, strict=True):
            for statement in statements if indices.get(formula.section) else ():
                for match in _RANGE.finditer(flat([*statement.before, *statement.atoms, *statement.trail])):
                    letters = re.findall("[a-z]", match[1] or match[4])
                    if set(letters) & indices[formula.section] - ranges.keys():
                        with located(f"Line {statement.line}", statement.shown):
                            ranges = (
                                dict.fromkeys(letters, self._labels(match[2] or f"{match[3]}...{match[5]}")) | ranges
                            )
        return ranges

    def _labels(self, listed: str) -> tuple[str, ...]:
        first, *_, last = labels = re.findall(r"\w+", listed)
        if "..." not in listed:
            return tuple(labels)
        end = int(last) if last.isdigit() else self.context.counts.get(last)
        if end is None or not first.isdigit() or end > MAX_STATES:
            raise EpijaxError(
                f"The equations are those of groups, and {last} is no number up to {MAX_STATES}. Write one in its "
                "place, or write the groups in plain text, with an [index] table."
            )
        return tuple(map(str, range(int(first), end + 1)))

    def _entries(self, claim: Claim) -> Iterator[Entry]:
        free = sorted(_indices_in(claim.symbol) & self.context.ranges.keys())
        for labels in islice(product(*(self.context.ranges[index] for index in free)), MAX_STATES**2):
            self.context.budget.spend()
            try:
                yield Entry(
                    self.symbols.whole(claim.symbol, bound := dict(zip(free, labels, strict=True))), claim, bound
                )
            except (
                EpijaxError
            ):  # Such as S_{t+1}. In a system's display, it is missed as a statement that was not read.
                return

    def _names_one_thing(self, symbol: Atom, letters: set[str]) -> bool:
        """σ² = 1 and pI = 2 define nothing."""
        for script in symbol.above:
            is_power = flat(script).isdigit() and flat(script) not in {"0", *self.symbols.numbered}
            if is_power or not is_label_like(script):
                return False
        return symbol.kind != "letters" or len(symbol.text) == 1 or not set(symbol.text) <= letters

    def _note(self, entry: Entry) -> None:
        name, claim = entry.name, entry.claim
        (self.starts if claim.kind == "start" else self.values).setdefault(name, []).append(entry)
        if claim.kind == "start":
            return
        self.symbols.defined.add(name)
        if (
            claim.symbol.above
            and self.symbols.whole(replace(claim.symbol, above=()), entry.bound) not in self.symbols.states
        ):
            self.symbols.raised.add(name)
        if (arguments := self.arguments(entry)) == ("t",):
            self.context.timed.add(name)
        elif arguments and name not in self.symbols.given and name not in self.symbols.states:
            self.context.functions.setdefault(name, arguments)

    def arguments(self, entry: Entry) -> tuple[str, ...]:
        names = tuple(self.symbols.whole(atom, entry.bound) for atom in entry.claim.arguments)
        return ("t",) if names == ("tau",) and any(rate.claim.time == "tau" for rate in self.rates[:1]) else names

    def mentions(self, entries: list[Entry]) -> set[str]:
        """The names in these, and in their definitions. It errs towards too many, and so needs no parsing."""
        found: set[str] = set()
        waiting = list(entries)
        while waiting:
            entry = waiting.pop()
            for atom in (atom for atom in _walk(entry.claim.rights[0]) if atom.is_symbol):
                self.context.budget.spend()
                texts = {atom.text, *atom.text} if atom.kind == "letters" else {atom.text}
                for variant in (replace(atom, text=text, above=atom.above[:k]) for text in texts for k in (0, 1)):
                    names = (
                        {variant.text} if variant.text != atom.text[-len(variant.text) :] else self._spellings(variant)
                    )
                    waiting += [
                        other for name in names - found - self.symbols.states for other in self.values.get(name, ())
                    ]
                    found |= names
        return found

    def _spellings(self, atom: Atom) -> set[str]:
        """An index stands for any of its labels."""
        return {entry.name for entry in self._entries(Claim("", atom, [], self.rates[0].claim.statement, 0, 0))}

    def tree(self, entry: Entry) -> Expression:
        """Of the first right side that can be read."""
        if (key := (entry.name, entry.claim)) not in self._trees:
            faults = []
            time = entry.claim.time if entry.claim.kind == "rate" else self.context.time
            context = replace(self.context, time=time, is_at_start=entry.claim.kind == "start")
            if arguments := set(self.arguments(entry)) - {"t"}:
                context.symbols = replace(self.symbols, states=self.symbols.states | arguments)
            for right in entry.claim.rights:
                try:
                    self._trees[key] = parse_side(right, context, entry.bound)
                    break
                except EpijaxError as error:
                    # Only in dN/dt = dS/dt + dI/dt = ... is a later side the one that is meant.
                    faults.append(error)
                    if not str(error).startswith("A derivative"):
                        break
            if key not in self._trees:
                with entry.located():
                    raise faults[0]
        return self._trees[key]

    def settle(self, rates: list[Entry]) -> None:
        """From here on, only these are states."""
        self.symbols.states, self.context.time = {entry.name for entry in rates}, rates[0].claim.time
        self.context.varying.clear()
        self._trees.clear()


def _indices_in(symbol: Atom) -> set[str]:
    scripts = [*(symbol.below or []), *(atom for script in symbol.above for atom in script)]
    return {letter for atom in scripts if atom.kind == "letters" and len(atom.text) <= 3 for letter in atom.text}


def _counts(claims: list[Claim]) -> dict[str, int]:
    """The letters that have one value, which is a whole number."""
    found: dict[str, set[str]] = {}
    for claim in (claim for claim in claims if claim.kind == "value"):
        found.setdefault(flat([claim.symbol]), set()).add(flat(claim.rights[-1]) + claim.statement.leftover)
    return {
        name: int(text)
        for name, texts in found.items()
        if len(texts) == 1 and (text := min(texts)).isdigit() and len(text) < 5
    }
