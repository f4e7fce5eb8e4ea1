"""The way of tables to a device and back. A read-only one cannot go stale, so it stays there for later kernels."""

import weakref
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.kernels.products import Picked, Product, Rows

MOST_KEPT = 2**30  # bytes on one device, beside those of its launches
_SPARSE = 4  # rows of a table for each that is picked, from which only those are sent


class Sent(NamedTuple):
    rows: Any  # one stands for all
    varied: dict[int, Any]  # see `Product`
    picks: Any = None
    is_whole: Any = None  # True if `rows` has those of the other launches too


class Link:
    """`put_fn` copies a pytree of arrays to the device, and leaves alone those that are there."""

    def __init__(self, put_fn: Callable[[Any], Any], most_kept: int = MOST_KEPT) -> None:
        self._put_fn, self._most_kept = put_fn, most_kept
        self._kept: dict[Any, Any] = {}

    def sent(self, tasks: Sequence[Rows], rows: range, size: int) -> list[Sent]:
        """The `rows` of each table, with room for `size` of them."""
        return self._put_fn([self._to_send(table, slice(rows.start, rows.stop), size) for table in tasks])

    def keep(self, table: np.ndarray, copy_fn: Callable[[], Any]) -> Any:
        """The device's copy of a read-only table, which lasts as long as the table; or None if there is no room."""
        needed = 8 * padded(len(table)) * table.shape[1]
        if sum(copy.nbytes for copy in list(self._kept.values())) + needed > self._most_kept:
            return None
        self._kept[_place(table)] = copy = copy_fn()
        weakref.finalize(_owner(table), self._kept.pop, _place(table), None)
        return copy

    def _copy_of(self, table: np.ndarray, wanted: int) -> Any:
        owner = _owner(table)
        if owner.flags.writeable or not owner.flags.owndata or len(table) == 1 or not table.strides[0]:
            return None
        if (copy := self._kept.get(_place(table))) is not None or len(table) > _SPARSE * wanted:
            return copy
        return self.keep(table, lambda: self._put_fn(_lengthened(table, padded(len(table)))))

    def _to_send(self, table: Rows, rows: slice, size: int) -> Sent:
        if isinstance(table, Product):
            return Sent(table.base[None], dict(table.varied))
        whole, picks = (table.table, table.rows[rows]) if isinstance(table, Picked) else (table, None)
        copy = self._copy_of(whole, len(table))
        if picks is None and copy is not None:
            return Sent(copy, {}, None, True)
        if picks is None:
            return Sent(whole[:1] if len(whole) == 1 or not whole.strides[0] else _lengthened(whole[rows], size), {})
        if copy is None:
            first, span = picks.min(), int(np.ptp(picks)) + 1
            if span > _SPARSE * len(picks):
                return Sent(_lengthened(whole.take(picks, 0), size), {})
            copy, picks = _lengthened(whole[first : first + span], padded(span)), picks - first
        return Sent(copy, {}, _lengthened(picks.astype(np.int32), size))


@cache
def link_to(device: Any, *, keeps: bool) -> Link:
    return Link(lambda arrays: jax.device_put(arrays, device), MOST_KEPT * keeps)


def _owner(table: np.ndarray) -> np.ndarray:
    return table.base if isinstance(table.base, np.ndarray) else table


def _place(table: np.ndarray) -> tuple[Any, ...]:
    """The stride within a row of one number can be anything."""
    return table.ctypes.data, table.shape, table.strides[: 1 + (table.shape[1] > 1)]


def padded(count: int) -> int:
    """The rows that are moved. Each number of them compiles a small program, so it is a power of two."""
    return 1 << (count - 1).bit_length()


def _lengthened(rows: np.ndarray, size: int) -> np.ndarray:
    return np.pad(rows, [(0, size - len(rows)), *[(0, 0)] * (rows.ndim - 1)])


@partial(jax.jit, static_argnums=2)
def as_columns(sent: list[Sent], low: Array, capacity: int) -> Array:
    """A column for each task, from the one with the number `low` on."""
    parts, numbers = [], low + jnp.arange(capacity)
    for rows, varied, picks, is_whole in sent:
        shape, picks = (capacity, rows.shape[1]), picks if is_whole is None else numbers
        rows = rows if picks is None else rows.at[picks].get(mode="clip")
        rows = rows.astype(float)
        part = (jnp.broadcast_to(rows, shape) if len(rows) == 1 else jnp.zeros(shape).at[: len(rows)].set(rows)).T
        for column, (values, lasting) in varied.items():
            part = part.at[column].set(values[numbers // lasting % len(values)])
        parts.append(part)
    return jnp.concatenate(parts)


@partial(jax.jit, static_argnums=(1, 2))
def as_tables(results: Array, size: int, kinds: tuple[tuple[int, np.dtype], ...]) -> list[Array]:
    """The first rows of a launch, as a matrix for each width and type in `kinds`. A flag then takes one byte."""
    parts = jnp.split(results[:size], np.cumsum([width for width, _ in kinds])[:-1], axis=1)
    return [part.astype(dtype) for part, (_, dtype) in zip(parts, kinds, strict=True)]


@partial(jax.jit, static_argnums=1)
def joined(parts: list[Array], size: int) -> Array:
    rows = jnp.concatenate(parts)[:size]
    return jnp.pad(rows, ((0, size - len(rows)), (0, 0)))
