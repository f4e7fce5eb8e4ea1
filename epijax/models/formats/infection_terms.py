"""Works out which terms of the equations are new infections, as a reader of the paper would.

A gain of an infected state is a new infection unless it moves individuals who are infected already.
docs/models.md gives the rules in words.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from epijax.models.formats.equations import Equations
from epijax.models.formats.expressions import Expression, as_text, names_in, value_of
from epijax.numerics.sampling import quasi_random

_MAX_TERMS = 3000  # Beyond this, helpers are no longer opened up.

_Factors = tuple[tuple[bool, Expression], ...]  # each with whether it divides


class Split(NamedTuple):
    new_infections: dict[str, Expression]  # by infected state
    doubts: list[str]


class Term(NamedTuple):
    state: str  # whose equation it is in
    negative: bool
    tree: Expression  # without its sign
    states: frozenset[str]  # that it depends on
    params: frozenset[str]
    values: np.ndarray  # at scattered states


def find_split(equations: Equations, infected: Sequence[str], params: Mapping[str, float], scale: float) -> Split:
    reader = TermReader(equations, infected, params, scale)
    terms = [term for state, line in equations.rates.items() for term in reader.terms(state, line.tree)]
    inside = [term for term in terms if term.state in infected and term.states & set(infected)]
    gains, others = (
        [term for term in inside if not term.negative],
        [term for term in terms if term.state not in infected],
    )
    # As in beta*S*I - u*beta*S*I: a share of the infections, taken away again.
    refunds = [
        term for term in inside
        if term.negative and term.states - set(infected)
        and any(gain.state == term.state and proportional(gain, term) for gain in gains)
    ]  # fmt: skip
    refunded = {id(term) for term in refunds}
    losses = [term for term in inside if term.negative and id(term) not in refunded]
    new, doubts = [], []
    verdicts = [_judge(gain, losses, others, reader) for gain in gains]
    for gain, verdict in zip(gains, verdicts, strict=True):
        if verdict == "new" or (verdict == "pooled" and "new" not in verdicts):
            new.append(gain)
        elif verdict != "transition":
            doubts.append(
                f"{as_text(gain.tree)} in {gain.state}' is taken as a transition, as is usual for shedding, and not "
                "as a new infection. R0 depends on that choice, though not whether it exceeds 1."
            )
    new += [term for term in refunds if any(gain.state == term.state and proportional(gain, term) for gain in new)]
    chosen = {state: [term for term in new if term.state == state] for state in infected}
    sums = {
        state: Expression("+", tuple(t.negative for t in own), tuple(t.tree for t in own))
        for state, own in chosen.items()
        if own
    }
    return Split(sums, doubts)


def proportional(first: Term, second: Term) -> bool:
    with np.errstate(all="ignore"):
        ratio = first.values / second.values
    ratio = ratio[np.isfinite(ratio)]
    return len(ratio) > 2 and bool(np.allclose(ratio, ratio[0], rtol=1e-9, atol=0)) and ratio[0] != 0


def _judge(gain: Term, losses: list[Term], others: list[Term], reader: "TermReader") -> str:
    sources = [loss for loss in losses if loss.state != gain.state and loss.state in gain.states]
    matching = [loss for loss in sources if proportional(gain, loss)]
    if gain.states - reader.infected:
        # A virion that is lost as it infects a cell is no transition: the cell was not infected before.
        recruits = any(term.negative and proportional(gain, term) for term in others)
        # As in (k + phi*F)*I, beside a loss of (k + phi*F + delta)*I.
        moves = is_part(gain, sources) and not is_part(gain, [term for term in others if term.negative])
        return "transition" if (matching or moves) and not recruits else "new"
    if gain.states == {gain.state}:
        return "transition" if any(_cancels(loss, gain) for loss in losses) else "new"
    # Offspring of the infected, whom the births of an uninfected state go without.
    if gain.params and any(gain.params <= term.params and reader.lowered_by(term, gain.states) for term in others):
        return "new"
    if any(not gain.params or gain.params & loss.params for loss in matching):
        return "transition"
    if len(gain.states) > 1 and not matching:
        if reader.lowered_by(gain, gain.states, any_one=True):  # The susceptibles are there, as the rest of a total.
            return "new"
        # Several states shed, unless nothing else infects.
        return "transition" if _shares_rate(gain, sources) else "pooled"
    return "transition" if _shares_rate(gain, sources) else "unclear"


def _cancels(loss: Term, gain: Term) -> bool:
    """As for a patch's movement to itself, in a sum over all patches."""
    alike = (loss.state, loss.states, loss.params) == (gain.state, gain.states, gain.params)
    if not (alike and proportional(gain, loss)):
        return False
    return bool(np.allclose(loss.values, gain.values, 1e-9, 0) or (gain.params and (loss.values > gain.values).all()))


def is_part(gain: Term, losses: list[Term]) -> bool:
    return bool(gain.params) and any(gain.params <= loss.params and gain.states <= loss.states for loss in losses)


def _shares_rate(gain: Term, losses: list[Term]) -> bool:
    return any(gain.params & loss.params for loss in losses)


class TermReader:
    """Cuts equations into signed terms, and evaluates them at scattered states and parameters."""

    def __init__(
        self, equations: Equations, infected: Sequence[str], params: Mapping[str, float], scale: float
    ) -> None:
        self.equations, self.infected, self.params = equations, frozenset(infected), frozenset(params)
        self.uses: dict[str, frozenset[str]] = {}
        for name, line in equations.helpers.items():
            self.uses[name] = self._names(line.tree)
        count = len(equations.rates)
        states = quasi_random(8, count).T * scale / count
        # A parameter that is 0 by default may be varied later, and its term must be in the right place then.
        rates = {
            name: np.float64(value or 0.1) * (1 - 0.01 * share[0])
            for (name, value), share in zip(params.items(), quasi_random(len(params), 1), strict=True)
        }
        self.given = {"t": np.float64(0.1), **rates, **dict(zip(equations.rates, states, strict=True))}
        self.scope = equations.scope(self.given)
        self.raised: dict[str, Mapping[str, np.ndarray]] = {}
        self.opened = 0

    def _names(self, tree: Expression) -> frozenset[str]:
        return frozenset().union(*(self.uses.get(name, {name}) for name in names_in(tree)))

    def _states(self, tree: Expression) -> frozenset[str]:
        return self._names(tree).intersection(self.equations.rates)

    def lowered_by(self, term: Term, states: frozenset[str], any_one: bool = False) -> bool:
        """Whether the signed term falls as each of these states rises, or as any one does."""

        def falls(state: str) -> bool:
            if state not in self.raised:
                self.raised[state] = self.equations.scope(self.given | {state: 1.01 * self.given[state]})
            higher = value_of(term.tree, self.raised[state])
            return bool(np.all(higher > term.values if term.negative else higher < term.values))

        return (any if any_one else all)(map(falls, states))

    def terms(self, state: str, tree: Expression) -> Iterator[Term]:
        for negative, factors in self._expanded(state, tree, False, 0):
            product = (
                factors[0][1]
                if len(factors) == 1 and not factors[0][0]
                else Expression("*", *map(tuple, zip(*factors, strict=True)))
            )
            values = np.broadcast_to(value_of(product, self.scope), 8)
            if self._states(product) == {state} and (values < 0).all():  # a net rate, as in (growth - death)*B
                negative, values, product = not negative, -values, Expression("+", (True,), (product,))
            yield Term(state, negative, product, self._states(product), self._names(product) & self.params, values)

    def _opened(self, tree: Expression, depth: int) -> Expression:
        """A helper that depends on the states is read as its definition."""
        while (
            tree.kind == "name"
            and tree.value in self.uses
            and self._states(tree)
            and self.opened < _MAX_TERMS
            and depth < 30
        ):
            tree, self.opened = self.equations.helpers[tree.value].tree, self.opened + 1
        return tree

    def _expanded(self, state: str, tree: Expression, negative: bool, depth: int) -> Iterator[tuple[bool, _Factors]]:
        opened = self._opened(tree, depth)
        if opened.kind == "+":
            for inverted, part in zip(opened.value, opened.parts, strict=True):
                yield from self._expanded(state, part, negative != inverted, depth + 1)
            return
        factors = list(zip(opened.value, opened.parts, strict=True)) if opened.kind == "*" else [(False, tree)]
        for index, (divides, factor) in enumerate(factors):
            while factor.kind == "+" and len(factor.parts) == 1:
                negative, factor = negative != factor.value[0], factor.parts[0]
            factors[index] = divides, factor
        for index, (divides, factor) in enumerate(factors if len(factors) > 1 else []):
            inner, rest = self._opened(factor, depth), (*factors[:index], *factors[index + 1 :])
            if not divides and inner.kind == "+" and self._is_balance(state, inner, rest, negative):
                for sign, member in self._expanded(state, inner, negative, depth + 1):
                    yield sign, (*factors[:index], *member, *factors[index + 1 :])
                return
        yield negative, tuple(factors)

    def _is_negative(self, factors: _Factors) -> bool:
        constants = [factor for _, factor in factors if not self._states(factor)]
        return sum(bool(np.all(value_of(factor, self.scope) < 0)) for factor in constants) % 2 == 1

    def _is_balance(self, state: str, inner: Expression, rest: _Factors, negative: bool) -> bool:
        """Whether a bracket holds gains and losses, as in (beta*S - gamma)*I, and not one quantity, as (N - I) is."""
        members = list(self._expanded("", inner, negative, 30))
        gains = [factors for sign, factors in members if not sign]
        if state and not any(self._states(factor) for _, factor in rest):
            # As in m*(I_1 - I_2), or (gains - losses)/volume; or a row of a matrix whose diagonal is negative.
            return len({sign != self._is_negative(factors) for sign, factors in members}) > 1
        if not gains or len(gains) == len(members) or not state:
            return False
        if any(self._states(factor) - self.infected for factors in gains for divides, factor in factors if not divides):
            return True
        return not negative and bool(self._states(inner)) and rest == ((False, Expression("name", state)),)
