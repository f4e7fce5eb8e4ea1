"""What a faster device cannot shorten: the host's share of a chunk of a GPU's size, and its traffic with the device.

    python benchmarks/host.py [--repeats 5]

The share is that of the time outside the kernels, on one core: of the chunk's computation, and of the whole call, which
also copies the values into the result. Launches and bytes are counted for a GPU's blocks, from the calls that the chunk
makes. No GPU is needed, and none is timed.

Cores that share a cache or a host slow each other down. So beside the gain from two threads stands that of two
processes that have nothing to do with each other, each with the whole map on one core. "Cores busy" is the
processor time of the two threads over the time that passed, which shows how much they wait.
"""

import argparse
import multiprocessing
import os
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import cache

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

        def timed(queue):
            began = time.perf_counter()
            run_fn(queue)
            totals["seconds"] += time.perf_counter() - began

        return timed

    def timed_chunk(job, box, compute_box=Job.compute_box):
        began = time.perf_counter()
        values = compute_box(job, box)
        totals["chunk"] += time.perf_counter() - began
        return values

    NativePool.bind, Job.compute_box = watched, timed_chunk
    return totals


WORKLOADS = {"Wang": REFERENCE, "SEIR": SEIR}
LEAST_SECONDS = 120  # for which a map is repeated


@cache
def model_of(name):
    workload = WORKLOADS[name]

    def rhs(t, y, p):
        return workload.rhs(y, [p[key] for key in workload.params])

    return ej.Model(rhs, list(workload.start), workload.infected, workload.params, workload.start)


def seconds(call, name, core=None, **options):
    if core is not None:
        os.sched_setaffinity(0, [core])
    began = time.perf_counter()
    call(model_of(name), WORKLOADS[name].axes, device="cpu", progress=False, **options)
    return time.perf_counter() - began


def measured(call, name, totals, strangers, repeats):
    rows, began = [], np.inf
    while len(rows) <= repeats or time.perf_counter() - began < LEAST_SECONDS:
        one, worked = seconds(call, name, threads=1), time.process_time()
        two = seconds(call, name, threads=2)
        busy = (time.process_time() - worked) / two
        apart = [process.submit(seconds, call, name, core, threads=1) for core, process in strangers.items()]
        possible = sum(one / future.result() for future in apart)
        totals.clear()
        whole = seconds(call, name, threads=1, chunk=10**6)
        shares = (100 * (1 - totals["seconds"] / (own - totals["counting"])) for own in (totals["chunk"], whole))
        rows.append((whole, *shares, totals["launches"], totals["bytes"] / 1e6, one / two, possible, busy))
        began = min(began, time.perf_counter())
    return np.median(rows[1:], axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=5)
    repeats, totals = parser.parse_args().repeats, watched_kernels()
    spawn = multiprocessing.get_context("spawn")
    strangers = {core: ProcessPoolExecutor(1, spawn) for core in sorted(os.sched_getaffinity(0))[:2]}
    heading = "| map | s | host's share of the chunk | of the call | launches | MB moved | two threads | two processes"
    print(f"{machine()}\n\n{heading} | cores busy |\n{'|---' * 9}|")
    for name in WORKLOADS:
        for call in (ej.sweep, ej.regime_map):
            figures = "{:.2f} | {:.1f} % | {:.1f} % | {:.0f} | {:.0f} | {:.2f} | {:.2f} | {:.2f}".format(
                *measured(call, name, totals, strangers, repeats)
            )
            print(f"| {name}, {call.__name__} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
