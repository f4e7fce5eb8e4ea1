"""Runs a job over its whole grid, into memory or into a store."""

import errno
import math
import sys
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from itertools import compress
from pathlib import Path
from typing import Any, TypedDict

import numpy as np
import xarray as xr

from epijax._errors import EpijaxError
from epijax.dynamics.settings import Settings
from epijax.kernels.devices import FEWEST_FOR_A_GPU, host_device
from epijax.kernels.waiting import progress_shown, someone_watches
from epijax.maps.execution import estimate
from epijax.maps.execution.cluster import Cluster, connected
from epijax.maps.execution.executors import Machine, Memory, Sink
from epijax.maps.execution.job import Job
from epijax.models.checks import whole_number
from epijax.models.names import unknown
from epijax.results.boxes import Box, box_shape, boxes, shape_of
from epijax.results.store import Layout, Store, open_result, writing

_GPU_CHUNK = 8  # times the CPU's: for a small model, several cells for each of a large card's threads


class MapOptions(TypedDict, total=False):
    """The keyword arguments that every map takes; `sweep` describes them."""

    rtol: float
    atol: float
    solver: Any
    max_steps: int
    keep: str | Sequence[str] | None
    chunk: int | None
    out: str | Path | None
    overwrite: bool
    device: str | None
    threads: int | None
    workers: int | None
    scheduler: Any
    progress: bool | None


def settings_from(options: MapOptions, cutoff: float = 0.0) -> Settings:
    for name in options:
        if name not in MapOptions.__annotations__:
            raise unknown("argument", name, ["params", "start", *MapOptions.__annotations__])
    chosen: dict[str, Any] = {
        name: value for name, value in options.items() if name in ("rtol", "atol", "solver", "max_steps")
    }
    return Settings(**chosen, cutoff=cutoff)


def run_job(
    job: Job, options: MapOptions, summarise: Callable[[xr.Dataset], dict[str, Any]] = lambda result: {}
) -> xr.Dataset:
    """`summarise` gives the attributes that are known only when all cells are."""
    with nullcontext() if (shown := options.get("progress")) is None else progress_shown(shown):
        job.keep_only(options.get("keep"))
        if clash := set(job.grid.axes) & set(job.kept()):
            raise EpijaxError(
                f"The axis {clash.pop()!r} has the name of a variable of the result. Rename it in the model."
            )
        with _executor(options) as executor:
            return _run(_Execution(job, options, executor), summarise)


def _executor(options: MapOptions) -> AbstractContextManager[Machine | Cluster]:
    for name in ("chunk", "workers", "threads"):
        if options.get(name) is not None:
            whole_number(options.get(name), name, 1)
    places = [name for name in ("threads", "workers", "scheduler") if options.get(name) is not None]
    if len(places) > 1:
        raise EpijaxError(f"Give either {places[0]} or {places[1]}, not both.")
    if places in ([], ["threads"]):
        return closing(Machine(options.get("device"), options.get("threads")))
    return connected(options.get("scheduler"), options.get("workers"), options.get("device"))


def _run(execution: "_Execution", summarise: Callable[[xr.Dataset], dict[str, Any]]) -> xr.Dataset:
    job, options = execution.job, execution.options
    if (out := options.get("out")) is None:
        estimate.require_memory(job)
        execution.announce(None)
        result = execution.into_memory()
        result.attrs |= summarise(result)
        return result
    path = Path(out).expanduser()
    path = path.resolve() if path.is_symlink() or path.name in ("", "..") else path
    execution.announce(path)
    attrs = execution.attrs | {
        "created": f"{time.strftime('%Y-%m-%dT%H:%M:%SZ', time.gmtime())} {uuid.uuid4().hex[:8]}"
    }
    layout = Layout(job.model, job.grid.axes, job.kept(), attrs, execution.sides)
    try:
        with writing(path, layout, options.get("overwrite", False)) as store:
            execution.into_store(store)
            if not store.group.attrs["complete"]:
                store.mark(complete=1, **summarise(open_result(path, checked=False)))
            return open_result(path, checked=False)  # Under the lock, it is still this run's.
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        advice = " What was written is kept: make room, and the same command resumes." if full else ""
        raise EpijaxError(f"Cannot write to {path}: {error.strerror or error}.{advice}") from error


class _Execution:
    def __init__(self, job: Job, options: MapOptions, executor: Machine | Cluster) -> None:
        self.job, self.options, self.executor = job, options, executor
        self.usual = job.cells_per_chunk * (1 if executor.on_cpu else _GPU_CHUNK)
        # A small grid is still shared out, as long as each part has a few blocks. Cores can help one another, and
        # workers cannot, so these get smaller parts.
        parts = executor.threads * (2 if isinstance(executor, Cluster) else 1)
        if not executor.on_cpu and job.grid.size >= FEWEST_FOR_A_GPU:  # Smaller parts would all go to the CPU.
            parts = min(parts, max(job.grid.size // (2 * FEWEST_FOR_A_GPU), 1))
        shared = max(math.ceil(job.grid.size / parts), job.least_part)
        self.sides = box_shape(job.grid.shape, options.get("chunk") or min(self.usual, shared))
        shown = options.get("progress")
        self.shown = someone_watches() if shown is None else shown
        self.attrs = job.attrs() | {"device": executor.described}

    def announce(self, path: Path | None) -> None:
        job, cells = self.job, self.job.grid.size
        large = cells >= estimate.LARGE * self.usual
        if not large or not (self.shown or path):
            return
        executor = self.executor
        is_here = isinstance(executor, Machine)
        device = executor.devices[0] if isinstance(executor, Machine) else host_device()
        trial = estimate.try_sample(job, device, self.usual if is_here else job.cells_per_chunk)
        size = cells * (trial.bytes_per_cell if path else estimate.raw_bytes_per_cell(job))
        if self.shown:
            where = "on disk" if path else "in memory"
            on = " on this machine" if is_here else " on cores like this machine's"
            duration = estimate.in_time(cells * trial.seconds_per_cell / executor.threads)
            print(
                f"{cells:,} cells: up to {estimate.in_bytes(size)} {where}, and about {duration}{on}.", file=sys.stderr
            )
        if path:
            estimate.require_disk(path, size)

    def _fill(self, sink: Sink, todo: Iterable[Box], done: int) -> None:
        job = self.job
        finished: Any = self.executor.run(job, sink, todo)
        with _progress_bar(job.kind, job.grid.size, done, self.shown) as advance, closing(finished):
            for box in finished:
                advance(math.prod(shape_of(box)))

    def into_memory(self) -> xr.Dataset:
        grid, variables = self.job.grid, self.job.kept()
        arrays = Memory({name: np.empty(grid.shape, kind.dtype) for name, kind in variables.items()})
        self._fill(arrays, boxes(grid.shape, self.sides), 0)
        data = {name: (tuple(grid.axes), arrays[name], variable.attrs) for name, variable in variables.items()}
        attrs = {"device": self.executor.described, "variables": " ".join(variables), "complete": 1}
        return xr.Dataset(data, grid.axes, self.attrs | attrs)

    def into_store(self, store: Store) -> None:
        grid = self.job.grid
        done = store.whole_boxes()
        count = sum(math.prod(shape_of(box)) for box in compress(boxes(grid.shape, store.sides), done))
        if count and self.shown:
            print(f"Resuming {store.path}: {count:,} of {grid.size:,} cells are there.", file=sys.stderr)
        if count < grid.size:
            store.mark(complete=0)
            self._fill(store, compress(boxes(grid.shape, store.sides), ~done), count)


@contextmanager
def _progress_bar(title: str, total: int, done: int, shown: bool) -> Iterator[Callable[[int], None]]:
    if not shown:
        yield lambda cells: None
        return
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(
        console=console, transient=True, redirect_stdout=False, disable=not (console.is_terminal or console.is_jupyter)
    ) as bar:
        task, last = bar.add_task(title.replace("_", " "), total=total, completed=done), time.monotonic()

        def advance(cells: int) -> None:
            nonlocal last
            bar.advance(task, cells)
            if bar.disable and time.monotonic() - last > 10:  # A log file gets a line now and then.
                last = time.monotonic()
                print(f"{title}: {bar.tasks[0].percentage:.0f} % of {total:,} cells", file=sys.stderr, flush=True)

        yield advance
