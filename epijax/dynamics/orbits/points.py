"""From a caller's model, parameters and start to the engine's form of one point."""

from typing import Any, NamedTuple

import numpy as np

from epijax.dynamics.orbits.lead_in import cells_of
from epijax.dynamics.reduction import Reduction, reduce, require_fixed_totals, spanning_rows
from epijax.dynamics.settings import Settings
from epijax.dynamics.system import Cells, System
from epijax.models.model import Model, resolve


class Point(NamedTuple):
    reduction: Reduction
    system: System
    cells: Cells  # one row
    params: dict[str, float]
    start: dict[str, float]

    @property
    def model(self) -> Model:
        """The caller's, from which that of the system may be derived."""
        return self.reduction.model

    @property
    def p(self) -> np.ndarray:
        return self.cells.p[0]

    @property
    def given(self) -> tuple[np.ndarray, np.ndarray]:
        """The parameters and the start, as one row each."""
        return np.array([list(self.params.values())]), np.array([list(self.start.values())])

    def state(self, x: np.ndarray) -> dict[str, float]:
        """By name, with NaN for a tally."""
        return dict(zip(self.model.states, self.system.expand(x, self.p, np.nan).tolist(), strict=True))


def point_of(model: Model, params: Any = None, start: Any = None, varied: dict[str, Any] | None = None) -> Point:
    """`varied` maps parameters to values that they will take too, at all of which a total must be conserved."""
    values, start_values = resolve(model, params, start)
    reduction = reduce(model, spanning_rows(model, values, varied or {}))
    if varied:
        require_fixed_totals(reduction)
    named = (
        dict(zip(names, vector.tolist(), strict=True))
        for names, vector in ((model.params, values), (model.states, start_values))
    )
    return Point(reduction, reduction.system, cells_of(reduction, Settings(), values[None], start_values[None]), *named)
