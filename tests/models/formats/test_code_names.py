"""A parameter never takes the name of another quantity of its script."""

import numpy as np
import pytest

import epijax as ej


def r_model(body, before="", values="c(5, 2)"):
    text = f"{before}\nf <- function(t, y, p) {{\n{body}\nlist(c(-y[1], k))\n}}\n"
    return text + f"ode(c(S = 1, I = 1), 0:9, f, {values})"


def rate(model, t):
    return float(model.rhs(np.float64(t), np.ones(2), dict(model.params))[1])


SWITCH = "k <- p[1]; later <- p[2]\nif (t >= 10) k <- later"


@pytest.mark.parametrize(
    ("text", "params"),
    [
        (r_model(SWITCH), {"k": 5, "later": 2}),
        (r_model(SWITCH, "u <- 5; v <- 2", "c(u, v)"), {"k": 5, "later": 2}),
        (r_model("k <- p[1]\nif (t >= 10) k <- p[2]"), {"k": 5, "p_2": 2}),
        (r_model("k <- early\nif (t >= 10) k <- late", "early <- 5; late <- 2"), {"early": 5, "late": 2}),
        (r_model("if (t < 10) k <- p$a else k <- p$b", "", "list(a = 5, b = 2)"), {"a": 5, "b": 2}),
        (r_model("u <- a*(t < 10); a <- b; k <- u + a*(t >= 10)", "a <- 5; b <- 2"), {"a": 5, "b": 2}),
        (r_model("a <- 5; u <- a*(t < 10); a <- 2; k <- u + a*(t >= 10)"), {"a": 5, "a_2": 2}),
        (
            "def f(y, t, a, b):\n    a, b = b, a\n    return -y[0], b if t < 10 else a\nodeint(f, [1, 1], t, (5, 2))",
            {"a": 5, "b": 2},
        ),
    ],
)
def test_a_name_that_is_assigned_again_stays_with_its_first_constant(text, params):
    second = "I" if "<-" in text else "x_2"
    model = ej.Model.from_equations(text, [second])
    assert dict(model.params) == params
    assert (rate(model, 0), rate(model, 20)) == (5, 2)


def test_values_that_are_asked_for_keep_the_names_of_the_right_hand_side():
    text = r_model(SWITCH, values="c(u, v)").replace("ode(", "run <- function(u, v) ode(")
    model = ej.Model.from_equations(text, ["I"], {"k": 5, "later": 2})
    assert (rate(model, 0), rate(model, 20)) == (5, 2)
