"""The flow diagram of a model. Lengths are in inches."""

from collections import Counter
from itertools import product
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch

from epijax._errors import EpijaxError
from epijax.models.formats.expressions import Expression, walk
from epijax.models.formats.flows import Flow, find_flows
from epijax.models.formats.typesetting import latex_name, latex_of_tree
from epijax.models.model import Model
from epijax.models.written import written
from epijax.plots import style

_MOST_STATES = 24
_WIDEST_LABEL = 1.0  # beyond which a flow gets a number
_GAP, _DOWN, _HALF = 1.3, 1.6, 0.25  # between two boxes, from row to row, and half of a box's height
_BULGES = (0.0, 0.3, -0.3, 0.55, -0.55, 0.85, -0.85, 1.2, -1.2)  # of an arrow, in the order of preference
_ALONG = np.linspace(0, 1, 41)[:, None]
_LABEL_SPOTS = (20, 17, 23, 14, 26, 11, 29)  # among those


def draw_flows(model: Model) -> tuple[Axes, list[Expression]]:
    """With the rates that are too long for their arrows, and are called f_1, f_2 and so on."""
    if len(model.states) > _MOST_STATES:
        raise EpijaxError(f"A diagram of more than {_MOST_STATES} states could not be read.")
    flows = find_flows(written(model).equations, model.infected, model.params, max(model.start.values()))
    sheet, numbered = _Sheet(model, _places(model.states, flows)), list[Expression]()
    labels = []
    for flow in flows:
        nodes = list(walk(flow.rate))
        is_plain = len(nodes) < 40 and all(
            node.kind != "call" or node.value in ("exp", "log", "sqrt") for node in nodes
        )
        label = sheet.text(latex_of_tree(flow.rate) if is_plain else "f", 9.5)
        if not is_plain or 2 * sheet.half_size(label)[0] > _WIDEST_LABEL:
            numbered.append(flow.rate)
            label.set_text(f"$f_{{{len(numbered)}}}$")
        labels.append(label)
    # The short ones have the least choice, so they go first.
    for flow, label in sorted(zip(flows, labels, strict=True), key=lambda pair: sheet.length(pair[0])):
        sheet.arrow(flow, label)
    return sheet.cropped(), numbered


def _places(states: tuple[str, ...], flows: list[Flow]) -> dict[str, np.ndarray]:
    """A state stands to the right of the earlier ones that feed it, and each population has rows of its own."""
    links = [(own.source, own.target) for own in flows if own.source and own.target]
    group = {state: state for state in states}
    for pair in links:
        first, second = sorted((group[own] for own in pair), key=states.index)
        group = {state: first if own == second else own for state, own in group.items()}
    places: dict[str, np.ndarray] = {}
    top = 0.0
    for leader in dict.fromkeys(group.values()):
        columns: dict[str, int] = {}
        for state in (state for state in states if group[state] == leader):
            feeding = [columns[source] + 1 for source, target in links if target == state and source in columns]
            columns[state] = max(feeding, default=0)
        heights, taken = Counter(columns.values()), Counter[int]()
        for state, column in columns.items():
            row = taken[column] + (max(heights.values()) - heights[column]) / 2
            places[state] = np.array([column, -top - row])
            taken[column] += 1
        top += max(heights.values()) + 0.3
    return places


class _Sheet:
    """Each arrow and each label goes where it hides the least of what is there already."""

    def __init__(self, model: Model, cells: dict[str, np.ndarray]) -> None:
        self.ax = plt.figure().add_axes((0, 0, 1, 1))
        names = {state: self.text(latex_name(state), 13 if len(state) < 5 else 10) for state in cells}
        self.halves = {
            state: np.array([max(self.half_size(own)[0] + 0.08, _HALF), _HALF]) for state, own in names.items()
        }
        stride = np.array([_GAP + 2 * max(own[0] for own in self.halves.values()), _DOWN])
        self.places, self.boxes = {state: cell * stride for state, cell in cells.items()}, dict[str, Any]()
        self.labels: list[tuple[np.ndarray, np.ndarray]] = []  # centres and half sizes
        self.lines = np.zeros((0, 2))
        for state, place in self.places.items():
            face, edge = ("#FBE3D0", style.RED) if state in model.infected else ("#E3F1FB", style.BLUE)
            look: dict[str, Any] = {
                "boxstyle": "round,pad=0,rounding_size=0.07",
                "facecolor": face,
                "edgecolor": edge,
                "zorder": 3,
            }
            self.boxes[state] = self.ax.add_patch(
                FancyBboxPatch(place - self.halves[state], *2 * self.halves[state], **look)
            )
            names[state].set_position(place)

    def text(self, latex: str, size: float) -> Any:
        return self.ax.text(
            0, 0, f"${latex}$".replace(r"\frac", r"\dfrac"), ha="center", va="center", fontsize=size, zorder=4
        )

    def half_size(self, text: Any) -> np.ndarray:
        return text.get_window_extent().size / self.ax.figure.dpi / 2

    def length(self, flow: Flow) -> float:
        return (
            float(np.hypot(*self.places[flow.target] - self.places[flow.source]))
            if flow.source and flow.target
            else 0.0
        )

    def arrow(self, flow: Flow, label: Any) -> None:
        half = self.half_size(label) + 0.02
        if flow.source and flow.target:
            start, end = self.places[flow.source], self.places[flow.target]
            bend, spot = self._way_between(flow, start, end, half)
        elif flow.source:
            start, end = self.places[flow.source], self.places[flow.source] - (0, 0.58)
            bend, spot = 0.0, end - (0, half[1])
        else:
            start, end = self.places[str(flow.target)] + (-0.4, 0.62), self.places[str(flow.target)]
            bend, spot = 0.0, start + (0, half[1])
        ends: dict[str, Any] = {
            "patchA": self.boxes.get(flow.source or ""),
            "patchB": self.boxes.get(flow.target or ""),
        }
        look: dict[str, Any] = {
            "arrowstyle": "-|>",
            "mutation_scale": 11,
            "color": style.INK,
            "linewidth": 0.9,
            "shrinkA": 0,
            "shrinkB": 0,
        }
        line = "-" if flow.depletes else (0, (3, 2))
        self.ax.add_patch(
            FancyArrowPatch(start, end, connectionstyle=f"arc3,rad={bend}", linestyle=line, **ends, **look)
        )
        label.set(position=spot, bbox={"facecolor": "white", "edgecolor": "none", "pad": 0.5})
        self.labels.append((spot, half))
        self.lines = np.vstack([self.lines, _arc(start, end, bend)])

    def _way_between(
        self, flow: Flow, start: np.ndarray, end: np.ndarray, half: np.ndarray
    ) -> tuple[float, np.ndarray]:
        boxes = {state: (place, self.halves[state] + 0.06) for state, place in self.places.items()}
        others = [own for state, own in boxes.items() if state not in (flow.source, flow.target)] + self.labels
        taken, ways = [*boxes.values(), *self.labels], []
        for (rank, bulge), (order, index) in product(enumerate(_BULGES), enumerate(_LABEL_SPOTS)):
            points = _arc(start, end, bend := 2 * bulge / self.length(flow))
            spot = points[index] + (0, half[1] * (bulge == 0 and start[1] == end[1]))
            crossed = sum((np.abs(points - centre) < size).all(axis=1).any() for centre, size in others)
            covered = sum((np.abs(spot - centre) < size + half).all() for centre, size in taken)
            hidden = (np.abs(self.lines - spot) < half).all(axis=1).any()
            beside = (np.abs(self.lines[:, None] - points[8:-8]).max(axis=2) < 0.07).any(axis=0).sum()
            ways.append((20 * (crossed + covered) + 6 * hidden + beside + rank + 0.3 * order, bend, spot))
        return min(ways, key=lambda way: way[0])[1:]

    def cropped(self) -> Axes:
        sized = [*self.labels, *((place, self.halves[state]) for state, place in self.places.items())]
        corners = np.vstack([self.lines, *(centre + sign * half for centre, half in sized for sign in (-1, 1))])
        low, high = corners.min(axis=0) - 0.1, corners.max(axis=0) + 0.1
        self.ax.figure.set(size_inches=high - low)
        self.ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
        self.ax.set_axis_off()
        return self.ax


def _arc(start: np.ndarray, end: np.ndarray, bend: float) -> np.ndarray:
    """Points of the curve that matplotlib draws for it."""
    across, up = end - start
    return start + _ALONG * (end - start) + 2 * _ALONG * (1 - _ALONG) * bend * np.array([up, -across])
