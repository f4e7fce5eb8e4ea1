"""What all figures share: colours, words, axes and legends."""

import re
import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from epijax._errors import EpijaxError
from epijax.models.names import with_greek
from epijax.results.counting import NOT_COMPUTED_WORD
from epijax.results.writing import outputs

# Okabe and Ito's palette, which stays distinct with colour-vision deficiency.
ORANGE, SKY, GREEN, YELLOW, BLUE, RED, PURPLE = (
    "#E69F00",
    "#56B4E9",
    "#009E73",
    "#F0E442",
    "#0072B2",
    "#D55E00",
    "#CC79A7",
)
GREY, INK, BLANK = "#D9D9D9", "#1A1A1A", "#FFFFFF"
SERIES = (BLUE, RED, GREEN, PURPLE, ORANGE, SKY, INK)

COLOURS = {
    "extinct": GREY, "disease_free": GREY, "dies_out": ORANGE, "bistable": SKY, "bistable_oscillating": PURPLE,
    "endemic": BLUE, "oscillating": RED, "multistable": GREEN, "undecided": INK, "invalid": BLANK,
    NOT_COMPUTED_WORD: "#FFF8DC", "other_endemic": "#004066", "other_oscillation": "#7A3600",
}  # fmt: skip
_NUMBERED = {
    "equilibrium": (BLUE, SKY, GREEN, "#88CCAA"),
    "oscillation": (RED, PURPLE, YELLOW, ORANGE, "#882255", "#999933", "#AA4499", "#DDCC77"),
}
COLOURS |= {
    f"{word}_{number + 1}": cycle[number % len(cycle)] for word, cycle in _NUMBERED.items() for number in range(8)
}

FORMATS = (".png", ".pdf", ".svg")


def new_axes(ax: Axes | None, width: float = 7.6, height: float = 4.4) -> Axes:
    return ax if ax is not None else plt.subplots(figsize=(width, height), layout="constrained")[1]


def plain(text: str) -> str:
    """Text that matplotlib shows as it is, and does not read as mathematics."""
    return re.sub(r"[\x00-\x1f\x7f]", " ", str(text)).replace("$", r"\$")


def symbol(name: Any) -> str:
    return plain(with_greek(str(name)))


def is_logarithmic(values: np.ndarray) -> bool:
    """Whether rising values are spaced much more evenly in their logarithm."""
    if len(values) < 3 or values[0] <= 0:
        return False
    return bool(
        np.ptp(np.diff(np.log(values))) / np.log(values[-1] / values[0])
        < 0.3 * np.ptp(np.diff(values)) / np.ptp(values) - 1e-9
    )


def cell_edges(values: np.ndarray) -> np.ndarray:
    if is_logarithmic(values):
        return np.exp(_midpoints(np.log(values)))
    return _midpoints(values) if len(values) > 1 else values[0] + 0.05 * (abs(values[0]) or 1) * np.array([-1, 1])


def _midpoints(values: np.ndarray) -> np.ndarray:
    middle = (values[1:] + values[:-1]) / 2
    return np.r_[2 * values[0] - middle[0], middle, 2 * values[-1] - middle[-1]]


def label_axis(ax: Axes, which: str, name: Any, values: np.ndarray) -> None:
    ax.set(**{f"{which}label": symbol(name)})
    if is_logarithmic(values):
        make_logarithmic(ax, which, values[-1] / values[0])
    else:
        ax.ticklabel_format(axis=which, useOffset=False, scilimits=(-3, 5), useMathText=True)  # type: ignore[arg-type]


def make_logarithmic(ax: Axes, which: str, ratio: float) -> None:
    """With ends in this `ratio`. Over few decades, matplotlib's own labels run into one another."""
    ax.set(**{f"{which}scale": "log"})
    if ratio < 100:
        axis = getattr(ax, f"{which}axis")
        multiples = (1, 3) if ratio > 25 else (1, 2, 5)
        axis.set_major_locator(LogLocator(subs=multiples) if ratio > 8 else MaxNLocator(5, steps=[1, 2, 5, 10]))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())


def add_legend(ax: Axes, handles: Iterable[Any], width: int = 28) -> None:
    """Beside the axes, after the entries that are there, and with each label once."""
    old = ax.get_legend()
    entries = list(zip(old.legend_handles, (text.get_text() for text in old.get_texts()), strict=True)) if old else []
    entries += [(handle, textwrap.fill(handle.get_label(), width)) for handle in handles]
    unique = {text: handle for handle, text in entries if handle is not None}
    if unique:
        ax.legend(
            list(unique.values()),
            list(unique),
            loc="upper left",
            bbox_to_anchor=(1.02, 1),
            borderaxespad=0,
            frameon=False,
            fontsize=9,
            labelspacing=0.7,
            handlelength=2.4,
            handleheight=1.2,
        )


def add_legend_below(figure: Any, handles: Iterable[Any]) -> None:
    unique = {handle.get_label(): handle for handle in handles}
    place = "outside lower center" if figure.get_constrained_layout() else "lower center"
    figure.legend(handles=list(unique.values()), loc=place, ncols=2, frameon=False, fontsize=9)


def check_figure_paths(paths: Sequence[Path]) -> None:
    for path in paths:
        if path.suffix.lower() not in FORMATS:
            raise EpijaxError(f"Cannot draw to {path}: the name must end in {', '.join(FORMATS)}.")
    outputs.check(paths)


def save(figure: Any, paths: Sequence[Path]) -> None:
    """Writes a figure, the same bytes each time, and closes it."""
    undated = {".png": {}, ".pdf": {"CreationDate": None}, ".svg": {"Date": None}}
    try:
        with plt.rc_context({"pdf.fonttype": 42, "svg.hashsalt": "epijax"}):  # Journals refuse Type 3 fonts.
            for path in paths:
                ending = path.suffix.lower()
                with outputs.replacing(path) as draft:
                    figure.savefig(draft, format=ending[1:], dpi=200, metadata=undated[ending])
    finally:
        plt.close(figure)
