"""Where and in what precision kernels run."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax

from epijax.kernels.host.idle_cores import IdleCores


class Blocks(NamedTuple):
    """How work is cut up for a kind of device."""

    lanes: int  # that XLA steps together
    capacity: int  # tasks sent to the device in one call
    fewest: int  # tasks that are worth a call; fewer go to the CPU
    cpu: bool  # whether it runs machine code of its own where it can, and loops that end early


CPU_BLOCKS = Blocks(lanes=128, capacity=8192, fewest=0, cpu=True)
GPU_BLOCKS = Blocks(lanes=32768, capacity=262144, fewest=2048, cpu=False)  # Enough lanes to hide the cost of a launch.

_placement = threading.local()


@contextmanager
def float64() -> Iterator[None]:
    """A context in which JAX computes in double precision and by its default rules, whatever the caller has set."""
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


class Placement(NamedTuple):
    device: Any
    blocks: Blocks
    idle_cores: IdleCores | None = None


@contextmanager
def placed_on(device: Any, idle_cores: IdleCores | None = None) -> Iterator[None]:
    """Runs this thread's kernels on `device`, in the blocks that suit it."""
    previous = getattr(_placement, "current", None)
    _placement.current = Placement(device, blocks_for(device), idle_cores)
    try:
        yield
    finally:
        _placement.current = previous


def blocks_for(device: Any) -> Blocks:
    return CPU_BLOCKS if device.platform == "cpu" else GPU_BLOCKS


def placement(tasks: int) -> Placement:
    """This thread's. Small work, and work outside a map, stays on the CPU."""
    current = getattr(_placement, "current", None)
    if current and tasks >= current.blocks.fewest:
        return current
    return Placement(jax.local_devices(backend="cpu")[0], CPU_BLOCKS)
