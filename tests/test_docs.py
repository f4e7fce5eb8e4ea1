"""Runs every example in the README, the manual and the docstrings."""

import doctest
import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import epijax as ej

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
WITH_EXAMPLES = [page for page in PAGES if re.search("```(python|toml)", page.read_text("utf-8"))]
ENDINGS = {
    "text": ".txt", "latex": ".tex", "r": ".R", "matlab": ".m", "julia": ".jl", "py": ".py",
    "xml": ".xml", "xpp": ".ode",
}  # fmt: skip


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.stem)
def test_the_examples_of_a_page_run(page, command):
    text, namespace = page.read_text("utf-8"), {}
    for block in re.finditer(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        language, code = block.groups()
        if language == "toml":
            Path(re.findall(r"`(\w+\.toml)`", text[: block.start()])[-1]).write_text(code, "utf-8")
        elif language == "python":
            exec(code, namespace)
            plt.close("all")
        elif language == "sh":
            for line in re.findall(r"(?m)^epijax (.*)", code):
                assert command(*shlex.split(line))[0] == 0, line
    assert namespace or list(Path().iterdir())


@pytest.mark.parametrize("notation", ENDINGS)
def test_the_example_of_each_notation_is_the_same_model(notation, tmp_path):
    (text,) = re.findall(rf"```{notation}\n(.*?)```", (ROOT / "docs/formats.md").read_text("utf-8"), re.DOTALL)
    (path := tmp_path / f"sir{ENDINGS[notation]}").write_text(text, "utf-8")
    model = ej.load_model(path, params={"R0": 3, "gamma": 0.25, "N": 1000} if notation == "text" else {})
    assert model.start == {"S": 999, "I": 1, "R": 0} and model.infected == ("I",)
    assert model.rhs(0.0, np.array([500.0, 100, 400]), model.params) == pytest.approx([-37.5, 12.5, 25])


def test_the_examples_in_docstrings_run():
    finder, runner = doctest.DocTestFinder(), doctest.DocTestRunner()
    for name in ej.__all__:
        if callable(value := getattr(ej, name)):
            for test in finder.find(value, name):
                runner.run(test)
    assert runner.failures == 0 and runner.tries > 30


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    text = re.sub(r"```.*?```|`[^`]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\(([^)#]+)|src=\"([^\"]+)", text)
    assert [target for pair in targets for target in pair if target and not (page.parent / target).exists()] == []
