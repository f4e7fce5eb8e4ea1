import asyncio
import base64
import mimetypes
import threading
from pathlib import Path

import numpy as np
import pytest

import epijax as ej
from epijax.explorer import exports, maps, models, points, server
from epijax.explorer.views import View, opening_of
from epijax.kernels.waiting import Cancelled, cancelled_by
from epijax.models.converting import as_toml
from epijax.models.loading import load_text
from epijax.studies.study import read_study, run_study

AXES = [{"name": "gamma", "low": 0.5, "high": 3}, {"name": "C", "low": 4, "high": 14, "log": True}]
SIS = {"text": "I' = beta*I*(1 - I) - gamma*I", "params": "beta = 2\ngamma = 1", "start": "I(0) = 0.1"}
SIS_AXES = [{"name": "beta", "low": 0.5, "high": 4}, {"name": "gamma", "low": 0.7, "high": 2}]


def view(**fields):
    usual = {"model": "wang-quadratic", "axes": AXES, "show": "regime", "columns": 8, "tab": "portrait"}
    return View(usual | fields, opening_of("wang-quadratic", [], [], [], None))


def unpacked(text):
    return np.frombuffer(base64.b64decode(text), "<f8")


def test_numbers_and_lines_agree_with_the_closed_forms_of_sis():
    sis = view(model=SIS, axes=SIS_AXES, show="infection_mean")
    beta, gamma = np.meshgrid(np.linspace(0.5, 4, 8), np.linspace(0.7, 2, 6))
    levels = unpacked(next(iter(maps.picture(sis)["numbers"].values())))
    np.testing.assert_allclose(levels, np.maximum(1 - gamma / beta, 0).ravel(), atol=1e-8)
    (line,) = maps.r0_line(sis)["lines"]
    np.testing.assert_allclose(unpacked(line["x"]), unpacked(line["y"]), rtol=1e-4)
    (line,) = points.course(view(model=SIS, axes=SIS_AXES, orbits=[{"I": 0.25}]))["lines"]
    np.testing.assert_allclose(unpacked(line["y"]), 0.5 / (1 + np.exp(-unpacked(line["x"]))), rtol=1e-6)
    assert list(points.basins(sis)["words"].values()) == ["Settles with infection 0.5 (100.0\u00a0%)"]


@pytest.mark.parametrize(
    "fields", [{"values": {"p": 0.2, "gamma": 1.2}}, {"model": SIS, "axes": SIS_AXES, "tab": "y", "r0_line": True}]
)
def test_the_study_and_the_python_lines_make_the_same_map(fields, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shown = maps.result_of(view(**fields)).regime
    exec(exports.exported(view(**fields, file="explore.py")), names := {})
    assert names["result"].regime.equals(shown) and Path("map.pdf").exists()
    Path("study.toml").write_bytes(exports.exported(view(**fields, file="study.toml")))
    assert next(run_study(study := read_study(Path("study.toml")), tmp_path))[1].result.regime.equals(shown)
    assert [entry.task.command for entry in study.entries[1:]] in (["analyze", "simulate"], ["thresholds"])


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"columns": 513}, "at most 512 columns"),
        ({"axes": [AXES[0]] * 2}, "Both axes are gamma"),
        ({"axes": [AXES[0], AXES[1] | {"low": 0}]}, "two positive ends"),
        ({"axes": [AXES[0], AXES[1] | {"high": float("nan")}]}, "C"),
        ({"values": {"zeta": 1}}, "zeta"),
        ({"values": [1]}, "values must be a table"),
        ({"show": "__class__"}, "Unknown map"),
        ({"model": "tests/data/wang.toml"}, "Unknown model"),
        ({"model": SIS | {"params": "beta = contacts.csv\ngamma = 1"}}, "cannot name a file"),
        ({"model": {"text": "import os\nmodel = os.getcwd()"}}, "Line 1.*calls no solver"),
    ],
)
def test_a_bad_view_is_refused_with_its_cause(fields, message):
    with pytest.raises(ej.EpijaxError, match=message):
        maps.picture(view(**fields))


def test_work_that_is_cancelled_stops_in_the_threads_of_a_map(wang):
    (event := threading.Event()).set()
    with cancelled_by(event), pytest.raises(Cancelled):
        ej.sweep(wang, {"gamma": np.linspace(1, 2, 64)}, chunk=8)
    assert ej.sweep(wang, {"gamma": [3.0]}).outcome.item() == ej.Outcome.extinct


@pytest.mark.parametrize(
    ("text", "params"),
    [
        ("beta = 2\r\ngamma <- 1 # a day\r\ndI <- beta*I*(1-I) - gamma*I", {}),
        (r"\begin{align}\dot{I} &= \beta I (1 - I) - \gamma I\end{align}", {"β": 2, "γ": 1}),
        ("par beta=2, gamma=1\nI'=beta*I*(1-I)-gamma*I\ndone", {}),
        (None, {}),
    ],
)
def test_the_format_of_pasted_text_is_recognised(text, params):
    model = load_text(text or as_toml(view(model=SIS).model), None, params, {"I": 0.1})
    assert dict(model.params) == {"beta": 2, "gamma": 1} and model.infected == ("I",)


def test_missing_values_are_listed():
    described = models.described(view(model={"text": SIS["text"], "params": "beta = 2\ngamma ="}))
    assert described["missing"] == {"params": ["gamma"], "start": ["I"]}


def test_a_click_outside_the_feasible_region_spoils_no_other_orbit():
    course = points.course(view(orbits=[{"I": 1, "R": 2}, {"I": 7, "R": 7}]))
    assert [unpacked(line["y"])[0] for line in course["lines"]] == [1, 2] and "1 of the clicks" in course["note"]


@pytest.mark.parametrize(
    ("name", "kind"), [("plotly.js", "javascript"), ("static/main.js", "javascript"), ("static/page.css", "css")]
)
def test_files_have_their_types_whatever_the_system_calls_them(name, kind, monkeypatch):
    monkeypatch.setattr(mimetypes, "_db", mimetypes.MimeTypes())
    mimetypes.add_type("text/plain", Path(name).suffix)
    request = {"type": "http", "method": "HEAD", "path": f"/token/{name}", "headers": [(b"host", b"localhost")]}
    application, sent = server._application(opening_of("wang-quadratic", [], [], [], None), "token"), asyncio.Queue()
    asyncio.run(application(request, asyncio.Queue().get, sent.put))
    assert dict(sent.get_nowait()["headers"])[b"content-type"].decode() == f"text/{kind}; charset=utf-8"
