"""Counts of labels, read a box at a time so that a store larger than memory can be summarised."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from epijax.results.boxes import in_boxes

if TYPE_CHECKING:
    import xarray as xr

NOT_COMPUTED_WORD = "not_computed"


def label_words(labels: xr.DataArray | xr.Variable) -> list[str]:
    """The word of each code; the last, for the code -1, is that of a cell that is not computed."""
    return [*labels.attrs["flag_meanings"].split(), NOT_COMPUTED_WORD]


def names_in_mask(masks: xr.DataArray | xr.Variable, value: int) -> list[str]:
    return [name for bit, name in enumerate(masks.attrs["flag_meanings"].split()) if value > 0 and value >> bit & 1]


def mask_as_text(masks: xr.DataArray | xr.Variable, value: int) -> str:
    """Empty if it is not known."""
    return "none" if value == 0 else "+".join(names_in_mask(masks, value))


def counts_along(labels: xr.DataArray, axis: str) -> np.ndarray:
    """For each value of the axis, the number of cells with each of `label_words`."""
    words, position = len(label_words(labels)), labels.dims.index(axis)
    counts = np.zeros((labels.sizes[axis], words), int)
    for box in in_boxes(labels):
        codes = np.moveaxis(labels.variable[box].values, position, 0)
        rows = codes.reshape(len(codes), -1).astype(np.int64) % words + words * np.arange(len(codes))[:, None]
        counts[box[position]] += np.bincount(rows.ravel(), minlength=len(codes) * words).reshape(-1, words)
    return counts


def label_counts(labels: xr.DataArray) -> dict[str, int]:
    """The number of cells with each word, and with no label yet if there are such."""
    totals = counts_along(labels, str(labels.dims[0])).sum(axis=0).tolist()
    return {
        word: count
        for word, count in zip(label_words(labels), totals, strict=True)
        if count or word != NOT_COMPUTED_WORD
    }
