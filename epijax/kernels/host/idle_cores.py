"""Lets the cores that have run out of chunks help with the kernel calls of those that have not."""

import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future

_FEWEST = 256  # tasks that are worth waking a thread for


class IdleCores:
    """`idle_fn` counts the idle cores, and `helpers` has a thread for each."""

    def __init__(self, helpers: Executor, idle_fn: Callable[[], int]) -> None:
        self._helpers, self._idle_fn = helpers, idle_fn

    def share(self, run_fn: Callable[[int, int], object], count: int, most: int) -> None:
        """Calls `run_fn(low, high)` on ranges of at most `most` tasks that cover all `count`."""
        lock, taken = threading.Lock(), 0
        helping: list[Future[None]] = []

        def run_next() -> bool:
            nonlocal taken
            with lock:  # The ranges shrink towards the end, so that all threads finish together.
                low, idle = taken, self._idle_fn()
                size = min(max((count - low) // (2 * idle + 2), _FEWEST), most) if idle else most
                high = taken = min(low + size, count)
            if low < high:
                run_fn(low, high)
            return high < count

        def help_out() -> None:
            while run_next():
                pass

        try:
            while True:
                wanted = min(self._idle_fn(), (count - taken) // _FEWEST - 1)
                helping += [self._helpers.submit(help_out) for _ in range(wanted - len(helping))]
                if not run_next():
                    break
        finally:
            for future in helping:
                if not future.cancel():
                    future.result()
