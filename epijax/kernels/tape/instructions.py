"""The values and instructions of a tape. A value's handle is the number of its slot, or below zero of a constant."""

from typing import Any, NamedTuple

import numpy as np

ZERO = -1  # of every type
LOOP, LEAVE, REPEAT, STOP, ASSIGN = "loop", "leave", "repeat", "stop", "assign"


class Instruction(NamedTuple):
    """Applies a handler to each row of `reads`, and fills `width` new slots for each, from `first` on.

    `ASSIGN` has rows of a target and its source, and acts in the lanes where its `flag` is true. Between `LOOP` and
    `REPEAT` lies a `LEAVE`, which ends the loop when its `flag` is false in all lanes.
    """

    handler: str  # in LLVM assembly, or one of the names above
    reads: np.ndarray = np.zeros((0, 0), np.int32)
    first: int = 0
    width: int = 0
    sizes: tuple[int, ...] = ()  # for the handler
    flag: int = ZERO


class Constants:
    """Each is held as 64 bits: an int64 as it is, and any other type as a double."""

    def __init__(self) -> None:
        self._handles = {0: ZERO}
        self._bits = np.zeros(1024, np.int64)

    @property
    def bits(self) -> np.ndarray:
        return self._bits[: len(self._handles)]

    def handles(self, value: Any, dtype: np.dtype) -> np.ndarray:
        array = np.asarray(value, dtype)
        bits = array if dtype == np.int64 else (array.astype(np.float64) + 0.0).view(np.int64)
        if not array.ndim:
            return np.array(self._handle(int(bits)), np.int32)
        distinct, places = np.unique(bits, return_inverse=True)
        return np.array(list(map(self._handle, distinct.tolist())), np.int32)[places].reshape(array.shape)

    def _handle(self, bits: int) -> int:
        if bits not in self._handles:
            count = len(self._handles)
            self._bits = self._bits if count < len(self._bits) else np.resize(self._bits, 2 * count)
            self._bits[count], self._handles[bits] = bits, ~count
        return self._handles[bits]

    def values(self, handles: np.ndarray, dtype: np.dtype) -> np.ndarray:
        return as_values(np.asarray(self._bits[~handles]), dtype)


def as_values(bits: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return bits if dtype == np.int64 else bits.view(np.float64).astype(dtype)
