"""diffrax solvers whose stages are written out, so that a step is straight-line arithmetic."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from epijax.numerics.linalg import solve


def _combine(weights: Sequence[float] | Any, stages: Sequence[Any]) -> Any:
    def leaf(*values: Array) -> Array:
        terms = [float(weight) * value for weight, value in zip(weights, values, strict=True) if weight]
        return sum(terms[1:], terms[0])

    return jax.tree.map(leaf, *stages)


class _SlopeCarryingSolver(diffrax.AbstractAdaptiveSolver):
    """A solver whose state is the slope at the end of the last step."""

    term_structure: ClassVar = diffrax.ODETerm

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def _first_slope(self, terms: Any, t0: Any, y0: Any, args: Any, carried: Any, made_jump: Any) -> Any:
        if made_jump is False:
            return carried
        return jax.lax.cond(made_jump, lambda: terms.vf(t0, y0, args), lambda: carried)


class UnrolledDopri5(_SlopeCarryingSolver):
    """Dormand and Prince's explicit pair of orders 5 and 4, on the tableau of `diffrax.Dopri5`."""

    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.Dopri5.interpolation_cls

    def order(self, terms: Any) -> int:
        return 5

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any) -> Any:
        tableau, dt = diffrax.Dopri5.tableau, terms.contr(t0, t1)
        slopes = [self._first_slope(terms, t0, y0, args, solver_state, made_jump)]
        for weights, fraction in zip(tableau.a_lower, tableau.c, strict=True):
            y1 = jax.tree.map(lambda y, slope: y + dt * slope, y0, _combine(weights, slopes))
            slopes.append(terms.vf(t1 if fraction == 1 else t0 + float(fraction) * (t1 - t0), y1, args))
        error = jax.tree.map(lambda slope: dt * slope, _combine(tableau.b_error, slopes))
        stages = jax.tree.map(lambda *values: dt * jnp.stack(values), *slopes)
        return y1, error, {"y0": y0, "y1": y1, "k": stages}, slopes[-1], diffrax.RESULTS.successful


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


class Rodas4(_SlopeCarryingSolver):
    """A linearly implicit, L-stable pair of orders 4 and 3 for stiff problems. It needs no Newton iteration."""

    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.ThirdOrderHermitePolynomialInterpolation

    def order(self, terms: Any) -> int:
        return 4

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any) -> Any:
        start, unravel = ravel_pytree(y0)
        dt = terms.contr(t0, t1)

        def slope_at(fraction: Any, y: Array) -> Array:
            return ravel_pytree(terms.vf(t0 + fraction * (t1 - t0), unravel(y), args))[0]

        drift, jacobian = jax.jacfwd(slope_at, (0, 1))(jnp.zeros((), start.dtype), start)
        # A power below one has no derivative at zero. The error estimate guards what is then left out.
        drift, jacobian = (jnp.where(jnp.isfinite(part), part, 0) for part in (drift, jacobian))
        identity = jnp.eye(len(start), dtype=start.dtype)
        # Without pivoting, rounding in a large component never reaches one that is 1e-100 times as large.
        inverse = solve(identity - _DIAGONAL * dt * jacobian, identity, pivot=False) * _DIAGONAL
        first = ravel_pytree(self._first_slope(terms, t0, y0, args, solver_state, made_jump))[0]
        stages = [inverse @ (dt * (first + _DIAGONAL * drift))]
        for weights, couplings, fraction, time_weight in zip(
            _STAGE_WEIGHTS, _COUPLINGS, _FRACTIONS, _TIME_WEIGHTS, strict=True
        ):
            y = start + _combine(weights, stages)
            stages.append(inverse @ (dt * (slope_at(fraction, y) + time_weight * drift) + _combine(couplings, stages)))
        y1 = unravel(y + stages[-1])
        last = terms.vf(t1, y1, args)
        ends = {"y0": y0, "y1": y1, "k0": unravel(dt * first), "k1": jax.tree.map(lambda slope: dt * slope, last)}
        return y1, unravel(stages[-1]), ends, last, diffrax.RESULTS.successful
