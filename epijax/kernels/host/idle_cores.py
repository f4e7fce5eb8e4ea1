"""Lets the cores that have run out of chunks help with the kernel calls of those that have not."""

import math
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future

from epijax.kernels.host.limits import thread_count
from epijax.kernels.host.threads import shared_threads

_WORTH_WAKING = 2e-4  # seconds of work for a thread
_LONGEST_UNSEEN = 1e-3  # seconds of work between two looks for an idle core, once there may be one
_FULL_LANES = 256  # tasks, after which little is lost as the lanes run empty
_BLOCK = 8  # tasks that fill the lanes of a core


class IdleCores:
    """`idle_fn` counts the idle cores, and is negative while chunks wait for one. `helpers` has a thread for each."""

    def __init__(self, helpers: Executor, idle_fn: Callable[[], int]) -> None:
        self._helpers, self._idle_fn = helpers, idle_fn

    def share(self, run_fn: Callable[[int, int], object], count: int, most: int, seconds_each: float) -> None:
        """Calls `run_fn(low, high)` on ranges of at most `most` tasks that cover all `count`."""
        fewest = _BLOCK * math.ceil(_WORTH_WAKING / (_BLOCK * seconds_each))
        brief = max(int(_LONGEST_UNSEEN / seconds_each), _FULL_LANES)
        lock, taken = threading.Lock(), 0
        helping: list[Future[None]] = []

        def run_next() -> bool:
            nonlocal taken
            with lock:  # The ranges shrink towards the end, so that all threads finish together.
                low, idle = taken, self._idle_fn()
                size = brief if idle == 0 else most
                if idle > 0:
                    size = max((count - low) // (2 * idle + 2), fewest)
                high = taken = min(low + min(size, most), count)
            if low < high:
                run_fn(low, high)
            return high < count

        def help_out() -> None:
            while run_next():
                pass

        try:
            while True:
                wanted = min(self._idle_fn(), (count - taken - fewest // 2) // fewest)
                helping += [self._helpers.submit(help_out) for _ in range(wanted - len(helping))]
                if not run_next():
                    break
        finally:
            for future in helping:
                if not future.cancel():
                    future.result()


def all_other_cores() -> IdleCores | None:
    """For work that is not cut into chunks."""
    count = thread_count()
    return IdleCores(shared_threads(count), lambda: count - 1) if count > 1 else None
