"""Indexed groups, against the same model written with matrices."""

import contextlib
from pathlib import PureWindowsPath

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import epijax as ej
from epijax.models import loading

FILE = '''
infected = ["I"]
equations = """
S[a]' = if(a == young, 1, 0) - S[a]*sum(b, C[a,b]*I[b])/sum(S) + rate[a-1]*S[a-1] - rate[a]*S[a]
I[a]' = S[a]*sum(b, C[a,b]*I[b])/sum(S) - gamma[a]*I[a]
"""
[[pulse]]
at = 1
set = { "S[a]" = "S[a]/a" }
[index]
a = ["young", "old"]
b = ["young", "old"]
[params]
C = "contacts.csv"
rate = [0.5, "1/4"]
gamma = 2
[start]
S = [3, 1]
I = 0.1
'''
CONTACTS = np.array([[1.5, 2.25], [3.0, 4.5]])


@pytest.fixture
def load(tmp_path):
    def loaded(table="1.5,2.25\n3,4.5\n", text=FILE, **keywords):
        (tmp_path / "contacts.csv").write_text(table, "utf-8")
        (tmp_path / "model.toml").write_text(text, "utf-8")
        return ej.load_model(tmp_path / "model.toml", **keywords)

    return loaded


def test_groups_are_written_out(load):
    model, S, I = load(), np.array([3.0, 1.0]), np.array([0.2, 0.3])
    assert (model.states, model.infected) == (("S_young", "S_old", "I_young", "I_old"), ("I_young", "I_old"))
    new = S * (CONTACTS @ I) / S.sum()
    expected = np.r_[[1, 0] - new + [-0.5 * 3, 0.5 * 3 - 0.25], new - 2 * I]
    assert model.rhs(0.0, np.r_[S, I], model.params) == pytest.approx(expected)
    assert model.pulses[0]["set"] == {"S_young": "S_young/1", "S_old": "S_old/2"}
    assert load(params={"C[young,old]": 7}).params["C_young_old"] == 7


@pytest.mark.parametrize("name", ["/contacts.csv", "D:contacts.csv"])
def test_a_path_that_windows_does_not_call_absolute_cannot_leave_the_folder(name, tmp_path, monkeypatch):
    monkeypatch.setattr(loading, "Path", PureWindowsPath)
    with pytest.raises(ej.EpijaxError, match="must lie beside the model"):
        loading._with_tables({"C": name}, tmp_path)


def test_a_group_or_one_element_is_set_and_plots_add_up(load):
    model, shares = load(), np.array([[1], [2]]) / 3
    for params, matrix in (({"gamma": 4}, CONTACTS / 4), ({"C[old,young]": 0}, np.triu(CONTACTS) / 2)):
        assert ej.r0(model, params=params) == pytest.approx(np.linalg.eigvals(shares * matrix).max())
    orbit = ej.simulate(model, [0, 0.5], start={"I": 0.25})
    lines = ej.plot(orbit).get_lines()
    assert [(line.get_label(), line.get_ydata()[0]) for line in lines] == [("S", 4), ("I", 0.5)]
    assert len(ej.plot(orbit, states=["I_old"]).get_lines()) == 1


@pytest.mark.parametrize(
    "table",
    [
        "\ufeff1,5;2,25\r\n3;4,5\r\n;\r\n",
        "Contacts a day\n\nage,young,old\nyoung,1.5,2.25\nold,3,4.5",
        '"","old","young"\n"old",4.5,3\n"young",2.25,1.5',
        "1.5\t2.25\n3e0\t4.5",
        "1.5  2.25\n 3 4.5",
    ],
)
def test_tables_as_people_save_them(load, table):
    assert [value for name, value in load(table).params.items() if name[0] == "C"] == CONTACTS.ravel().tolist()


@pytest.mark.parametrize(
    ("table", "change", "message"),
    [
        ("1,2\n3", ("", ""), "Line 2 has 1 values"),
        ("1,2\n3,NA", ("", ""), "Line 2: 'NA' is not a number"),
        ("1,2,3\n4,5,6", ("", ""), r"shape \[2, 3\], and its indices need \[2, 2\]"),
        ('"1,500";"2,250"\n3;4', ("", ""), "decimal comma or a separator"),
        ("", ("contacts.csv", "../contacts.csv"), "must lie beside the model"),
        ("1,2\n3,4", ("rate[a]*S[a]", "rate[a+1]*S[a]"), "lies outside its array"),
        ("1,2\n3,4", ("gamma[a]*I[a]", "gamma[a]*I[b]"), "index b is not on the left side"),
        ("1,2\n3,4", ("gamma[a]*I[a]", "gamma[a]*I"), "I is a group"),
    ],
)
def test_mistakes(load, table, change, message):
    with pytest.raises(ej.EpijaxError, match=message):
        load(table, FILE.replace(*change))


@settings(max_examples=200)
@given(st.lists(st.sampled_from([*"[](),+-*ab12 ", "I", "C", "sum(", "if(", "==", "x"]), max_size=10).map("".join))
def test_any_indices_give_a_model_or_a_clear_error(text):
    with contextlib.suppress(ej.EpijaxError):
        model = ej.Model.from_equations(f"I[a]' = {text}", ["I"], {"C": 1}, {"I": 1}, index={"a": 2, "b": ["x", "y"]})
        assert len(model.states) == 2


def with_labels(labels):
    return FILE.replace('["young", "old"]', labels).replace("a == young", "a == 1")


@pytest.mark.parametrize(
    ("labels", "table"),
    [
        ('["0-4", "10+"]', ",10+,0-4\n10+,4.5,3\n0-4,2.25,1.5"),
        ('["0-4", "10+"]', "age;0 – 4;10 +\n10 +;3;4,5\n0 – 4;1,5;2,25"),
        ('["0", "1-4"]', "age,1-4,0\n0,2.25,1.5\n1-4,4.5,3"),
        ("[5, 10]", "age,10,5\n10,4.5,3\n5,2.25,1.5"),
        ("[5, 10]", '"10" "5"\n"10" 4.5 3\n"5" 2.25 1.5'),
        ('["α", "β"]', ",β,α\nβ,4.5,3\nα,2.25,1.5"),
        ('["young", "old"]', ",Old,Young\nOld,4.5,3\nYoung,2.25,1.5"),
        ('["young", "old"]', '"","V1","V2"\n"1",1.5,2.25\n"2",3,4.5'),
        ("2", ",10+,0-4\n10+,1.5,2.25\n0-4,3,4.5"),
        ("2", ",0-4,10+\n10+,2.25,1.5\n0-4,4.5,3"),
    ],
)
def test_the_labels_of_a_matrix_decide_its_order(labels, table, load):
    params = load(table, with_labels(labels)).params
    assert [value for name, value in params.items() if name[0] == "C"] == CONTACTS.ravel().tolist()


@pytest.mark.parametrize("table", ["age,rate\n0,7\n1-4,6", "0,1-4\n7,6"])
def test_the_labels_of_a_vector_decide_its_order(table, load):
    text = with_labels('["1-4", "0"]').replace('"contacts.csv"', "1").replace('[0.5, "1/4"]', '"contacts.csv"')
    assert [value for name, value in load(table, text).params.items() if "rate" in name] == [6, 7]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (",0-4,10+\n0-4,1,2\n11+,3,4", r"rows of a CSV file have the labels 0-4, 11\+"),
        (",young,old\n0-4,1,2\n10+,3,4", "columns of a CSV file have the labels young, old"),
        (",0-4,10+\n0-4,1,2\n0-4,3,4", "labels 0-4, 0-4"),
        ("10+,0-4\n1,2\n3,4", "Label both the rows and the columns"),
    ],
)
def test_labels_that_are_not_those_of_the_index_are_refused(table, message, load):
    with pytest.raises(ej.EpijaxError, match=message):
        load(table, with_labels('["0-4", "10+"]'))
