"""Memory and time a cell of maps over (gamma, C, p, q) that stream to a store. Each runs in a process of its own.

python benchmarks/large.py
"""

import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from run import peak_memory

RANGES = {"gamma": (0.05, 1.6), "C": (4, 12), "p": (0, 0.5), "q": (0.01, 0.5)}


def measure(function, side):
    import epijax as ej

    call, model = getattr(ej, function), ej.load_model("wang-quadratic")
    call(model, {name: np.linspace(*ends, 16) for name, ends in RANGES.items()}, progress=False)  # compiles
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder) / "map.zarr"
        began = time.perf_counter()
        call(model, {name: np.linspace(*ends, side) for name, ends in RANGES.items()}, out=store, progress=False)
        seconds = time.perf_counter() - began
        size = sum(file.stat().st_size for file in store.rglob("*") if file.is_file())
    per_cell = 1e9 * seconds / side**4
    return f"| {function} | {side}^4 | {seconds:.1f} | {per_cell:.0f} | {peak_memory():.0f} | {size / 1e6:,.0f} |"


if __name__ == "__main__":
    print("| map | cells | s | ns a cell | peak MiB | MB on disk |\n|---|---|---|---|---|---|")
    for job in (("regime_map", 32), ("sweep", 56), ("sweep", 100)):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            print(pool.submit(measure, *job).result(), flush=True)
