"""A grid of parameters and starts, which is only ever built a box at a time."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from epijax._errors import EpijaxError
from epijax.kernels.products import Product, written_out
from epijax.models.checks import finite_vector
from epijax.models.model import Model, resolve
from epijax.models.names import by_canonical_name
from epijax.numerics.sampling import quasi_random
from epijax.results.boxes import Box


@dataclass(frozen=True, eq=False)
class Grid:
    names: tuple[str, ...]  # of the parameters, then of the states
    base: np.ndarray  # their values off the axes
    parameter_count: int
    axes: dict[str, np.ndarray]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def split(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return rows[..., : self.parameter_count], rows[..., self.parameter_count :]

    def product(self, box: Box) -> Product:
        """The parameters and then the start of each cell in a box, in C order."""
        axes = zip(self.axes.items(), box, strict=True)
        return Product(self.base, tuple((self.names.index(name), values[part]) for (name, values), part in axes))

    def points(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        return self.split(written_out(self.product(box)))

    def sample(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The `points` of cells scattered over the grid."""
        rows, shares = np.tile(self.base, (count, 1)), quasi_random(count, len(self.axes)).T
        for (name, values), share in zip(self.axes.items(), shares, strict=True):
            rows[:, self.names.index(name)] = values[(share * len(values)).astype(int)]
        return self.split(rows)


def make_grid(model: Model, axes: Mapping[str, Any], params: Any, start: Any) -> Grid:
    values, start_values = resolve(model, params, start)
    names = (*model.params, *model.states)
    given = by_canonical_name(axes, "axis", names)
    if not given:
        raise EpijaxError('Give at least one axis, such as {"gamma": numpy.linspace(0.1, 1, 100)}.')
    checked = {name: finite_vector(axis, f"axis {name!r}") for name, axis in given.items()}
    return Grid(names, np.r_[values, start_values], len(values), checked)
