"""From a caller's model, parameters and start to the engine's form of one point."""

from typing import Any, NamedTuple

import numpy as np

from epijax.dynamics.reduction import reduced_system, spanning_rows
from epijax.dynamics.system import Cells, System
from epijax.models.model import Model, resolve


class Point(NamedTuple):
    system: System
    cells: Cells  # one row
    params: dict[str, float]
    start: dict[str, float]

    @property
    def p(self) -> np.ndarray:
        return self.cells.p[0]

    def state(self, x: np.ndarray) -> dict[str, float]:
        """By name, with NaN for a tally."""
        return dict(zip(self.system.model.states, self.system.expand(x, self.p, np.nan).tolist(), strict=True))


def point_of(model: Model, params: Any = None, start: Any = None, varied: dict[str, Any] | None = None) -> Point:
    """`varied` maps parameters to values that they will take too, at all of which a total must be conserved."""
    values, start_values = resolve(model, params, start)
    system = reduced_system(model, spanning_rows(model, values, varied or {}))
    named = (
        dict(zip(names, vector.tolist(), strict=True))
        for names, vector in ((model.params, values), (model.states, start_values))
    )
    return Point(system, system.cells(values[None], start_values[None]), *named)
