import ctypes
import gc
import math
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import llvmlite.binding as llvm
import numpy as np
import pytest

from epijax.kernels.kernel import Kernel, iterate
from epijax.kernels.native import machine_code, pool

pytestmark = pytest.mark.skipif(not machine_code.SUPPORTED, reason="XLA runs the kernels here")

EDGES = np.array([0.0, -0.0, 1, -1, 2, -2, 0.5, -3, 1e-300, 1e300, 600, 709, 720, -700, -800, np.inf, -np.inf, np.nan])


def natively(fn, *arguments):
    kernel = Kernel(fn)
    result = kernel(*arguments)
    assert list(map(type, kernel._pools.values())) == [pool.NativePool]
    return result


def scattered(dtype):
    """Every magnitude, the neighbourhoods of 1 and of the zeros of sine and cosine, and the edge cases."""
    random, digits = np.random.default_rng(0), math.log10(np.finfo(dtype).max) - 2
    sizes = [10 ** random.uniform(-span, span, 20_000) for span in (1, 3, 13, digits)]
    sizes += [1 + random.normal(size=5000) * 10 ** random.uniform(-16, -1, 5000), np.pi / 2 * np.arange(5000.0) ** 3]
    with np.errstate(over="ignore"):
        return np.concatenate([*sizes, *(-size for size in sizes), EDGES]).astype(dtype)


def assert_within_ulps(found, exact, ulps):
    tiny, rounded = np.finfo(found.dtype).tiny, exact.astype(found.dtype)
    finite = np.isfinite(rounded)
    np.testing.assert_array_equal(found[~finite], rounded[~finite])
    normal = finite & (np.abs(rounded) >= tiny)
    assert (np.abs(found[normal] - exact[normal]) / np.abs(np.spacing(rounded[normal]))).max() <= ulps
    assert (np.abs(found[finite & ~normal]) < tiny).all()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", ["exp", "expm1", "log", "log1p", "tanh", "sin", "cos"])
def test_elementary_functions_are_accurate_for_every_argument(name, dtype):
    x = scattered(dtype)
    found = natively(lambda x: getattr(jnp, name)(x.astype(dtype)), x)
    with np.errstate(all="ignore"):
        assert_within_ulps(found, getattr(np, name)(x.astype(np.longdouble)), 4)


def test_tanh_never_falls_on_its_way_to_one():
    assert (np.diff(natively(jnp.tanh, np.linspace(1, 21, 100_001))) >= 0).all()


def test_powers_are_accurate_for_every_argument():
    x = scattered(np.float64)
    y = np.random.default_rng(1).normal(size=len(x)) * np.resize([0.3, 1, 8, 100], len(x))
    x, y = np.r_[x, np.repeat(EDGES, len(EDGES))], np.r_[y, np.tile(EDGES, len(EDGES))]
    with np.errstate(all="ignore"):
        assert_within_ulps(natively(jnp.power, x, y), x.astype(np.longdouble) ** y, 2)


OPERATIONS = {
    "extremes": lambda x, y: [jnp.maximum(x, y), jnp.minimum(x, y), jnp.maximum(x, 1), jnp.minimum(-1, x)],
    "clamp": lambda x, y: [jax.lax.clamp(-1.0, x, y), jnp.clip(x, y, 2)],
    "tests": lambda x, y: [x < y, x <= y, x == y, x != y, x >= y, x > y, jnp.isfinite(x), jnp.isnan(x)],
    "logic": lambda x, y: [(x > 0) & ~(y > 0), (x > 0) | (y > 0), (x > 0) != (y > 0), jnp.maximum(x > 0, y > 0)],
    "truth": lambda x, y: [x.astype(bool), (x > 0) > (y > 0), (x > 0) * y, jnp.sign(x), -jnp.abs(x)],
    "integers": lambda x, y: [jnp.abs(x.astype(np.int32) - 1) - jnp.sign(y.astype(int)), x.astype(int) < 1],
    "powers": lambda x, y: [x**2, x**-3, x**5, x**0.0, x**3.0, x**-1.0, x**0.5, jnp.square(x), jax.lax.rsqrt(x)],
    "quotients": lambda x, y: [x / y, x / 3, x / 0.0, x / np.inf, jnp.fmod(x, y), jax.nn.sigmoid(x)],
    "cases": lambda x, y: [jax.lax.select_n((x > 0).astype(np.int32) + (y > 0), x, y, 2 * y)],
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_edge_cases_come_out_as_in_xla(name):
    x, y = np.repeat(EDGES, len(EDGES)), np.tile(EDGES, len(EDGES))
    with jax.enable_x64(True):
        expected = jax.jit(jax.vmap(OPERATIONS[name]))(x, y)
    for found, value in zip(natively(OPERATIONS[name], x, y), expected, strict=True):
        np.testing.assert_allclose(found.astype(float), np.asarray(value, float), rtol=1e-14, atol=1e-305)


def test_a_lane_is_not_changed_by_an_edge_case_beside_it():
    x = np.random.default_rng(2).random(640)
    kernel = Kernel(lambda x: jnp.log(x) + x**1.3 + jnp.cos(x) + jnp.exp(x))
    np.testing.assert_array_equal(kernel(np.where(np.arange(640) % 2, np.nan, x))[::2], kernel(x)[::2])


def test_the_callers_arithmetic_keeps_its_subnormal_numbers():
    (small,) = natively(lambda x: x * 1e-300, np.ones(1))
    assert small / 1e20 > 0


def busy(x):
    return iterate(9, lambda y: jnp.exp(-y) * y**0.7 + jnp.arctan(y) * jnp.cos(y), x, until=lambda y: y.sum() > 1.5)


@pytest.mark.skipif("+avx2" not in machine_code.this_processor().features, reason="needs a recent x86 processor")
@pytest.mark.parametrize(("name", "features"), [("x86-64", ""), ("haswell", "+avx,+avx2,+fma")])
def test_narrower_processors_give_the_same_values(name, features, monkeypatch):
    x = np.random.default_rng(3).random((100, 2))
    expected, older = natively(busy, x), machine_code.this_processor()._replace(name=name, features=features)
    monkeypatch.setattr(pool, "this_processor", lambda: older)
    np.testing.assert_allclose(natively(busy, x), expected, rtol=1e-12)


@pytest.mark.parametrize("triple", ["aarch64-unknown-linux-gnu", "arm64-apple-darwin24.1.0", "x86_64-pc-windows-msvc"])
def test_the_code_compiles_for_other_systems(triple):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        llvm.Target.from_triple(triple)
    except RuntimeError:
        pytest.skip("this build of LLVM has no such target")
    (kernel := Kernel(busy))(np.ones((1, 2)))
    other = machine_code.Processor(triple, "generic", "")
    assert machine_code.object_code(pool.assembly(kernel.stages, other), other).startswith(b"\x7fELF")


@pytest.mark.skipif(sys.platform == "win32", reason="Windows passes arguments otherwise")
def test_the_code_for_macos_runs_here(monkeypatch):
    x, here = np.random.default_rng(3).random((100, 2)), machine_code.this_processor()
    expected, mac = natively(busy, x), here._replace(triple=f"{here.triple.partition('-')[0]}-apple-darwin24.1.0")
    for module in (pool, machine_code):
        monkeypatch.setattr(module, "this_processor", lambda: mac)
    np.testing.assert_array_equal(natively(busy, x), expected)


def test_the_code_for_apples_arm_leaves_its_register_alone():
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    loads = "".join(f"%x{k} = load volatile i64, ptr %at\n" for k in range(30))
    stores = "".join(f"store volatile i64 %x{k}, ptr %at\n" for k in range(30))
    for triple, is_free in (("aarch64-unknown-linux-gnu", True), ("arm64-apple-darwin24.1.0", False)):
        try:
            machine = machine_code._new_machine(machine_code.Processor(triple, "generic", ""))
        except RuntimeError:
            pytest.skip("this build of LLVM has no such target")
        module = llvm.parse_assembly(f"define void @crowded(ptr %at) {{\n{loads}{stores}ret void }}")
        assert ("x18" in machine.emit_assembly(module)) == is_free


def calling(name):
    """Code whose function `apply` replaces a double with that function of it."""
    assembly = f"""
declare double @{name}(double)
define void @apply(ptr %at) nounwind {{
  %x = load double, ptr %at
  %y = call double @{name}(double %x)
  store double %y, ptr %at
  ret void
}}"""
    return machine_code.object_code(assembly, machine_code.this_processor())


@pytest.mark.parametrize(("callee", "entry"), [("absent", "apply"), ("exp", "absent")])
def test_a_missing_function_is_an_error_and_no_crash(callee, entry):
    with pytest.raises(RuntimeError, match="absent"):
        machine_code.linked(calling(callee), entry)


@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's list of pages")
def test_each_copy_of_code_lasts_as_long_as_its_function():
    def is_code(address):
        lines = map(str.split, Path("/proc/self/maps").read_text().splitlines())
        spans = ([int(end, 16) for end in span.split("-")] for span, rights, *_ in lines if "x" in rights)
        return any(low <= address < high for low, high in spans)

    functions = [machine_code.linked(calling("exp"), "apply", ctypes.c_void_p) for _ in range(2)]
    addresses = [ctypes.cast(function, ctypes.c_void_p).value for function in functions]
    del functions[0]
    gc.collect()
    assert list(map(is_code, addresses)) == [False, True]
    functions[0](ctypes.byref(x := ctypes.c_double(1)))
    assert x.value == math.e


@pytest.mark.skipif(sys.platform != "linux", reason="relies on where Linux maps pages")
@pytest.mark.skipif(not machine_code.this_processor().is_x86, reason="an emulator of ARM would run out of memory")
def test_code_loads_when_the_free_pages_are_gigabytes_apart():
    """A linker that places code and constants separately aborts here."""
    script = """
import mmap, ctypes, numpy as np
from epijax.kernels.native import machine_code, pool
from epijax.kernels.kernel import Kernel
(kernel := Kernel(lambda x: 3 * x))(np.ones(1))
processor = machine_code.this_processor()
assembly = pool.assembly(kernel.stages, processor)
libc, page, apart = ctypes.CDLL(None), mmap.PAGESIZE, 2**33
libc.mmap.restype = ctypes.c_size_t
reserve = lambda size: libc.mmap(None, ctypes.c_size_t(size), 0, mmap.MAP_PRIVATE | mmap.MAP_ANON, -1, None)
region = reserve(40 * apart)
for power in range(30, 11, -1):  # Fill the gaps that would be used first.
    while reserve(2**power) > region:
        pass
for hole in range(1, 40):
    libc.munmap(ctypes.c_size_t(region + hole * apart), ctypes.c_size_t(page))
loaded = [machine_code.linked(machine_code.object_code(assembly, processor), "pool") for _ in range(5)]
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
