"""Boxes of cells, in which a result larger than memory is written and read."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import xarray as xr

Box = tuple[slice, ...]


def box_shape(shape: tuple[int, ...], cells: int) -> tuple[int, ...]:
    """A box of at most so many cells: whole trailing axes, and an even share of the next."""
    sides = []
    for length in (max(length, 1) for length in reversed(shape)):
        pieces = math.ceil(length / max(cells, 1))
        sides.append(math.ceil(length / pieces))
        cells = cells // length if pieces == 1 else 1
    return tuple(reversed(sides))


def boxes(shape: tuple[int, ...], sides: tuple[int, ...]) -> Iterator[Box]:
    for corner in itertools.product(*map(range, [0] * len(shape), shape, sides)):
        yield tuple(slice(low, min(low + side, length)) for low, side, length in zip(corner, sides, shape, strict=True))


def shape_of(box: Box) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in box)


def in_boxes(array: xr.DataArray | xr.Variable, cells: int = 1 << 21) -> Iterator[Box]:
    return boxes(array.shape, box_shape(array.shape, cells))
