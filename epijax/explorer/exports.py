"""The view as a figure, as data, and as the study or the Python lines that make it again."""

import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.lines import Line2D

import epijax as ej
from epijax.explorer import diagrams, maps, points, recipes
from epijax.explorer.views import View
from epijax.models.names import unknown
from epijax.plots import style

_pyplot = threading.Lock()


def _map(view: View) -> Axes:
    ax = ej.plot(maps.result_of(view), show=view.text("show"))
    if view.flag("curves"):
        ej.plot(maps.curves_of(view), ax)
    if view.flag("r0_line") and maps.draw_r0_line(view, ax):
        style.add_legend(ax, [Line2D([], [], color=maps.R0_LOOK["colors"], label="R0 = 1")])
    return ax


def _portrait(view: View) -> Axes:
    if len(points.plane_of(view)) < 2:
        return ej.plot(points.analysis_at(view))
    ax = ej.plot(points.basins_of(view))
    if view.orbits:
        drawn = len(ax.lines)
        points.draw_orbits(view, ax)
        style.add_legend(ax, ax.lines[drawn:])
    return ax


def _course(view: View) -> Axes:
    orbit = points.orbit_of(view)
    return ej.plot(orbit, **points.course_options(view, orbit))


def _diagram(view: View) -> Axes:
    ax = ej.plot(diagrams.thresholds_of(view))
    if (ends := view.along.range).log:
        style.make_logarithmic(ax, "x", ends.high / ends.low)
    return ax


_FIGURES: dict[str, Callable[[View], Axes]] = {
    "map": _map, "portrait": _portrait, "course": _course, "diagram": _diagram
}  # fmt: skip
_TABLES: dict[str, Callable[[View], Any]] = {
    "map": maps.result_of,
    "portrait": points.basins_of,
    "course": points.orbit_of,
}
_TEXTS = {"study.toml": recipes.study, "explore.py": recipes.python}
_FILES = [*(f"{name}.{ending}" for name in _FIGURES for ending in ("pdf", "png")), *(f"{name}.csv" for name in _TABLES)]


def exported(view: View) -> bytes:
    if (name := view.text("file")) in _TEXTS:
        return _TEXTS[name](view).encode()
    if name not in _FILES:
        raise unknown("file", name, [*_FILES, *_TEXTS])
    with tempfile.TemporaryDirectory() as folder:
        if (path := Path(folder) / name).suffix == ".csv":
            ej.export(_TABLES[path.stem](view), path)
        else:
            with _pyplot:
                style.save(_FIGURES[path.stem](view).figure, [path])
        return path.read_bytes()
