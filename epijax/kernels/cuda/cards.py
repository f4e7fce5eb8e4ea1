"""A card as NVIDIA's driver shows it: its context, its modules, and a stream and some memory for each caller."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, cached_property
from typing import Any, NamedTuple

from epijax._errors import EpijaxError
from epijax.kernels.cuda.targets import ENTRY, Target, card_target, libdevice
from epijax.kernels.native.machine_code import this_processor

MOST_CALLERS = 8  # threads of the host that feed one card
_SHARE = 0.75  # of the memory that JAX and other programs have left, which all callers together may take
_NON_BLOCKING = 1  # a stream that neither waits for the default one, nor holds it up


class CardError(Exception):
    """The driver has failed, or the card's results are not the CPU's."""


class OutOfMemory(CardError):
    """The one failure after which a card is as good as before."""


class Function(NamedTuple):
    module: Any
    handle: Any
    most_blocks: int  # that the card runs at once. More would wait for those, and so lengthen a launch.
    registers: int


class Card:
    """`api` is `cuda.bindings.driver`, or what is `emulated` in its place. Once a card has failed, it is not used."""

    def __init__(self, api: Any, ordinal: int, *, emulated: bool) -> None:
        self._api, self.ordinal = api, ordinal
        self._device = self.call("cuDeviceGet", ordinal)
        self.name = self.call("cuDeviceGetName", 256, self._device).partition(b"\0")[0].decode(errors="replace")
        warp, generation = self._attribute("WARP_SIZE"), self._attribute("COMPUTE_CAPABILITY_MAJOR")
        self.target = Target(this_processor(), warp) if emulated else card_target(generation, warp)
        self.ticks_a_second = 1000 * self._attribute("CLOCK_RATE")
        self.failure: str | None = None
        self.unused_modules: list[Any] = []  # The collector may run anywhere, so it only lists them.
        self._idle: list[Workspace] = []
        self._workspaces: list[Workspace] = []
        self._lock = threading.Lock()

    def call(self, name: str, *arguments: Any) -> Any:
        return _call(self._api, name, *arguments)

    def _attribute(self, name: str) -> int:
        attribute = getattr(self._api.CUdevice_attribute, f"CU_DEVICE_ATTRIBUTE_{name}")
        return self.call("cuDeviceGetAttribute", attribute, self._device)

    @cached_property
    def _context(self) -> Any:
        """The primary one, which JAX uses too. It is never reset or released, and its flags are left alone."""
        return self.call("cuDevicePrimaryCtxRetain", self._device)

    @contextmanager
    def _current(self) -> Iterator[None]:
        self.call("cuCtxPushCurrent", self._context)
        try:
            yield
        finally:
            with suppress(CardError):  # After a fault every call fails, and the first error is the one that tells.
                self.call("cuCtxPopCurrent")

    def loaded(self, image: bytes) -> Function:
        with self._current():
            module = self.call("cuModuleLoadData", image + b"\0")
            handle = self.call("cuModuleGetFunction", module, ENTRY.encode())
            blocks = self.call("cuOccupancyMaxActiveBlocksPerMultiprocessor", handle, self.target.warp, 0)
            registers = self.call(
                "cuFuncGetAttribute", self._api.CUfunction_attribute.CU_FUNC_ATTRIBUTE_NUM_REGS, handle
            )
        return Function(module, handle, max(blocks, 1) * self._attribute("MULTIPROCESSOR_COUNT"), registers)

    @contextmanager
    def workspace(self) -> Iterator["Workspace"]:
        """For this thread alone."""
        with self._current():
            with self._lock:
                if not self._idle:
                    self._workspaces.append(Workspace(self, self.call("cuStreamCreate", _NON_BLOCKING)))
                workspace = self._idle.pop() if self._idle else self._workspaces[-1]
            try:
                yield workspace
            except BaseException:
                with suppress(CardError):  # No copy may outlast the arrays that it was given.
                    self.call("cuStreamSynchronize", workspace.stream)
                raise
            finally:
                self._idle.append(workspace)

    def room(self) -> int:
        """The bytes that one caller may take."""
        free, _ = self.call("cuMemGetInfo")
        return int(_SHARE * (free + sum(workspace.size for workspace in self._workspaces)) / MOST_CALLERS)

    def release(self) -> None:
        """Gives back the memory that no call is using."""
        if self._workspaces:
            with self._lock, suppress(CardError), self._current():
                for workspace in list(self._idle):
                    workspace.free()
                while self.unused_modules:
                    self.call("cuModuleUnload", self.unused_modules.pop())

    def give_up(self, cause: str, *, required: bool) -> None:
        with self._lock:
            is_news, self.failure = self.failure is None, self.failure or cause
        if is_news or required:
            self.report_failure(required=required)

    def report_failure(self, *, required: bool) -> None:
        report_unusable(f"GPU {self.ordinal} ({self.name})", str(self.failure), "the CPU", required=required)


def report_unusable(what: str, cause: str, instead: str, *, required: bool) -> None:
    if required:
        raise EpijaxError(f"{what} cannot be used, though EPIJAX_BACKEND asks for it: {cause}.")
    warnings.warn(f"{what} cannot be used, so {instead} does its work: {cause}.", stacklevel=2)


class Workspace:
    """A stream, and a block of the card's memory that only grows."""

    def __init__(self, card: Card, stream: Any) -> None:
        self._card, self.stream, self.address, self.size = card, stream, 0, 0

    def reserve(self, size: int) -> None:
        if size > self.size:
            self.free()
            self.address, self.size = int(self._card.call("cuMemAlloc", size)), size

    def free(self) -> None:
        if self.size:
            self.size = 0
            self._card.call("cuMemFree", self.address)


def _call(api: Any, name: str, *arguments: Any) -> Any:
    status, *values = getattr(api, name)(*arguments)
    if status:
        kind = OutOfMemory if status == api.CUresult.CUDA_ERROR_OUT_OF_MEMORY else CardError
        raise kind(f"the driver's {name} gave {status.name}")
    return values[0] if len(values) == 1 else values


def cards_of(api: Any, *, emulated: bool) -> list[Card]:
    _call(api, "cuInit", 0)
    return [Card(api, ordinal, emulated=emulated) for ordinal in range(_call(api, "cuDeviceGetCount"))]


@cache
def nvidia_cards() -> list[Card]:
    """Those that CUDA_VISIBLE_DEVICES leaves."""
    try:
        from cuda.bindings import driver

        libdevice()
        return cards_of(driver, emulated=False)
    except ImportError as error:
        raise CardError("NVIDIA's cuda-bindings are missing, which the cuda12 and cuda13 extras install") from error
    except OSError as error:
        raise CardError(
            "NVIDIA's libdevice is missing. Install the cuda12 or cuda13 extra, or set CUDA_HOME"
        ) from error
    except RuntimeError as error:
        raise CardError(f"NVIDIA's driver was not found ({str(error).splitlines()[0].rstrip('.')})") from error
