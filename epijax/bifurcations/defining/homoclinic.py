"""Homoclinic loops, as a boundary value problem with projection conditions (Beyn, 1990).

The orbit leaves the saddle along its one unstable direction, and ends in its stable subspace. A saddle with one
stable direction is treated in reversed time.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.bifurcations.defining.meshes import Path, advance, mesh_of, path_through, rolled, with_small_jacobian
from epijax.bifurcations.defining.problem import Problem, Solution, problem_of
from epijax.dynamics.cycles.table import SEGMENTS
from epijax.dynamics.linearisation import linearise
from epijax.dynamics.orbits.time_series import resolved_orbits
from epijax.dynamics.settings import Settings
from epijax.dynamics.system import System

_NEAREST = 1e-5  # to the saddle, as a share of the loop's size; the error of the ends is its cube, or less


class Frame(NamedTuple):
    unit: Any  # of the saddle
    size: Any  # of the loop, in each state
    rate: Any
    direction: Any
    shares: Any
    duration: Any
    steps: Any
    first: Any  # the distances of the two ends from the saddle, in units of the nodes' spread
    last: Any


class Homoclinic(Problem):
    """The unknowns are the saddle, its right and left unstable vectors and rate, the duration, and the nodes."""

    kind = "homoclinic"
    truncation = 6e-11

    def unpack(self, z: Any, frame: Frame) -> tuple[Any, ...]:
        size, xp = self.system.size, jnp if isinstance(z, Array) else np
        right, left, inner = z[size : 2 * size], z[2 * size : 3 * size], z[3 * size + 2 :].reshape(-1, size)
        spread = xp.sqrt(xp.mean(inner**2))
        offsets = xp.concatenate([(frame.first * spread * right)[None], inner])
        return (
            self.state(z, frame),
            right,
            left,
            z[3 * size],
            frame.duration * xp.exp(z[3 * size + 1]),
            offsets,
            spread,
        )

    def finer(self, frame: Frame, factor: Any) -> Frame:
        return frame._replace(steps=frame.steps * factor)

    def residual(self, z: Array, p: Array, frame: Frame) -> Array:
        system, size = self.system, self.system.size
        saddle, right, left, growth, duration, offsets, spread = self.unpack(z, frame)

        @with_small_jacobian
        def segment(u: Array, steps: Array) -> Array:
            return advance(lambda t, x: system.rhs(x, u[size + 1 :]), u[:size], jnp.zeros(()), u[size], steps)

        spans = frame.direction * duration * jnp.diff(frame.shares)
        inputs = jnp.column_stack([saddle + frame.size * offsets, spans, jnp.tile(p, (SEGMENTS, 1))])
        ends = (jax.vmap(segment, (0, None))(inputs, frame.steps) - saddle) / frame.size
        jacobian = frame.direction * jax.jacfwd(system.rhs)(saddle, p) * frame.size / (frame.size[:, None] * frame.rate)
        # The last term makes the left vector's equations independent; it vanishes with the first.
        adjoint = jacobian.T @ left - growth * left + (left @ right - 1) * right
        conditions = jnp.stack(
            [right @ right - 1, left @ ends[-1], jnp.log(ends[-1] @ ends[-1] / (frame.last * spread) ** 2) / 2]
        )
        slope = system.rhs(saddle, p) / (frame.unit * frame.rate)
        return jnp.concatenate(
            [slope, jacobian @ right - growth * right, adjoint, (ends[:-1] - offsets[1:]).ravel(), conditions]
        )

    def valid(self, z: Array, p: Array, frame: Frame) -> Array:
        saddle, _, _, growth, _, offsets, spread = self.unpack(z, frame)
        inside = jax.vmap(self.feasible, (0, None))(saddle + frame.size * offsets, p).all()
        return inside & (growth > 0) & (spread * (frame.size / frame.unit).max() > 1e-4)

    def refreshed(self, solution: Solution) -> Solution | None:
        saddle, _, _, _, duration, offsets, _ = self.unpack(solution.z, solution.frame)
        frame = solution.frame
        path = path_through(
            self.system, solution.p, saddle + frame.size * offsets, duration * frame.shares, frame.direction
        )
        return _guess(self.system, solution.p, saddle, path, frame.direction) or solution


def guess_from_cycle(system: System, p: np.ndarray, saddle: np.ndarray, cycle: Path) -> Solution | None:
    """If the cycle passes close to the saddle."""
    distance = _distance(cycle.x, saddle)
    if not distance.min() < 0.2 * distance.max():
        return None
    path = rolled(cycle, int(distance[:-1].argmin()))
    if (np.linalg.eigvals(linearise(system, p[None], saddle[None]).jacobian[0]).real > 0).sum() == 1:
        return _guess(system, p, saddle, path, 1.0)
    return _guess(system, p, saddle, Path(path.t[-1] - path.t[::-1], path.x[::-1]), -1.0)


def first_excursion(
    system: System, p: np.ndarray, saddle: np.ndarray, start: np.ndarray, rates: np.ndarray, direction: float
) -> Path:
    """The manifold through `start`, followed away from the saddle, and cut where it first comes back nearest."""
    times = (15 / (direction * rates).max() + 40 / np.abs(rates).min()) * np.linspace(0, 1, 4096)
    x, times = (
        part[0]
        for part in resolved_orbits(
            system, Settings(1e-10, 1e-13, max_steps=50_000), p[None], start[None], times[None], direction
        )
    )
    end = int(np.isfinite(x).all(axis=1).sum())
    distance = _distance(x[:end], saddle)
    near = np.r_[distance < 0.4 * np.maximum.accumulate(distance), False]
    if near.any():
        first = int(near.argmax())
        end = first + int(distance[first : first + int(near[first:].argmin())].argmin()) + 1
    return Path(times[:end], x[:end])


def guess_from_manifolds(
    system: System, p: np.ndarray, saddle: np.ndarray, leaving: Path, arriving: Path | None
) -> Solution | None:
    """If the unstable manifold meets the stable one, which is given backwards in time, or else comes back itself.

    In the plane each half of a loop is best followed from its own end, since either may repel the other's orbit.
    """
    distance = _distance(leaving.x, saddle)
    if arriving is None:
        return _guess(system, p, saddle, leaving, 1.0) if distance[-1] < 0.4 * distance.max() else None
    from scipy.spatial import KDTree

    size = np.abs(leaving.x - saddle).max(axis=0)
    away = np.flatnonzero(distance > 0.1 * distance.max())
    gaps, nearest = KDTree(arriving.x / size).query(leaving.x[away] / size)
    if gaps.min() > 0.01:
        return None
    best = int((gaps <= 2 * gaps.min()).argmax())
    out, back = away[best], nearest[best]
    times = np.r_[leaving.t[:out], leaving.t[out] + arriving.t[back] - arriving.t[back::-1]]
    return _guess(system, p, saddle, Path(times, np.vstack([leaving.x[:out], arriving.x[back::-1]])), 1.0)


def _distance(x: np.ndarray, saddle: np.ndarray) -> np.ndarray:
    return np.linalg.norm((x - saddle) / np.maximum(np.abs(x - saddle).max(axis=0), 1e-300), axis=1)


def _guess(system: System, p: np.ndarray, saddle: np.ndarray, path: Path, direction: float) -> Solution | None:
    """Trims a path that begins and ends near the saddle, and continues both ends by the linear flow."""
    unit = system.weights(saddle, 1e-3)
    size = np.maximum(np.abs(path.x - saddle).max(axis=0), 1e-6 * unit)
    jacobian = direction * linearise(system, p[None], saddle[None]).jacobian[0] * size / size[:, None]
    if not np.isfinite(jacobian).all():
        return None
    values, vectors = np.linalg.eig(jacobian)
    unstable = values.real > 0
    if unstable.sum() != 1:
        return None
    growth, decay = values[unstable][0].real, -values[~unstable].real.max()
    # On a loop that is small beside its states, rounding blurs the points nearest to the saddle.
    nearest = np.clip(3e-6 * (saddle / size).max(), _NEAREST, 1e-2)
    last = max(nearest, 1e-20 ** (1 / (2 + growth / decay)))
    offsets = (path.x - saddle) / size
    distance = np.linalg.norm(offsets, axis=1)
    head = int((distance > max(nearest, min(3 * distance[0], 0.5))).argmax())
    tail = len(distance) - 1 - int((distance[::-1] > max(last, min(3 * distance[-1], 0.5))).argmax())
    modes = np.linalg.solve(vectors, offsets[[head, tail]].T).T
    right = (vectors[:, unstable][:, 0] * np.sign(modes[0, unstable][0].real)).real
    early = np.linspace(min(np.log(nearest / abs(modes[0, unstable][0])), -1e-3) / growth, 0, 200)[:-1]
    late = np.linspace(0, max(np.log(distance[tail] / last), 1e-3) / decay, 400)[1:]
    before = np.abs(modes[0, unstable][0]) * np.exp(growth * early)[:, None] * right
    after = ((modes[1, ~unstable] * np.exp(late[:, None] * values[~unstable])) @ vectors[:, ~unstable].T).real
    times = np.r_[path.t[head] + early, path.t[head : tail + 1], path.t[tail] + late]
    if (
        mesh := mesh_of(system, p, Path(times, saddle + size * np.vstack([before, offsets[head : tail + 1], after])))
    ) is None:
        return None
    inner = (mesh.nodes[1:] - saddle) / size
    spread, left = np.sqrt(np.mean(inner**2)), np.linalg.inv(vectors)[unstable][0].real
    ends = np.linalg.norm([before[0], after[-1]], axis=1) / spread
    frame = Frame(unit, size, growth, direction, mesh.shares, mesh.duration, mesh.steps, *ends)
    return Solution(
        problem_of(system, Homoclinic),
        np.r_[saddle / unit, right, left / (left @ right), 1, 0, inner.ravel()],
        p,
        frame,
    )
