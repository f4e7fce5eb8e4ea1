"""Starts where an equilibrium's reach is easy to overrate, against SciPy's LSODA run far past the transient."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epijax as ej


def treated(t, y, p):
    """R0 = A / 15.4, with a backward bifurcation where `a` is large."""
    S, E, I = y
    new = 0.01 * S * I
    return p["A"] - 0.1 * S - new, new - 1.1 * E, E - 0.4 * I - I / (1 + p["a"] * I)


def quadratic(t, y, p):
    """Its endemic equilibria meet at a = 2.8016667."""
    S, E, I = y
    new = p["a"] * I * I * S
    return 1.5 * (1 - S) - new, new - 61.5 * E, 60 * E - I


def assert_labels_of_scipy(rhs, params, start, axes):
    result = ej.sweep(ej.Model(rhs, ["S", "E", "I"], ["E", "I"], params, start), axes)
    expected = []
    for values in itertools.product(*axes.values()):
        cell = params | start | dict(zip(axes, values, strict=True))
        first = [cell[name] for name in start]
        end = solve_ivp(rhs, (0, 3e6), first, "LSODA", args=(cell,), rtol=1e-10, atol=1e-16).y[2, -1]
        assert not 1e-12 < end < 1e-2
        expected.append(ej.Outcome.endemic if end > 1e-2 else ej.Outcome.extinct)
    assert len(set(expected)) == 2
    np.testing.assert_array_equal(result.outcome.values.ravel(), expected)


def test_infection_that_grows_just_below_r0_of_one_is_not_extinct():
    axes = {"A": [15.312, 15.392, 15.3983], "a": [21.5, 77.4, 278], "S": [82.7, 103.6, 124.5], "I": [5.6e-5, 6.1e-3]}
    assert_labels_of_scipy(treated, {"A": 15, "a": 1}, {"S": 100, "E": 0, "I": 10}, axes)


def test_an_orbit_that_slips_past_a_fold_is_not_endemic():
    axes = {"S": [0.3, 0.44285714], "E": [0.011, 0.017], "I": [0.7525, 0.835, 1]}
    assert_labels_of_scipy(quadratic, {"a": 2.8016946833}, {"S": 0.5, "E": 0.01, "I": 0.7}, axes)


def test_a_trace_of_a_strain_left_by_rounding_does_not_hide_the_equilibrium():
    model = ej.Model.from_equations(
        "S' = 0.3 - a*S*I^2 - b*S*J - 0.3*S; I' = a*S*I^2 - 0.6*I + 2*I*J; J' = b*S*J - 0.6*J - 2*I*J",
        ["I", "J"],
        {"a": 20, "b": 1},
        {"S": 0.9, "I": 1e-4, "J": 0.05},
    )
    result = ej.sweep(model, {"a": np.linspace(1, 20, 100), "b": np.linspace(0.7, 1.4, 100)})
    assert (result.final_I == 0).all()
    np.testing.assert_allclose(result.final_J, np.broadcast_to(0.5 - 0.3 / result.b, (100, 100)), rtol=1e-9)


def test_a_model_with_no_scalar_form_gets_the_same_labels():
    def saturated(t, y, p):
        S, I, R = y
        new, cured = 0.01 * S * I / (1 + 0.01 * I), 0.12 * I + 2 * I / (1 + I)
        return jnp.array([p["A"] - 0.1 * S - new, new - 0.3 * I - cured, cured - 0.1 * R])

    def with_a_sort(t, y, p):
        return saturated(t, y, p) + 0 * jnp.sort(y)

    plain, sorting = (
        ej.sweep(ej.Model(rhs, ["S", "I", "R"], ["I"], {"A": 16}, {"S": 100, "I": 10, "R": 0}), {"A": np.r_[3:40:0.1]})
        for rhs in (saturated, with_a_sort)
    )
    assert set(plain.outcome.values) == {ej.Outcome.extinct, ej.Outcome.endemic}
    assert sorting.outcome.equals(plain.outcome)
    assert sorting.final_I.values == pytest.approx(plain.final_I.values, rel=1e-9)
