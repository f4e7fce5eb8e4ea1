"""All feasible equilibria of many cells, with their eigenvalues."""

from typing import Any, NamedTuple

import numpy as np

from epijax.dynamics.equilibria import endemic
from epijax.dynamics.equilibria.disease_free import relax_each, seeds
from epijax.dynamics.linearisation import linearise
from epijax.dynamics.system import ROUNDING_SLACK, Cells, System
from epijax.numerics.sampling import quasi_random
from epijax.numerics.stacks import eigenvalues
from epijax.numerics.tables import alike, all_columns, distinct, join, take

SAME = 1e-6  # the relative distance below which two equilibria are one: the square root of `NEUTRAL`
_SEEDS_ON_A_FACE = 4
_BETWEEN = 1 / (1 + np.exp(np.linspace(-12, 12, 49)))  # shares of the way between two states, dense at both ends
NEUTRAL = 1e-12  # the share of the fastest rate below which a real part is zero, for all that rounding tells


class Equilibria(NamedTuple):
    """A row for each equilibrium, in order of cell."""

    cell: np.ndarray
    x: np.ndarray
    jacobian: np.ndarray
    eigenvalues: np.ndarray  # by falling real part
    endemic: np.ndarray
    hyperbolic: np.ndarray

    @property
    def stable(self) -> np.ndarray:
        return self.hyperbolic & (self.eigenvalues[:, 0].real < 0)

    @property
    def saddle(self) -> np.ndarray:
        return self.hyperbolic & (self.eigenvalues[:, 0].real > 0) & (self.eigenvalues[:, -1].real < 0)


class EquilibriumSearch(NamedTuple):
    equilibria: Equilibria
    # The rest have a row for each cell.
    complete: np.ndarray
    disease_free: np.ndarray  # the disease-free state that an invader meets, or NaN
    population: np.ndarray
    near_miss: np.ndarray  # see `endemic.Scanned`


def find_equilibria(system: System, cells: Cells) -> EquilibriumSearch:
    if system.forced:  # There are none to look for.
        none, count = describe(system, cells.p, np.zeros(0, int), np.zeros((0, system.size))), len(cells.p)
        population = _population(system, cells, cells.cured)
        return EquilibriumSearch(none, np.ones(count, bool), cells.cured, population, np.full(count, np.inf))
    free = _disease_free_equilibria(system, cells)
    disease_free = _invaded(system, free, len(cells.p))
    base = np.where(np.isnan(disease_free), cells.cured, disease_free)
    population = _population(system, cells, base)
    scanned = endemic.scan(system, cells.p, base, population)
    simple = ~scanned.double
    cell, seed = join([(scanned.cell[simple], scanned.x[simple]), _scattered_seeds(system, base, population)])
    roots = endemic.polish(system, cells.p[cell], seed)
    cell, x, double = join([
        (scanned.cell[~simple], scanned.x[~simple], scanned.double[~simple]),
        take((cell, roots.x, np.zeros(len(cell), bool)), roots.found),
    ])  # fmt: skip
    rows = distinct(cell, x, SAME, same_floor(system))
    found = describe(system, cells.p, *take((cell, x, double), rows))
    # The scan may tell apart two roots that are too close to be listed as two.
    crossings, listed = (np.bincount(cells_of, minlength=len(cells.p)) for cells_of in (scanned.cell, cell[rows]))
    complete = scanned.complete & ((listed == 0) | (crossings <= listed * system.infected.sum()))
    return EquilibriumSearch(in_order(join([free, found])), complete, disease_free, population, scanned.near_miss)


def invaded_state(system: System, cells: Cells) -> np.ndarray:
    """`EquilibriumSearch.disease_free` alone."""
    if system.forced:
        return cells.cured
    return _invaded(system, _disease_free_equilibria(system, cells), len(cells.p))


def _population(system: System, cells: Cells, disease_free: np.ndarray) -> np.ndarray:
    """The size that infection is measured against in each cell."""
    size = np.maximum(system.total(disease_free, cells.p), cells.start @ np.ones(system.size))
    return np.where(disease_free @ np.ones(system.size) > 0, size, np.maximum(size, system.population))


def same_floor(system: System) -> np.ndarray:
    return np.where(system.infected, 0, 1e-3 * system.scale)


def in_order(equilibria: Equilibria) -> Equilibria:
    return take(equilibria, np.argsort(equilibria.cell, kind="stable"))


def describe(system: System, p: np.ndarray, cell: np.ndarray, x: np.ndarray, double: Any = False) -> Equilibria:
    """The table of those roots that are feasible."""
    local = linearise(system, p[cell], x)
    values = eigenvalues(local.jacobian)
    fastest = np.abs(values) @ np.ones(system.size)
    hyperbolic = all_columns(np.abs(values.real) > NEUTRAL * fastest[:, None]) & ~np.asarray(double)
    feasible = local.margin >= -ROUNDING_SLACK * (x @ np.ones(system.size))
    return take(Equilibria(cell, x, local.jacobian, values, system.infection(x) > 0, hyperbolic), feasible)


def uninfected_growth(system: System, jacobian: np.ndarray) -> np.ndarray:
    """The fastest growth among the uninfected states alone, as a share of their fastest rate."""
    values = _uninfected_rates(system, jacobian)
    return values[:, 0].real / np.maximum(np.abs(values).max(axis=1), 1e-300)


def _uninfected_rates(system: System, jacobian: np.ndarray) -> np.ndarray:
    block = jacobian[:, ~system.infected][:, :, ~system.infected]
    return eigenvalues(np.where(np.isfinite(block), block, 0)) if block.size else np.full((len(block), 1), -1.0)


def _disease_free_equilibria(system: System, cells: Cells) -> Equilibria:
    count = len(cells.p)
    roots = [relax_each(system, cells.p, seed, cells.cured) for seed in seeds(system, cells.cured)]
    first = roots[0]
    floor = same_floor(system)
    # Most models have one disease-free state, which every seed finds.
    fresh = [first.found] + [root.found & ~(first.found & alike(root.x, first.x, SAME, floor)) for root in roots[1:]]
    cell, x = join([take((np.arange(count), root.x), keep) for root, keep in zip(roots, fresh, strict=True)])
    found = describe(system, cells.p, *take((cell, x), distinct(cell, x, SAME, floor)))
    # On a line that no conserved sum pins down, a later seed ends at a point that the start does not allow.
    later = np.flatnonzero(np.r_[False, np.diff(found.cell) == 0])
    adrift = later[is_adrift(system, _uninfected_rates(system, found.jacobian[later]))]
    found = take(found, ~np.isin(np.arange(len(found.cell)), adrift)) if len(adrift) else found
    return _with_those_between(system, cells, found) if len(later) else found


def _with_those_between(system: System, cells: Cells, free: Equilibria) -> Equilibria:
    """Two disease-free states that attract, as with an Allee effect, have another between them."""
    cell, x = take((free.cell, free.x), uninfected_growth(system, free.jacobian) < -NEUTRAL)
    if not len(pairs := np.flatnonzero(np.diff(cell) == 0)):
        return free
    between = x[pairs, None] + _BETWEEN[:, None] * (x[pairs + 1] - x[pairs])[:, None]
    cell = np.repeat(cell[pairs], len(_BETWEEN))
    roots = relax_each(system, cells.p[cell], between.reshape(-1, system.size), cells.cured[cell])
    cell, x = join([(free.cell, free.x), take((cell, roots.x), roots.found)])
    return in_order(describe(system, cells.p, *take((cell, x), distinct(cell, x, SAME, same_floor(system)))))


def is_adrift(system: System, rates: Any) -> Any:
    """Whether more of the uninfected states' eigenvalues are zero than their conserved sums account for."""
    neutral = abs(rates) <= NEUTRAL * abs(rates).max(axis=1, keepdims=True)
    return neutral.sum(axis=1) > len(system.structure.resting)


def _invaded(system: System, free: Equilibria, count: int) -> np.ndarray:
    """The first disease-free state of each cell that is stable while there is no infection."""
    rows = np.flatnonzero(uninfected_growth(system, free.jacobian) <= NEUTRAL)
    # An empty population comes last: with an Allee effect it is stable too.
    rows = rows[np.argsort(~free.x[rows].any(axis=1), kind="stable")]
    cell, first = np.unique(free.cell[rows], return_index=True)
    disease_free = np.full((count, system.size), np.nan)
    disease_free[cell] = free.x[rows[first]]
    return disease_free


def _scattered_seeds(system: System, disease_free: np.ndarray, population: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Seeds for what the scan cannot see: coexisting strains, and other branches of the uninfected states."""
    faces = [np.isin(system.kept, face) for face in system.structure.faces]
    present = np.array([system.infected] * (2 * system.size) + faces * _SEEDS_ON_A_FACE)
    count, points = len(present), quasi_random(len(present), system.size)
    infected = population[:, None, None] * (10 ** (-4 * points) * present / system.infected.sum())
    others = np.where(disease_free > 0, disease_free, population[:, None] / system.size)[:, None] * (0.02 + points)
    return np.repeat(np.arange(len(disease_free)), count), np.where(system.infected, infected, others).reshape(
        -1, system.size
    )
