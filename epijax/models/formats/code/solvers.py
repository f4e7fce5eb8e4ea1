"""The solvers of each language: which argument is what, and which options make another kind of model."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, wraps

from epijax.models.formats.code.library.table import Shelf
from epijax.models.formats.code.meaning.arrays import elements
from epijax.models.formats.code.meaning.assignment import named
from epijax.models.formats.code.meaning.machine import Machine
from epijax.models.formats.code.meaning.terms import NotRead, Rank, Term, count
from epijax.models.formats.code.meaning.values import Array, Function, Library, Open, Record, Unknown, Value, failure
from epijax.models.formats.code.syntax.tree import Node, nodes_in
from epijax.models.formats.code.systems import Problem, system_of

SHELF = Shelf()
_ONLY = "and epijax takes ordinary differential equations only"
_REFUSED = {
    f"solves equations with delays, {_ONLY}": {
        "R": "dede", "MATLAB": "dde23 ddesd ddensd", "Julia": "DDEProblem", "Python": "ddeint jitcdde",
    },
    f"solves equations with noise, {_ONLY}": {
        "MATLAB": "sde sde_euler", "Julia": "SDEProblem RODEProblem JumpProblem", "Python": "itoint stratint",
    },
    f"is a model in discrete time, {_ONLY}": {"Julia": "DiscreteProblem"},
    f"solves implicit or algebraic equations, {_ONLY}": {"R": "daspk", "MATLAB": "ode15i", "Julia": "DAEProblem"},
    f"solves equations of fractional order, {_ONLY}": {"MATLAB": "fde12 FDE12", "Julia": "FODEProblem"},
}  # fmt: skip
_EVENTS = "Remove it, and write what it does as a pulse or as an if on the time"
_R_FORMALS = ("y", "times", "func", "parms", "method")


def _solver(problem_fn: Callable[..., Problem | None]) -> Callable[..., Value]:
    """Keeps the system, or the reason why there is none."""

    @wraps(problem_fn, ("__name__",), ())
    def solve(machine: Machine, /, *arguments: Value, **keywords: Value) -> Value:
        if machine.in_rates:
            raise NotRead("the right-hand side calls a solver")
        try:
            if problem := problem_fn(machine, list(arguments), keywords):
                machine.runs.append(system_of(machine, problem))
        except NotRead as error:
            machine.runs.append(machine.unknown(error))
        return machine.unknown("it is computed from a solution")

    del solve.__wrapped__
    return solve


def _refuse(name: str, cause: str, machine: Machine, arguments: list[Value], keywords: dict[str, Value]) -> None:
    raise NotRead(f"{name} {cause}")


for _cause, _names in _REFUSED.items():
    for _language, _words in _names.items():
        for _name in _words.split():
            SHELF.offers(**{_language: _name})(_solver(partial(_refuse, _name, _cause)))


def unreached_refusal(machine: Machine, tree: Node) -> Unknown | None:
    """Where no call of a solver could be followed, the right-hand side alone must not pass for the whole model."""
    causes = {name: cause for cause, names in _REFUSED.items() for name in names.get(machine.language, "").split()}
    for node in nodes_in(tree):
        if node.kind == "call" and (name := node.parts[0].value) in causes:
            return Unknown(node.line, f"{name} {causes[name]}")
        if node.kind in ("keyword", "string") and node.value in ("events", "Events", "callback") and machine.is_whole:
            return Unknown(node.line, f"a solver's events are not read. {_EVENTS}")
    return None


def _by_name(formals: tuple[str, ...], arguments: list[Value], keywords: dict[str, Value]) -> dict[str, Value]:
    return dict(zip((name for name in formals if name not in keywords), arguments, strict=False)) | keywords


def _refuse_options(given: dict[str, Value], *options: str) -> None:
    for name, value in given.items():
        if str(name).lower() in options and value is not None and not (isinstance(value, Array) and not value.at.size):
            if "mass" in name.lower():
                raise NotRead(f"the solver is given a mass matrix, {_ONLY}")
            raise NotRead(f"the solver is given {name!r}, and a solver's events are not read. {_EVENTS}")


def as_parameters(machine: Machine, value: Value) -> Value:
    """What is not known may be a whole list of them."""
    value = named(machine, "p", value, Rank.ELEMENT) if isinstance(value, Unknown) else value
    return replace(value, may_be_list=True) if isinstance(value, Open) else value


def _function(machine: Machine, value: Value) -> Value:
    """It may be given by its name."""
    if not isinstance(value, str):
        return value
    found = machine.functions.variables.get(value) or machine.find(value, True)
    return found if isinstance(found, Function) else Library(value)


@SHELF.offers(R="ode lsoda lsode lsodes lsodar vode rk4 rk radau euler ode.1D ode.band")
@_solver
def _desolve(machine: Machine, arguments: list[Value], keywords: dict[str, Value]) -> Problem:
    # R takes the beginning of an argument's name.
    keywords = {next((full for full in _R_FORMALS if full.startswith(name)), name): v for name, v in keywords.items()}
    given = _by_name(_R_FORMALS, arguments, keywords)
    _refuse_options(given, "events", "event", "rootfunc", "rootfun", "root", "mass")
    if given.get("method") == "iteration":
        raise NotRead(f'method = "iteration" is a model in discrete time, {_ONLY}')
    if "dllname" in given:
        raise NotRead("the right-hand side is compiled code, which is not in this text")
    function = _function(machine, given.get("func"))
    formals = {formal.name for formal in function.node.value.formals[3:]} if isinstance(function, Function) else set()
    others = {name: value for name, value in given.items() if name in formals and name not in _R_FORMALS}
    parameters = as_parameters(machine, given.get("parms"))
    return Problem(function, "ty", given.get("y"), [parameters], others, given.get("times"))


def _python_arguments(machine: Machine, function: Value, given: Value) -> list[Value]:
    if isinstance(given, Open | Unknown) and isinstance(function, Function):
        return [replace(Array.of([], "spread"), rest=as_parameters(machine, given))]
    is_many = isinstance(given, Array) or (isinstance(given, Record) and given.is_tuple)
    return [] if given is None else elements(machine, given) if is_many else [given]


@SHELF.offers(Python="odeint")
@_solver
def _odeint(machine: Machine, arguments: list[Value], keywords: dict[str, Value]) -> Problem:
    given = _by_name(("func", "y0", "t", "args"), arguments, keywords)
    roles = "ty" if machine.whole(given.get("tfirst") or count(0)) else "yt"
    others = _python_arguments(machine, given.get("func"), given.get("args"))
    return Problem(given.get("func"), roles, given.get("y0"), others, times=given.get("t"))


@SHELF.offers(Python="jax.experimental.ode.odeint")
@_solver
def _jax_odeint(machine: Machine, arguments: list[Value], keywords: dict[str, Value]) -> Problem:
    given = _by_name(("func", "y0", "t"), arguments, keywords)
    return Problem(given.get("func"), "yt", given.get("y0"), arguments[3:], times=given.get("t"))


@SHELF.offers(Python="solve_ivp")
@_solver
def _solve_ivp(machine: Machine, arguments: list[Value], keywords: dict[str, Value]) -> Problem:
    formals = ("fun", "t_span", "y0", "method", "t_eval", "dense_output", "events", "vectorized", "args")
    given = _by_name(formals, arguments, keywords)
    _refuse_options(given, "events")
    others = _python_arguments(machine, given.get("fun"), given.get("args"))
    return Problem(given.get("fun"), "ty", given.get("y0"), others, times=given.get("t_span"))


@SHELF.offers(MATLAB="ode45 ode23 ode113 ode78 ode89 ode15s ode23s ode23t ode23tb")
@_solver
def _ode45(machine: Machine, arguments: list[Value], keywords: dict[str, Value]) -> Problem:
    function, times, start, options = (*arguments, None, None, None, None)[:4]
    if isinstance(options, Record):
        _refuse_options(options.fields, "events", "mass")
    elif isinstance(options, Unknown | Open) and options.cause:
        raise failure(options, "the solver's options")
    others = arguments[4:]
    if isinstance(function, str) and isinstance(found := _function(machine, function), Function):
        # In the old form, a function that is given by its name takes a flag before the parameters.
        others = [""] * bool(others and len(found.node.value.formals) == len(others) + 3) + others
    return Problem(_function(machine, function), "ty", start, others, times=times)


@SHELF.offers(MATLAB="lsode")
@_solver
def _lsode(machine: Machine, arguments: list[Value], keywords: dict[str, Value]) -> Problem:
    function, start, times = (*arguments, None, None, None)[:3]
    return Problem(_function(machine, function), "yt", start, times=times)


@SHELF.offers(Julia="ODEProblem")
def _ode_problem(machine: Machine, /, *arguments: Value, **keywords: Value) -> Record:
    fields = _by_name(("f", "u0", "tspan", "p"), list(arguments), keywords) | {"line": machine.line}
    machine.problems.append(problem := Record(fields, "ODEProblem"))
    return problem


@SHELF.offers(Julia="ODEFunction")
def _ode_function(machine: Machine, function: Value, **keywords: Value) -> Value:
    _refuse_options(keywords, "mass_matrix")
    return function


@SHELF.offers(Julia="remake")
def _remake(machine: Machine, problem: Value, /, **keywords: Value) -> Value:
    if not isinstance(problem, Record):
        raise failure(problem, "a problem")
    return replace(problem, fields=problem.fields | keywords)


@SHELF.offers(Julia="solve init")
@_solver
def solve_problem(machine: Machine, arguments: list[Value], keywords: dict[str, Value]) -> Problem | None:
    _refuse_options(keywords, "callback")
    if not arguments or not isinstance(arguments[0], Record) or arguments[0].kind != "ODEProblem":
        return None
    given = arguments[0].fields | keywords
    _refuse_options(given, "callback")
    function, start = given.get("f"), given.get("u0")
    if isinstance(function, Record) and "system_fn" in function.fields:
        machine.runs.append(function.fields["system_fn"](start, given.get("p")))
        return None
    formals = function.node.value.formals if isinstance(function, Function) else ()
    roles = "dypt" if sum(not formal.role for formal in formals) > 3 else "ypt"
    start = start if not isinstance(start, Term) else Array.of([start])
    return Problem(function, roles, start, [as_parameters(machine, given.get("p"))], times=given.get("tspan"))
