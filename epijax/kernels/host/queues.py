"""The tasks of one call of a kernel, which any number of threads may take from."""

import ctypes
import threading
from collections.abc import Callable

from epijax.kernels.waiting import stop_if_cancelled

_CLAIMS, _LARGEST_CLAIM = 64, 256  # Small claims let threads finish together, and large ones keep them apart in memory.


class Queue:
    """Machine code claims `claim` tasks at a time by an atomic addition to `cursor`, and so keeps its lanes full.

    It comes back to Python after `most` of them, so that it can be interrupted.
    """

    def __init__(self, count: int, most: int, flushing: bool = True) -> None:
        self.flushing = flushing  # whether x86 is to take subnormal numbers for zero
        self.count, self.most, self.cursor = count, most, ctypes.c_int64(0)
        self.claim = min(count // _CLAIMS + 1, _LARGEST_CLAIM, most)
        self._lock = threading.Lock()

    def empty_with(self, run_fn: Callable[["Queue"], object]) -> None:
        while self.cursor.value < self.count:
            stop_if_cancelled()
            run_fn(self)

    def take(self, most: int) -> range:
        """For a pool that is not machine code. The range may be empty."""
        with self._lock:
            low = self.cursor.value
            self.cursor.value = low + most
        return range(low, min(low + most, self.count))

    def close(self) -> None:
        self.cursor.value = self.count
