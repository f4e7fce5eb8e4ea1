"""Twins: like strains or patches that start equal, and that the equations keep so.

The least difference between them may grow, and rounding would supply one. So a run has one state for each set of twins.
Those sets are the states that start equal, split until all in a set have one slope. Here `first` has a row for each
state and a column for each run, and gives the first state of its set.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from epijax.dynamics.reduction import Reduction
from epijax.kernels.products import Product, Rows, written_out
from epijax.models.model import Model
from epijax.models.program import compiled_functions, program_of
from epijax.numerics.programs.generic import ROUNDING, argument, evaluate_generically

_ABSENT = -1  # in `first`: a state that stays zero, and needs no twin for that
_UNLIKE = 1e-9  # as a share of the largest slope
_TRACE = 1e-40  # an infection beside which any import shows
_AT_ONCE = 2**17  # states of all runs, since each takes hundreds of bytes at the generic points

_Slopes = tuple[np.ndarray, np.ndarray]  # and by how much equal ones may differ, both by state, point and run
_SlopesFn = Callable[[Rows, np.ndarray], _Slopes]


def runs_with_twins(reduction: Reduction, params: Rows, starts: Rows) -> dict[tuple[int, ...], np.ndarray]:
    """The rows of the runs that have any, for each column of `first`."""
    model, first = reduction.model, _equal_at_the_start(reduction, starts)
    if not _has_twins(first).any():
        return {}
    # One point rules out most, and quickly. Only generic points see every branch and every pulse.
    first = _refined(partial(_slopes_at_a_point, model), params, np.broadcast_to(first, (len(first), len(params))))
    for rows in _grouped(first).values():
        first[:, rows] = _confirmed(model, params.take(rows, 0), first[:, rows])
    return _grouped(np.where(first == _ABSENT, np.arange(len(first), dtype=first.dtype)[:, None], first))


def _equal_at_the_start(reduction: Reduction, starts: Rows) -> np.ndarray:
    """One column may stand for all."""
    model = reduction.model
    infected, states = np.isin(model.states, model.infected), np.arange(len(model.states), dtype=np.int16)
    kinds = np.where(infected, infected.argmax(), infected.argmin()).astype(np.int16)
    kinds[list(reduction.whole.idle)] = states[list(reduction.whole.idle)]
    if not _has_twins(kinds[:, None]).any():
        return kinds[:, None]
    start = (starts.base[None] if isinstance(starts, Product) and not starts.varied else written_out(starts)).T
    first = np.repeat(kinds[:, None], start.shape[1], axis=1)
    for carriers in (list(strain.carriers) for strain in reduction.whole.strains):
        first[carriers] = np.where(start[carriers].any(axis=0), first[carriers], _ABSENT)
    return _split(first, start[:, None], np.zeros((len(start), 1, 1)))


def _has_twins(first: np.ndarray) -> np.ndarray:
    return ((first != np.arange(len(first))[:, None]) & (first != _ABSENT)).any(axis=0)


def _grouped(first: np.ndarray) -> dict[tuple[int, ...], np.ndarray]:
    groups, rows = {}, np.flatnonzero(_has_twins(first))
    while len(rows):
        same = (first[:, rows] == first[:, rows[:1]]).all(axis=0)
        groups[tuple(first[:, rows[0]].tolist())], rows = rows[same], rows[~same]
    return groups


def _split(first: np.ndarray, values: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """Twins remain those whose values agree at all points."""
    states = np.arange(len(first), dtype=first.dtype)
    split = np.where(first == _ABSENT, first, states[:, None])
    for state in states[-2::-1]:
        together = (first[state + 1 :] == first[state]) & (first[state] != _ABSENT)
        if len(later := np.flatnonzero(together.any(axis=1))):
            others = state + 1 + later
            agree = (np.abs(values[others] - values[state]) <= slack[others] + slack[state]).all(axis=1)
            split[others] = np.where(together[later] & agree, state, split[others])
    return split


def _refined(slopes_fn: _SlopesFn, params: Rows, first: np.ndarray) -> np.ndarray:
    first, going = first.copy(), _has_twins(first)
    while len(rows := np.flatnonzero(going)):
        own, old = (params, first) if going.all() else (params.take(rows, 0), first[:, rows])
        with np.errstate(all="ignore"):
            new = _split(old, *slopes_fn(own, old))
        going[rows] = (new != old).any(axis=0) & _has_twins(new)
        first[:, rows] = new
    return first


def _slopes_at_a_point(model: Model, params: Rows, first: np.ndarray) -> _Slopes:
    start, count = np.array(list(model.start.values())), len(first)
    sizes = np.append(np.where(start > 0, start, start.max() / count) * (0.6 + 0.3 * np.cos(np.arange(count))), 0)
    y = np.broadcast_to(sizes[(first[:, :1] if (first == first[:, :1]).all() else first).T], first.T.shape)
    slopes = compiled_functions(model)(np.ones(()), y, params)[:, :count].T.copy()
    slopes[~np.isfinite(slopes)] = 0
    return slopes[:, None], np.broadcast_to(_UNLIKE * np.abs(slopes).max(axis=0), (count, 1, len(params)))


def _confirmed(model: Model, params: np.ndarray, first: np.ndarray) -> np.ndarray:
    """For runs with the same twins, which are mostly so for any values of the parameters that differ among them."""
    numbers: dict[bytes, int] = {}
    alike = [numbers.setdefault(column.tobytes(), len(numbers)) for column in params.T]
    varies = (params != params[0]).any(axis=0)
    any_values = np.where(varies, np.random.default_rng(0).uniform(0.5, 2, len(alike))[alike], params[0])
    if (_refined(partial(_generic_slopes, model, varies), any_values[None], first[:, :1]) == first[:, :1]).all():
        return first
    blocks = np.array_split(np.arange(len(params)), -(-first.size // _AT_ONCE))
    slopes_fn = partial(_generic_slopes, model, np.zeros_like(varies))
    return np.hstack([_refined(slopes_fn, params[rows], first[:, rows]) for rows in blocks])


def _generic_slopes(model: Model, unsigned: np.ndarray, params: Rows, first: np.ndarray) -> _Slopes:
    """With states of one size, of sizes that differ by decades, and with hardly any infection."""
    count, random = len(first), np.random.default_rng(0).random((3, 2 + len(first)))
    sizes = 10 ** ((random[:, 2:] - 0.5) * [[0.5], [8], [0.5]])
    sizes[2, np.isin(model.states, model.infected)] *= _TRACE
    y = np.pad(sizes, ((0, 0), (0, 1)))[:, first].transpose(1, 0, 2).reshape(count, -1)
    values, (times, phases) = np.tile(written_out(params).T, 3), np.repeat(random[:, :2].T, len(params), axis=1)
    signs = np.where(unsigned[:, None], np.nan, np.sign(values))
    inputs = [argument(times, 0.5), *map(argument, y), *map(argument, values, signs)]
    found = evaluate_generically(program_of(model, (False,) * len(values), bool(model._pulses)), inputs, 100 * phases)
    value, size = (part[:, :count].T.reshape(count, 3, -1) for part in (found.value, found.size))
    return value, ROUNDING * size
