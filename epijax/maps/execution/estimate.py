"""What a large job will take, and whether it fits."""

import shutil
import time
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from epijax._errors import EpijaxError
from epijax.kernels.devices import Device, placed_on
from epijax.kernels.host.limits import memory_limit
from epijax.maps.execution.job import Job

LARGE = 32  # chunks: from this size on, a trial run costs next to nothing


class Estimate(NamedTuple):
    bytes_per_cell: float  # on disk
    seconds_per_cell: float  # on one thread


def raw_bytes_per_cell(job: Job) -> int:
    return sum(np.dtype(variable.dtype).itemsize for variable in job.kept().values())


def try_sample(job: Job, device: Device, chunk: int) -> Estimate:
    """Times cells scattered over the grid. They compress worse than neighbours do, so the size errs high."""
    count = max(chunk // 4, 16)
    cells = job.grid.sample(count)
    with placed_on(device):
        job.compute(*cells)  # compiles
        began = time.perf_counter()
        values = job.compute(*cells)
    seconds = time.perf_counter() - began
    size = sum(
        len(zlib.compress(values[name].astype(variable.dtype).tobytes(), 1)) for name, variable in job.kept().items()
    )
    return Estimate(size / count, seconds / count)


def require_memory(job: Job) -> None:
    advice = "Write them to a store with --out NAME.zarr (out=...), or use a coarser grid."
    require_room(job.grid.size * raw_bytes_per_cell(job), f"{job.grid.size:,} cells", advice)


def require_room(needed: float, what: str, advice: str) -> None:
    if needed > 0.8 * (memory := memory_limit()):
        raise EpijaxError(
            f"{what} need {in_bytes(needed)}, and this process may use {in_bytes(memory)} of memory. {advice}"
        )


def require_disk(path: Path, needed: float) -> None:
    free = shutil.disk_usage(next(folder for folder in path.resolve().parents if folder.exists())).free
    held = sum(file.stat().st_size for file in path.rglob("*") if file.is_file()) if needed > free else 0
    if needed > free + held:
        raise EpijaxError(
            f"The store needs about {in_bytes(needed)}, and only {in_bytes(free + held)} is free for {path}."
        )


def in_bytes(size: float) -> str:
    power = int(np.clip(np.log10(max(size, 1)) // 3, 0, 5))
    return f"{size / 1000**power:,.1f} {('B', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


def in_time(seconds: float) -> str:
    unit, length = next(
        (unit, length)
        for unit, length in (("days", 86400), ("h", 3600), ("min", 60), ("s", 1))
        if seconds >= 2 * length or length == 1
    )
    return f"{seconds / length:.0f} {unit}"
