"""Bifurcation diagrams, curves in two parameters, and sensitivities."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from epijax._errors import EpijaxError
from epijax.bifurcations.curves import BifurcationCurves
from epijax.bifurcations.diagram import branches_of
from epijax.bifurcations.sensitivities import Sensitivity
from epijax.bifurcations.threshold import Thresholds
from epijax.models.checks import checked_bounds
from epijax.plots import style
from epijax.plots.words import KIND_WORDS

# Curves are drawn over every colour of a regime map, so they differ by their dashes.
_DASHES: dict[str, Any] = {
    "fold": "-",
    "hopf": (0, (5, 2)),
    "homoclinic": (0, (1, 1.3)),
    "fold_of_cycles": (0, (5, 1.5, 1, 1.5)),
    "transcritical": (0, (9, 2)),
    "period_doubling": (0, (5, 1.5, 1, 1.5, 1, 1.5)),
    "unidentified": (0, (1, 4)),
}
_MARKERS = {"bogdanov_takens": "o", "bautin": "s", "cusp": "^"}


def plot_diagram(found: Thresholds, ax: Axes | None, *, bounds: tuple[float, float] | None = None) -> Axes:
    low, high = found.bounds if bounds is None else checked_bounds(bounds, found.parameter)
    if low < found.bounds[0] or high > found.bounds[1]:
        raise EpijaxError(f"The bounds must lie within those that were searched, {found.bounds}.")
    band = [item.value for item in found if low <= item.value <= high and item.kind not in ("fold", "transcritical")]
    width = max(band, default=0) - min(band, default=0)
    if ax is None and 0 < width < 0.04 * (high - low):  # Cycles in so narrow a band get a panel of their own.
        ax, last = plt.subplots(1, 2, figsize=(10.4, 4.4), layout="constrained", sharey=True)[1]
        _draw_diagram(found, last, max(min(band) - 0.3 * width, low), min(max(band) + 0.3 * width, high))
        last.set_ylabel("")
        last.locator_params(axis="x", nbins=4)
    else:
        ax = last = style.new_axes(ax, width=8.2)
    style.add_legend(last, _draw_diagram(found, ax, low, high))
    return ax


def _draw_diagram(found: Thresholds, ax: Axes, low: float, high: float) -> list[Line2D]:
    handles = []
    for branch in branches_of(found, (low, high)):
        word = "cycle: least and most" if branch.cycle else "equilibrium"
        look: dict[str, Any] = {
            "color": style.RED if branch.cycle else style.BLUE,
            "linestyle": "-" if branch.stable else (0, (3, 1.5)),
            "linewidth": 1.8 if branch.stable else 1.3,
        }
        handles += ax.plot(
            branch.value, branch.highest, label=f"{'Stable' if branch.stable else 'Unstable'} {word}", **look
        )
        if branch.cycle:
            ax.plot(branch.value, branch.lowest, **look)
    name = style.symbol(found.parameter)
    shown = [item for item in found if low <= item.value <= high]
    # Thresholds can be too close for their marks to stand above them, so the marks are spread out and joined by lines.
    places = _spread(np.array([(item.value - low) / (high - low) for item in shown]), min(0.04, 1 / max(len(shown), 1)))
    for item, place in zip(shown, places, strict=True):
        number = found.index(item) + 1
        ax.axvline(item.value, color="#999999", linewidth=0.6, zorder=0)
        ax.annotate(
            str(number),
            (item.value, 1),
            (place, 1.06),
            xycoords=ax.get_xaxis_transform(),
            textcoords="axes fraction",
            ha="center",
            fontsize=9,
            arrowprops={"arrowstyle": "-", "color": "#999999", "linewidth": 0.6, "shrinkA": 0, "shrinkB": 0},
        )
        label = f"{KIND_WORDS[item.kind]}, {name}\u00a0=\u00a0{item.value:.7g}"
        handles.append(
            Line2D(
                [],
                [],
                linestyle="",
                marker=f"${number}$",
                markersize=7,
                markeredgewidth=0,
                color=style.INK,
                label=label,
            )
        )
    ax.set(
        xlabel=name,
        ylabel=" + ".join(map(style.symbol, found.model.infected[:4])) + " + …" * (len(found.model.infected) > 4),
        xlim=(low, high),
    )
    ax.ticklabel_format(useOffset=False)
    return handles[: len(handles) - max(len(shown) - 10, 0)]


def _spread(places: np.ndarray, gap: float) -> np.ndarray:
    """Rising places, moved as little as need be to lie `gap` apart."""
    steps = gap * np.arange(len(places))
    tight = places - steps
    return (np.maximum.accumulate(tight) + np.minimum.accumulate(tight[::-1])[::-1]) / 2 + steps


def plot_curves(found: BifurcationCurves, ax: Axes | None) -> Axes:
    ax, names = style.new_axes(ax), list(found.bounds)
    if [ax.get_ylabel(), ax.get_xlabel()] == [style.symbol(name) for name in names]:
        names.reverse()
    limits = (ax.get_xlim(), ax.get_ylim()) if ax.has_data() else [found.bounds[name] for name in names]
    handles = []
    for curve in sorted(found.curves, key=lambda curve: list(_DASHES).index(curve.kind)):
        handles += ax.plot(
            *(curve.points[name] for name in names),
            color=style.INK,
            linewidth=1.1,
            linestyle=_DASHES[curve.kind],
            label=KIND_WORDS[curve.kind],
        )
    for point in found.special_points:
        look: dict[str, Any] = {
            "linestyle": "",
            "marker": _MARKERS[point.kind],
            "markerfacecolor": "white",
            "color": style.INK,
            "zorder": 5,
        }
        handles += ax.plot(*(point.params[name] for name in names), label=KIND_WORDS[point.kind], **look)
    ax.set(xlabel=style.symbol(names[0]), ylabel=style.symbol(names[1]), xlim=limits[0], ylim=limits[1])
    style.add_legend(ax, handles)
    return ax


def plot_sensitivity(found: Sensitivity, ax: Axes | None, *, relative: bool = True) -> Axes:
    relative = relative and found.value != 0
    values = found.elasticities if relative else found
    ranked = sorted(values, key=lambda name: np.nan_to_num(abs(values[name])))
    ax = style.new_axes(ax, width=6.0, height=1.4 + 0.32 * len(ranked))
    sizes = [values[name] + 0.0 for name in ranked]
    bars = ax.barh(
        [style.symbol(name) for name in ranked], sizes, color=[style.RED if size > 0 else style.BLUE for size in sizes]
    )
    ax.bar_label(bars, fmt="%.3g", padding=3, fontsize=9)
    ax.axvline(0, color=style.INK, linewidth=0.8)
    ax.use_sticky_edges = False
    ax.margins(x=0.2, y=0.04)
    quantity = " ".join(map(style.symbol, found.quantity.replace("hopf", "Hopf").split()))
    ax.set_xlabel(f"{'elasticity' if relative else 'derivative'} of {'' if quantity == 'R0' else 'the '}{quantity}")
    return ax
