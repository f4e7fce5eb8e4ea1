"""Seeds for the endemic equilibria that the scan cannot see: those of several strains, or of several patches."""

from typing import Any

import numpy as np

from epijax.dynamics.equilibria.endemic import scan
from epijax.dynamics.system import System
from epijax.kernels.rowwise import rowwise
from epijax.numerics.sampling import quasi_random
from epijax.numerics.tables import join, pairs_in_group, picked, take

MOST_BUILT_ON = 24  # equilibria of a cell. Bistable patches have 3^k, so this covers three of them.
CUT_SHORT = f"With more than {MOST_BUILT_ON} endemic equilibria the search stops early, so there may be others."
_ON_A_FACE = 4
_ABOVE = 1e-3  # the share of its infection by which a scan begins past an equilibrium, so that growth has a sign


def scattered(system: System, disease_free: np.ndarray, population: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cell of each seed, and the seed."""
    faces = [np.isin(system.kept, face) for face in system.structure.faces]
    present = np.array([system.infected] * (2 * system.size) + faces * _ON_A_FACE)
    points = quasi_random(len(present), system.size)
    shares = np.where(system.infected, 10 ** (-4 * points) * present / system.infected.sum(), 0.02 + points)
    cell, kind = np.tile(np.arange(len(population)), len(shares)), np.repeat(np.arange(len(shares)), len(population))
    return cell, _seeds(*picked((disease_free, population), cell), picked(shares, kind), infected=system.infected)


@rowwise
def _seeds(xp: Any, disease_free: Any, population: Any, shares: Any, *, infected: np.ndarray) -> Any:
    whole = population[..., None]
    return shares * xp.where(infected, whole, xp.where(disease_free > 0, disease_free, whole / len(infected)))


def from_known(
    system: System, p: np.ndarray, disease_free: np.ndarray, population: np.ndarray, cell: np.ndarray, x: np.ndarray,
    is_new: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """From equilibria in order of cell: a scan upwards from each new one, and its sum with each other one.

    Where two hardly touch, as in patches with little travel, their changes to the disease-free state nearly add up.
    """
    rows = np.flatnonzero(is_new & (np.bincount(cell).take(cell) <= MOST_BUILT_ON))
    rows = rows.take(np.argsort(rows - np.searchsorted(cell, cell.take(rows)), kind="stable"))  # like beside like
    own = cell.take(rows)
    above = scan(system, take(p, own), take(x, rows) * (1 + _ABOVE * system.infected), population.take(own))
    i, j = pairs_in_group(own, cell)
    i, j = take((i := rows.take(i), j), (i < j) | ~is_new.take(j))
    first, second = take(x, i), take(x, j)
    sums = np.maximum(first + second - take(disease_free, cell.take(i)), np.minimum(first, second) / 2)
    return join([(own.take(above.cell), above.x), (cell.take(i), sums)])
