import json
from pathlib import Path

import pytest

from epijax.studies import claims, reproduce
from epijax.studies.study import read_study


def test_the_readmes_study_writes_wangs_map(command, root):
    status, out, _ = command("run", root / "sweeps/wang-regimes.toml")
    assert status == 0
    assert {path.suffix for path in Path("results/wang-regimes").glob("regimes.*")} == {".png", ".pdf", ".svg", ".json"}
    assert "undecided" not in json.loads(Path("results/wang-regimes/regimes.json").read_text())["counts"]
    rows = [line.split() for line in out.splitlines()]
    assert all(
        row in rows
        for row in (["bistable", "1", "1.1437"], ["dies_out", "1.1438", "1.2503"], ["disease_free", "1.2504", "1.4"])
    )


def test_the_study_of_format_1_runs(command, root):
    assert command("run", root / "tests/data/study.toml", "--out", "here")[0] == 0
    cells = json.loads(Path("here/line.json").read_text())["cells"]
    assert [cell["regime"] for cell in cells] == ["bistable", "dies_out", "disease_free"]


@pytest.mark.parametrize(
    ("task", "message"),
    [
        ('name = "../up"\ncommand = "analyze"', "cannot name a file"),
        ('name = "First"\ncommand = "analyze"', "is taken"),
        ('name = "b"\ncommand = "regime"', "Did you mean 'regimes'"),
        ('name = "b"\ncommand = "sweep"', "needs something to vary"),
        ('name = "b"\ncommand = "analyze"\nuntil = 3', "Unknown option of analyze"),
        ('name = "b"\ncommand = "analyze"\nset = { gama = 1 }', "Did you mean 'gamma'"),
    ],
)
def test_a_slip_in_a_later_task_stops_the_study_before_it_starts(task, message, command):
    Path("study.toml").write_text(
        f'model = "wang-quadratic"\n[[task]]\nname = "first"\ncommand = "analyze"\n[[task]]\n{task}'
    )
    status, _, err = command("run", "study.toml")
    assert status == 2 and "Task 2" in err and message in err and not Path("results").exists()


def test_each_paper_has_a_study(root):
    assert all(read_study(root / "sweeps" / f"{paper}.toml").entries for paper in reproduce.PAPERS)


def test_reproduce_shows_where_a_paper_is_wrong_and_fails_on_a_drift(command, monkeypatch):
    assert command("reproduce", "pathak")[0] == 0
    assert "| 25.7167 | 4.24031987 | NO |" in Path("results/pathak/claims.md").read_text("utf-8")
    assert "![figure-1](figure-1.png)" in Path("results/pathak/README.md").read_text("utf-8")
    monkeypatch.setattr(
        reproduce.pathak, "findings", lambda results: [claims.number("R0", "4.2", results["example-2"].r0, 4.2403)]
    )
    status, out, _ = command("reproduce", "pathak")
    assert status == 1 and "DRIFTED" in out
