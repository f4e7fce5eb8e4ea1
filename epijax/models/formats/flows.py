"""The equations as flows between states, for a diagram."""

from collections.abc import Mapping, Sequence
from itertools import islice, product
from typing import NamedTuple

import numpy as np

from epijax.models.formats.equations import Equations
from epijax.models.formats.expressions import Expression, chain, value_of
from epijax.models.formats.infection_terms import Term, TermReader, is_part, proportional

_MOST_PIECES = 64  # into which one term is multiplied out
_Signed = list[tuple[bool, Expression]]  # each with whether it is negative


class Flow(NamedTuple):
    source: str | None
    target: str | None
    rate: Expression
    depletes: bool = True  # false if the source only causes it, as in shedding


def find_flows(equations: Equations, infected: Sequence[str], params: Mapping[str, float], scale: float) -> list[Flow]:
    reader = TermReader(equations, infected, params, scale)
    terms = [
        term for state, line in equations.rates.items() for term in reader.terms(state, line.tree) if term.values.any()
    ]
    losses = [term for term in terms if term.negative]
    gains = [(_source(term, losses, infected), term) for term in terms if not term.negative]
    flows: dict[tuple[str | None, str | None, bool], _Signed] = {}
    for state in equations.rates:
        own, moved = (
            [term for term in losses if term.state == state],
            [term for source, term in gains if source == state],
        )
        # What a state cannot pay for, it only causes.
        while moved and np.any(sum(term.values for term in moved) > (1 + 1e-9) * sum(term.values for term in own)):
            moved.pop(max(range(len(moved)), key=lambda index: moved[index].values[0]))
        for term in (term for source, term in gains if source == state):
            flows.setdefault((state, term.state, any(term is other for other in moved)), []).append((False, term.tree))
        if rest := _without([(False, term.tree) for term in own], [term.tree for term in moved], reader):
            flows[state, None, True] = rest
    for term in (term for source, term in gains if source is None):
        is_shed = len(term.states) == 1 and term.state not in term.states
        flows.setdefault((min(term.states) if is_shed else None, term.state, not is_shed), []).append(
            (False, term.tree)
        )
    return [Flow(source, target, chain("+", parts), depletes) for (source, target, depletes), parts in flows.items()]


def _source(gain: Term, losses: list[Term], infected: Sequence[str]) -> str | None:
    def fit(loss: Term) -> tuple[bool, ...]:
        alike = proportional(gain, loss)
        return alike and np.allclose(gain.values, loss.values), alike and loss.state not in infected, alike

    others = (loss for loss in losses if loss.state != gain.state and loss.state in gain.states)
    fitting = [own for own in others if is_part(gain, [own]) or (proportional(gain, own) and gain.params & own.params)]
    return max(fitting, key=fit).state if fitting else None


def _without(losses: _Signed, moved: list[Expression], reader: TermReader) -> _Signed:
    """Multiplied out only if that is needed to cancel."""
    rest = _cancelled(losses + [(True, tree) for tree in moved], reader)
    if any(negative for negative, _ in rest):
        rest = _cancelled(
            [(negative != sign, own) for negative, tree in rest for sign, own in _pieces(tree, reader)], reader
        )
    return sorted(rest, key=lambda pair: pair[0])


def _cancelled(terms: _Signed, reader: TermReader) -> _Signed:
    kept: list[tuple[bool, Expression, np.ndarray]] = []
    for negative, tree in terms:
        values = value_of(tree, reader.scope)
        twins = [k for k, own in enumerate(kept) if own[0] != negative and np.allclose(own[2], values, 1e-9, 0)]
        kept = kept[: twins[0]] + kept[twins[0] + 1 :] if twins else [*kept, (negative, tree, values)]
    return [own[:2] for own in kept]


def _pieces(tree: Expression, reader: TermReader, depth: int = 0) -> _Signed:
    if tree.kind == "name" and tree.value in reader.equations.helpers and depth < 3:
        inner = _pieces(reader.equations.helpers[tree.value].tree, reader, depth + 1)
        return inner if len(inner) > 1 else [(False, tree)]
    links = list(zip(tree.value, tree.parts, strict=True)) if tree.kind in ("+", "*") else []
    if tree.kind == "+":
        return [(negative != sign, own) for negative, part in links for sign, own in _pieces(part, reader, depth)]
    choices = [[(False, part)] if divides else _pieces(part, reader, depth) for divides, part in links]
    if not links or len(ways := list(islice(product(*choices), _MOST_PIECES + 1))) > _MOST_PIECES:
        return [(False, tree)]
    return [(sum(sign for sign, _ in way) % 2 == 1, tree._replace(parts=tuple(own for _, own in way))) for way in ways]
