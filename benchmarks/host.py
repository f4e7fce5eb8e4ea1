"""What a faster device cannot shorten: the host's share of a chunk of a GPU's size, and its traffic with the device.

    python benchmarks/host.py [--repeats 5]

The share is that of the time outside the kernels, on one core: of the chunk's computation, and of the whole call, which
also copies the values into the result. Launches and bytes are counted for a GPU's blocks, from the calls that the chunk
makes. No GPU is needed, and none is timed.
"""

import argparse
import time
from collections import Counter

import numpy as np
from run import machine
from workloads import REFERENCE, Workload

import epijax as ej
from epijax.kernels.devices import GPU_BLOCKS
from epijax.kernels.native.pool import NativePool
from epijax.kernels.xla.pool import bytes_moved
from epijax.maps.execution.job import Job


def seir(y, p):
    S, E, I, R = y
    beta, gamma, sigma, mu, waning = p
    new = beta * S * I
    return (
        mu - new - mu * S + waning * R, new - (sigma + mu) * E, sigma * E - (gamma + mu) * I,
        gamma * I - (mu + waning) * R,
    )  # fmt: skip


SEIR = Workload(
    seir,
    {"beta": 0.5, "gamma": 0.2, "sigma": 0.3, "mu": 2e-3, "waning": 0.02},
    {"S": 0.98, "E": 0.01, "I": 0.01, "R": 0},
    ["E", "I"],
    {"beta": np.linspace(0.05, 1, 512), "gamma": np.linspace(0.1, 0.4, 512)},
)


def watched_kernels():
    """A counter of the seconds in kernels, and of what the same calls would ask of a GPU."""
    totals, bind = Counter(), NativePool.bind

    def watched(pool, tasks, results):
        run_fn, count = bind(pool, tasks, results), len(results[0])
        if count >= GPU_BLOCKS.fewest:
            sizes = [min(GPU_BLOCKS.capacity, count - low) for low in range(0, count, GPU_BLOCKS.capacity)]
            began = time.perf_counter()
            totals.update(launches=len(sizes), bytes=sum(bytes_moved(tasks, results, size) for size in sizes))
            totals["counting"] += time.perf_counter() - began

        def timed(low, high):
            began = time.perf_counter()
            run_fn(low, high)
            totals["seconds"] += time.perf_counter() - began

        return timed

    def timed_chunk(job, box, compute_box=Job.compute_box):
        began = time.perf_counter()
        values = compute_box(job, box)
        totals["chunk"] += time.perf_counter() - began
        return values

    NativePool.bind, Job.compute_box = watched, timed_chunk
    return totals


def _seconds(call, model, axes, **options):
    began = time.perf_counter()
    call(model, axes, device="cpu", progress=False, **options)
    return time.perf_counter() - began


def measured(call, workload, totals, repeats):
    def rhs(t, y, p):
        return workload.rhs(y, [p[key] for key in workload.params])

    model, rows = ej.Model(rhs, list(workload.start), workload.infected, workload.params, workload.start), []
    for _ in range(repeats + 1):
        one, two = (_seconds(call, model, workload.axes, threads=threads) for threads in (1, 2))
        totals.clear()
        whole = _seconds(call, model, workload.axes, threads=1, chunk=10**6)
        shares = (
            100 * (1 - totals["seconds"] / (seconds - totals["counting"])) for seconds in (totals["chunk"], whole)
        )
        rows.append((whole, *shares, totals["launches"], totals["bytes"] / 1e6, one / two))
    return np.median(rows[1:], axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=5)
    repeats, totals = parser.parse_args().repeats, watched_kernels()
    heading = "| map | s | host's share of the chunk | of the call | launches | MB moved | two cores over one |"
    print(f"{machine()}\n\n{heading}\n{'|---' * 7}|")
    for name, workload in {"Wang": REFERENCE, "SEIR": SEIR}.items():
        for call in (ej.sweep, ej.regime_map):
            figures = "{:.2f} | {:.1f} % | {:.1f} % | {:.0f} | {:.0f} | {:.2f}".format(
                *measured(call, workload, totals, repeats)
            )
            print(f"| {name}, {call.__name__} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
