"""Compiles every kernel for an A100, with no device, and reports what XLA makes of each. It times nothing on a GPU.

    pip install . jax-cuda12-plugin==VERSION jax-cuda12-pjrt==VERSION nvidia-cuda-nvcc-cu12 nvidia-cuda-runtime-cu12
    python benchmarks/gpu_compile.py [STATES ...]

VERSION is that of jax. The exit status is 1 if a launch needs more memory than it may have of a 16 GB card.
"""

import argparse
import os
import re
import sys
import time

os.environ |= {"JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1", "JAX_ENABLE_COMPILATION_CACHE": "false"}

import families
import jax
import numpy as np
from jax.experimental import topologies

import epijax as ej
from epijax.kernels import rowwise
from epijax.kernels.devices import GPU_BLOCKS, float64
from epijax.kernels.kernel import Kernel
from epijax.kernels.xla import pool

A100 = {
    "core_count": 108, "fpus_per_core": 64, "clock_rate_ghz": 1.41, "threads_per_warp": 32,
    "threads_per_block_limit": 1024, "threads_per_core_limit": 2048, "registers_per_core_limit": 65536,
    "registers_per_block_limit": 65536, "shared_memory_per_block": 49152, "shared_memory_per_block_optin": 166912,
    "shared_memory_per_core": 167936, "l2_cache_size": 40 * 2**20, "device_memory_size": 80 * 2**30,
    "memory_bandwidth": 2039 * 10**9, "block_dim_limit_x": 2**31 - 1, "block_dim_limit_y": 65535,
    "block_dim_limit_z": 65535,
}  # fmt: skip
MOST_BYTES = 0.75 * 16e9 / 2  # JAX's share of the card, for each of the two threads that feed it
MODELS = {
    2: lambda: (ej.load_model("wang-quadratic"), {"gamma": np.linspace(0.05, 1.6, 16), "C": np.linspace(4, 12, 16)}),
    9: lambda: (families.dengue().from_text(), {"phi": [0.1, 0.3]}),
    64: lambda: (families.ages(64, 2).from_text(), families.ages(64, 2).axes),
}


def kernels_of(model, axes):
    """Those that a sweep and a regime map call in their chunks, and both solvers for those that take one."""
    seen, call = {}, Kernel.__call__

    def watched(kernel, *tasks):
        seen[kernel] = None
        return call(kernel, *tasks)

    ej.sweep(model, axes, device="cpu", progress=False)  # The checks of a model are never on a GPU.
    Kernel.__call__, rowwise.FEWEST = watched, 1  # as in a large map, whose tables have kernels too
    try:
        for options in ({}, {"solver": ej.Rodas4(), "max_steps": 5000}):
            ej.sweep(model, axes, device="cpu", progress=False, **options)
        ej.regime_map(model, axes, device="cpu", progress=False)
    finally:
        Kernel.__call__ = call
    return list(seen)


def compiled_for(card, kernel):
    with float64(), jax.default_device(None):
        run, shapes = pool.program(kernel.stages, blocks := pool.fitted(kernel.stages, GPU_BLOCKS))
        sharding = jax.sharding.SingleDeviceSharding(card)
        return blocks, run.lower(*(jax.ShapeDtypeStruct(s.shape, s.dtype, sharding=sharding) for s in shapes)).compile()


def launches_in_loops(text):
    """For the body of each loop, the fused kernels and library calls that one turn launches."""
    computations = {part.split(maxsplit=1)[0]: part for part in text.split("\n\n") if part.strip()}
    bodies = (computations[name] for name in dict.fromkeys(re.findall(r"body=(%[\w.-]+)", text)))
    return [len(re.findall(r" (?:fusion|custom-call)\(", body)) for body in bodies]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("states", nargs="*", type=int, help="2, 9 or 64; all by default")
    sizes = parser.parse_args().states or list(MODELS)
    described = " ".join(f"{name}: {value}" for name, value in A100.items())
    target = f'gpu_device_info {{ {described} cuda_compute_capability {{ major: 8 }} }} platform_name: "CUDA"'
    (card,) = topologies.get_topology_desc("topology", "cuda", target_config=target, topology="1x1x1").devices
    print(f"| kernel | lanes | tasks | s to compile | kernels in a turn of each loop | MB |\n{'|---' * 6}|")
    fits = True
    for kernel in (kernel for size in sizes for kernel in kernels_of(*MODELS[size]())):
        began = time.perf_counter()
        blocks, compiled = compiled_for(card, kernel)
        memory = compiled.memory_analysis()
        needed = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
        fits &= needed < MOST_BYTES
        loops = " ".join(map(str, launches_in_loops(compiled.as_text())))
        row = (
            kernel.origin.name,
            blocks.lanes,
            blocks.capacity,
            round(time.perf_counter() - began),
            loops,
            needed // 10**6,
        )
        print("|", " | ".join(map(str, row)), "|", flush=True)
    sys.exit(0 if fits else "A launch does not fit.")


if __name__ == "__main__":
    main()
