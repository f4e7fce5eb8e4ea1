"""Runs the chunks of a job: on this machine's devices, or on the workers of a Dask cluster."""

import queue
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack, closing
from functools import partial
from itertools import chain, cycle, islice
from pathlib import Path
from typing import Any

import jax
import numpy as np

from epijax._errors import EpijaxError
from epijax.kernels.devices import placed_on
from epijax.kernels.host.idle_cores import IdleCores
from epijax.kernels.host.limits import allowed_cores, thread_count
from epijax.kernels.host.threads import confined, keep_freed_pages, shared_threads
from epijax.maps.execution.job import Job
from epijax.results.boxes import Box
from epijax.results.store import Store


class Memory(dict[str, np.ndarray]):
    """The arrays of a result that is not streamed to a store."""

    def write(self, box: Box, values: dict[str, np.ndarray]) -> None:
        for name, array in self.items():
            array[box] = values[name]


Sink = Store | Memory


def find_devices(device: str | None) -> list[Any]:
    """All GPUs if JAX sees any, else the CPU; or those named, as "cpu", "gpu" or "gpu:1"."""
    if device is None:
        return [found for found in jax.local_devices() if found.platform == "gpu"] or jax.local_devices(backend="cpu")
    kind, _, number = str(device).lower().replace("cuda", "gpu").partition(":")
    if kind not in ("cpu", "gpu") or not (number.isdecimal() or not number):
        raise EpijaxError(f'Unknown device {device!r}. Use "cpu", "gpu", or "gpu:0" for one of several.')
    try:
        found = jax.local_devices(backend=kind)
    except RuntimeError:
        raise EpijaxError(
            "A GPU was asked for, but JAX sees none. With an NVIDIA GPU, install the cuda12 or cuda13 extra."
        ) from None
    if number and int(number) >= len(found):
        raise EpijaxError(f"There is no device {device!r}: JAX sees {len(found)} of that kind, counted from 0.")
    return [found[int(number)]] if number else found


def devices_of_threads(devices: list[Any]) -> list[Any]:
    """The device of each thread. A GPU has two, so that it does not wait for NumPy."""
    count = max(thread_count(), len(devices)) if devices[0].platform == "cpu" else 2 * len(devices)
    return [devices[index % len(devices)] for index in range(count)]


def _windowed(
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


def run_locally(job: Job, sink: Sink, todo: Iterable[Box], devices: list[Any]) -> Iterator[Box]:
    keep_freed_pages()
    cores, threads, on_cpu = allowed_cores(), devices_of_threads(devices), devices[0].platform == "cpu"
    first = list(islice(todo := iter(todo), len(threads)))
    # A thread gets a core to itself only if the map fills them all, so that small maps can go wherever there is room.
    fills_the_cores = on_cpu and len(first) == len(threads) == len(cores)
    free: queue.SimpleQueue[tuple[Any, list[int]]] = queue.SimpleQueue()
    for device, core in zip(threads, cycle(cores)):
        free.put((device, [core] if fills_the_cores else cores))
    pool = shared_threads(len(threads))
    unfinished: set[Future[Box]] = set()
    idle_cores = IdleCores(pool, lambda: max(len(threads) - max(len(unfinished), 1), 0)) if on_cpu else None

    def work(box: Box) -> Box:
        device, own_cores = place = free.get()
        try:
            with placed_on(device, idle_cores), confined(own_cores, afterwards=cores):
                values = job.compute_box(box)
            sink.write(box, values)
            return box
        finally:
            free.put(place)

    def submit(box: Box) -> Future[Box]:
        unfinished.add(future := pool.submit(work, box))
        future.add_done_callback(unfinished.discard)
        return future

    try:
        with closing(_windowed(submit, wait, chain(first, todo), 2 * len(threads))) as finished:
            for future in finished:
                yield future.result()
    finally:
        wait(list(unfinished))  # No chunk may be written once the caller has let go of the sink.


def run_on_cluster(
    job: Job, sink: Sink, todo: Iterable[Box], device: str | None, workers: int | None, scheduler: Any
) -> Iterator[Box]:
    """`scheduler` is an address or a `Client`. Without one, `workers` processes are started on loopback."""
    try:
        import cloudpickle
        import distributed
    except ImportError:
        raise EpijaxError('Workers need Dask. Install epijax with its dask extra: pip install ".[dask]"') from None
    with ExitStack() as stack:
        if scheduler is None:
            cluster = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                memory_limit=None,
                silence_logs=50,
            )
            scheduler = stack.enter_context(cluster)
        try:
            client = (
                scheduler
                if isinstance(scheduler, distributed.Client)
                else stack.enter_context(distributed.Client(scheduler, timeout=15, set_as_default=False))
            )
        except (OSError, ValueError, TypeError) as error:
            raise EpijaxError(f"Cannot reach a Dask scheduler at {scheduler!r}: {error}") from error
        # The job goes with every task, so that a worker that joins late or is restarted needs nothing else.
        destination = (sink.path.resolve(), sink.group.attrs["created"]) if isinstance(sink, Store) else None
        parcel = uuid.uuid4().hex, cloudpickle.dumps(job), destination

        def wait_fn(futures: Any, return_when: str) -> Any:
            with client.as_current():
                return distributed.wait(futures, return_when=return_when)

        window = 4 * max(16, sum(client.nthreads().values()))
        for future in _windowed(partial(client.submit, _on_worker, parcel, device, pure=False), wait_fn, todo, window):
            try:
                box, values = future.result()
            except distributed.KilledWorker as error:
                raise EpijaxError(
                    "Workers keep dying on one chunk. Give them more memory, or use a smaller chunk."
                ) from error
            if values is not None:
                sink.write(box, values)
            yield box


_worker_jobs: dict[str, Job] = {}  # The latest job only, so that a worker compiles it once.


def _on_worker(
    parcel: tuple[str, bytes, tuple[Path, str] | None], device: str | None, box: Box
) -> tuple[Box, dict[str, np.ndarray] | None]:
    """Gives the values back, unless there is a store to write them to."""
    import cloudpickle
    import distributed

    token, pickled, destination = parcel
    job = _worker_jobs.get(token) or _worker_jobs.setdefault(token, cloudpickle.loads(pickled))
    for stale in set(_worker_jobs) - {token}:
        _worker_jobs.pop(stale, None)
    devices, name = find_devices(device), distributed.get_worker().name
    with placed_on(devices[name % len(devices) if isinstance(name, int) else 0]):
        values = job.compute_box(box)
    if destination is None:
        return box, values
    path, created = destination
    if not path.exists():
        raise EpijaxError(f"A worker cannot see {path}. Put the store on a file system that all workers share.")
    store = Store(path)
    # A worker can outlive a run that was killed, and must not write to a store that has replaced its own.
    if store.group.attrs["created"] != created:
        raise EpijaxError(f"{path} was replaced while this run was writing to it.")
    store.write(box, values)
    return box, None
