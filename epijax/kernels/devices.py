"""Where, by which back end and in what precision kernels run."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, NamedTuple

import jax

from epijax._errors import EpijaxError
from epijax.kernels.cuda.cards import Card, CardError, nvidia_cards, report_unusable
from epijax.kernels.cuda.emulated import emulated_cards
from epijax.kernels.host.idle_cores import IdleCores, all_other_cores
from epijax.kernels.native import machine_code

BACKENDS = ("native", "cuda", "xla", "emulated")


class Blocks(NamedTuple):
    """How work is cut up on the CPU, and by XLA on a GPU."""

    lanes: int  # that XLA steps together
    capacity: int  # tasks sent to the device in one call
    cpu: bool


CPU_BLOCKS = Blocks(lanes=128, capacity=8192, cpu=True)
GPU_BLOCKS = Blocks(lanes=32768, capacity=262144, cpu=False)  # Enough lanes to hide the cost of a launch.
FEWEST_FOR_A_GPU = 2048  # tasks. One of its threads is far slower than a core, so it wins only by their number.

_placement = threading.local()


class Device(NamedTuple):
    backend: str
    jax: Any  # where XLA runs what the back end's own compiler cannot take
    blocks: Blocks
    fewest: int = 0  # tasks that are worth a call; fewer go to the CPU
    card: Card | None = None
    required: bool = False  # whether a failure of the card is an error, or only sends its work to the CPU

    @property
    def is_gpu(self) -> bool:
        return bool(self.card) or not self.blocks.cpu

    @property
    def described(self) -> str:
        if self.card and not self.card.failure:
            return f"gpu:{self.card.ordinal} ({self.card.name})"
        unit = host_device().jax if self.card else self.jax
        return f"{unit.platform}:{unit.id} ({unit.device_kind})" + " by XLA" * (self.backend == "xla")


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
    device: Device
    idle_cores: IdleCores | None = None


@contextmanager
def placed_on(device: Device, idle_cores: IdleCores | None = None) -> Iterator[None]:
    """Runs this thread's kernels on `device`."""
    previous = getattr(_placement, "current", None)
    _placement.current = Placement(device, idle_cores)
    try:
        yield
    finally:
        _placement.current = previous


def on_all_cores() -> AbstractContextManager[None]:
    """Lets the other cores help with this thread's kernels, unless it works for a map, which keeps them busy."""
    return nullcontext() if getattr(_placement, "current", None) else placed_on(host_device(), all_other_cores())


def compiling_ahead(call_fn: Callable[[], object]) -> AbstractContextManager[None]:
    """An idle core calls a kernel that will be needed. LLVM then works on one kernel while Python traces another."""
    idle_cores = placement(0).idle_cores
    return idle_cores.meanwhile(call_fn) if idle_cores else nullcontext()


def placement(tasks: int) -> Placement:
    """This thread's. Small work, and work outside a map, stays on the CPU."""
    current = getattr(_placement, "current", None)
    return current if current and tasks >= current.device.fewest else Placement(host_device())


def _asked_backend() -> str | None:
    if (asked := os.environ.get("EPIJAX_BACKEND") or None) not in (None, *BACKENDS):
        raise EpijaxError(f"EPIJAX_BACKEND must be native, cuda, xla or emulated, not {asked!r:.40}.")
    return asked


def find_devices(device: str | None) -> list[Device]:
    """All GPUs if there are any, else the CPU; or those named, as "cpu", "gpu" or "gpu:1"."""
    asked = _asked_backend()
    kind, _, number = str(device).lower().replace("cuda", "gpu").partition(":")
    if device is not None and (kind not in ("cpu", "gpu") or not (number.isdecimal() or not number)):
        raise EpijaxError(f'Unknown device {device!r}. Use "cpu", "gpu", or "gpu:0" for one of several.')
    found = [] if kind == "cpu" or asked == "native" else _gpus(asked)
    if kind == "gpu" and not found:
        raise EpijaxError(
            "A GPU was asked for, but EPIJAX_BACKEND=native runs on the CPU only."
            if asked == "native"
            else "A GPU was asked for, but JAX sees none. With an NVIDIA GPU, install the cuda12 or cuda13 extra."
        )
    if not found:
        if not (cpus := _seen_by_jax("cpu")) and kind == "cpu":
            raise EpijaxError("The CPU was asked for, but JAX_PLATFORMS leaves it out. Add ',cpu' to it.")
        found = [host_device()._replace(jax=cpu) for cpu in cpus] or [host_device()]
    if number and int(number) >= len(found):
        raise EpijaxError(f"There is no device {device!r}: there are {len(found)} of that kind, counted from 0.")
    return [chosen for chosen in ([found[int(number)]] if number else found) if _works(chosen)] or [host_device()]


def _works(device: Device) -> bool:
    if device.card and device.card.failure:
        device.card.report_failure(required=device.required)
        return False
    return True


def _gpus(asked: str | None) -> list[Device]:
    """Those that JAX sees, unless a back end is asked for that has cards of its own."""
    host = host_device()
    if asked == "emulated":  # It is there to be tested, so no call is too small for it.
        return [host._replace(backend=asked, fewest=1, card=card, required=True) for card in emulated_cards()]
    by_xla = [Device("xla", gpu, GPU_BLOCKS, FEWEST_FOR_A_GPU) for gpu in _seen_by_jax("gpu")]
    nvidias = {gpu.local_hardware_id: Device("xla", gpu, GPU_BLOCKS) for gpu in _seen_by_jax("cuda")}
    if asked == "xla" or not (asked or nvidias):
        return by_xla
    try:
        cards = nvidia_cards()
    except CardError as error:
        report_unusable("The CUDA back end", str(error), "XLA", required=bool(asked))
        return by_xla
    return [
        nvidias.get(card.ordinal, host)._replace(
            backend="cuda", fewest=FEWEST_FOR_A_GPU, card=card, required=bool(asked)
        )
        for card in cards
        if card.ordinal in nvidias or not nvidias
    ]


def _seen_by_jax(backend: str) -> list[Any]:
    try:
        return jax.local_devices(backend=backend)
    except RuntimeError:
        return []


def host_device() -> Device:
    """For small work. If JAX_PLATFORMS leaves out the CPU, epijax's own machine code still runs on it."""
    backend = "native" if _asked_backend() != "xla" and machine_code.SUPPORTED else "xla"
    return Device(backend, (_seen_by_jax("cpu") or jax.local_devices())[0], CPU_BLOCKS)
