"""Finds the right-hand side in a text that calls no solver, from the way in which its functions use their arguments."""

import re
from collections.abc import Iterator
from dataclasses import replace

from epijax._errors import EpijaxError
from epijax.models.formats.code.meaning.calls import call_blindly
from epijax.models.formats.code.meaning.machine import Machine
from epijax.models.formats.code.meaning.terms import NotRead, Term, reached
from epijax.models.formats.code.meaning.values import UNSET, Array, Function, Open, Record, Structure, Unknown, Value
from epijax.models.formats.code.solvers import as_parameters
from epijax.models.formats.code.syntax.tree import Node, nodes_in
from epijax.models.formats.code.systems import Problem, System, rates_of, system_of
from epijax.models.formats.code.naming import state_spelled_by

_TIME = re.compile(r"(?i)_?(t|tt|times?|tspan|current_time(point)?)|[_~]")
_START = re.compile(r"(?i)[uxy]_?[0₀]|init\w*|[xy]_?(ini|init|start)|start|state\w*|ics?")


def functions_in(machine: Machine) -> list[Function]:
    """With the methods of classes, on an object whose fields are not given."""
    found = []
    for value in (*machine.functions.variables.values(), *machine.top.variables.values()):
        if isinstance(value, Structure):
            methods = {name: member for name, member in value.members.items() if isinstance(member, Function)}
            instance = _blank_instance(machine, value)
            found += [replace(method, bound=(instance,) * method.node.value.is_method) for method in methods.values()]
        found += [value] * isinstance(value, Function)
    found += [function for function, _ in machine.first_calls.values()]
    return list({function.node: function for function in reversed(found)}.values())[::-1]


def _blank_instance(machine: Machine, structure: Structure) -> Value:
    record = Record({name: value for name, value in structure.members.items() if value is not UNSET}, structure.name)
    if isinstance(initialiser := structure.members.get("__init__"), Function):
        call_blindly(machine, replace(initialiser, bound=(record,)))
    record.rest = Open.called("self", machine.line)
    return record


def _takes_apart(function: Function, name: str) -> bool:
    """Whether it indexes or unpacks the argument."""

    def is_it(node: Node) -> bool:
        return node.kind == "name" and node.value == name

    for node in nodes_in(function.node):
        if node.kind in ("index", "call", "field") and is_it(node.parts[0]):
            return True
        is_unpacking = node.kind == "assign" and node.parts[0].kind in ("tuple", "list", "outputs")
        is_listing = node.kind == "call" and node.parts[0].value in ("as.list", "num2cell")
        if (is_unpacking or is_listing) and any(map(is_it, nodes_in(node.parts[-1]))):
            return True
    return False


def _roles(machine: Machine, function: Function) -> str:
    """Or "" if it is no right-hand side."""
    names = [formal.name for formal in function.node.value.formals[len(function.bound) :] if not formal.role]
    if len(names) < 2:
        return ""
    is_time = [bool(_TIME.fullmatch(name)) for name in names]
    is_vector = [_takes_apart(function, name) for name in names[:2]]
    if machine.language == "R":
        returns_list = "list" in machine.words(function.node) and len(names) > 2
        return "ty" * (returns_list and (is_time[0] or is_vector[1]) and not is_vector[0])
    if machine.language == "Julia":
        return {4: "dypt", 3: "ypt"}.get(len(names), "") * (is_time[-1] and not is_time[0])
    if is_time[0] != is_time[1]:
        roles = "ty" if is_time[0] else "yt"
        return roles * (is_vector[roles.index("y")] and not is_vector[roles.index("t")])
    return ""


def _problem(machine: Machine, function: Function, roles: str) -> Problem:
    """The other arguments are those of its first call, or else the script's variables of the same names."""
    formals = [
        formal for formal in function.node.value.formals[len(function.bound) :] if formal.role in ("", "keyword")
    ]
    seen = machine.first_calls.get(function.node, (function, {}))[1]
    values = {}
    for formal in [formals[roles.index("p")]] if "p" in roles else formals[2:]:
        value = seen.get(formal.name, UNSET)
        if value is UNSET and formal.default is None:
            value = machine.top.variables.get(formal.name, UNSET)
            if value is UNSET or isinstance(value, Function):
                value = Open.called(formal.name or "p", function.node.line)
        if value is not UNSET:
            values[formal.name] = as_parameters(machine, value)
    start = seen.get(formals[roles.index("y")].name)
    if "p" in roles:
        return Problem(function, roles, start, list(values.values()) or [None])
    return Problem(function, roles, start, keywords=values)


def _starts(machine: Machine) -> Iterator[tuple[str, Array]]:
    return (
        (name, value) for name, value in machine.top.variables.items() if isinstance(value, Array) and not value.doubt
    )


def _with_named_states(machine: Machine, problem: Problem) -> tuple[Problem, tuple[str, ...]]:
    """R's function may know its states by their names only, which the vector of the solver's call would give."""
    states = replace(Open.called("y", problem.function.node.line), may_be_list=True)
    try:
        rates = list(map(machine.scalar, rates_of(machine, problem, lambda: states)))
    except NotRead:
        return problem, ()
    names = [state_spelled_by(rate) for rate in rates]
    vectors = [
        vector
        for name, vector in _starts(machine)
        if vector.names
        and (set(vector.names) == set(names) or (_START.fullmatch(name) and len(vector.names) == len(names)))
    ]
    if len(vectors) == 1:
        return replace(problem, start=vectors[0], has_loose_states=True), ()
    free = {term.value.name for term in reached(rates) if term.kind == "free"}
    if any(isinstance(key, int) for key in states.members) and free.isdisjoint(names):
        return problem, ()
    if not all(names) or len(set(names)) < len(names) or len(vectors) > 1 or free.isdisjoint(names):
        raise EpijaxError(
            f"Line {problem.function.node.line}: The text does not tell the names and the order of the states of "
            f"{problem.function.name}. Add the solver's call, with its named vector of starts."
        )
    note = (
        f"The text has no vector of states, so they were named after the rates that are returned: {', '.join(names)}."
    )
    return replace(problem, start=Array.of([None] * len(names), names=names), has_loose_states=True), (note,)


def _is_next_state(state: Term, rate: Term) -> bool:
    """As in S + dt*(...)."""
    while rate.kind in ("named", "+", "-") and state not in rate.parts[: 1 + (rate.kind == "+")]:
        rate = rate.parts[0]
    return rate.kind in ("+", "-")


def unsolved_system(machine: Machine, first_line: int) -> System | Unknown:
    candidates = {function: roles for function in functions_in(machine) if (roles := _roles(machine, function))}
    inner = {
        function
        for function in candidates
        for caller in candidates
        if caller is not function and function.name in machine.words(caller.node.parts[0])
    }
    found = [function for function in candidates if function not in inner]
    if len(found) > 1:
        listed = " and ".join(f"{function.name} on line {function.node.line}" for function in found[:4])
        raise EpijaxError(
            f"Line {found[1].node.line}: Several functions look like a right-hand side, {listed}, and no solver's "
            "call chooses one. Keep the one that you mean, or add the call."
        )
    if not found:
        return Unknown(
            first_line,
            f"this {machine.language} code calls no solver that epijax knows, and has no function of the time and a "
            "vector of states. A loop that steps through time is a model in discrete time, which is not read",
        )
    machine.line, problem = found[0].node.line, _problem(machine, found[0], candidates[found[0]])
    notes: tuple[str, ...] = ()
    if machine.language == "R" and not isinstance(problem.start, Array):
        problem, notes = _with_named_states(machine, problem)
    if isinstance(system := system_of(machine, problem), Unknown):
        return system
    if all(map(_is_next_state, system.states, system.rates)) and len(system.states) > 1:
        return Unknown(machine.line, f"{system.function} returns the next state, which is a model in discrete time")
    notes = (f"The text calls no solver, so {system.function} was taken as the right-hand side.", *notes)
    starts = {
        name: vector
        for name, vector in _starts(machine)
        if _START.fullmatch(name) and vector.at.size == len(system.states)
    }
    if problem.start is None and len(starts) == 1 and not (vector := next(iter(starts.values()))).rest:
        return system._replace(starts=vector.items(), notes=(*notes, f"The start was taken from {next(iter(starts))}."))
    return system._replace(notes=notes)
