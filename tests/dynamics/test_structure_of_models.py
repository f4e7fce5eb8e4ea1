"""What is read from a model's traced program: time, tallies, conserved sums and strains."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import epijax as ej
from epijax.dynamics.structure import read_structure

typed = ej.Model.from_equations
SEIR = "S' = -beta*S*I; E' = beta*S*I - sigma*E; I' = sigma*E - gamma*I"
RATES = {"beta": 0.36, "sigma": 0.125, "gamma": 0.2}


def structure_of(model, **changes):
    return read_structure(model, np.array(list({**model.params, **changes}.values()), float))


@pytest.mark.parametrize(
    "tallies",
    [{}, {"R": "gamma*I"}, {"R": "gamma*I", "K": "sigma*E"}, {"K": "beta*S*I", "R": "0.3*gamma*I", "D": "0.7*gamma*I"},
     {"R": "gamma*I", "K": "1e9*R + 1"}],
)  # fmt: skip
def test_a_tally_changes_neither_r0_nor_the_disease_free_state(tallies):
    text = "; ".join([SEIR, *(f"{name}' = {rate}" for name, rate in tallies.items())])
    model = typed(text, ["E", "I"], RATES, {"S": 0.97, "E": 0.02, "I": 0.01} | dict.fromkeys(tallies, 0))
    assert ej.r0(model) == pytest.approx(1.8, rel=1e-14)
    structure = structure_of(model)
    assert [model.states[index] for index in structure.idle] == list(tallies)
    assert structure.origins[:3] == (-1, 0, 0)


def test_a_count_of_onsets_has_its_final_value_and_no_negative_one():
    start = {"S": 1 - 1 / 16000, "E": 0, "I": 1 / 16000, "R": 0, "K": 0}
    model = typed(f"{SEIR}; R' = gamma*I; K' = sigma*E", ["E", "I"], RATES, start)
    analysis = ej.analyze(model)
    assert analysis.r0 == pytest.approx(1.8, rel=1e-14) and analysis.regime == ej.Regime.disease_free
    assert analysis.equilibria[0].state == pytest.approx({"S": 1, "E": 0, "I": 0, "R": 0, "K": np.nan}, nan_ok=True)
    count = float(ej.sweep(model, {"beta": [0.36]}).final_K[0])
    assert np.log(1 - count / start["S"]) == pytest.approx(-1.8 * (count + start["I"]), rel=1e-5)


def test_only_the_disease_free_states_that_the_start_allows_are_listed():
    """A closed population, with bacteria that live on plankton."""
    model = typed(
        "S' = -beta*S*B/(h + B); I' = beta*S*B/(h + B) - g*I; R' = g*I; B' = s*I*Z/K - d*B; Z' = r*Z*(1 - Z/K)",
        ["I", "B"],
        {"beta": 0.2, "h": 1e6, "g": 0.2, "s": 10, "d": 0.33, "r": 0.1, "K": 40},
        {"S": 219_990, "I": 10, "R": 0, "B": 0, "Z": 3},
    )
    analysis = ej.analyze(model)
    assert [(found.state["S"], found.state["Z"]) for found in analysis.equilibria] == [
        pytest.approx((220_000, 0)),
        pytest.approx((220_000, 40)),
    ]
    assert [analysis.r0, ej.r0(model)] == pytest.approx([np.sqrt(220_000 * 10 / 0.33e6)] * 2)


@pytest.mark.parametrize("mu", [[0], [0, 0.01]])
def test_r0_on_a_line_along_which_the_uninfected_are_exchanged(mu):
    model = typed(
        "S' = mu*(1 - S) - beta*S*I - v*S + w*V; V' = v*S - (w + mu)*V; I' = beta*S*I - g*I",
        ["I"],
        {"mu": 0, "beta": 3, "v": 0.3, "w": 0.1, "g": 0.5},
        {"S": 0.99, "V": 0, "I": 0.01},
    )
    assert ej.regime_map(model, {"mu": mu}).r0[0] == pytest.approx(3 * 0.25 / 0.5, rel=1e-7)


@pytest.mark.parametrize(
    ("leak", "conserved"),
    [("0", True), ("k*max(I - 1e6, 0)", False), ("k*I*(1 + sign(1e-9 - abs(S - 0.5)))", False), ("1e-13*S", False),
     ("zero*S", True), ("(k - same)*S", True), ("(k - g)*S", False), ("g*I*(k/(k + w) + w/(k + w) - 1)", True)],
)  # fmt: skip
def test_a_sum_is_conserved_only_if_it_is_on_every_branch(leak, conserved):
    model = typed(
        f"S' = w*R - S*I - {leak}; I' = S*I - min(g*I, k); R' = min(k, I*g) - w*R",
        ["I"],
        {"w": 0.1, "g": 0.5, "k": 2, "same": 2, "zero": 0},
        {"S": 0.9, "I": 0.1, "R": 0},
    )
    assert structure_of(model).laws == (((1.0, 1.0, 1.0),) if conserved else ())


def test_one_value_of_an_axis_is_enough_to_break_a_conserved_sum():
    model = typed("S' = g*I - 2*S*I; I' = 2*S*I - g*I - a*I", ["I"], {"g": 1, "a": 0}, {"S": 0.9, "I": 0.1})
    result = ej.sweep(model, {"a": np.r_[np.zeros(150), 0.5, np.zeros(50)]}, max_steps=5000)
    assert result.outcome[150] == ej.Outcome.extinct
    (threshold,) = ej.thresholds(model, "g", (1, 3))
    for call in (lambda: threshold.value_at({"a": 0.5}), lambda: ej.threshold_map(threshold, {"a": [0, 0.5]})):
        with pytest.raises(ej.EpijaxError, match="S \\+ I is conserved"):
            call()


def test_a_state_that_matters_in_a_corner_only_is_no_tally():
    text = "S' = 1 - S - S*I; I' = S*I*(1 - sign(K - 1e12))/2 - I/2; K' = I"
    assert structure_of(typed(text, ["I"], {}, {"S": 1, "I": 0.1, "K": 0})).idle == ()


MIXING = np.random.default_rng(0).random((3, 3))
MIXING -= np.diag(MIXING.sum(axis=0))


@pytest.mark.parametrize(
    "slopes",
    [
        lambda y: MIXING @ y,
        lambda y: jnp.zeros(3).at[np.array([1, 2, 0])].add(y * y[0]) - y * y[0],
        lambda y: jax.lax.fori_loop(0, 2, lambda _, x: MIXING @ x, y),
        lambda y: jnp.where(y[0] < 0, np.nan, y[1]) * np.array([1, -3, 2]) + MIXING @ y,
        lambda y: jnp.convolve(y[:2] * y[2], np.array([1.0, -1.0])),
        lambda y: jnp.interp(y[2], np.arange(3.0), np.array([0, 1, 0.0])) * np.array([1, -3, 2]) + MIXING @ y,
    ],
)
def test_totals_are_found_in_array_code(slopes):
    model = ej.Model(lambda t, y, p: slopes(y), ["S", "I", "R"], ["I"], {}, {"S": 1, "I": 1, "R": 1})
    assert structure_of(model).laws == ((1.0, 1.0, 1.0),)


def test_strains_are_read_from_what_feeds_what():
    model = typed(
        "S' = 1 - S*(1 + A + B + C); E' = S*A - E; A' = E - A; B' = S*B - B; C' = S*C + B/9 - C; H' = A - H",
        ["E", "A", "B", "C", "H"],
        {},
        dict.fromkeys("SEABCH", 0.1),
    )
    faces = {"".join(model.states[index] for index in face) for face in structure_of(model).faces}
    assert faces == {"EAH", "C", "BC", "EACH"}


@pytest.mark.parametrize("corner", ["max(I - {}, 0)", "I*(I/{}/1e5)^6"])
def test_a_store_tells_models_apart_that_differ_in_a_corner_only(tmp_path, corner):
    def run(limit, comment=""):
        text = f"S' = 1 - S - S*I; I' = 2*S*I - I - {corner.format(limit)} {comment}"
        return ej.sweep(typed(text, ["I"], {}, {"S": 1, "I": 0.1}), {"I": [0.1]}, out=tmp_path / "map.zarr")

    run(1e3)
    for _ in range(2):  # As it is, and then as a store of format 1 with samples only.
        assert run(1e3, "# reworded").outcome == ej.Outcome.endemic
        with pytest.raises(ej.EpijaxError, match="other equations"):
            run(2e3)
        metadata = tmp_path / "map.zarr" / "zarr.json"
        metadata.write_text(metadata.read_text().replace("model_fingerprint", "unused"))


def test_a_store_whose_fingerprint_has_no_large_counts_resumes(tmp_path):
    model = typed("I' = 2*I*(1 - I) - I", ["I"], {}, {"I": 0.1})
    created = ej.sweep(model, {"I": [0.1]}, out=tmp_path / "map.zarr").attrs["created"]
    metadata = json.loads((path := tmp_path / "map.zarr" / "zarr.json").read_text())
    whole = json.loads(metadata["attributes"]["model_fingerprint"])
    metadata["attributes"]["model_fingerprint"] = json.dumps(whole[: 6 * len(whole) // 10])
    path.write_text(json.dumps(metadata))
    assert ej.sweep(model, {"I": [0.1]}, out=tmp_path / "map.zarr").attrs["created"] == created


def test_a_closed_epidemic_has_its_threshold():
    model = typed(
        "S' = g*I - b*S*I/(1 + I); I' = b*S*I/(1 + I) - (g + 0.1)*I", ["I"], {"b": 2, "g": 0.6}, {"S": 2, "I": 1}
    )
    found = ej.thresholds(model, "b", (0.1, 1))
    assert [(one.kind, one.details["direction"]) for one in found] == [("transcritical", "degenerate")]
    assert found[0].value == pytest.approx(0.7 / 3, rel=1e-12)


@pytest.mark.parametrize(
    ("equations", "infected", "r0"),
    [
        (  # Interferon F speeds a transition, and infects nobody.
            "T' = 1 - T - b*V*T; F' = 1 - F; I' = b*V*T - (k + c*F + d)*I; J' = (k + c*F)*I - d*J; V' = k*J - c*V",
            ["I", "J", "V"],
            5 * (2 + 3) / (2 + 3 + 0.5) / 0.5 * 2 / 3,
        ),
        ("S' = (1 - S - b*S*I)/k; I' = (b*S*I - c*I)/k", ["I"], 5 / 3),
        (  # Two states shed into one pool.
            "S' = 1 - S - b*S*W; I' = b*S*W - k*I; J' = k*I - d*J; W' = e*(I + J) - c*W",
            ["I", "J", "W"],
            5 * 0.1 * (1 / 2 + 1 / 0.5) / 3,
        ),
    ],
)
def test_only_what_recruits_hosts_counts_as_a_new_infection(equations, infected, r0):
    values = {"b": 5, "k": 2, "c": 3, "d": 0.5, "e": 0.1}
    params = {name: value for name, value in values.items() if name in equations}
    start = {line.strip()[0]: 0.5 for line in equations.split(";")}
    assert ej.r0(ej.Model.from_equations(equations, infected, params, start)) == pytest.approx(r0, rel=1e-9)


@pytest.mark.parametrize("term", ["(I/5e7)^6", "I^8/(1e72 + I^8)", "(I/1e12)^4", "1e-25*I"])
def test_a_term_that_shows_only_at_large_counts_is_read(term):
    def structure(loss):
        text = f"S' = g*I - b*S*I/(S + I); I' = b*S*I/(S + I) - g*I - {loss}; R' = g*I"
        return structure_of(typed(text, ["I"], {"b": 0.3, "g": 0.1}, {"S": 1e8, "I": 10, "R": 0}))

    assert structure("0").laws == ((1, 1, 0),) and structure("0").idle == (2,)
    assert not structure(f"I*{term}").laws
    assert not structure(f"I*{term.replace('I', 'R')}").idle
