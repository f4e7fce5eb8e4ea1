"""Reads the parts of a model from equations as text."""

import sys
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from epijax._errors import EpijaxError
from epijax.models.checks import check_states, finite_number, name_list
from epijax.models.formats.equations import Equations, Formulas, Line, Reader
from epijax.models.formats.expressions import CONSTANTS, ZERO, Expression, as_text, names_in, value_of
from epijax.models.formats.infection_terms import find_split
from epijax.models.formats.inference import find_infected, find_period
from epijax.models.formats.notations import source_of
from epijax.models.formats.text.indices import read_index
from epijax.models.formats.text.parsing import constant, parse
from epijax.models.formats.text.pi import is_constant_pi
from epijax.models.formats.text.source import Unsettled
from epijax.models.formats.text.starts import StartFormulas, in_order, parse_start
from epijax.models.formats.text.tables import Table
from epijax.models.names import by_canonical_name, nearest, unknown

NO_CLEAR_INFECTIONS = (
    "R0 is ambiguous: no term is clearly a new infection. "
    'Declare them as new_infections, for example {"I": "beta*S*I"}.'
)


class MissingValues(Unsettled):
    """All its parameters and states need values."""


class ModelParts(NamedTuple):
    arguments: dict[str, Any]  # of `Model`
    attributes: dict[str, Any]  # that only a model from text has


def read_model(
    text: Any,
    infected: Sequence[str] | None = None,
    params: Mapping[str, Any] | None = None,
    start: Mapping[str, Any] | None = None,
    *,
    new_infections: Mapping[str, str] | None = None,
    feasible: str | Sequence[str] | None = None,
    forcing_period: float | str | None = None,
    pulses: Any = None,
    index: Mapping[str, Any] | None = None,
    first_line: int = 1,
    imported: bool = False,
    keeps_pi: bool = False,
    notes: Sequence[str] = (),
) -> ModelParts:
    """A model that is `imported` from another tool has no place for a period or the infected states.

    So its period is looked for, and a doubt about the infected states is kept until they are needed.
    """
    given, starts = by_canonical_name(params, "parameter"), by_canonical_name(start, "state")
    source = source_of(text, given, starts, first_line)
    given = {name: value for name, value in given.items() if name not in source.taken}
    given, starts = {**source.params, **given}, {**source.starts, **starts}
    reader = Reader(source, given, starts, read_index(index), first_line)
    equations, states = reader.equations, list(reader.equations.rates)
    check_states(states, ())
    values = _constants(_spread(reader, given, "parameter"), states)
    starts = by_canonical_name(_spread(reader, reader.starts | starts, "start of"), "state", states)
    has_pi = imported or keeps_pi or source.notation == "code" or is_constant_pi(equations)
    trees = _start_trees(equations, values, starts)
    _require_values(equations, {*values, *(CONSTANTS if has_pi else ())}, starts, trees, source.questions)
    start_formulas, start_values = _read_starts(equations, values, starts, trees)
    groups = {
        name: own
        for name in reader.writer.axes
        if (own := tuple(reader.writer.elements(name)))[0] not in equations.helpers
    }
    doubt, notes = "", [*notes, *source.notes]
    held = {state for state in start_formulas.texts if equations.rates[state].tree == ZERO}
    if infected is None:
        infected, doubt = find_infected(*_as_parameters(held, equations, values, start_values))
        if doubt and not imported:
            raise EpijaxError(doubt)
        notes.append(doubt or f"Taken as infected, from the equations: {', '.join(infected)}.")
        print(notes[-1], file=sys.stderr)
    infected = [state for name in name_list(infected, "infected") for state in groups.get(name, [name])]
    check_states(states, infected)
    known = [*states, *values, *equations.helpers, "t"]
    if new_infections is None:
        moving, constants, moving_start = _as_parameters(held - {*infected}, equations, values, start_values)
        terms, doubts = find_split(moving, infected, constants, max(moving_start.values(), default=1.0))
    else:
        terms, doubts = (
            by_canonical_name(
                _formulas(reader, new_infections, "In the new infections of", known), "infected state", infected
            ),
            [],
        )
    conditions = [] if feasible is None else list(feasible) if isinstance(feasible, list | tuple) else [feasible]
    margins = tuple(_checked(reader.margin(condition), "In the feasible region", known) for condition in conditions)
    has_no_key = imported or source.notation != "plain"
    found_period = find_period(equations, values) if forcing_period is None and has_no_key else None
    notes += [f"The equations were taken to have the period {found_period}."] * (found_period is not None)
    arguments = {
        "rhs": Formulas(equations, tuple(line.tree for line in equations.rates.values())),
        "states": states,
        "infected": infected,
        "params": values,
        "start": start_values,
        "new_infections": Formulas(equations, tuple(terms.get(state, ZERO) for state in infected)) if terms else None,
        "feasible": Formulas(equations, margins) if margins else None,
        "forcing_period": found_period or forcing_period,
        "pulses": [_pulse(reader, own, number, known) for number, own in enumerate(pulses, 1)]
        if isinstance(pulses, list | tuple)
        else pulses,
    }
    texts = {state: as_text(tree.parts[0] if tree.value == (False,) else tree) for state, tree in terms.items()}
    shown = "; ".join(f"{term} in {state}'" for state, term in list(texts.items())[:12]) + "; ..." * (len(texts) > 12)
    attributes = {
        "_equations": source.equations, "infection_terms": texts, "_start_formulas": start_formulas,
        "_notes": (f"New infections, for R0: {shown}.", *doubts),
        "_reading": tuple(notes), "_no_new_infections": NO_CLEAR_INFECTIONS, "_split_from_text": new_infections is None,
        "_groups": groups, "_infected_doubt": doubt, "_period_was_found": found_period is not None,
    }  # fmt: skip
    return ModelParts(arguments, attributes)


def _spread(reader: Reader, given: dict[str, Any], what: str) -> dict[str, Any]:
    """With a value for each element of a group. One that is given alone has the last word."""
    values: dict[str, Any] = {}
    for name, value in given.items():
        if name in reader.writer.axes:
            own = value.in_order_of(reader.writer.axes[name]) if isinstance(value, Table) else value
            values |= {
                element: given.get(element, one) for element, one in reader.writer.spread(name, own, what).items()
            }
        elif isinstance(value, list | tuple) or np.ndim(value):
            raise EpijaxError(f"The {what} {name} is an array, but no equation gives it an index of the [index] table.")
        else:
            values[name] = value
    return values


def _start_trees(equations: Equations, params: Collection[str], starts: Mapping[str, Any]) -> dict[str, Expression]:
    known = {*equations.rates, *params, *equations.helpers}
    return {state: parse_start(state, text, known) for state, text in starts.items() if isinstance(text, str)}


def _read_starts(
    equations: Equations, params: Mapping[str, float], starts: Mapping[str, Any], trees: Mapping[str, Expression]
) -> tuple[StartFormulas, dict[str, float]]:
    """The formulas among them, and the values of all at these parameters."""
    states, known = list(equations.rates), {*equations.rates, *params, *equations.helpers}
    following = {state: tree for state, tree in trees.items() if names_in(tree) & known}
    formulas = in_order(list(params), states, following, {name: line.tree for name, line in equations.helpers.items()})
    numbers = {**starts} | {state: 0.0 if state in following else value_of(tree, {}) for state, tree in trees.items()}
    given = np.array([finite_number(numbers[state], f"start of {state}") for state in states])
    values = zip(states, formulas.at(np.array(list(params.values())), given).tolist(), strict=True)
    return formulas, {state: finite_number(value, f"start of {state}") for state, value in values}


def _as_parameters(
    constant_states: set[str], equations: Equations, params: Mapping[str, float], start: Mapping[str, float]
) -> tuple[Equations, dict[str, float], dict[str, float]]:
    """The equations, the parameters and the start. A state that only holds a formula's value is no host."""
    held = {state: start[state] for state in sorted(constant_states)} if len(constant_states) < len(start) else {}
    rates = {state: line for state, line in equations.rates.items() if state not in held}
    return equations._replace(rates=rates), {**params, **held}, {state: start[state] for state in rates}


def _require_values(
    equations: Equations,
    params: Collection[str],
    starts: Collection[str],
    start_trees: Mapping[str, Expression],
    questions: Mapping[str, str],
) -> None:
    known = dict.fromkeys([*equations.rates, *params, *equations.helpers, "t"])
    lines = sorted([*equations.rates.values(), *equations.helpers.values()], key=lambda line: line.number)
    lines += [Line(0, f"the start of {state}, {as_text(tree)[:100]!r}", tree) for state, tree in start_trees.items()]
    missing: dict[str, Line] = {}
    for line in lines:
        missing |= dict.fromkeys(sorted(names_in(line.tree) - {*known, *missing}), line)
    unstarted = [state for state in equations.rates if state not in starts]
    if not missing and not unstarted:
        return
    unused = known.keys() - set().union(*(names_in(line.tree) for line in lines))
    parts = [questions[name] for name in (*missing, *unstarted) if name in questions][:20]
    if "pi" in missing:
        parts.append(
            "Outside a sine, a cosine or a Gaussian, pi is a parameter. For the constant, give it as 3.141592653589793."
        )
    if missing:
        name, line = next(iter(missing.items()))
        hints = [
            f" Did you mean {near!r}, not {own!r}?"
            for own in list(missing)[:20]
            if (near := nearest(own, unused - {"t", *CONSTANTS, *equations.rates}, 0.75))
        ]
        place = f"Line {line.number}, {line.text[:100]!r}" if line.number else f"In {line.text}"
        parts.append(f"{place}: Unknown name {name!r}.{''.join(hints)}")
    else:
        parts.append(f"The start needs a value for every state. Missing: {', '.join(unstarted)}.")
    parts.append("Fill in these values, in the model file, as params and start, or with --set and --start:")
    for table, names in (("params", missing), ("start", unstarted)):
        parts += ["", f"[{table}]", *(f"{name} = " for name in list(names)[:500])] if names else []
    raise MissingValues("\n".join(parts), list(missing), unstarted)


def _checked(tree: Expression, place: str, known: Iterable[str]) -> Expression:
    if strangers := sorted(names_in(tree) - {*known, *CONSTANTS}):
        raise EpijaxError(f"{place}: {unknown('name', strangers[0], known)}")
    return tree


def _formulas(reader: Reader, given: Any, place: str, known: Iterable[str]) -> dict[str, Expression]:
    by_canonical_name(given, "state")
    found = (pair for left, text in given.items() for pair in reader.formulas(left, text, f"{place} {left}"))
    return {name: _checked(tree, f"{place} {name}", known) for name, tree in found}


def _pulse(reader: Reader, pulse: Any, number: int, known: Iterable[str]) -> Any:
    """With its indices and functions written out. Any mistake in its shape is left to `read_pulses`."""
    if not isinstance(pulse, Mapping) or not isinstance(changes := pulse.get("set"), Mapping):
        return pulse
    functions = {name: value for name, value in changes.items() if callable(value)}
    texts = {name: value for name, value in changes.items() if name not in functions}
    trees = _formulas(reader, texts, f"Pulse {number}: In the new value of", known)
    return {**pulse, "set": functions | {name: as_text(tree) for name, tree in trees.items()}}


def _constants(params: dict[str, Any], states: Collection[str]) -> dict[str, float]:
    """Numbers from values that may be text."""
    for name, value in params.items():
        try:
            used = sorted(names_in(parse(value)) & {*params, *states, "t"}) if isinstance(value, str) else []
        except EpijaxError:
            continue  # `constant` reports it
        if used:
            raise EpijaxError(
                f"The parameter {name} is given through {used[0]}, whose changes it would not follow. Move "
                f"the line {name} = {value[:60]} to the equations."
            )
    return {
        name: finite_number(constant(value, f"parameter {name}"), f"parameter {name}") for name, value in params.items()
    }
