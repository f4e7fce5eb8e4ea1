"""A model as the engine sees it: without its conserved totals and its tallies."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax._errors import EpijaxError
from epijax.kernels.caching import compiled_once
from epijax.kernels.devices import float64
from epijax.models.model import Model, evaluate
from epijax.numerics.sampling import quasi_random

ROUNDING_SLACK = 1e-12  # the share of its size by which a state may lie outside the feasible region through rounding
_PROBES = 64


class Structure(NamedTuple):
    """The states that need no equation of their own."""

    tallies: tuple[int, ...] = ()  # nothing depends on them, and no total fixes them
    eliminated: tuple[int, ...] = ()  # each is fixed by one of `laws`
    laws: tuple[tuple[float, ...], ...] = ()  # the weights of the conserved sums


class Cells(NamedTuple):
    """Parameter points, each with a start."""

    p: np.ndarray  # the parameters, then the conserved totals
    start: np.ndarray
    cured: np.ndarray  # the start with its infectives back among the susceptibles


class System:
    """The equations of the states that remain. Its `x` holds those states, and its `p` is that of `Cells`."""

    def __init__(self, model: Model, structure: Structure) -> None:
        self.model, self.structure = model, structure
        count = len(model.states)
        self.kept = np.array([i for i in range(count) if i not in (*structure.tallies, *structure.eliminated)])
        self.size = len(self.kept)
        self.laws = np.array(structure.laws).reshape(-1, count)
        self.infected = _infected(model)[self.kept]
        self.scale = _scale(model)[self.kept]
        self.population = float(sum(model.start.values()))
        self.forced = model.forcing_period is not None
        self._compiled: dict[Any, Any] = {}

    def cells(self, params: Any, starts: Any) -> Cells:
        """From parameters and starts in the model's order; pure JAX if they are JAX arrays."""
        xp = jnp if isinstance(params, Array) else np
        p = xp.concatenate([params, starts @ self.laws.T], axis=-1) if len(self.laws) else params
        return Cells(p, starts[..., self.kept], starts @ self._cure()[:, self.kept])

    def _cure(self) -> np.ndarray:
        infected, start = _infected(self.model), np.array(list(self.model.start.values()))
        cure = np.diag(~infected).astype(float)
        for law in self.laws:
            hosts = np.flatnonzero(~infected & (law > 0))
            susceptible = hosts[start[hosts].argmax()]
            for index in np.flatnonzero(infected & (law > 0) & ~cure.any(axis=1)):
                cure[index, susceptible] = law[index] / law[susceptible]
        return cure

    def expand(self, x: Any, p: Any, tally: float = 0.0) -> Any:
        """All the model's states, with `tally` for each state that the others do not fix."""
        xp = jnp if isinstance(x, Array) or isinstance(p, Array) else np
        values = {index: x[..., position] for position, index in enumerate(self.kept)}
        for number, (index, law) in enumerate(zip(self.structure.eliminated, self.laws, strict=True)):
            others = sum(float(law[k]) * values[k] for k in self.kept if law[k])
            total = p[..., len(self.model.params) + number]
            # In a result, what rounding leaves of a difference is shown as the zero that it stands for.
            values[index] = (
                total - others
                if xp is jnp
                else np.where(np.abs(total - others) < 1e-14 * np.abs(total), 0, total - others)
            )
        blank = xp.full(x.shape[:-1], tally)
        return xp.stack([values.get(index, blank) for index in range(len(self.model.states))], axis=-1)

    def rhs(self, x: Array, p: Array, t: Any = 0.0) -> Array:
        return self._kept(evaluate(self.model, self.model.rhs, t, self.expand(x, p), p))

    def flow(self, x: Array, p: Array, t: Any) -> Array:
        """`rhs` for a solver, whose stages may overshoot zero, where a fractional power is NaN."""
        y = self.expand(x, p)
        return self._kept(evaluate(self.model, self.model.rhs, t, jnp.where(y < 0, 0, y), p))

    def _kept(self, y: Array) -> Array:
        return y if self.size == len(y) else jnp.stack([y[index] for index in self.kept.tolist()])

    def margin(self, x: Array, p: Array, t: Any = 0.0) -> Array:
        """Negative outside the feasible region. The signs of `x` itself are not part of it."""
        y = self.expand(x, p)
        margins = [jnp.array(np.inf), *(y[index] for index in self.structure.eliminated)]
        if self.model.feasible is not None:
            margins += list(evaluate(self.model, self.model.feasible, t, y, p))
        return jnp.stack(margins).min()

    def infection(self, x: Any) -> Any:
        """The sum of the infected states."""
        first, *others = (x[..., index] for index in np.flatnonzero(self.infected).tolist())
        return sum(others, first)

    def weights(self, x: Any, share: Any) -> Any:
        """The size of each state, with a floor: `share` of the infection, or of the state's scale."""
        xp = jnp if isinstance(x, Array) else np
        size = xp.abs(x)
        return xp.maximum(size + share * xp.where(self.infected, self.infection(size)[..., None], self.scale), 1e-300)

    def forcing_period(self, p: np.ndarray) -> np.ndarray:
        period = self.model.forcing_period
        return p[:, list(self.model.params).index(period)] if isinstance(period, str) else np.full(len(p), period)


def _infected(model: Model) -> np.ndarray:
    return np.isin(model.states, model.infected)


def _scale(model: Model) -> np.ndarray:
    start = np.array(list(model.start.values()))
    return np.where(start > 0, start, start.max())


@compiled_once
def system_with(model: Model, structure: Structure) -> System:
    return System(model, structure)


def reduced_system(model: Model, params: np.ndarray) -> System:
    """The system without whatever is conserved, or a mere tally, at all of these parameter points."""
    return system_with(model, find_structure(model, params))


def find_structure(model: Model, params: np.ndarray) -> Structure:
    """Probes the equations at scattered states. Conserved sums are the null space of the slopes found."""
    count = len(model.states)
    probes = _PROBES + 2 * count
    points = quasi_random(probes, count + 1)
    states = _scale(model) * 10 ** (2.5 * points[:, 1:] - 2)
    states = np.where(np.arange(probes)[:, None] % 2, states, points[:, 1:] * _scale(model).max() / count)
    params = np.atleast_2d(params)[np.arange(probes) % len(np.atleast_2d(params))]
    # A sum whose weights depend on the parameters is no total of a population. Shaking the parameters breaks such
    # sums, and keeps those that rest on a parameter being zero, or equal to another.
    params = params * (1 - 0.1 * np.sin(1e3 * points[:, :1] * (2 + np.log(np.abs(params) + 1e-300))) ** 2)
    with float64():
        slopes, used, timed = map(np.asarray, _probe(model)(10 ** (8 * points[:, 0] - 3), states, params))
    finite = np.isfinite(slopes).all(axis=1)
    if timed[finite].any() and model.forcing_period is None:
        raise EpijaxError(
            "The equations depend on t, so long-run outcomes need the period of that dependence: give the model a "
            "forcing_period. Without one, only simulate applies."
        )
    if finite.sum() < 2 * count + 4:
        return Structure()
    infected = _infected(model)
    idle = ~used[finite].any(axis=0) & ~infected
    # Tallies go first, then the last uninfected states, which are seldom the susceptibles.
    order = sorted(range(count), key=lambda index: (not idle[index], infected[index], -index))
    laws = {
        pivot: law
        for pivot, law in _echelon(_null_space(slopes[finite]), order).items()
        if not infected[pivot] and np.count_nonzero(np.array(law)[idle]) <= 1
    }
    tallies = tuple(index for index in range(count) if idle[index] and index not in laws)
    return Structure(tallies, tuple(laws), tuple(laws.values()))


@compiled_once
def _probe(model: Model) -> Any:
    def everything(t: Array, y: Array, values: Array) -> Array:
        return jnp.concatenate([evaluate(model, fn, t, y, values) for fn in (model.rhs, model.feasible) if fn])

    def probe(t: Array, y: Array, values: Array) -> tuple[Array, Array, Array]:
        # One batch, so that equal inputs get the same rounding: y as it is, each state changed, t changed.
        count = len(y)
        factors = np.vstack([np.ones(count), 1 + 0.7 * np.eye(count), np.ones(count)])
        results = jax.vmap(everything, (0, 0, None))(t * (np.arange(count + 2) > count), y * factors, values)
        changed = (jnp.abs(results[1:] - results[0]) > 1e-11 * jnp.abs(results[0])).any(axis=1)
        return results[-1, :count], changed[:-1], changed[-1]

    return jax.jit(jax.vmap(probe))


def _null_space(slopes: np.ndarray) -> np.ndarray:
    size = np.sqrt((slopes**2).mean(axis=0))
    size = np.where(size > 0, size, 1)
    rows = slopes / size
    _, singular, basis = np.linalg.svd(rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1e-300))
    null = basis[singular <= 1e-12 * singular[0]]
    return np.where(np.abs(null) > 1e-11, null, 0) / size


def _echelon(rows: np.ndarray, order: list[int]) -> dict[int, tuple[float, ...]]:
    """The reduced row echelon form by pivot, rounded so that equal structures compare equal."""
    pivots: dict[int, int] = {}
    for column in order:
        free = [
            r
            for r in range(len(rows))
            if r not in pivots.values() and abs(rows[r, column]) > 1e-9 * np.abs(rows[r]).max()
        ]
        if free:
            row = max(free, key=lambda r: abs(rows[r, column]) / np.abs(rows[r]).max())
            top = rows[row] / rows[row, column]
            rows = rows - np.outer(rows[:, column], top)
            rows[row], pivots[column] = top, row
    return {column: tuple(_tidy(weight) for weight in rows[row]) for column, row in pivots.items()}


def _tidy(weight: float) -> float:
    return float(round(weight)) if abs(weight - round(weight)) < 1e-9 else float(f"{weight:.12g}")
