"""Pulses, against closed forms."""

import json

import jax
import numpy as np
import pytest
from scipy.optimize import brentq

import epijax as ej

typed = ej.Model.from_equations
SIR = "S' = mu - R0*(gamma + mu)*S*I - mu*S; I' = R0*(gamma + mu)*S*I - (gamma + mu)*I"
PARAMS, START = {"R0": 10, "mu": 0.02, "gamma": 36.5, "cover": 0.7, "T": 4}, {"S": 0.2, "I": 0.001}
VACCINATION = {"every": "T", "set": {"S": "(1 - cover)*S"}}
PULSED = typed(SIR, ["I"], PARAMS, START, pulses=[VACCINATION])


def r0(cover=0.7, T=4.0, mu=0.02):
    """From the mean of S on the disease-free orbit."""
    return 10 * (1 - cover * np.expm1(mu * T) / (mu * T * (np.exp(mu * T) - 1 + cover)))


def test_r0_and_its_derivatives():
    assert ej.r0(PULSED) == pytest.approx(0.6961078227, rel=1e-9) == pytest.approx(r0(), rel=1e-9)
    slopes = ej.sensitivity(PULSED)
    for name in ("cover", "T", "mu"):
        exact = r0(**{name: PARAMS[name] + 1e-30j}).imag * 1e30
        assert slopes[name] == pytest.approx(exact, rel=1e-7)
        assert jax.grad(lambda x, name=name: ej.r0(PULSED, params={name: x}))(PARAMS[name] * 1.0) == pytest.approx(
            exact, rel=1e-5
        )
    covers = np.array([0.2, 1.0, 1.5])
    found = jax.jit(jax.vmap(lambda cover: ej.r0(PULSED, params={"cover": cover})))(covers)
    assert found[:2] == pytest.approx(r0(covers[:2]), rel=1e-6) and np.isnan(found[2])


def test_outcomes_regimes_and_the_threshold():
    limit = brentq(lambda cover: r0(cover) - 1, 0.1, 0.9, xtol=1e-14)
    axes = {"cover": [limit - 0.005, limit + 0.005, 1]}
    result = ej.sweep(PULSED, axes)
    assert result.outcome.values.tolist() == [2, 0, 0] and result.period[0] == 4
    regimes = ej.regime_map(PULSED, axes)
    assert regimes.regime.values.tolist() == [ej.Regime.oscillating, 0, 0]
    assert regimes.r0.values == pytest.approx(r0(np.array(axes["cover"])), rel=1e-9)
    (threshold,) = ej.thresholds(PULSED, "cover", (0.52, 0.9))
    assert threshold.kind == "transcritical" and threshold.value == pytest.approx(limit, rel=1e-9)
    by_period = -r0(limit, 4 + 1e-30j).imag / r0(limit + 1e-30j).imag
    assert threshold.sensitivity()["T"] == pytest.approx(by_period, rel=1e-7)


def test_a_pulse_and_a_very_short_window_agree():
    window = "; v = -log(1 - cover)/w*(1 + sign(w/2 - abs(mod(t, T) - 1)))/2"
    model = typed(SIR.replace("mu*S", "(mu + v)*S") + window, ["I"], PARAMS | {"w": 1e-8}, START, forcing_period="T")
    pulsed, times = typed(SIR, ["I"], PARAMS, START, pulses=[VACCINATION | {"offset": 1}]), [0.5, 2, 4.5, 6, 20]
    for name in START:
        assert ej.simulate(pulsed, times)[name].values == pytest.approx(
            ej.simulate(model, times)[name].values, rel=1e-5, abs=0
        )
    assert ej.r0(pulsed) == pytest.approx(ej.r0(model), rel=1e-7)


def test_times_order_and_formulas_of_pulses():
    model = ej.Model(
        lambda t, y, p: (0 * y[0], -200 * y[1], -900 * y[2]), ["S", "I", "J"], ["I", "J"], {"day": 2.5},
        {"S": 1, "I": 1, "J": 1},
        pulses=[
            {"at": [0, "day"], "set": {"S": "S + 1"}},
            {"every": 1, "offset": 1.5, "set": {"S": lambda t, y, p: 2 * y[0], "J": "J + I*S"}},
        ],
    )  # fmt: skip
    orbit = ej.simulate(model, [0, 1, 1.5, 2.4, 2.5, 3])
    assert orbit.S.values.tolist() == [2, 2, 4, 4, 10, 10] and orbit.S.attrs["time_of_maximum"] == pytest.approx(2.5)
    # J gets its share of an infection that has fallen by 130 and by 217 digits, and reads the S of before the pulse.
    assert np.log(orbit.J.values[[2, 4]]) == pytest.approx([np.log(2) - 300, np.log(5) - 500], rel=1e-9)
    assert model.pulses[0] == {"at": ["0", "day"], "set": {"S": "S + 1"}}


def test_a_later_seed_and_two_periods_that_meet():
    seeded = [VACCINATION | {"offset": 30}, {"every": 6, "set": {"I": "I/2"}}, {"at": 50, "set": {"I": "I + 0.001"}}]
    model = typed(SIR, ["I"], PARAMS, {"S": 0.2, "I": 0}, pulses=seeded)
    result = ej.sweep(model, {"cover": [0.7, 0.525]})
    assert result.outcome.values.tolist() == [0, 2] and result.period[1] % 12 == 0 and (result.peak_time > 49.999).all()
    assert ej.r0(model) == pytest.approx(r0() * 36.52 / (36.52 + np.log(2) / 6), rel=1e-9)
    assert np.isnan(ej.sensitivity(model)["T"])
    with pytest.raises(ej.EpijaxError, match="periods 3.14159.* and 6 do not meet"):
        ej.sweep(model, {"T": [np.pi]})


def test_a_pulse_that_makes_a_state_negative():
    with pytest.warns(UserWarning, match="A pulse makes a state negative"):
        result = ej.sweep(PULSED, {"cover": [0.7, 1.2]})
    assert result.reason.values.tolist() == [0, ej.Reason.infeasible_pulse] and result.outcome[1] == ej.Outcome.invalid
    with pytest.warns(UserWarning, match="the pulse at t = 4 makes S negative"):
        assert np.isnan(ej.simulate(PULSED, [3, 5], params={"cover": 1.2}).S.values).tolist() == [False, True]
    with pytest.raises(ej.EpijaxError, match="a pulse makes a state negative"):
        ej.r0(PULSED, params={"cover": 1.2})


@pytest.mark.parametrize("call", [ej.r0, ej.analyze, lambda *_, params: ej.simulate(PULSED, [9], params=params)])
def test_a_period_that_is_not_positive(call):
    with pytest.raises(ej.EpijaxError, match="period of the pulse must be positive and finite, not 0"):
        call(PULSED, params={"T": 0})


@pytest.mark.parametrize(
    ("pulse", "message"),
    [
        ({"every": -1}, "must be positive"),
        ({"every": 1, "at": 2}, "either `every`"),
        ({"at": 2, "offset": 1}, "goes with `every`"),
        ({"at": []}, "needs a time"),
        ({"at": [1, -2]}, "nothing comes before the start"),
        ({"at": "S"}, "parameters only"),
        ({"evry": 1}, "Did you mean 'every'"),
        ({"at": 1, "set": {"V": "0"}}, "Unknown state 'V'"),
        ({"at": 1, "set": {"S": "__import__('os')"}}, "Pulse 1: In the new value of S"),
        ({"at": 1, "set": "S = 0"}, "`set` must give"),
    ],
)
def test_mistakes_in_a_pulse(pulse, message):
    with pytest.raises(ej.EpijaxError, match=message):
        typed(SIR, ["I"], PARAMS, START, pulses=[{"set": {"S": "S/2"}} | pulse])


def test_a_store_is_not_resumed_with_other_pulses(tmp_path):
    ej.sweep(PULSED, {"cover": [0.7]}, out=tmp_path / "a.zarr")
    for pulse in (VACCINATION | {"every": "2*T"}, VACCINATION | {"set": {"S": "(1 - cover)*S/2"}}):
        with pytest.raises(ej.EpijaxError, match="different run"):
            ej.sweep(typed(SIR, ["I"], PARAMS, START, pulses=[pulse]), {"cover": [0.7]}, out=tmp_path / "a.zarr")


def test_from_a_file_and_the_command_line(command, root):
    path = root / "sweeps/models/pulse-vaccination.toml"
    assert "Pulse every T, first at t = T: S becomes (1 - cover)*S." in command("models", path)[1]
    found = json.loads(command("analyze", path, "--json")[1])
    assert found["regime"] == "disease_free" and found["r0"] == pytest.approx(r0(), rel=1e-9)


def test_hosts_that_breed_only_in_pulses_do_not_die_out():
    """With no hosts the multiplier is 2.5 exp(-0.3). A cull at the same time comes before or after the births."""
    births, cull = {"S": "S + 1.5*(S + I)*exp(-(S + I)/200)"}, {"S": "0.9*S", "I": "0.9*I"}
    model = typed(
        "S' = -0.3*S - 0.02*S*I; I' = 0.02*S*I - I", ["I"], {"when": 0}, {"S": 100, "I": 1},
        pulses=[{"every": 1, "set": births}, {"every": 1, "offset": "when", "set": cull}],
    )  # fmt: skip
    assert ej.analyze(model).regime == ej.Regime.oscillating
    assert np.isnan(ej.sensitivity(model)["when"])


def test_mass_treatment_has_a_critical_cover_and_full_cover_has_no_r0_left():
    model = typed(
        "I' = 2*I*(1 - I) - I", ["I"], {"c": 0.5}, {"I": 0.3}, pulses=[{"every": 1, "set": {"I": "(1 - c)*I"}}]
    )
    assert ej.smallest_intervention(model, ["c"]).params["c"] == pytest.approx(1 - np.exp(-1), rel=1e-4)
    assert ej.r0(model, params={"c": 1}) == 0
