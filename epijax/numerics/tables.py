"""Tables: named tuples of NumPy arrays with one row for each item."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

Table = TypeVar("Table")
_flatten = jax.tree_util.default_registry.flatten  # On a few rows, the layers of `jax.tree` take longer than the work.


def take(table: Table, rows: Any) -> Table:
    """The rows picked by a mask or by indices."""
    if isinstance(rows, np.ndarray) and rows.dtype == bool:
        rows = np.flatnonzero(rows)
    columns, tree = _flatten(table)
    return tree.unflatten([column.take(rows, 0) for column in columns])


def put(table: Table, rows: Any, values: Table) -> None:
    """Overwrites rows in place."""
    for column, value in zip(_flatten(table)[0], _flatten(values)[0], strict=True):
        column[rows] = value


def update(table: Table, chosen: np.ndarray, stage_fn: Callable[[Table], Table]) -> Table:
    """The table with the `chosen` rows replaced by what `stage_fn` makes of them. It may be changed in place."""
    rows = np.flatnonzero(chosen)
    if len(rows) and len(rows) == len(chosen):
        return stage_fn(table)
    if len(rows):
        put(table, rows, stage_fn(take(table, rows)))
    return table


def where(chosen: np.ndarray, table: Table, otherwise: Table) -> Table:
    """The `chosen` rows of one table, and the other rows of another."""
    return jax.tree.map(lambda a, b: np.where(chosen.reshape(-1, *[1] * (b.ndim - 1)), a, b), table, otherwise)


def join(tables: Sequence[Table]) -> Table:
    """The rows of several tables, one after another."""
    return jax.tree.map(lambda *columns: np.concatenate(columns), *tables)


def pairs_in_group(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All index pairs (i, j) with left[i] == right[j], in order of i. `right` is sorted."""
    first = np.searchsorted(right, left, "left")
    counts = np.searchsorted(right, left, "right") - first
    i = np.repeat(np.arange(len(left)), counts)
    return i, np.arange(len(i)) - np.repeat(np.cumsum(counts) - counts - first, counts)


def alike(left: np.ndarray, right: np.ndarray, tolerance: Any, floor: Any = 0.0) -> np.ndarray:
    """Which rows agree in every column, relative to their own size plus `floor`."""
    close = np.ones(len(left), bool)
    with np.errstate(invalid="ignore"):  # What is infinite is like nothing.
        for a, b, least in zip(left.T, right.T, np.broadcast_to(floor, left.shape).T, strict=True):
            close &= np.abs(a - b) <= tolerance * (np.maximum(np.abs(a), np.abs(b)) + least)
    return close


def all_columns(flags: np.ndarray) -> np.ndarray:
    """`flags.all(axis=1)`, which NumPy is slow at for a few columns."""
    result = np.ones(len(flags), bool)
    for column in flags.T:
        result &= column
    return result


def distinct(group: np.ndarray, features: np.ndarray, tolerance: Any, floor: Any = 0.0) -> np.ndarray:
    """Indices of the rows that are unlike every earlier row of their group, in order of group.

    If each row has a tolerance, the larger of two counts.
    """
    waiting = np.argsort(group, kind="stable")
    kept = [waiting[:0]]
    while len(waiting):
        leads = np.r_[True, np.diff(group[waiting]) != 0]
        kept.append(waiting[leads])
        leader = kept[-1][np.cumsum(leads) - 1]
        larger = np.maximum(tolerance[waiting], tolerance[leader]) if np.ndim(tolerance) else tolerance
        same = alike(features.take(waiting, axis=0), features.take(leader, axis=0), larger, floor)
        waiting = waiting[~(same | leads)]
    rows = np.concatenate(kept)
    return rows[np.argsort(group[rows], kind="stable")]


def lookup(
    group: np.ndarray,
    features: np.ndarray,
    known_group: np.ndarray,
    known: np.ndarray,
    tolerance: float,
    floor: Any = 0.0,
) -> np.ndarray:
    """For each row, the index of a known row of the same group that is like it, or -1."""
    i, j = pairs_in_group(group, known_group)
    same = alike(features.take(i, axis=0), known.take(j, axis=0), tolerance, floor)
    found = np.full(len(group), -1)
    found[i[same]] = j[same]
    return found
