"""Follows a threshold to other values of the parameters, in pure JAX."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.bifurcations.defining.problem import TOLERANCE, Problem, Solution, finite, opens_gap
from epijax.kernels.caching import compiled_once
from epijax.kernels.kernel import select

_MAX_TURNS = 600


class Origin(NamedTuple):
    """A known root, and the parameter that is solved for."""

    z: Any
    p: Any
    frame: Any
    free: Any  # 1 for that parameter, else 0
    scale: Any


def origin_of(solution: Solution, index: int, scale: float) -> Origin:
    origin = Origin(solution.z, solution.p, solution.frame, np.eye(len(solution.p))[index], scale)
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), origin)


class _Walk(NamedTuple):
    share: Array  # of the way, at the last root
    root: Array  # `z`, then the free parameter
    tangent: Array
    gradient: Array
    stride: Array
    trial: Array
    iteration: Array
    last_step: Array
    arrived: Array
    turns: Array


@compiled_once
def follower(problem: Problem) -> Any:
    """`(origin, p) -> (value, gradient in p)`, which are NaN unless the root lasts along the line to `p`."""

    def follow(origin: Origin, target: Array) -> tuple[Array, Array]:
        free, change = origin.free, jnp.where(origin.free > 0, 0, target - origin.p)

        def turn(walk: _Walk, frame: Any) -> _Walk:
            share = jnp.minimum(walk.share + walk.stride, 1)
            p = jnp.where(free > 0, walk.trial[-1] * origin.scale, origin.p + share * change)
            local = problem.linearise(walk.trial[:-1], p, frame)
            matrix = jnp.column_stack([local.by_z, finite(local.by_p) @ free * origin.scale])
            steps = -jnp.linalg.solve(matrix, jnp.column_stack([local.residual, local.by_p]))
            length = (jnp.abs(steps[:, 0]) / (1 + jnp.abs(walk.trial))).max()
            corrected, converged = walk.trial + steps[:, 0], length < TOLERANCE
            # A corrector that does not contract from the first may be heading for another root.
            failed = (converged & ~local.valid) | (~converged & ~(length < 0.7 * walk.last_step)) | (walk.iteration > 8)
            reached = walk._replace(
                share=share,
                root=corrected,
                tangent=finite(steps[:, 1:]) @ change,
                gradient=jnp.where(opens_gap(problem, steps[-2, 1:], p), jnp.nan, steps[-1, 1:] * origin.scale),
                stride=jnp.where(walk.stride > 0, walk.stride * jnp.where(walk.iteration <= 4, 2, 1), 1),
                arrived=share == 1,
            )
            fresh = select(failed, walk._replace(stride=jnp.where(walk.stride > 0, walk.stride / 4, jnp.nan)), reached)
            stride = jnp.minimum(fresh.stride, 0.3 / (jnp.abs(fresh.tangent) / (1 + jnp.abs(fresh.root))).max())
            predicted = fresh.root + jnp.minimum(stride, 1 - fresh.share) * fresh.tangent
            fresh = fresh._replace(
                stride=stride, trial=predicted, iteration=0 * walk.iteration, last_step=jnp.array(0.2)
            )
            going = walk._replace(trial=corrected, iteration=walk.iteration + 1, last_step=length)
            return select(failed | converged, fresh, going)._replace(turns=walk.turns + 1)

        def walk_with(start: tuple[Array, Array], refinement: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            zero, frame = jnp.zeros(()), problem.finer(origin.frame, refinement)
            walk = _Walk(*start, 0 * start[1], 0 * target, zero, start[1], zero, zero + 0.2, jnp.array(False), zero)
            walk = jax.lax.while_loop(
                lambda walk: ~walk.arrived & ((walk.stride > 1e-9) | (walk.stride == 0)) & (walk.turns < _MAX_TURNS),
                lambda walk: turn(walk, frame),
                walk,
            )
            root = jnp.where(walk.arrived, walk.root, jnp.nan)
            return (walk.share, root), (root[-1] * origin.scale, walk.gradient)

        # The second pass stays at the target, and checks the discretisation there by refining it.
        first = jnp.zeros(()), jnp.append(origin.z, origin.p @ free / origin.scale)
        values, gradients = jax.lax.scan(walk_with, first, jnp.array([1.0, 3.0]))[1]
        exists = jnp.abs(values[1] - values[0]) <= 1e-5 * (origin.scale + jnp.abs(values[1]))
        return jnp.where(exists, values[1], jnp.nan), jnp.where(exists, jnp.where(free > 0, 0, gradients[1]), jnp.nan)

    return jax.jit(follow)


def value_function(problem: Problem, origin: Origin, traced: np.ndarray) -> Any:
    """The threshold as a function of the model's parameters, with the implicit derivative in the `traced` ones."""

    def both(values: Array) -> tuple[Array, Array]:
        value, gradient = follower(problem)(origin, jnp.concatenate([values, origin.p[len(values) :]]))
        return value, gradient[: len(values)]

    @jax.custom_jvp
    def value(values: Array) -> Array:
        return both(values)[0]

    @value.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        result, gradient = both(*primals)
        return result, jnp.where(traced, gradient, 0) @ tangents[0]

    return value
