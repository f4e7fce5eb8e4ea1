"""The next-generation R0 (van den Driessche and Watmough, 2002)."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax._errors import EpijaxError
from epijax.dynamics.differentiable import differentiable_in_params
from epijax.dynamics.equilibria.disease_free import Root, correction, relax, seeds
from epijax.dynamics.equilibria.search import NEUTRAL, invaded_state, is_adrift
from epijax.dynamics.reduction import reduced_system
from epijax.dynamics.system import System, kernel_for
from epijax.kernels.caching import compiled_once
from epijax.kernels.kernel import Kernel
from epijax.models.model import Model, evaluate, resolve
from epijax.numerics.linalg import solve
from epijax.numerics.stacks import eigenvalues
from epijax.numerics.tables import take

_NO_DISEASE_FREE_STATE = "R0 does not exist: there is no disease-free equilibrium that is stable without infection."
_NO_LINEARISATION = (
    "R0 does not exist: the equations have no derivative at the disease-free state, as happens when incidence "
    "has a power of the infectives below 1."
)
_BAD_SPLIT = (
    "R0 does not exist for this choice of new infections: they must not be negative, and without them the "
    "infected states must stay non-negative and decay."
)


class Generations(NamedTuple):
    matrix: Any  # F V^-1
    smooth: Any
    valid: Any
    relapsing: Any  # for each state: whether it is uninfected, and yet feeds an infected one


def r0(model: Model, *, params: Mapping[str, Any] | None = None, start: Mapping[str, float] | None = None) -> Array:
    """The basic reproduction number: the spectral radius of the next-generation matrix.

    It is pure JAX in `params`, so `jax.grad`, `jax.vmap` and `jax.jit` apply. Where R0 does not exist it raises
    an `EpijaxError` that says why, or gives NaN under one of those transformations. `start` matters only where
    it sets a conserved total.

    >>> import epijax as ej, jax
    >>> model = ej.load_model("oroh-linear")
    >>> round(float(ej.r0(model)), 6)
    1.666667
    >>> round(float(jax.grad(lambda beta: ej.r0(model, params={"beta": beta}))(2.0)), 6)
    0.833333
    """
    _, start_values = resolve(model, None, start)
    require_r0(model)

    def prepare(values: np.ndarray, concrete: bool) -> Any:
        system = reduced_system(model, values)
        if not concrete:
            return lambda values: _pure_r0(system)(values, start_values)
        cells = system.cells(values[None], start_values[None])
        disease_free = invaded_state(system, cells)
        if problem := why_no_r0(system, cells.p, disease_free):
            raise EpijaxError(problem)
        return lambda _: r0_of_cells(system, cells.p, disease_free)[0]

    return differentiable_in_params(model, params, prepare)


def require_r0(model: Model) -> None:
    """Raises if the model has no R0 at any parameters."""
    if problem := why_never_r0(model):
        raise EpijaxError(problem)


def why_never_r0(model: Model) -> str | None:
    if model.forcing_period is not None:
        return "The next-generation R0 has no meaning under periodic forcing."
    if model.new_infections is None:
        return model._no_new_infections
    return None


def why_no_r0(system: System, p: np.ndarray, disease_free: np.ndarray) -> str | None:
    """For one cell."""
    found, generations = np.isfinite(disease_free).all(), take(_kernel(system)(p, disease_free), 0)
    if found and generations.smooth and generations.relapsing.any():
        name = system.model.states[int(np.argmax(generations.relapsing))]
        return (
            f"R0 does not exist while {name} is uninfected, since it feeds the infected states. Add it to `infected`."
        )
    checks = ((found, _NO_DISEASE_FREE_STATE), (generations.smooth, _NO_LINEARISATION), (generations.valid, _BAD_SPLIT))
    return next((problem for passed, problem in checks if not passed), None)


def r0_of_cells(system: System, p: np.ndarray, disease_free: np.ndarray) -> np.ndarray:
    """R0 at each disease-free state, or NaN where it does not exist."""
    if why_never_r0(system.model):
        return np.full(len(p), np.nan)
    matrix, smooth, valid, _ = _kernel(system)(p, disease_free)
    radius = np.abs(matrix[:, 0, 0]) if matrix.shape[1] == 1 else np.abs(eigenvalues(matrix)).max(axis=1)
    return np.where(smooth & valid & np.isfinite(disease_free).all(axis=1), radius, np.nan)


@kernel_for("the next generation")
def _kernel(system: System) -> Kernel[Generations]:
    return Kernel(lambda p, x: _generations(system, p, x))


def _generations(system: System, p: Array, x: Array) -> Generations:
    model = system.model
    assert model.new_infections is not None
    new_infections, y = model.new_infections, system.expand(x, p)
    indices = [model.states.index(name) for name in model.infected]

    def flows(infected: Array) -> tuple[Array, Array]:
        state = jnp.stack([infected[indices.index(i)] if i in indices else y[i] for i in range(len(y))])
        slope = evaluate(model, model.rhs, 0.0, state, p)
        return evaluate(model, new_infections, 0.0, state, p), jnp.stack([slope[i] for i in indices])

    births, change = jax.jacfwd(flows)(jnp.zeros(len(indices)))
    transitions = births - change
    times = solve(transitions, jnp.eye(len(indices)))
    rounding = 1e-12 * (jnp.abs(births).max() + jnp.abs(change).max())
    off_diagonal = jnp.where(np.eye(len(indices)) == 0, transitions, 0)
    valid = (
        (births >= -rounding).all() & (off_diagonal <= rounding).all() & (times >= -1e-12 * jnp.abs(times).max()).all()
    )

    def gains(y: Array) -> Array:
        slope = evaluate(model, model.rhs, 0.0, y, p)
        return sum(slope[i] for i in indices) + jnp.zeros(())

    relapsing = ~np.isin(model.states, model.infected) & (jnp.abs(jax.jacfwd(gains)(y)) > rounding)
    return Generations(
        births @ times,
        jnp.isfinite(change).all() & jnp.isfinite(births).all(),
        valid & jnp.isfinite(times).all() & ~relapsing.any(),
        relapsing,
    )


def disease_free_state(system: System, p: Array, cured: Array) -> Root:
    """The state that an invader meets, as in `find_equilibria`, in pure JAX and differentiable in `p`."""
    fixed = jax.lax.stop_gradient(p)
    starts = jnp.stack(seeds(system, jax.lax.stop_gradient(cured)))
    roots = jax.vmap(lambda seed: relax(system, fixed, seed, starts[0]))(starts)
    usable = roots.found
    if not system.infected.all():
        others = np.flatnonzero(~system.infected)
        blocks = jax.vmap(lambda x: jax.jacfwd(system.rhs)(x, fixed)[np.ix_(others, others)])(roots.x)
        values = jnp.linalg.eigvals(jnp.where(jnp.isfinite(blocks), blocks, 0))
        usable &= values.real.max(axis=1) <= NEUTRAL * jnp.abs(values).max(axis=1)
        usable &= ~is_adrift(system, values) | (jnp.arange(len(starts)) == jnp.argmax(roots.found))
    x = roots.x[jnp.argmax(usable * (1 + roots.x.any(axis=1)))]
    for _ in range(3):  # At a root these move nothing, but they carry the derivatives of the root.
        x = x + correction(system, x, p, cured)[0]
    return Root(x, usable.any())


@compiled_once
def _pure_r0(system: System) -> Any:
    def compute(values: Array, start: Array) -> Array:
        cells: Any = system.cells(values, start)
        root = disease_free_state(system, cells.p, cells.cured)
        generations = _generations(system, cells.p, root.x)
        exists = root.found & generations.smooth & generations.valid
        return _spectral_radius(jnp.where(exists, generations.matrix, 0)) * jnp.where(exists, 1, jnp.nan)

    return jax.jit(compute)


def _spectral_radius(matrix: Array) -> Array:
    if len(matrix) == 1:
        return jnp.abs(matrix[0, 0])
    # The derivative of `eigvals` fails on the repeated zero eigenvalues that this matrix usually has. The Perron
    # root is simple, so its derivative comes from its own two eigenvectors.
    size, fixed = len(matrix), jax.lax.stop_gradient(matrix)
    root = jnp.abs(jnp.linalg.eigvals(fixed)).max()
    positive = root > 0
    shifted = fixed - jnp.where(positive, root * (1 + 1e-9), 1) * jnp.eye(size)
    right, left = (jnp.linalg.solve(m, jnp.linalg.solve(m, jnp.ones(size))) for m in (shifted, shifted.T))
    right, left = right / jnp.abs(right).max(), left / jnp.abs(left).max()
    return root + jnp.where(positive, left @ (matrix - fixed) @ right / (left @ right), 0)
