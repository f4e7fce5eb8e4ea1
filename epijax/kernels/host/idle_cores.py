"""Lets the cores that have run out of chunks help with the kernel calls of those that have not."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, wait
from contextlib import contextmanager, suppress
from contextvars import copy_context

from epijax.kernels.host.limits import thread_count
from epijax.kernels.host.queues import Queue
from epijax.kernels.host.threads import shared_threads

_WORTH_WAKING = 2e-4  # seconds of work for a thread


class _Call:
    def __init__(self, run_fn: Callable[[Queue], object], queue: Queue, seconds: float) -> None:
        self.run_fn, self.queue, self.seconds = run_fn, queue, seconds
        self.helping: list[Future[None]] = []


class IdleCores:
    """`idle_fn` counts the idle cores, and `helpers` has a thread for each."""

    def __init__(self, helpers: Executor, idle_fn: Callable[[], int]) -> None:
        self._helpers, self._idle_fn = helpers, idle_fn
        self._calls: set[_Call] = set()
        self._lock = threading.Lock()

    def share(self, run_fn: Callable[[Queue], object], queue: Queue, seconds: float) -> None:
        """Empties the queue, which is expected to take so many `seconds`."""
        with self._lock:
            self._calls.add(call := _Call(run_fn, queue, seconds))
        try:
            self.wake()
            queue.empty_with(run_fn)
        finally:
            with self._lock:
                self._calls.remove(call)
            queue.close()
            for future in call.helping:
                if not future.cancel():
                    future.result()

    @contextmanager
    def meanwhile(self, work_fn: Callable[[], object]) -> Iterator[None]:
        """For work that may be left undone, so its errors are dropped. Only an error here leaves it running."""
        helping = []
        with suppress(RuntimeError):  # as in `wake`
            helping = [self._helpers.submit(copy_context().run, work_fn) for _ in range(self._idle_fn() > 0)]
        yield
        wait([future for future in helping if not future.cancel()])

    def wake(self) -> None:
        """Sends the cores that are idle now to the calls that are under way."""
        with self._lock, suppress(RuntimeError):  # Once the main thread has ended, Python starts no helper.
            for call in self._calls:
                for _ in range(min(self._idle_fn(), int(call.seconds / _WORTH_WAKING) - 1) - len(call.helping)):
                    call.helping.append(self._helpers.submit(call.queue.empty_with, call.run_fn))


def all_other_cores() -> IdleCores | None:
    """For work that is not cut into chunks."""
    count = thread_count()
    return IdleCores(shared_threads(count), lambda: count - 1) if count > 1 else None
