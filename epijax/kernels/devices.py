"""Where and in what precision kernels run."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, NamedTuple

import jax

from epijax._errors import EpijaxError
from epijax.kernels.host.idle_cores import IdleCores, all_other_cores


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
    """A context in which JAX computes in double precision and by its default rules, whatever the caller has set.

    It stays off a GPU unless it is sent there, since its first array would take three quarters of the card.
    """
    platforms = jax.config.values["jax_platforms"] or "cpu"
    with (
        jax.default_device("cpu" if "cpu" in platforms.split(",") else None),  # By name, it starts no backend yet.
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


def placed_on(device: Any, idle_cores: IdleCores | None = None) -> AbstractContextManager[None]:
    """Runs this thread's kernels on `device`, in the blocks that suit it."""
    return _placed(Placement(device, blocks_for(device), idle_cores))


@contextmanager
def _placed(place: Placement) -> Iterator[None]:
    previous = getattr(_placement, "current", None)
    _placement.current = place
    try:
        yield
    finally:
        _placement.current = previous


def on_all_cores() -> AbstractContextManager[None]:
    """Lets the other cores help with this thread's kernels, unless it works for a map, which keeps them busy."""
    if getattr(_placement, "current", None):
        return nullcontext()
    return _placed(Placement(host_device(), CPU_BLOCKS, all_other_cores()))


def compiling_ahead(call_fn: Callable[[], object]) -> AbstractContextManager[None]:
    """An idle core calls a kernel that will be needed. LLVM then works on one kernel while Python traces another."""
    idle_cores = placement(0).idle_cores
    return idle_cores.meanwhile(call_fn) if idle_cores else nullcontext()


def blocks_for(device: Any) -> Blocks:
    return CPU_BLOCKS if device.platform == "cpu" else GPU_BLOCKS


def placement(tasks: int) -> Placement:
    """This thread's. Small work, and work outside a map, stays on the CPU."""
    current = getattr(_placement, "current", None)
    if current and tasks >= current.blocks.fewest:
        return current
    return Placement(host_device(), CPU_BLOCKS)


def find_devices(device: str | None) -> list[Any]:
    """All GPUs if JAX sees any, else the CPU; or those named, as "cpu", "gpu" or "gpu:1"."""
    if device is None:
        return [found for found in jax.local_devices() if found.platform == "gpu"] or find_devices("cpu")
    kind, _, number = str(device).lower().replace("cuda", "gpu").partition(":")
    if kind not in ("cpu", "gpu") or not (number.isdecimal() or not number):
        raise EpijaxError(f'Unknown device {device!r}. Use "cpu", "gpu", or "gpu:0" for one of several.')
    try:
        found = jax.local_devices(backend=kind)
    except RuntimeError:
        if kind == "cpu":
            raise EpijaxError("The CPU was asked for, but JAX_PLATFORMS leaves it out. Add ',cpu' to it.") from None
        raise EpijaxError(
            "A GPU was asked for, but JAX sees none. With an NVIDIA GPU, install the cuda12 or cuda13 extra."
        ) from None
    if number and int(number) >= len(found):
        raise EpijaxError(f"There is no device {device!r}: JAX sees {len(found)} of that kind, counted from 0.")
    return [found[int(number)]] if number else found


def host_device() -> Any:
    """Where XLA does small work. If JAX_PLATFORMS leaves out the CPU, epijax's own machine code still runs on it."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]
