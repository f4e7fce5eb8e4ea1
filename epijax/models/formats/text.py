"""Reads the parts of a model from equations as text."""

import graphlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from epijax._errors import EpijaxError
from epijax.models.checks import check_states, finite_number, name_list
from epijax.models.formats.equations import Formulas, read_equations, read_expression, read_inequality
from epijax.models.formats.expressions import Expression, as_text, constant, names_in, parse
from epijax.models.formats.infection_terms import find_split
from epijax.models.names import by_canonical_name, canonical

_ZERO = Expression("number", 0.0)
NO_CLEAR_INFECTIONS = (
    "R0 is ambiguous: no term is clearly a new infection. "
    'Declare them as new_infections, for example {"I": "beta*S*I"}.'
)


class ModelParts(NamedTuple):
    arguments: dict[str, Any]  # of `Model`
    text: str
    infection_terms: dict[str, str]
    notes: tuple[str, ...]


def read_model(
    text: str,
    infected: Sequence[str],
    params: Mapping[str, Any],
    start: Mapping[str, Any],
    *,
    new_infections: Mapping[str, str] | None = None,
    feasible: str | Sequence[str] | None = None,
    forcing_period: float | str | None = None,
    first_line: int = 1,
) -> ModelParts:
    values = _constants(by_canonical_name(params, "parameter"), "parameter", {})
    equations = read_equations(text, values, first_line)
    states = list(equations.rates)
    infected = name_list(infected, "infected")
    check_states(states, infected)
    start_values = _constants(by_canonical_name(start, "state", states), "start of", values)
    known = [*states, *values, *equations.helpers, "t"]
    doubts: list[str] = []
    if new_infections is None:
        terms, doubts = find_split(equations, infected, values, max(start_values.values(), default=1.0))
    else:
        declared = by_canonical_name(new_infections, "infected state", infected)
        terms = {
            state: read_expression(term, f"In the new infections of {state}", known) for state, term in declared.items()
        }
    conditions = [] if feasible is None else list(feasible) if isinstance(feasible, list | tuple) else [feasible]
    if isinstance(forcing_period, str) and canonical(forcing_period) not in values:
        forcing_period = _fixed_period(forcing_period, values)
    margins = tuple(read_inequality(condition, known) for condition in conditions)
    arguments = {
        "rhs": Formulas(equations, tuple(line.tree for line in equations.rates.values())),
        "states": states,
        "infected": infected,
        "params": values,
        "start": start_values,
        "new_infections": Formulas(equations, tuple(terms.get(state, _ZERO) for state in infected)) if terms else None,
        "feasible": Formulas(equations, margins) if margins else None,
        "forcing_period": forcing_period,
    }
    texts = {state: as_text(tree.parts[0] if tree.value == (False,) else tree) for state, tree in terms.items()}
    shown = "; ".join(f"{term} in {state}'" for state, term in texts.items())
    return ModelParts(arguments, text, texts, (f"New infections, for R0: {shown}.", *doubts))


def _fixed_period(text: str, params: Mapping[str, float]) -> float:
    if used := sorted(names_in(read_expression(text, "In the forcing period", list(params))) & params.keys()):
        raise EpijaxError(
            f"The forcing period {text[:60]!r} would not follow changes of {used[0]}. Make the period itself a "
            "parameter, and give its name."
        )
    return constant(text, "forcing period")


def _constants(given: dict[str, Any], what: str, known: Mapping[str, float]) -> dict[str, float]:
    """Numbers from values that may be text. A start may use the parameters' defaults, and the other starts."""
    uses: dict[str, list[str]] = {name: [] for name in given}
    for name, value in given.items():
        if isinstance(value, str):
            try:
                uses[name] = sorted(names_in(parse(value)) & given.keys())
            except EpijaxError:
                continue  # `constant` reports it
            if uses[name] and what == "parameter":
                raise EpijaxError(
                    f"The parameter {name} is given through {uses[name][0]}, whose changes it would not follow. Move "
                    f"the line {name} = {value[:60]} to the equations."
                )
    try:
        order = list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        raise EpijaxError(f"The {what} {error.args[1][0]} is defined through itself.") from None
    values = dict(known)
    for name in order:
        values[name] = finite_number(
            constant(given[name], f"{what} {name}", values if what != "parameter" else {}), f"{what} {name}"
        )
    return {name: values[name] for name in given}
