"""Hosts with no equilibrium size. The shares of Li, Graef, Wang and Karsai (1999) were solved for with SciPy."""

import numpy as np
import pytest
from scipy.optimize import brentq

import epijax as ej

typed = ej.Model.from_equations
GROWING = typed(
    """N = S + E + I + R; S' = b*N - d*S - beta*S*I/N; E' = beta*S*I/N - (sigma + d)*E
    I' = sigma*E - (gamma + alpha + d)*I; R' = gamma*I - d*R""",
    ["E", "I"],
    {"b": 0.03, "d": 0.015, "beta": 3, "sigma": 1, "gamma": 0.1, "alpha": 0.4},
    {"S": 990000, "E": 5000, "I": 5000, "R": 0},
)


def test_outcomes_are_those_of_the_shares():
    result = ej.sweep(GROWING, {"alpha": [0.4, 0.05]})
    assert (result.outcome == ej.Outcome.endemic).all()
    assert result.infection_mean.values == pytest.approx([0.08465389, 0.19170918], abs=1e-8)
    assert result.growth_rate.values == pytest.approx([-0.00746149, 0.00682002], abs=1e-8)
    free = ej.sweep(GROWING, {"beta": [0.4]})
    assert free.outcome == ej.Outcome.extinct and float(free.growth_rate[0]) == pytest.approx(0.015, abs=1e-12)
    analysis = ej.analyze(GROWING)
    assert analysis.regime == ej.Regime.endemic and analysis.growth_rate == pytest.approx(-0.00746149, abs=1e-8)
    assert analysis.r0 == pytest.approx(3 / (1.03 * 0.53), rel=1e-10)


def test_the_disease_turns_growth_into_decline():
    def gap(alpha, d=0.015):
        """With no growth, the shares are an equilibrium of the counts."""
        I = (0.03 - d) / alpha
        S = (1 + d) * (0.1 + alpha + d) / 3
        return S + I * (1 + (0.1 + alpha + d) + 0.1 / d) - 1

    found = ej.thresholds(GROWING, "alpha", (0.01, 2))
    assert [(one.kind, one.details["grows"]) for one in found] == [("zero_growth", "below")]
    assert found[0].value == pytest.approx(brentq(gap, 0.01, 2, xtol=1e-14), rel=1e-9)
    low, high = (brentq(gap, 0.01, 2, (0.015 + step,), xtol=1e-14) for step in (-1e-7, 1e-7))
    assert found[0].sensitivity()["d"] == pytest.approx((high - low) / 2e-7, rel=1e-6)


def test_hosts_that_have_a_limit_stay_in_counts_and_a_cutoff_does_too():
    model = typed(
        "N = S + I; S' = g*I - beta*S*I/N; I' = beta*S*I/N - (g + a)*I; D' = a*I",
        ["I"], {"beta": 1, "g": 0.2, "a": 0.1}, {"S": 990, "I": 10, "D": 0},
    )  # fmt: skip
    result = ej.sweep(model, {"beta": [0.2, 1]})
    # The share i follows a logistic equation, and log N falls by a times its integral.
    left = 1000 * (1 + 0.01 * 0.1 / 0.1) ** -1
    assert result.outcome.values.tolist() == [ej.Outcome.extinct, ej.Outcome.endemic]
    assert result.infection_mean.values == pytest.approx([0, 7 / 9]) and result.growth_rate[0] == 0
    assert result.final_S.values == pytest.approx([left, 2 / 9], rel=1e-6)
    assert result.final_D.values == pytest.approx([1000 - left, 1000], rel=1e-5)
    assert ej.sweep(model, {"beta": [1]}, cutoff=1).reason == ej.Reason.below_cutoff


def test_growth_under_pulses_with_powers_and_a_cap():
    model = typed(
        "N = S + I; new = beta*S^q*I/N^q; S' = b*N - new; I' = new - min(g*I, N)",
        ["I"], {"b": 0.3, "beta": 0.1, "q": 1.5, "g": 0.8}, {"S": 50, "I": 1},
        pulses=[{"every": 2, "set": {"S": "0.6*S"}}],
    )  # fmt: skip
    result = ej.sweep(model, {"b": [0.2, 0.3]})
    assert (result.outcome == ej.Outcome.extinct).all()
    assert result.growth_rate.values == pytest.approx(np.array([0.2, 0.3]) + np.log(0.6) / 2, abs=1e-8)


def test_any_other_growth_without_bound_has_its_own_reason():
    model = typed(
        "S' = A + b*S - beta*S*I/(1 + S); I' = beta*S*I/(1 + S) - I/2",
        ["I"],
        {"A": 1, "b": 0, "beta": 0.1},
        {"S": 1, "I": 0.1},
    )
    result = ej.sweep(model, {"b": [0, 0.1]})
    assert (result.reason == ej.Reason.unbounded).all() and (result.steps < 20_000).all()
    analysis = ej.analyze(model)
    assert analysis.regime == ej.Regime.undecided and "grows without bound" in analysis.notes[-1]
