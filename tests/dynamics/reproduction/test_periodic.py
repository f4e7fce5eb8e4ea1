"""R0 along seasons, and along a cycle of the hosts."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epijax as ej

typed = ej.Model.from_equations


def test_seasons_lower_the_r0_of_measles():
    """The values are those of the monodromy matrix by SciPy, as in Wang and Zhao (2008)."""
    model = typed(
        """b = b0*(1 + b1*cos(2*pi*t))
        S' = mu - b*S*I - mu*S; E' = b*S*I - (mu + a)*E; I' = a*E - (mu + g)*I""",
        ["E", "I"], {"mu": 0.02, "b0": 1800, "b1": 0.05, "a": 35.84, "g": 100}, {"S": 0.056, "E": 5e-4, "I": 1.8e-4},
        forcing_period=1,
    )  # fmt: skip
    assert [ej.r0(model), ej.r0(model, params={"b1": 0.8})] == pytest.approx([17.98200388, 16.74198821], rel=1e-9)
    analysis = ej.analyze(model)
    assert analysis.r0 == pytest.approx(17.98200388, rel=1e-9)
    assert "R0 would be 17.98636369. The true R0 is 0.0242 % below that." in " ".join(analysis.notes)
    # The hosts return slowly to their disease-free orbit, and are not endemic on the way.
    assert ej.sweep(model, {"S": [0.056]}, start={"E": 0, "I": 0}).outcome == ej.Outcome.extinct


PREY = typed(
    """S' = S*(1 - S - I) - S*P/(0.3 + S + I) - beta*S*I
    I' = beta*S*I - 2*I*P/(0.3 + S + I) - 0.3*I
    P' = (S + I)*P/(0.3 + S + I) - d*P""",
    ["I"], {"beta": 1, "d": 0.45}, {"S": 0.5, "I": 0.05, "P": 0.2},
)  # fmt: skip


@pytest.fixture(scope="module")
def cycle():
    """The period of prey and predator, and the beta at which infection just invades them."""

    def slopes(t, y):
        S, P = y[:2]
        return S * (1 - S) - S * P / (0.3 + S), S * P / (0.3 + S) - 0.45 * P, S, 2 * P / (0.3 + S) + 0.3

    def peak(t, y):
        return slopes(t, y)[0]

    peak.direction = -1
    orbit = solve_ivp(slopes, (0, 600), [0.5, 0.2, 0, 0], "DOP853", rtol=1e-12, atol=1e-13, events=peak)
    *_, gains, losses = np.diff(orbit.y_events[0], axis=0)[-1]
    return np.diff(orbit.t_events[0])[-1], losses / gains


def test_extinction_onto_a_cycle_of_the_hosts(cycle):
    period, limit = cycle
    axes = {"beta": [0.2 * limit, 0.98 * limit, 1.03 * limit]}
    result = ej.sweep(PREY, axes)
    assert result.outcome.values.tolist() == [0, 0, 2] and result.period.values[:2] == pytest.approx(period, rel=1e-7)
    regimes = ej.regime_map(PREY, axes)
    assert regimes.r0.values == pytest.approx([0.2, 0.98, 1.03], rel=1e-8)
    assert (regimes.regime.values <= ej.Regime.bistable_oscillating).tolist() == [True, True, False]
    assert (regimes.regime != ej.Regime.undecided).all()
    assert ej.sensitivity(PREY)["beta"] == pytest.approx(1 / limit, rel=1e-7)


def test_invasion_of_that_cycle_is_a_threshold(cycle):
    period, limit = cycle
    (found,) = ej.thresholds(PREY, "beta", (0.99 * limit, 1.01 * limit))
    assert found.kind == "transcritical" and [found.value, found.details["period"]] == pytest.approx([limit, period])


def test_prey_and_predator_at_rest_are_found():
    S = 0.3 * 0.7 / (1 - 0.7)
    assert ej.r0(PREY, params={"d": 0.7}) == pytest.approx(S / (2 * (1 - S) + 0.3), rel=1e-10)
    free = [one.state for one in ej.analyze(PREY).equilibria if not one.endemic and one.state["P"] > 0]
    assert [state["S"] for state in free] == pytest.approx([0.3 * 0.45 / 0.55])
