"""Run as a script, with the path of a library that hands every look-up to `resolve`: that library stands for NVIDIA's
driver, under the real cuda-bindings. The prototypes are those of cuda.h, and the emulated driver does the work.
"""

import ctypes
import sys
from ctypes import POINTER, c_char_p, c_int, c_size_t, c_uint, c_uint64, c_void_p

import numpy as np

import epijax as ej
from epijax.kernels.cuda import pool, targets
from epijax.kernels.cuda.emulated import EmulatedDriver
from epijax.kernels.native.machine_code import this_processor


class Handle(c_void_p):
    pass


# What each call gives through its first pointers, and what it takes.
PROTOTYPES = {
    "cuInit": ([], [c_uint]),
    "cuDeviceGetCount": ([c_int], []),
    "cuDeviceGet": ([c_int], [c_int]),
    "cuDeviceGetAttribute": ([c_int], [c_int, c_int]),
    "cuDevicePrimaryCtxRetain": ([Handle], [c_int]),
    "cuCtxPushCurrent": ([], [Handle]),
    "cuCtxPopCurrent": ([Handle], []),
    "cuModuleLoadData": ([Handle], [c_char_p]),
    "cuModuleUnload": ([], [Handle]),
    "cuModuleGetFunction": ([Handle], [Handle, c_char_p]),
    "cuFuncGetAttribute": ([c_int], [c_int, Handle]),
    "cuOccupancyMaxActiveBlocksPerMultiprocessor": ([c_int], [Handle, c_int, c_size_t]),
    "cuMemGetInfo": ([c_size_t, c_size_t], []),
    "cuMemAlloc": ([c_uint64], [c_size_t]),
    "cuMemFree": ([], [c_uint64]),
    "cuStreamCreate": ([Handle], [c_uint]),
    "cuStreamSynchronize": ([], [Handle]),
    "cuMemcpyHtoDAsync": ([], [c_uint64, c_void_p, c_size_t, Handle]),
    "cuMemcpyDtoHAsync": ([], [c_void_p, c_uint64, c_size_t, Handle]),
    "cuLaunchKernel": ([], [Handle, *[c_uint] * 7, Handle, c_void_p, c_void_p]),
}
handles, modules_of, called = {}, {}, set()


class Driver(EmulatedDriver):
    def cuDeviceGetAttribute(self, attribute, device):
        return (0, 9) if attribute == 75 else super().cuDeviceGetAttribute(attribute, device)

    def cuModuleLoadData(self, ptx):
        """It is given PTX, and runs the assembly from which that was made."""
        assert b".target sm_90" in ptx
        return super().cuModuleLoadData(targets.image(modules_of[ptx], targets.Target(this_processor(), 32)))


def remembering(modules, target):
    modules_of[ptx := targets.image(modules, target)] = modules
    return ptx


def in_c(name, gives, takes):
    def call(*arguments):
        called.add(name)
        values = [handles[value.value] if isinstance(value, Handle) else value for value in arguments[len(gives) :]]
        status, *results = getattr(driver, name)(*values)
        for kind, pointer, result in zip(gives, arguments, results, strict=False):
            handles[id(result)] = result
            pointer[0] = id(result) if kind is Handle else result
        return status

    return ctypes.CFUNCTYPE(c_int, *map(POINTER, gives), *takes)(call)


@ctypes.CFUNCTYPE(c_int, c_void_p, c_int, c_int)
def device_name(name, length, device):
    ctypes.memmove(name, b"Mock H100\0", 10)
    return 0


@ctypes.CFUNCTYPE(c_int, c_char_p, POINTER(c_void_p))
def resolve(name, function):
    function[0] = ctypes.cast(FUNCTIONS.get(name.decode()), c_void_p)
    return 0


if __name__ == "__main__":
    driver, pool.image = Driver(cards=1, warp=32, kilohertz=1), remembering
    FUNCTIONS = {name: in_c(name, *types) for name, types in PROTOTYPES.items()} | {"cuDeviceGetName": device_name}
    library = ctypes.CDLL(sys.argv[1], ctypes.RTLD_GLOBAL)
    c_void_p.in_dll(library, "resolve").value = ctypes.cast(resolve, c_void_p).value
    model, axes = ej.load_model("wang-quadratic"), {"gamma": np.linspace(0.05, 1.6, 120), "C": np.linspace(4, 12, 50)}
    result = ej.sweep(model, axes, chunk=3000)
    assert result.equals(ej.sweep(model, axes, device="cpu")) and driver.allocations == [{}]
    print(result.attrs["device"], sorted(PROTOTYPES.keys() - called))
    driver.memory = 0
    try:
        ej.sweep(model, axes, chunk=3000)
    except ej.EpijaxError as error:
        print(error)
