"""Like strains or patches that start equal stay so, even where the least difference between them would grow.

As with an absent strain, stability against that difference does not count for such a start.
"""

import numpy as np

from epijax.dynamics.orbits.returns import any_direction, unit_of
from epijax.dynamics.system import System

_APART = 1e-9  # relative, and so within the error of a turn


def twins_in(x: np.ndarray, before: np.ndarray | None = None) -> np.ndarray:
    """For each positive state, the first that equals it, and that was its twin `before`. Else the state itself."""
    twins = np.tile(np.arange(x.shape[1], dtype=np.int16), (len(x), 1))
    for first in reversed(range(x.shape[1] - 1)):
        same = (x[:, first + 1 :] == x[:, first, None]) & (x[:, first, None] > 0)
        if before is not None:
            same &= before[:, first + 1 :] == before[:, first, None]
        twins[:, first + 1 :][same] = first
    return twins


def alike_in_twins(vectors: np.ndarray, twins: np.ndarray) -> np.ndarray:
    return vectors[np.arange(len(twins))[:, None], twins]


def among_twins(system: System, jacobian: np.ndarray, x: np.ndarray, twins: np.ndarray) -> np.ndarray:
    """The Jacobian, in the units of `x`, of a map that first gives each state the value of its twin."""
    states = np.arange(twins.shape[1])
    if (twins == states).all():
        return jacobian
    unit = unit_of(system, x)
    return jacobian @ ((twins[:, :, None] == states) * unit[:, None] / unit[:, :, None])


def unequal_factors(system: System) -> np.ndarray:
    return 1 + any_direction(system) / 2


def set_apart(system: System, x: np.ndarray, twins: np.ndarray) -> np.ndarray:
    """Rounding makes other states equal too, as in a long trough. Those must be able to part again."""
    tied = (twins_in(x) != twins).any(axis=1, keepdims=True)
    return x * (1 - _APART * tied * unequal_factors(system)[twins]) if tied.any() else x
