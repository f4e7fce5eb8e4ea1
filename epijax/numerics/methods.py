"""An explicit and an implicit method, with their stages written out, so that a step is straight-line arithmetic.

They take a step from `t0` to `t1`, and are given the slope at its start.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from epijax.numerics.linalg import factorised

Field = Callable[[Array, Array], Array]


class Step(NamedTuple):
    y: Array
    error: Array
    slopes: list[Array]  # The last is that at the end.


def _combine(weights: Sequence[float], stages: Sequence[Array]) -> Array:
    first, *others = (weight * stage for weight, stage in zip(weights, stages, strict=True) if weight)
    return sum(others, first)


# Dormand and Prince (1980), with the error weights of Shampine (1986), as in diffrax.
_SOLUTION = (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84)
_EXPLICIT_STAGES = (
    (1 / 5, (1 / 5,)),
    (3 / 10, (3 / 40, 9 / 40)),
    (4 / 5, (44 / 45, -56 / 15, 32 / 9)),
    (8 / 9, (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729)),
    (1, (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656)),
    (1, _SOLUTION),
)
_EMBEDDED = (1951 / 21600, 0, 22642 / 50085, 451 / 720, -12231 / 42400, 649 / 6300, 1 / 60)
_ERROR = tuple(fifth - fourth for fifth, fourth in zip((*_SOLUTION, 0), _EMBEDDED, strict=True))


def dormand_prince(field: Field, t0: Any, t1: Any, y0: Array, slope: Array) -> Step:
    dt, slopes = t1 - t0, [slope]
    for fraction, weights in _EXPLICIT_STAGES:
        y = y0 + dt * _combine(weights, slopes)
        slopes.append(field(t1 if fraction == 1 else t0 + fraction * dt, y))
    return Step(y, dt * _combine(_ERROR, slopes), slopes)


# RODAS, from Hairer and Wanner (1996), section IV.7, in the form that needs no products with the Jacobian.
_DIAGONAL = 0.25
_LAST = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
_STAGE_WEIGHTS = (
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _LAST,
    (*_LAST, 1.0),
)
_COUPLINGS = (
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054),
)
_FRACTIONS = (0.386, 0.21, 0.63, 1.0, 1.0)
_TIME_WEIGHTS = (-0.1043, 0.1035, -0.0362, 0.0, 0.0)


def rodas(field: Field, t0: Any, t1: Any, y0: Array, slope: Array) -> Step:
    dt = t1 - t0

    def slope_at(fraction: Any, y: Array) -> Array:
        return field(t0 + fraction * dt, y)

    drift, jacobian = jax.jacfwd(slope_at, (0, 1))(jnp.zeros((), y0.dtype), y0)
    # A power below one has no derivative at zero. The error estimate guards what is then left out.
    drift, jacobian = (jnp.where(jnp.isfinite(part), part, 0) for part in (drift, jacobian))
    # Without pivoting, rounding in a large component never reaches one that is 1e-100 times as large.
    solve_fn = factorised(jnp.eye(len(y0), dtype=y0.dtype) / _DIAGONAL - dt * jacobian)
    stages = [solve_fn(dt * (slope + _DIAGONAL * drift))]
    for weights, couplings, fraction, time_weight in zip(
        _STAGE_WEIGHTS, _COUPLINGS, _FRACTIONS, _TIME_WEIGHTS, strict=True
    ):
        y = y0 + _combine(weights, stages)
        stages.append(solve_fn(dt * (slope_at(fraction, y) + time_weight * drift) + _combine(couplings, stages)))
    y += stages[-1]
    return Step(y, stages[-1], [slope, field(t1, y)])


class Method(NamedTuple):
    """What the engine asks of a solver. Only those of diffrax have a memory, and need to know the tolerance."""

    name: str
    order: int
    step_fn: Callable[[Field, Any, Any, Array, Array], Step]

    def begin(self, field: Field, t0: Array, t1: Array, y: Array) -> Any:
        return None

    def step(
        self, field: Field, t0: Array, t1: Array, y: Array, slope: Array, memory: Any, tolerance_fn: Callable[[], Array]
    ) -> tuple[Step, Any]:
        return self.step_fn(field, t0, t1, y, slope), None

    def __repr__(self) -> str:
        return self.name


EXPLICIT, IMPLICIT = Method("UnrolledDopri5", 5, dormand_prince), Method("Rodas4", 4, rodas)
