"""A stand-in for NVIDIA's driver, whose cards are threads and memory of the host.

It has the calls of `cuda.bindings.driver` that epijax makes, and is as strict as a card where a mistake would otherwise
pass: new memory holds rubbish, a call needs its context, and a stream does nothing until it is waited for.
"""

import ctypes
import threading
from collections.abc import Callable
from enum import IntEnum
from functools import cache, partial
from typing import Any

import numpy as np

from epijax.kernels.cuda.cards import Card, cards_of
from epijax.kernels.cuda.threads import Arguments
from epijax.kernels.native.machine_code import linked

_Reply = tuple[Any, ...]  # a status, and then what the call gives
_Stream = list[Callable[[], object]]


class EmulatedDriver:
    """A context is the number of its card."""

    class CUresult(IntEnum):
        CUDA_SUCCESS = 0
        CUDA_ERROR_INVALID_VALUE = 1
        CUDA_ERROR_OUT_OF_MEMORY = 2
        CUDA_ERROR_INVALID_CONTEXT = 201

    class CUdevice_attribute(IntEnum):
        CU_DEVICE_ATTRIBUTE_WARP_SIZE = 10
        CU_DEVICE_ATTRIBUTE_CLOCK_RATE = 13
        CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT = 16
        CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR = 75

    class CUfunction_attribute(IntEnum):
        CU_FUNC_ATTRIBUTE_NUM_REGS = 4

    def __init__(self, cards: int = 2, memory: int = 2**32, warp: int = 2, kilohertz: int = 40) -> None:
        """A warp's threads take turns, and so slow a clock soon suspends them. Four warps race on each card."""
        self.memory, self._attributes = memory, dict(zip(self.CUdevice_attribute, (warp, kilohertz, 4, 0), strict=True))
        self.allocations: list[dict[int, np.ndarray]] = [{} for _ in range(cards)]
        self._local = threading.local()

    @property
    def _contexts(self) -> list[int]:
        return self._local.__dict__.setdefault("contexts", [])

    def _gives(self, *values: Any) -> _Reply:
        return self.CUresult.CUDA_SUCCESS, *values

    def _within(self, context: int | None, reply_fn: Callable[[], _Reply]) -> _Reply:
        """`context` is that of a handle, if the call has one."""
        is_current = self._contexts and context in (None, self._contexts[-1])
        return reply_fn() if is_current else (self.CUresult.CUDA_ERROR_INVALID_CONTEXT,)

    def cuInit(self, flags: int) -> _Reply:
        return self._gives()

    def cuDeviceGetCount(self) -> _Reply:
        return self._gives(len(self.allocations))

    def cuDeviceGet(self, ordinal: int) -> _Reply:
        return self._gives(ordinal)

    def cuDeviceGetName(self, length: int, device: int) -> _Reply:
        return self._gives(b"emulated on the CPU".ljust(length, b"\0"))

    def cuDeviceGetAttribute(self, attribute: Any, device: int) -> _Reply:
        return self._gives(self._attributes[attribute])

    def cuDevicePrimaryCtxRetain(self, device: int) -> _Reply:
        return self._gives(device)

    def cuCtxPushCurrent(self, context: int) -> _Reply:
        self._contexts.append(context)
        return self._gives()

    def cuCtxPopCurrent(self) -> _Reply:
        return self._within(None, lambda: self._gives(self._contexts.pop()))

    def cuModuleLoadData(self, image: bytes) -> _Reply:
        return self._within(None, lambda: self._gives((self._contexts[-1], image)))

    def cuModuleUnload(self, module: tuple[int, bytes]) -> _Reply:
        return self._within(module[0], self._gives)

    def cuModuleGetFunction(self, module: tuple[int, bytes], name: bytes) -> _Reply:
        context, image = module
        types = [ctypes.c_int64] * (len(Arguments._fields) + 2)
        return self._within(context, lambda: self._gives((context, linked(image, name.decode(), *types))))

    def cuFuncGetAttribute(self, attribute: Any, function: tuple[int, Any]) -> _Reply:
        return self._within(function[0], lambda: self._gives(0))

    def cuOccupancyMaxActiveBlocksPerMultiprocessor(self, function: tuple[int, Any], size: int, shared: int) -> _Reply:
        return self._within(function[0], lambda: self._gives(1))

    @property
    def _allocated(self) -> dict[int, np.ndarray]:
        return self.allocations[self._contexts[-1]]

    def _free_bytes(self) -> int:
        return self.memory - sum(block.nbytes for block in list(self._allocated.values()))

    def cuMemGetInfo(self) -> _Reply:
        return self._within(None, lambda: self._gives(self._free_bytes(), self.memory))

    def cuMemAlloc(self, size: int) -> _Reply:
        def allocate() -> _Reply:
            if size > self._free_bytes():
                return (self.CUresult.CUDA_ERROR_OUT_OF_MEMORY,)
            block = np.full(size, 0x7F, np.uint8)
            self._allocated[block.ctypes.data] = block
            return self._gives(block.ctypes.data)

        return self._within(None, allocate)

    def cuMemFree(self, address: int) -> _Reply:
        def free() -> _Reply:
            was_allocated = self._allocated.pop(address, None) is not None
            return self._gives() if was_allocated else (self.CUresult.CUDA_ERROR_INVALID_VALUE,)

        return self._within(None, free)

    def cuStreamCreate(self, flags: int) -> _Reply:
        return self._within(None, lambda: self._gives((self._contexts[-1], [])))

    def cuStreamSynchronize(self, stream: tuple[int, _Stream]) -> _Reply:
        def wait() -> _Reply:
            while stream[1]:
                stream[1].pop(0)()
            return self._gives()

        return self._within(stream[0], wait)

    def _copy(self, target: int, source: int, size: int, on_card: int, stream: tuple[int, _Stream]) -> _Reply:
        def enqueue() -> _Reply:
            if not any(0 <= on_card - first <= len(block) - size for first, block in list(self._allocated.items())):
                return (self.CUresult.CUDA_ERROR_INVALID_VALUE,)
            stream[1].append(partial(ctypes.memmove, target, source, size))
            return self._gives()

        return self._within(stream[0], enqueue)

    def cuMemcpyHtoDAsync(self, target: int, source: int, size: int, stream: tuple[int, _Stream]) -> _Reply:
        return self._copy(target, source, size, target, stream)

    def cuMemcpyDtoHAsync(self, target: int, source: int, size: int, stream: tuple[int, _Stream]) -> _Reply:
        return self._copy(target, source, size, source, stream)

    def cuLaunchKernel(self, function: tuple[int, Any], *shape_and_more: Any) -> _Reply:
        blocks, _, _, threads, _, _, _, stream, pointers, _ = shape_and_more
        addresses = (ctypes.c_int64 * len(Arguments._fields)).from_address(pointers)
        values = [ctypes.c_int64.from_address(address).value for address in addresses]

        def run_block(block: int) -> None:
            for lane in range(threads):
                function[1](*values, block, lane)

        def run() -> None:
            racers = [threading.Thread(target=run_block, args=[block]) for block in range(1, blocks)]
            for racer in racers:
                racer.start()
            run_block(0)
            for racer in racers:
                racer.join()

        def enqueue() -> _Reply:
            stream[1].append(run)
            return self._gives()

        return self._within(function[0], enqueue)


@cache
def emulated_cards() -> list[Card]:
    return cards_of(EmulatedDriver(), emulated=True)
