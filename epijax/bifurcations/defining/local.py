"""Thresholds of equilibria: their defining equations, and guesses from nearby equilibria."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.bifurcations.defining.problem import Problem, Solution, problem_of
from epijax.dynamics.equilibria.search import NEUTRAL, Equilibria, uninfected_growth
from epijax.dynamics.linearisation import linearise
from epijax.dynamics.system import System

_NEARLY_CRITICAL = 0.05  # the share of the fastest rate below which an eigenvalue is worth a Newton solve
_ROUNDED_TO_ZERO = 1e-11  # a component of an eigenvector of length 1


class Frame(NamedTuple):
    unit: Any
    rate: Any
    pinned: Any  # 1 for the states that stay at `anchor`: absent strains, or the place on a line of equilibria
    anchor: Any
    moving: Any  # 1 for the states that the critical eigenvector lives on
    gauge: Any  # two rows, whose products with a Hopf eigenvector are 1 and 0


class _AtEquilibrium(Problem):
    def parts(self, z: Array, p: Array, frame: Frame) -> tuple[Array, Array, Array]:
        """The equilibrium's own equations, the Jacobian among the moving states, and the eigenvector."""
        size = self.system.size
        x = self.state(z, frame)
        slope = jnp.where(frame.pinned > 0, z[:size] - frame.anchor, self.system.rhs(x, p) / (frame.unit * frame.rate))
        jacobian = jax.jacfwd(self.system.rhs)(x, p) * frame.unit / (frame.unit[:, None] * frame.rate)
        return (slope, jnp.where(frame.moving[:, None] * frame.moving > 0, jacobian, jnp.eye(size)), z[size : 2 * size])

    def state(self, z: Any, frame: Frame) -> Any:
        xp = jnp if isinstance(z, Array) else np
        return xp.where(frame.pinned > 0, frame.anchor, z[: self.system.size]) * frame.unit

    def residual(self, z: Array, p: Array, frame: Frame) -> Array:
        slope, jacobian, vector = self.parts(z, p, frame)
        return jnp.concatenate([slope, jacobian @ vector, (vector @ vector - 1)[None]])

    def valid(self, z: Array, p: Array, frame: Frame) -> Array:
        return self.feasible(self.state(z, frame), p)


class Fold(_AtEquilibrium):
    """f = 0 and J v = 0."""

    kind = "fold"


class Transcritical(_AtEquilibrium):
    """f = 0 with some infected states absent, and J v = 0 among those states."""

    kind = "transcritical"

    def valid(self, z: Array, p: Array, frame: Frame) -> Array:
        """The branch that crosses here is feasible only if v has no two components of opposite sign."""
        vector = z[self.system.size :]
        return super().valid(z, p, frame) & (jnp.minimum(vector.max(), -vector.min()) <= _ROUNDED_TO_ZERO)


class Hopf(_AtEquilibrium):
    """f = 0 and (J^2 + k) v = 0. With k < 0 the root is a neutral saddle, which is not valid."""

    kind = "hopf"

    def residual(self, z: Array, p: Array, frame: Frame) -> Array:
        slope, jacobian, vector = self.parts(z, p, frame)
        image = jnp.where(frame.moving > 0, jacobian @ (jacobian @ vector) + z[-1] * vector, vector)
        return jnp.concatenate([slope, image, frame.gauge @ vector - np.array([1.0, 0.0])])

    def valid(self, z: Array, p: Array, frame: Frame) -> Array:
        return super().valid(z, p, frame) & (z[-1] > 0)


def guesses(system: System, p: np.ndarray, near: Equilibria) -> Iterator[Solution]:
    """A guess for each nearly critical eigenvalue of one equilibrium."""
    if not np.isfinite(near.jacobian).all():
        return
    unit = np.where(near.x > 0, near.x, np.maximum(near.x.max(), system.scale))
    # Near a threshold the Jacobian's own entries may all be small, but not those at twice the infection.
    farther = linearise(system, p[None], np.where(system.infected, 2, 1) * near.x[None]).jacobian[0]
    rate = max(np.abs(near.eigenvalues).max(), np.abs(np.nan_to_num(np.diag(farther))).max()) or 1.0
    absent = system.infected & (near.x == 0)
    on_line = not near.endemic and abs(uninfected_growth(system, near.jacobian[None])[0]) <= NEUTRAL
    scaled, anchor = near.jacobian * unit / (unit[:, None] * rate), near.x / unit
    for moving in (absent,) if on_line else (absent, ~absent):
        values, vectors = np.linalg.eig(scaled[np.ix_(moving, moving)])
        for value, short in zip(values, vectors.T, strict=True):
            vector = np.zeros(system.size, complex)
            vector[moving] = short
            frame = Frame(unit, rate, absent | on_line, anchor, moving, np.zeros((2, system.size)))
            # Near a double zero, an eigenvalue is as large as the fourth root of the distance to the fold.
            nearest = abs(value) == np.abs(values).min() and abs(value) < _NEARLY_CRITICAL
            # A single rate has none to compare with: that of one state, or of one infected state beside a line.
            alone = len(values) == 1 and (system.size == 1 or on_line)
            if value.imag >= 0 and (nearest or abs(value) < 1e-6 or alone):
                kind = Transcritical if moving is absent else Fold
                yield Solution(
                    problem_of(system, kind), np.r_[anchor, vector.real / np.linalg.norm(vector.real)], p, frame
                )
            if value.imag > 0 and abs(value.real) < _NEARLY_CRITICAL * abs(value) and moving is not absent:
                plane = np.linalg.qr(np.column_stack([vector.real, vector.imag]))[0].T
                yield Solution(
                    problem_of(system, Hopf), np.r_[anchor, plane[0], value.imag**2], p, frame._replace(gauge=plane)
                )
