"""What the caller settles, what a script interpolates, and how it hands its values over."""

import json

import numpy as np
import pytest
from scipy.interpolate import interp1d

import epijax as ej
from epijax.models.formats.code.languages import Code
from epijax.models.loading import load_text

START = {"x_1": 1, "x_2": 1}


def read(text, params=None, start=None, infected="x_2"):
    return load_text(text, infected, params or {}, start or {})


def slopes(model, y, t=0.0):
    return np.array(model.rhs(np.float64(t), np.array(y, float), dict(model.params)), float).tolist()


CHOICE = """function simulate(kind, days, N)
if kind == 1
    f = @(t, x) [-x(1); x(1)/N]; x0 = [1; 0];
else
    f = @(t, x) [-x(1); x(1) - x(2); x(2)/N]; x0 = [1; 0; 0];
end
z = zeros(N, 1);
ode45(f, 0:days, x0);
end"""


def test_a_choice_between_systems_is_asked_for_and_is_then_no_parameter():
    with pytest.raises(ej.EpijaxError, match="Line 2.*depends on kind.*params or --set"):
        read(CHOICE)
    small, large = (read(CHOICE, {"kind": kind, "N": 4}) for kind in (1, "4/2"))
    assert slopes(small, [2, 3]) == [-2, 0.5] and slopes(large, [2, 3, 0]) == [-2, -1, 0.75]
    assert dict(small.params) == dict(large.params) == {"N": 4}
    with pytest.raises(ej.EpijaxError, match="knd"):
        read(CHOICE, {"kind": 1, "N": 4, "knd": 2})


def test_a_size_and_a_matrix_may_be_given():
    text = "def f(x, t, p):\n    n = p['n']\n    new = x[:n] * (p['C'] @ x[n:2*n]) / n\n    return [*-new, *new]"
    start = {f"x_{place}": 1 for place in range(1, 5)}
    with pytest.raises(ej.EpijaxError, match="Line 3.*depends on n"):
        read(text)
    with pytest.raises(ej.EpijaxError, match="Line 3.*C must be an array"):
        read(text, {"n": 2})
    model = read(text, {"n": 2, "C": [[1, 2], [3, 4]]}, start)
    assert slopes(model, [2, 4, 10, 100]) == [-210, -860, 210, 860]
    assert dict(model.params) == {"C_1_1": 1, "C_1_2": 2, "C_2_1": 3, "C_2_2": 4}


def test_a_size_is_not_given_to_two_things_of_one_name():
    with pytest.raises(ej.EpijaxError, match="two things"):
        read("function d = f(t, y, a, b)\nd = [-y(a.n); y(2)*b.n];", {"n": 1}, START)


def with_curve(language, formula):
    if language == "R":
        return f"f <- function(t, y, p) list(c(-y[1], {formula}))\node(c(1, 1), 0:9, f, NULL)"
    if language == "MATLAB":
        return f"ode45(@(t, y) [-y(1); {formula}], [0 9], [1 1]);"
    return f"import numpy as np\nodeint(lambda y, t: [-y[0], {formula}], [1, 1], [0, 9])"


TIMES = [0, 1, 1.5, 2, 3, 4, 6]


@pytest.mark.parametrize(
    ("language", "formula", "values"),
    [
        ("R", "approxfun(c(1, 2, 4), c(10, 20, 0), rule = 2)(t)", [10, 10, 15, 20, 10, 0, 0]),
        ("R", "approx(c(1, 2, 4), c(10, 20, 0), t, yleft = 7, rule = 1:2)$y", [7, 10, 15, 20, 10, 0, 0]),
        ("R", "approxfun(c(1, 2, 4), c(10, 20, 0), 'constant', 7, 8)(t)", [7, 10, 10, 20, 20, 0, 8]),
        ("R", "approxfun(c(1, 2, 4), c(10, 20, 0), 'constant', 7, 8, f = 1)(t)", [7, 10, 20, 20, 0, 0, 8]),
        ("MATLAB", "interp1([1 2 4], [10 20 0], t, 'linear', 'extrap')", [0, 10, 15, 20, 10, 0, -20]),
        ("MATLAB", "interp1([1 2 4], [10 20 0], t, 'previous', 7)", [7, 10, 10, 20, 20, 0, 7]),
        ("Python", "np.interp(t, [1, 2, 4], [10, 20, 0], right=8)", np.interp(TIMES, [1, 2, 4], [10, 20, 0], right=8)),
        *(
            (
                "Python",
                f"interp1d([1, 2, 4], [10, 20, 0], {kind!r}, bounds_error=False, fill_value={fill!r})(t)",
                interp1d([1, 2, 4], [10, 20, 0], kind, bounds_error=False, fill_value=fill)(TIMES),
            )
            for kind, fill in (("linear", "extrapolate"), ("previous", (7, 8)), ("next", 7))
        ),
    ],
)
def test_interpolation_keeps_the_rule_of_its_language(language, formula, values):
    model = read(with_curve(language, formula))
    assert [slopes(model, [1, 1], t)[1] for t in TIMES] == pytest.approx(list(values))


def test_the_heights_of_knots_are_parameters_and_their_places_are_not():
    model = read("at <- c(1, 2); h <- c(3, 5); g <- approxfun(at, h, rule = 2)\n" + with_curve("R", "g(t)"), {"h_2": 7})
    assert dict(model.params) == {"h_1": 3, "h_2": 7} and slopes(model, [1, 1], 1.5)[1] == 5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (with_curve("R", "approxfun(1:2, 3:4)(t)"), "Line 1.*no value outside its knots.*rule = 2"),
        (with_curve("R", "approxfun(1:2, 3:4, rule = 2:1)(t)"), "no value outside"),
        (with_curve("MATLAB", "interp1([1 2], [3 4], t)"), "no value outside"),
        (with_curve("MATLAB", "interp1([1 2], [3 4], t, 'spline', 0)"), "only straight lines and steps"),
        (with_curve("Python", "interp1d([1, 2], [3, 4], fill_value=0)(t)"), "no value outside"),
        (with_curve("Python", "np.interp(t, [2, 1], [3, 4])"), "ascending"),
        ("import os\nS, I = 9, 1\nfor day in range(9):\n    new = S*I\n    S -= new\n    I += new", "Line 3.*loop"),
        ("import os\nfor day in range(9):\n    print(day)", "^(?!.*loop).*calls no solver"),
        (
            with_curve("R", "y[1]") + "\node(c(1, 1), 0:9, function(t, y, p) list(net(y)), NULL)",
            "Line 3.*net is not a function.*f on line 2 can be read",
        ),
        (
            "function f(du, u, p, t)\ndu[1] = -u[1]\nv = @view du[place(p):end]\nv[1] = u[1]\nend\n"
            "solve(ODEProblem(f, [1, 1], (0, 9)))",
            "Line 3.*place is not a function",
        ),
        (
            "def f(y, t):\n    d = np.zeros(2)\n    d[0] = -y[0]\n    v = d[place():]\n    v[0] = y[0]\n    return d\n"
            "import numpy as np\nodeint(f, [1, 1], [0, 9])",
            "Line 4.*place is not a function",
        ),
        ("function z = scaled(y, a)\nz = [a*y(1); a*y(2)];", "calls no solver"),
    ],
)
def test_a_refusal_gives_its_true_cause(text, message):
    with pytest.raises(ej.EpijaxError, match=message):
        read(text)


RATES = "def f(y, t, a, b):\n    return -a*y[0], b*y[1]\n"


@pytest.mark.parametrize(
    "text",
    [
        f"{RATES}P = namedtuple('P', 'a b')\nodeint(f, [1, 1], t, args=P(b=3, a=2))",
        f"from typing import NamedTuple\n{RATES}class P(NamedTuple):\n    a: float\n    b: float = 3\n"
        "p = P(2)\nodeint(f, [1, 1], t, args=(p[0], p[-1]))",
        f"import dataclasses\n{RATES}@dataclasses.dataclass\nclass P:\n    shared = 9\n    a: float\n    b: float = 3\n"
        "odeint(f, [1, 1], t, args=dataclasses.astuple(P(2)))",
        "f <- function(t, y, p) list(c(-2*y[1], 3*y[2]))\nrun <- function(p) with(as.list(p), ode(c(1, 1), 0:9, f, p))",
    ],
)
def test_values_and_functions_reach_the_solver(text):
    assert slopes(read(text), [1, 10]) == [-2, 30]


@pytest.mark.parametrize(
    "text",
    [
        Code.of("function dydt = f(y, a)\ndydt = [-a*y(1); 3*y(2)];", "MATLAB"),
        Code.of("function f(t, y)\n    return [-a*y[1], 3y[2]]\nend", "Julia"),
    ],
)
def test_a_lone_function_need_not_have_a_solvers_arguments(text):
    assert slopes(ej.Model.from_equations(text, ["x_2"], {"a": 2}, START), [1, 10]) == [-2, 30]


def test_the_callers_start_names_the_states_that_the_rates_do_not():
    text = "f <- function(t, y, p) with(as.list(y), { dS <- -S*I; list(c(dS, S*I - I, I)) })"
    model = read(text, start={"S": 9, "I": 1, "R": 0}, infected="I")
    assert model.states == ("S", "I", "R") and slopes(model, [3, 2, 0]) == [-6, 4, 2]
    with pytest.raises(ej.EpijaxError, match="in the order of the rates"):
        read(text, start={"I": 1, "S": 9, "R": 0}, infected="I")


def test_a_command_can_choose_among_a_scripts_systems_but_cannot_vary_the_choice(tmp_path, command):
    (tmp_path / "two.m").write_text(
        "function dy = f(t, y, kind)\nS = y(1); I = y(2);\nif kind == 1\n  dy = [I - 3*S*I; 3*S*I - I];\n"
        "else\n  dy = [1 - S - 5*S*I; 5*S*I - I; I];\nend\nend"
    )
    given = "two.m", "--start", "S=0.9", "--start", "I=0.1"
    status, out, _ = command("analyze", *given, "--set", "kind=1", "--json")
    assert status == 0 and json.loads(out)["r0"] == pytest.approx(3)
    assert command("sweep", *given, "--vary", "kind=1:2:2", "--no-figure")[0] == 2


JULIA = """function f!(du, u, p, t)
    S, I = u
    du[1] = -force(S, I)
    du[2] = force(S, I) - I
end
force(S, I) = 2S*I
{}
run(S0 = 0.9) = solve(ODEProblem(f!, [S0, 0.1], (0, 1)))
{}
"""


@pytest.mark.parametrize(("more", "slope"), [("force(S) = 7S", -2), ("force(x, y) = 3x*y", -3)])
def test_a_method_of_julia_replaces_only_one_with_the_same_arguments(more, slope):
    model = ej.Model.from_equations(JULIA.format(more, "run() |> @vlplot(:line, x = {field = :t})"), ["I"])
    assert model.rhs(0.0, np.ones(2), model.params)[0] == slope


@pytest.mark.parametrize(
    ("more", "last", "cause"),
    [
        ("force(S::Int, I) = 7S", "run()", "force has methods on lines 6 and 7"),
        ("", "transform(table, :S => (x -> run(x)) => :out)", "chosen by transform"),
    ],
)
def test_what_only_running_julia_would_tell_is_not_guessed(more, last, cause):
    with pytest.raises(ej.EpijaxError, match=cause):
        ej.Model.from_equations(JULIA.format(more, last), ["I"])
