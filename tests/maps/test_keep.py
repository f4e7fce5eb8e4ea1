import csv

import numpy as np
import pytest

import epijax as ej
from epijax.results.store import open_result
from tests.cards import Counting, use_cards
from tests.oracles import SECOND_SET

AXES = {"gamma": np.linspace(0.05, 1.6, 30), "C": np.linspace(4, 12, 20)}
VARY = ["--vary=gamma=0.05:1.6:30", "--vary=C=4:12:20"]
GROWING = """N = S + I + R; S' = b*N - d*S - beta*S*I/N; I' = beta*S*I/N - (g + alpha + d)*I; R' = g*I - d*R"""


def cases(root):
    wang, models = ej.load_model("wang-quadratic"), root / "sweeps/models"
    strains, lockdown = (ej.load_model(models / f"{name}.toml") for name in ("superinfection", "lockdown"))
    params = {"b": 0.03, "d": 0.015, "beta": 1, "g": 0.1, "alpha": 0.4}
    growing = ej.Model.from_equations(GROWING, ["I"], params, {"S": 990, "I": 10, "R": 0})
    starts = {"I": np.linspace(0.8, 4, 6), "R": np.linspace(4.5, 8.4, 6)}
    return {
        "cycles": (ej.sweep, wang, {"C": np.linspace(11, 14, 9), "I": [0.1, 1.5], "R": [7.5]}, {"params": SECOND_SET}),
        "strains": (ej.sweep, strains, {"beta1": [0.1, 0.6, 2]}, {}),
        "lockdown": (ej.sweep, lockdown, {"beta": [0.1, 0.5]}, {}),
        "peak": (ej.sweep, wang, {"gamma": [0.5, 1.5]}, {"peak": True}),
        "cut off": (ej.sweep, growing, {"alpha": [0.01, 0.4], "beta": [0.1, 1]}, {"cutoff": 1}),
        "basins": (ej.basin_map, wang, starts, {"params": SECOND_SET}),
        "regimes": (ej.regime_map, strains, {"beta1": [0.1, 0.6, 2], "s": [0, 1]}, {}),
        "fractions": (ej.basin_fractions, wang, {"gamma": [0.3, 1.2]}, {"samples": 32}),
    }  # fmt: skip


@pytest.mark.parametrize("backend", ["native", "emulated"])
@pytest.mark.parametrize("case", ["cycles", "strains", "lockdown", "peak", "cut off", "basins", "regimes", "fractions"])
def test_each_variable_alone_is_what_it_is_among_the_others(case, backend, root, monkeypatch):
    monkeypatch.setenv("EPIJAX_BACKEND", backend)
    call, model, axes, options = cases(root)[case]
    whole = call(model, axes, **options)
    for name in whole:
        alone = call(model, axes, keep=[name], **options)
        assert list(alone) == [name] and alone[name].identical(whole[name])


def test_outcomes_alone_cost_four_bytes_a_cell_on_the_way_back(wang, monkeypatch):
    axes, fetched = {"gamma": np.linspace(0.05, 0.5, 200), "C": np.linspace(8, 12, 100)}, []
    for keep in (["outcome"], ["outcome", "infection_mean"], None):
        use_cards(monkeypatch, driver := Counting(cards=1))
        ej.sweep(wang, axes, keep=keep)
        fetched.append(round(driver.fetched / 20_000))
    assert fetched[:2] == [4, 12] and fetched[2] > 80


@pytest.mark.parametrize(
    "keep", ["steps, outcome", "Steps outcome", ("steps", "outcome", "steps"), np.array(["outcome", "steps"])]
)
def test_names_may_come_in_any_order_and_between_commas(keep, wang):
    assert list(ej.sweep(wang, {"gamma": [1]}, keep=keep)) == ["outcome", "steps"]


@pytest.mark.parametrize(
    ("keep", "words"),
    [
        (["outcomes"], "'outcomes'. Did you mean 'outcome'. The choices are: outcome, reason, .*final_R"),
        (["strains"], "Unknown variable to keep 'strains'"),
        ([], "at least one of the variables outcome, reason"),
        (True, "keep takes the names of variables"),
    ],
)
def test_a_name_that_is_no_variable_is_refused_before_a_store_is_made(keep, words, wang, tmp_path):
    with pytest.raises(ej.EpijaxError, match=words):
        ej.sweep(wang, AXES, keep=keep, out=tmp_path / "map.zarr")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("keep", ["outcome", "period"])
def test_such_a_store_resumes_and_only_with_the_same_variables(keep, wang, tmp_path):
    path, expected = tmp_path / "map.zarr", ej.sweep(wang, AXES)[[keep]]
    ej.sweep(wang, AXES, keep=keep, out=path, chunk=100)
    assert {folder.name for folder in path.iterdir() if folder.is_dir()} == {keep, *AXES}
    (path / keep / "c/2/0").unlink()
    assert ej.sweep(wang, AXES, keep=keep, out=path).equals(expected) and (path / keep / "c/2/0").exists()
    for other, words in ((None, "all variables"), ([keep, "steps"], f"{keep}, steps")):
        with pytest.raises(ej.EpijaxError, match=f"it keeps {keep}, not {words}"):
            ej.sweep(wang, AXES, keep=other, out=path)


def test_a_store_with_more_variables_is_not_resumed_with_fewer(wang, tmp_path):
    ej.sweep(wang, {"gamma": [0.5]}, peak=True, out=tmp_path / "map.zarr")
    for options, words in (({}, "setting peak is True there"), ({"peak": True, "keep": "outcome"}, "keeps all")):
        with pytest.raises(ej.EpijaxError, match=words):
            ej.sweep(wang, {"gamma": [0.5]}, out=tmp_path / "map.zarr", **options)


@pytest.mark.parametrize(
    ("task", "keep", "vary"),
    [
        ("sweep", "outcome", VARY),
        ("sweep", "reason", VARY),
        ("sweep", "infection_mean,steps", VARY),
        ("sweep", "steps", ["--vary=gamma=0.5,1.5"]),
        ("regimes", "stable_cycles", VARY),
        ("basins", "outcome", ["--vary=I=0:4:9", "--vary=R=0:6:7"]),
        ("fractions", "starts", ["--vary=gamma=0.3:1.2:20", "--samples=16"]),
    ],
)
def test_the_commands_store_plot_and_export_what_is_kept(task, keep, vary, command):
    assert command(task, "wang-quadratic", *vary, f"--keep={keep}", "--out=map.zarr")[0] == 0
    assert command("plot", "map.zarr")[0] == command("export", "map.zarr", "map.csv")[0] == 0
    with open("map.csv", encoding="utf-8") as file:
        assert next(csv.reader(file)) == [*open_result("map.zarr").dims, *keep.split(",")]


def test_a_group_stands_for_its_states_and_a_peak_is_computed_if_it_is_kept():
    model = ej.Model.from_equations("I[a]' = (b - I[a])*I[a]", ["I"], {"b": 1}, {"I": [0.1, 3]}, index={"a": 2})
    result = ej.sweep(model, {"b": [1]}, keep="final_I, peak_infection")
    assert {name: array.item() for name, array in result.items()} == pytest.approx(
        {"peak_infection": 3.1, "final_I_1": 1, "final_I_2": 1}
    )


def test_cells_with_no_answer_are_not_hidden_by_leaving_out_their_label(wang):
    with pytest.warns(UserWarning, match="Some cells are undecided"):
        result = ej.sweep(wang, AXES, keep=["infection_mean", "period"], max_steps=33)
    figure = ej.plot(result).figure
    assert figure.axes[1].get_ylabel().startswith("mean") and figure.legends[0].get_texts()[0].get_text() == "No value"


def test_a_figure_of_what_is_not_kept_is_refused_before_the_run(command, tmp_path):
    status, _, error = command("sweep", "wang-quadratic", *VARY, "--keep=outcome", "--show=period", "--out=map.zarr")
    assert status == 2 and "not among the variables to keep" in error and not list(tmp_path.iterdir())


def test_strains_alone_are_not_said_to_coexist_where_the_start_may_decide(root):
    call, model, *_ = cases(root)["regimes"]
    axes = {"beta1": np.linspace(0.1, 1, 19), "s": [0, 1, 2]}
    legends = [ej.plot(call(model, axes, keep=keep), show="strains").get_legend() for keep in (None, "strains")]
    whole, alone = (" ".join(text.get_text() for text in legend.get_texts()) for legend in legends)
    assert "coexist" in whole and "coexist" not in alone and "different" in alone
