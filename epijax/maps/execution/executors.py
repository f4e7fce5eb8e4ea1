"""Runs the chunks of a job on this machine's devices."""

import queue
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import closing
from contextvars import copy_context
from itertools import chain, cycle, islice
from typing import Any

import numpy as np

from epijax.kernels.devices import find_devices, placed_on
from epijax.kernels.host.idle_cores import IdleCores
from epijax.kernels.host.limits import allowed_cores, thread_count
from epijax.kernels.host.threads import blas_on_one_thread, confined, keep_freed_pages, shared_threads
from epijax.maps.execution.job import Job
from epijax.results.boxes import Box
from epijax.results.store import Store

THREADS_FOR_A_GPU = 2  # so that it does not wait for NumPy


class Memory(dict[str, np.ndarray]):
    """The arrays of a result that is not streamed to a store."""

    def write(self, box: Box, values: dict[str, np.ndarray]) -> None:
        for name, array in self.items():
            array[box] = values[name]


Sink = Store | Memory


def windowed(
    submit: Callable[[Box], Any], wait_fn: Callable[..., Any], todo: Iterable[Box], window: int
) -> Generator[Any, None, None]:
    """Yields futures as they finish. Only `window` are in flight, which bounds the memory."""
    waiting = iter(todo)
    running: set[Any] = set()
    try:
        while running := running | {submit(box) for box in islice(waiting, window - len(running))}:
            done, running = wait_fn(running, return_when=FIRST_COMPLETED)
            yield from done
    finally:
        for future in running:
            future.cancel()


class Machine:
    """This one. `threads` is for the CPU, where by default each core that may be used has one."""

    def __init__(self, device: str | None, threads: int | None) -> None:
        self.devices = devices = find_devices(device)
        self.on_cpu = devices[0].platform == "cpu"
        self.threads = (
            (threads or max(thread_count(), len(devices))) if self.on_cpu else THREADS_FOR_A_GPU * len(devices)
        )
        self.described = ", ".join(f"{own.platform}:{own.id} ({own.device_kind})" for own in devices)

    def run(self, job: Job, sink: Sink, todo: Iterable[Box]) -> Iterator[Box]:
        return _run(job, sink, todo, list(islice(cycle(self.devices), self.threads)))


def _run(job: Job, sink: Sink, todo: Iterable[Box], threads: list[Any]) -> Iterator[Box]:
    """`threads` has the device of each."""
    keep_freed_pages()
    cores, on_cpu = allowed_cores(), threads[0].platform == "cpu"
    first = list(islice(todo := iter(todo), len(threads)))
    # A thread gets a core to itself only if the map fills them all, or two processes would choose the same few.
    fills_the_cores = on_cpu and len(first) == len(threads) == len(cores)
    free: queue.SimpleQueue[tuple[Any, list[int]]] = queue.SimpleQueue()
    for device, core in zip(threads, cycle(cores)):
        free.put((device, [core] if fills_the_cores else cores))
    pool = shared_threads(len(threads))
    unfinished: set[Future[Box]] = set()
    idle_cores = IdleCores(pool, lambda: len(threads) - max(len(unfinished), 1))

    def work(box: Box) -> Box:
        device, own_cores = place = free.get()
        try:
            with (
                placed_on(device, idle_cores if on_cpu and len(threads) > 1 else None),
                confined(own_cores, afterwards=cores),
            ):
                values = job.compute_box(box)
            sink.write(box, values)
            return box
        finally:
            free.put(place)

    def finish(future: Future[Box]) -> None:
        unfinished.discard(future)
        idle_cores.wake()

    def submit(box: Box) -> Future[Box]:
        unfinished.add(future := pool.submit(copy_context().run, work, box))
        future.add_done_callback(finish)
        return future

    try:
        with blas_on_one_thread(), closing(windowed(submit, wait, chain(first, todo), 2 * len(threads))) as finished:
            for future in finished:
                yield future.result()
    finally:
        wait(list(unfinished))  # No chunk may be written once the caller has let go of the sink.
