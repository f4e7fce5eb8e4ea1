"""What a faster device cannot shorten: the host's share of a chunk of a GPU's size, and its traffic with the device.

    python benchmarks/host.py [--repeats 5]

The share is that of the time outside the kernels, on one core: of the chunk's computation, and of the whole call, which
also copies the values into the result. Launches and bytes are counted for a GPU's blocks, from the calls that the chunk
makes. No GPU is needed, and none is timed.

Cores that share a cache or a host slow each other down. So beside the gain from two threads stands that of two
processes that have nothing to do with each other, each with the whole map on one core. Both are ratios of median times,
and in brackets of the least, which other guests of the machine disturb less. "Cores busy" is the
processor time of the two threads over the time that passed, which shows how much they wait.
"""

import argparse
import multiprocessing
import os
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from unittest.mock import patch

import jax
import numpy as np
from run import machine
from workloads import REFERENCE, Workload

import epijax as ej
from epijax.kernels.devices import GPU_BLOCKS
from epijax.kernels.host.queues import Queue
from epijax.kernels.kernel import Kernel
from epijax.kernels.native.pool import NativePool
from epijax.kernels.xla.link import Link, padded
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


def timing(owner, name, totals, key):
    """Adds the seconds in a method to a total."""
    method = getattr(owner, name)

    def timed(*arguments):
        began = time.perf_counter()
        result = method(*arguments)
        totals[key] += time.perf_counter() - began
        return result

    return patch.object(owner, name, timed)


def host_shares(call, name):
    totals = Counter()
    with timing(Queue, "empty_with", totals, "kernels"), timing(Job, "compute_box", totals, "chunk"):
        whole = seconds(call, name, threads=1, chunk=10**6)
    return [100 * (1 - totals["kernels"] / own) for own in (totals["chunk"], whole)]


def traffic(call, name):
    """The launches and the bytes that the same calls of kernels would ask of a GPU."""
    totals, kernels, bind, run = Counter(), [], NativePool.bind, Kernel.__call__

    def put(arrays):
        totals["bytes"] += sum(own.nbytes for own in jax.tree.leaves(arrays) if isinstance(own, np.ndarray))
        return jax.tree.map(lambda own: OnDevice(getattr(own, "nbytes", 8)), arrays)

    def counted(pool, tasks, results):
        kernel, count = kernels[-1], len(results[0])
        if count >= GPU_BLOCKS.fewest:
            for low in range(0, count, GPU_BLOCKS.capacity):
                size = padded(len(rows := range(count)[low : low + GPU_BLOCKS.capacity]))
                link.sent(tasks, rows, size)
                totals.update(launches=1, bytes=size * sum(table[0].nbytes for table in results))
            for table in results:
                if kernel.feeds_kernels and table.dtype.kind == "f":
                    table.flags.writeable = False
                    link.keep(table, partial(OnDevice, 8 * padded(count) * table.shape[1]))
        return bind(pool, tasks, results)

    link = Link(put)
    with (
        patch.object(NativePool, "bind", counted),
        patch("epijax.kernels.packing._FEW", 0),
        patch.object(Kernel, "__call__", lambda kernel, *tasks: kernels.append(kernel) or run(kernel, *tasks)),
    ):
        seconds(call, name, threads=1, chunk=10**6)
    return totals["launches"], totals["bytes"] / 1e6


@dataclass
class OnDevice:
    nbytes: int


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


def gains(call, name, strangers, repeats):
    """Of two threads and of two processes, by the median times and by the least; and the cores that were busy."""

    def threads(count):
        worked, passed = time.process_time(), seconds(call, name, threads=count)
        return passed, (time.process_time() - worked) / passed

    def apart():
        futures = [process.submit(seconds, call, name, core, threads=1) for core, process in strangers.items()]
        return 1 / sum(1 / future.result() for future in futures)

    ways, random = [partial(threads, 1), partial(threads, 2), apart], np.random.default_rng(0)
    rows, began = [], np.inf
    while len(rows) <= repeats or time.perf_counter() - began < LEAST_SECONDS:
        # What ran just before changes the time of a short map, so the order is random.
        timed = {number: ways[number]() for number in random.permutation(len(ways))}
        rows.append((timed[0][0], timed[1][0], timed[2], timed[1][1]))
        began = min(began, time.perf_counter())
    median, least = np.median(rows[1:], axis=0), np.min(rows[1:], axis=0)
    return median[0] / median[1], least[0] / least[1], median[0] / median[2], least[0] / least[2], median[3]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=5)
    repeats, spawn = parser.parse_args().repeats, multiprocessing.get_context("spawn")
    strangers = {core: ProcessPoolExecutor(1, spawn) for core in sorted(os.sched_getaffinity(0))[:2]}
    heading = "| map | launches | MB moved | host's share of the chunk | of the call | two threads | two processes"
    print(f"{machine()}\n\n{heading} | cores busy |\n{'|---' * 8}|")
    for name in WORKLOADS:
        for call in (ej.sweep, ej.regime_map):
            moved, shares = traffic(call, name), np.median([host_shares(call, name) for _ in range(repeats)], axis=0)
            figures = "{} | {:.0f} | {:.1f} % | {:.1f} % | {:.2f} ({:.2f}) | {:.2f} ({:.2f}) | {:.2f}".format(
                *moved, *shares, *gains(call, name, strangers, repeats)
            )
            print(f"| {name}, {call.__name__} | {figures} |", flush=True)
    for process in strangers.values():
        process.shutdown()


if __name__ == "__main__":
    main()
