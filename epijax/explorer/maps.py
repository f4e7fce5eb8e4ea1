"""The map, and the lines that can be laid over it."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

import epijax as ej
from epijax._errors import EpijaxError
from epijax.dynamics.reproduction.r0 import require_r0
from epijax.dynamics.settings import Settings
from epijax.explorer import drawings
from epijax.explorer.views import Axis, Place, View, grid_of
from epijax.maps.execution.grid import make_grid
from epijax.maps.execution.running import MapOptions, run_job
from epijax.maps.sampling.quantities import R0Job
from epijax.models.names import unknown
from epijax.plots import style

_ONE_THREAD = 3000  # cells, below which threads only wait for one another
_R0_SHAPE = 96, 72
R0_LOOK: dict[str, Any] = {"levels": [1], "colors": style.YELLOW, "linewidths": 1.8}


class Shown(NamedTuple):
    words: str
    call: str
    label: str
    number: str | None = None


SHOWN = {
    "regime": Shown("Regime, over all starts", "regime_map", "regime"),
    "outcome": Shown("Outcome from the start", "sweep", "outcome"),
    "r0": Shown("R0", "regime_map", "regime", "r0"),
    "infection_mean": Shown("Endemic level", "sweep", "outcome", "infection_mean"),
    "period": Shown("Period", "sweep", "outcome", "period"),
    "strains": Shown("Strains that persist", "regime_map", "strains"),
    "peak_infection": Shown("Peak of the infection", "sweep", "outcome", "peak_infection"),
    "final_size": Shown("Final size", "sweep", "outcome", "final_size"),
    "growth_rate": Shown("Growth rate of the hosts", "sweep", "outcome", "growth_rate"),
}


def shown_in(view: View) -> Shown:
    if (name := view.text("show")) not in SHOWN:
        raise unknown("map", name, SHOWN)
    return SHOWN[name]


def options_for(model: ej.Model, cells: int) -> MapOptions:
    """Work is cancelled between kernels, so those of large models get few cells."""
    if cells < _ONE_THREAD and len(model.states) <= 3:
        return {"threads": 1}
    return {"chunk": min(max(32768 // len(model.states) ** 2, 64), -(-cells // 2))}


@lru_cache(3)
def _computed(call: str, place: Place, axes: tuple[Axis, ...], shape: tuple[int, int]) -> xr.Dataset:
    options = options_for(place.model, shape[0] * shape[1])
    return getattr(ej, call)(place.model, grid_of(axes, shape), **place.arguments, **options)


def off_the_axes(view: View) -> Place:
    return view.place.without(*(axis.name for axis in view.axes))


def result_of(view: View) -> xr.Dataset:
    result = _computed(shown_in(view).call, off_the_axes(view), view.axes, view.shape)
    if view.text("show") not in result:
        raise EpijaxError(f"{shown_in(view).words}: this model has none at these parameters.")
    return result


def picture(view: View) -> dict[str, Any]:
    return drawings.picture_of(result_of(view), view.axes, *shown_in(view)[2:])


@lru_cache(2)
def _curves(place: Place, axes: tuple[Axis, ...]) -> ej.BifurcationCurves:
    if any(axis.name in place.model.states for axis in axes):
        raise EpijaxError("Bifurcation curves need a parameter on each axis.")
    return ej.bifurcation_curves(place.model, {axis.name: axis.range[:2] for axis in axes}, **place.arguments)


def curves_of(view: View) -> ej.BifurcationCurves:
    return _curves(off_the_axes(view), view.axes)


def curves(view: View) -> dict[str, Any]:
    lines = drawings.lines_of(ej.plot(curves_of(view), drawings.blank_axes()))
    return {"lines": lines, "note": "" if lines else "No bifurcation curve was found in this window."}


def draw_r0_line(view: View, ax: Axes) -> bool:
    """Gives whether R0 crosses 1."""
    require_r0(view.model)
    axes = grid_of(view.axes, _R0_SHAPE)
    r0 = run_job(R0Job(view.model, Settings(), make_grid(view.model, axes, **view.place.arguments)), {}).r0.values
    if crosses := bool((r0 < 1).any() and (r0 > 1).any()):
        ax.contour(*axes.values(), np.ma.masked_invalid(r0.T), **R0_LOOK).set_label("R0 = 1")
    return crosses


def r0_line(view: View) -> dict[str, Any]:
    crosses = draw_r0_line(view, ax := drawings.blank_axes())
    return {"lines": drawings.lines_of(ax), "note": "" if crosses else "R0 does not cross 1 in this window."}
