"""Thresholds of cycles, by multiple shooting: a Floquet multiplier of +1 or -1."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.bifurcations.defining.meshes import (
    Path,
    advance_in_pieces,
    mesh_of,
    path_through,
    rolled,
    with_small_jacobian,
)
from epijax.bifurcations.defining.problem import Problem, Solution, problem_of
from epijax.dynamics.cycles.table import SEGMENTS
from epijax.dynamics.system import System


class Frame(NamedTuple):
    unit: Any  # for each node
    shares: Any
    period: Any  # the unit of the period
    steps: Any
    lag: Any  # forcing periods in the period


class _OnCycle(Problem):
    """The unknowns are the nodes, the period, the critical tangent at each node, and its shift along the flow."""

    multiplier: ClassVar[float] = 1.0
    disease_free: ClassVar[bool] = False

    def unpack(self, z: Any, frame: Frame) -> tuple[Any, Any, Any, Any]:
        half = len(z) // 2
        nodes, tangents = (part.reshape(SEGMENTS, -1) * frame.unit for part in (z[: half - 1], z[half:-1]))
        return nodes, z[half - 1] * frame.period, tangents, z[-1]

    def state(self, z: Any, frame: Frame) -> Any:
        return self.unpack(z, frame)[0][0]

    def finer(self, frame: Frame, factor: Any) -> Frame:
        return frame._replace(steps=frame.steps * factor)

    def residual(self, z: Array, p: Array, frame: Frame) -> Array:
        system, size = self.system, self.system.size
        nodes, period, tangents, shift = self.unpack(z, frame)
        absent = system.infected & self.disease_free

        @with_small_jacobian
        def segment(u: Array, steps: Array) -> Array:
            def field(t: Array, y: Array) -> Array:
                return jnp.concatenate(jax.jvp(lambda x: system.rhs(x, u[2 * size + 2 :], t), (y[:size],), (y[size:],)))

            return advance_in_pieces(
                system, u[2 * size + 2 :], field, u[: 2 * size], u[2 * size], u[2 * size + 1], steps
            )

        spans = jnp.diff(frame.shares)
        inputs = jnp.column_stack(
            [
                jnp.where(absent, 0, nodes),
                tangents,
                period * frame.shares[:-1],
                period * spans,
                jnp.tile(p, (SEGMENTS, 1)),
            ]
        )
        ends, images = jnp.split(jax.vmap(segment, (0, None))(inputs, frame.steps), 2, axis=1)
        velocity = jax.vmap(system.rhs, (0, None))(ends, p) * period
        next_unit = jnp.roll(frame.unit, -1, axis=0)
        gaps = jnp.where(absent, nodes / frame.unit, (ends - jnp.roll(nodes, -1, axis=0)) / next_unit)
        following = jnp.concatenate([tangents[1:], self.multiplier * tangents[:1]])
        slides = not system.forced and self.multiplier > 0
        tangent_gaps = (images + slides * shift * spans[:, None] * velocity - following) / next_unit
        if system.forced:
            forcing = system.model.forcing_period
            base = p[list(system.model.params).index(forcing)] if isinstance(forcing, str) else forcing
            phase = (period - frame.lag * base) / frame.period
        else:  # The first node is a peak of infection.
            phase = system.infection(system.rhs(nodes[0], p)) * frame.period / system.infection(frame.unit[0])
        gauge = (velocity[-1] / frame.unit[0]) @ (tangents[0] / frame.unit[0]) if slides else shift
        conditions = jnp.stack([phase, gauge, jnp.mean((tangents / frame.unit) ** 2) - 1])
        return jnp.concatenate([gaps.ravel(), tangent_gaps.ravel(), conditions])

    def valid(self, z: Array, p: Array, frame: Frame) -> Array:
        nodes, period, _, _ = self.unpack(z, frame)
        nodes = jnp.where(self.system.infected & self.disease_free, 0, nodes)
        infection = self.system.infection(nodes)
        swings = self.disease_free or infection.max() > 1.0001 * infection.min()
        return swings & (period > 0) & jax.vmap(self.feasible, (0, None))(nodes, p).all()

    def refreshed(self, solution: Solution) -> Solution | None:
        nodes, period, _, _ = self.unpack(solution.z, solution.frame)
        nodes = np.where(self.system.infected & self.disease_free, 0, nodes)
        path = path_through(self.system, solution.p, nodes, period * solution.frame.shares)
        return guess(self.system, type(self), solution.p, path, solution.frame.lag) or solution


class FoldOfCycles(_OnCycle):
    kind = "fold_of_cycles"


class PeriodDoubling(_OnCycle):
    kind = "period_doubling"
    multiplier = -1.0


class ForcedInvasion(_OnCycle):
    """Under forcing, the disease-free orbit loses its stability through a multiplier of 1."""

    kind = "transcritical"
    disease_free = True


def guess(system: System, kind: type[_OnCycle], p: np.ndarray, path: Path, lag: float) -> Solution | None:
    """From a cycle with a multiplier near the critical one."""
    if not system.forced and np.isfinite(path.x).all():
        path = rolled(path, int(system.infection(path.x[:-1]).argmax()))
    if (mesh := mesh_of(system, p, path)) is None:
        return None
    unit = np.where(system.infected & kind.disease_free, system.scale, system.weights(mesh.nodes, 1e-3))
    frame, problem = Frame(unit, mesh.shares, mesh.duration, mesh.steps, lag), problem_of(system, kind)
    orbit = np.r_[(mesh.nodes / unit).ravel(), 1]
    # The tangent's equations are linear in it, so their least singular vector is the best guess.
    count = len(orbit)
    block = problem.at(np.r_[orbit, orbit], p, frame).by_z[np.r_[count - 1 : 2 * count - 2, -2], count:]
    if not np.isfinite(block).all():
        return None
    tangent = np.linalg.svd(block)[2][-1]
    return Solution(problem, np.r_[orbit, tangent / max(np.sqrt(np.mean(tangent[:-1] ** 2)), 1e-12)], p, frame)
