"""Runs epijax and its peers in turn on the same work, checks their labels, and prints ratios.

    python benchmarks/run.py [WORKLOAD ...] [--repeats 5] [--gpu]

Each contestant lives in a process of its own, and they take turns, so that a drift of the machine hits all alike.
The exit status is 1 if labels disagree.
"""

import argparse
import os
import platform
import re
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from importlib.metadata import version
from multiprocessing import get_context
from pathlib import Path

import contestants
import numpy as np
from workloads import WORKLOADS

# Peers stop at a fixed time, so they mislabel the slow runs next to a boundary.
LEAST_AGREEMENT = 0.995

_entered = []


def _turn(contestant, name):
    """In the contestant's process. The first turn includes imports and compilation."""
    began = time.perf_counter()
    if not _entered:
        os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"  # or one contestant would compile for the next
        _entered.append(contestant(name, WORKLOADS[name]))
    read_result = _entered[0]()
    seconds = time.perf_counter() - began
    return seconds, read_result(), peak_memory()


def peak_memory():
    """Of this process, in MiB."""
    status = Path("/proc/self/status")
    if status.exists():  # ru_maxrss would include the peak of the parent
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def machine():
    info = Path("/proc/cpuinfo")
    names = re.findall(r"(?m)^(cpu family|model|model name)\s*: (.*)", info.read_text() if info.exists() else "")[:3]
    processor = ", ".join(map(" ".join, names)) or platform.processor()
    return f"Python {platform.python_version()}, jax {version('jax')}, {contestants.CORES} cores ({processor})"


def _on_one_core():
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def race(name, repeats, gpu):
    entries = {contestant.__name__: (contestant, None) for contestant in contestants.LINE_UPS[name]}
    if name != "thresholds" and hasattr(os, "sched_setaffinity"):
        entries["epijax_one_core"] = contestants.epijax, _on_one_core
    if gpu and name != "thresholds":
        entries["epijax_on_gpu"] = contestants.epijax_on_gpu, None
    with ExitStack() as stack:
        pools = {
            key: stack.enter_context(ProcessPoolExecutor(1, get_context("spawn"), setup))
            for key, (_, setup) in entries.items()
        }
        turns = [
            {key: pools[key].submit(_turn, entries[key][0], name).result() for key in entries}
            for _ in range(repeats + 1)
        ]
    own = turns[-1]["epijax"][1]
    print(f"\n### {name}: {len(own.cells):,} results, {100 * np.mean(own.persists < 0):.4f} % undecided\n")
    print(
        "| contestant | cells | cold s | warm s | epijax is faster by (range) | MiB | steps an orbit | ns a step "
        "| useful lanes | same label |"
    )
    print("|---" * 10 + "|")
    agreed = True
    for key in entries:
        _, result, memory = turns[-1][key]
        seconds, base = (np.array([turn[who][0] for turn in turns[1:]]) for who in (key, "epijax"))
        ratios = seconds / len(result.cells) / (base / len(own.cells))
        mine = own.persists[result.cells]
        # A regime says what can happen, so a run that persists must be possible in it.
        same = np.mean(mine >= result.persists if name == "regime-map" and key == "numba" else mine == result.persists)
        agreed &= same >= LEAST_AGREEMENT
        cores = 1 if key == "epijax_one_core" else contestants.CORES
        per_step = 1e9 * np.median(seconds) * cores / len(result.cells) / result.steps
        row = (
            f"| {key} | {len(result.cells):,} | {turns[0][key][0]:.1f} | {np.median(seconds):.3f} "
            f"| {np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f}) | {memory:.0f} | {result.steps:.0f} "
            f"| {per_step:.0f} | {100 * result.useful:.0f} % | {100 * same:.3f} % |"
        )
        print(row.replace("nan %", "-").replace("| nan", "| -"), flush=True)
    return agreed


def whole_processes(repeats):
    study = Path(__file__).parents[1] / "sweeps" / "wang-regimes.toml"
    second_set = [f"--set={name}={value}" for name, value in WORKLOADS["thresholds"].params.items()]
    commands = {
        "--help": ["--help"],
        "run sweeps/wang-regimes.toml": ["run", study],
        "thresholds, second set, with sensitivities": [
            "thresholds",
            "wang-quadratic",
            "--vary=C=8:16",
            "--sensitivity",
            *second_set,
        ],
    }
    print("\n### whole processes\n\n| command | first time, s | again, s (range) |\n|---|---|---|")
    for title, arguments in commands.items():
        with tempfile.TemporaryDirectory() as folder:
            seconds = []
            for _ in range(min(repeats, 3) + 1):
                began = time.perf_counter()
                subprocess.run(
                    [sys.executable, "-m", "epijax", *arguments],
                    cwd=folder,
                    env=os.environ | {"XDG_CACHE_HOME": folder},
                    check=True,
                    capture_output=True,
                )
                seconds.append(time.perf_counter() - began)
        print(
            f"| {title} | {seconds[0]:.2f} | {np.median(seconds[1:]):.2f} "
            f"({min(seconds[1:]):.2f} to {max(seconds[1:]):.2f}) |",
            flush=True,
        )


def main():
    names = [*WORKLOADS, "processes"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", metavar="WORKLOAD", help=", ".join(names))
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument(
        "--gpu", action="store_true", help="add epijax on the GPU, and check its labels against the CPU's"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.workloads) - set(names):
        parser.error(f"unknown workload {unknown.pop()}; the choices are {', '.join(names)}")
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    print(machine())
    agreed = True
    for name in arguments.workloads or names:
        if name == "processes":
            whole_processes(arguments.repeats)
        else:
            agreed &= race(name, arguments.repeats, arguments.gpu)
    sys.exit(0 if agreed else "Labels disagree.")


if __name__ == "__main__":
    main()
