"""Thresholds as the caller sees them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, overload

import numpy as np
from jax import Array

from epijax._errors import EpijaxError
from epijax.bifurcations.defining.following import Origin, origin_of, value_function
from epijax.bifurcations.defining.problem import Solution, gradient
from epijax.bifurcations.search.lines import Line
from epijax.bifurcations.sensitivities import Sensitivity
from epijax.dynamics.differentiable import differentiable_in_params
from epijax.dynamics.labels import Regime
from epijax.dynamics.reduction import require_same_totals
from epijax.models.model import Model

ERADICATED = (Regime.disease_free, Regime.dies_out)


@dataclass(frozen=True, eq=False)
class Threshold:
    """A value of one parameter at which the phase portrait changes.

    Attributes:
        kind: "transcritical", "fold", "hopf", "fold_of_cycles", "homoclinic" or "period_doubling"; or
            "unidentified" for a change of regime within `error` of `value` whose cause was not found.
        parameter: the name of the parameter.
        value: its value at the threshold.
        error: an estimate of the absolute error of `value`.
        below: the regime just below.
        above: the regime just above.
        state: the equilibrium, the saddle, or a point of the cycle.
        details: what belongs to this kind, such as the `frequency` of a Hopf point; see docs/thresholds.md.
    """

    kind: str
    parameter: str
    value: float
    error: float
    below: Regime
    above: Regime
    state: dict[str, float] = field(repr=False)
    details: dict[str, Any] = field(repr=False)
    _line: Line = field(repr=False)
    _solution: Solution | None = field(repr=False)

    def _solved(self) -> Solution:
        if self._solution is None:
            raise EpijaxError(
                f"The change at {self.parameter} = {self.value:g} is unidentified, so it has no equations to follow."
            )
        return self._solution

    def _origin(self) -> Origin:
        return origin_of(self._solved(), self._line.column, self._line.scale_at(self.value))

    def sensitivity(self) -> Sensitivity:
        """The derivative of the threshold in each other parameter, from its defining equations."""
        params = self._line.point.params
        slopes = dict(zip(params, gradient(self._solved(), self._line.column).tolist(), strict=False))
        del slopes[self.parameter]
        return Sensitivity(slopes, f"{self.kind.replace('_', ' ')} threshold in {self.parameter}", self.value, params)

    def value_at(self, params: Mapping[str, Any] | None = None) -> Array:
        """The threshold at other values of the other parameters; NaN if it ceases to exist on the way there.

        It is pure JAX, so `jax.grad`, `jax.vmap` and `jax.jit` apply.
        """
        fn, point = value_function(self._solved().problem, self._origin()), self._line.point

        def prepare(values: np.ndarray, concrete: bool) -> Any:
            require_same_totals(point.system, values)
            return fn

        return differentiable_in_params(point.system.model, params, prepare, point.params)


@dataclass(frozen=True, eq=False)
class Thresholds(Sequence[Threshold]):
    """The thresholds in a range of one parameter, as a sequence in ascending order.

    Attributes:
        parameter: the name of the parameter.
        bounds: the range that was searched.
        notes: what a reader of these results should know, such as where the regime is undecided.
    """

    _items: tuple[Threshold, ...]
    parameter: str
    bounds: tuple[float, float]
    notes: tuple[str, ...]
    _line: Line = field(repr=False)

    @overload
    def __getitem__(self, index: int) -> Threshold: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Threshold]: ...
    def __getitem__(self, index: int | slice) -> Threshold | Sequence[Threshold]:
        return self._items[index]

    def __len__(self) -> int:
        return len(self._items)

    def __iter__(self) -> Iterator[Threshold]:
        return iter(self._items)

    def __repr__(self) -> str:
        return (
            f"Thresholds({self.parameter}: {', '.join(f'{item.kind} at {item.value:.10g}' for item in self) or 'none'})"
        )

    @property
    def model(self) -> Model:
        """The model."""
        return self._line.point.system.model

    @property
    def eradication(self) -> Threshold | None:
        """The threshold past which no start persists, up to an end of the range; None if there is none."""
        return self._last_before(ERADICATED)

    @property
    def endemic_limit(self) -> Threshold | None:
        """The threshold past which no endemic equilibrium exists either; None if there is none in the range."""
        return self._last_before((Regime.disease_free,))

    def _last_before(self, regimes: tuple[Regime, ...]) -> Threshold | None:
        """If the regimes hold at both ends of the range, the one nearer to the parameter's own value."""
        ends = []
        if self and self[-1].above in regimes:
            ends += [item for item in self if item.below not in regimes][-1:]
        if self and self[0].below in regimes:
            ends += [item for item in self if item.above not in regimes][:1]
        return min(ends, key=lambda item: abs(item.value - self._line.point.params[self.parameter]), default=None)
