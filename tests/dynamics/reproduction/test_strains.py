"""Who persists, against closed forms."""

import csv
import json

import numpy as np
import pytest

import epijax as ej

typed = ej.Model.from_equations


@pytest.fixture
def model(root):
    return ej.load_model(root / "sweeps/models/superinfection.toml")


def numbers(beta1, beta2=1.0):
    """Each where the other is alone."""
    first, second = (0.05 * (1 / loss - 1 / beta) for loss, beta in ((0.3, beta1), (0.2, beta2)))
    return {"I1": beta1 * (0.2 / beta2 + 2 * second) / 0.3, "I2": beta2 * (0.3 / beta1) / (0.2 + 2 * beta1 * first)}


def test_invasion_numbers_count_a_host_that_is_taken_over(model):
    for beta1 in (0.4, 0.6, 1.1):
        assert ej.invasion_numbers(model, params={"beta1": beta1}) == pytest.approx(numbers(beta1), rel=1e-8)
    assert ej.invasion_numbers(model, params={"beta1": 0.1}, start={"I2": 0}) == pytest.approx({"I1": 0.2, "I2": 5})


def test_maps_and_thresholds_say_who_persists(model, tmp_path):
    axes = {"beta1": [0.2, 0.499, 0.501, 0.81, 0.811], "beta2": [1, 0.1]}
    expected = [[2, 0], [2, 1], [3, 1], [3, 1], [1, 1]]
    result, regimes = ej.sweep(model, axes, out=tmp_path / "a.zarr"), ej.regime_map(model, axes)
    assert result.strains.values.tolist() == regimes.strains.values.tolist() == expected
    assert (result.strains.attrs["flag_meanings"], list(result.strains.attrs["flag_masks"])) == ("I1 I2", [1, 2])
    legend = [text.get_text() for text in ej.plot(regimes, show="strains").get_legend().get_texts()]
    assert legend == ["Dies out", "I1 alone", "I2 alone", "I1 and I2 coexist"]
    ej.export(result, tmp_path / "a.csv")
    with (tmp_path / "a.csv").open() as file:
        assert [row["strains"] for row in csv.DictReader(file)][:5] == ["I2", "none", "I2", "I1", "I1+I2"]
    found = ej.thresholds(model, "beta1", (0.1, 1.2))
    assert [one.details["strain"] for one in found] == ["I1", "I1", "I2"]
    assert [one.value for one in found] == pytest.approx([0.3, 0.5, (np.sqrt(41) - 1) * 0.15], rel=1e-10)


def test_the_first_to_come_keeps_the_other_out():
    model = typed(
        """S' = 1 - (3*I + 3*J + 1)*S; E' = 3*S*I - 5*E - c*E*J; I' = 5*E - I; J' = 3*S*J - J - c*I*J
        H' = I - (1 - u)*H""",
        ["E", "I", "J", "H"], {"c": 4, "u": 0.5}, {"S": 0.5, "E": 0, "I": 0.1, "J": 0.1, "H": 0},
    )  # fmt: skip
    assert list(ej.invasion_numbers(model)) == ["E", "J"] and max(ej.invasion_numbers(model).values()) < 1
    basins = ej.basin_map(model, {"I": [1e-3, 0.5], "J": [0.05]})
    assert basins.strains.values.ravel().tolist() == [2, 1]
    assert sorted(one["strains"] for one in json.loads(basins.attrs["attractors"])) == [["E"], ["J"]]
    regimes = ej.regime_map(model, {"c": [4]})
    assert (regimes.strains[0], regimes.common_strains[0]) == (3, 0)
    assert ej.plot(regimes, show="strains").get_legend().get_texts()[0].get_text().startswith("E or J, depending")


def test_a_mutant_is_never_absent():
    model = typed(
        "S' = 1 - (3*I + 2*J + 1)*S; I' = 3*S*I - 1.1*I; J' = 2*S*J + I/10 - J",
        ["I", "J"],
        {},
        {"S": 1, "I": 0.1, "J": 0},
    )
    with pytest.warns(UserWarning, match="J has no invasion number: it arises from the other strains"):
        assert ej.invasion_numbers(model) == pytest.approx({"I": 1.5 / 1.1, "J": np.nan}, nan_ok=True)


def test_strains_under_seasons():
    """A resident's contacts with S average to its losses, so a like strain's number is the ratio of their rates."""
    model = typed(
        "c = 1 + a*cos(2*pi*t); S' = 1 - c*(b*I + 30*J)*S - S; I' = c*b*S*I - 10*I; J' = c*30*S*J - 10*J",
        ["I", "J"], {"a": 0.3, "b": 36}, {"S": 0.3, "I": 0.01, "J": 0.01}, forcing_period=1,
    )  # fmt: skip
    assert ej.invasion_numbers(model) == pytest.approx({"I": 1.2, "J": 1 / 1.2}, rel=1e-7)
    assert ej.sweep(model, {"b": [20, 29.9, 30.1]}).strains.values.tolist() == [2, 2, 1]


def test_a_loser_with_a_good_season_stays_lost():
    """Each season lifts it by 83 digits, from far below the resident."""
    model = typed(
        "I' = (2 + sin(2*pi*t) - I - J)*I; J' = (a + 600*sin(2*pi*t) - I - J)*J",
        ["I", "J"], {"a": 1}, {"I": 1, "J": 1e-200}, forcing_period=1,
    )  # fmt: skip
    result = ej.sweep(model, {"a": [1]})
    assert result.strains == 1 and result.final_J == 0 and result.infection_mean == pytest.approx(2, rel=1e-6)


def test_the_winner_rests_where_the_forcing_acts_on_the_loser_alone():
    model = typed(
        "S' = 0.1 - (3*I + 2*J + 0.1)*S; I' = 3*S*I - 0.6*I; J' = 2*S*J - 0.6*J",
        ["I", "J"], {"cull": 0.6}, {"S": 0.9, "I": 0.1, "J": 0.1}, pulses=[{"every": 2, "set": {"I": "(1 - cull)*I"}}],
    )  # fmt: skip
    found = ej.analyze(model)
    (rest,) = found.equilibria
    assert found.regime == ej.Regime.endemic and rest.state["I"] == 0 and rest.state["J"] == pytest.approx(0.35 / 3)
    residents = np.roots([1, 1 / 3, 0.14])
    assert rest.eigenvalues == pytest.approx([0.3 + np.log(0.4) / 2, *residents], rel=1e-6)
    assert len(json.loads(ej.basin_map(model, {"I": [0.01, 0.1], "J": [0.01, 0.1]}).attrs["attractors"])) == 1


def test_a_share_that_does_not_decay_has_no_invasion_number():
    """With J alone the hosts decline at 0.1, which is just the rate at which I is lost."""
    model = typed(
        "N = S + I + J; S' = 0.1*N - (0.5*I + 0.6*J)*S/N - 0.05*S; I' = 0.5*S*I/N - 0.1*I; J' = 0.6*S*J/N - 0.25*J",
        ["I", "J"], {}, {"S": 1000, "I": 1, "J": 1},
    )  # fmt: skip
    with pytest.warns(UserWarning, match="I has no invasion number"):
        assert np.isnan(ej.invasion_numbers(model)["I"])


@pytest.mark.parametrize("season", [0, 0.1])
def test_an_invader_opens_the_way_for_the_residents_second_infections(season):
    model = typed(
        f"""f1 = 3*(1 + {season}*cos(2*pi*t))*(I1 + J1); f2 = 2*(I2 + J2); S' = 0.05 - (f1 + f2 + 0.05)*S
        I1' = f1*S - 1.05*I1; R1' = I1 - (s*f2 + 0.05)*R1; J2' = s*f2*R1 - 1.05*J2
        I2' = f2*S - 1.05*I2; R2' = I2 - (s*f1 + 0.05)*R2; J1' = s*f1*R2 - 1.05*J1""",
        ["I1", "I2", "J1", "J2"], {"s": 0.5}, {"S": 0.9, "I1": 0.05, "I2": 0.05, "R1": 0, "R2": 0, "J1": 0, "J2": 0},
        forcing_period=1 if season else None,
    )  # fmt: skip
    (found,) = ej.thresholds(model, "s", (0.1, 1))
    assert (found.details["strain"], found.details["direction"]) == ("I2", "forward")
    assert found.value == pytest.approx((1.05 / 2 - 0.35) / (0.65 / 1.05), rel=1e-3 if season else 1e-10)
