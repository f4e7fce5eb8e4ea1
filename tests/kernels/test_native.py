import math
import subprocess
import sys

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


def test_the_code_compiles_for_arm():
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        llvm.Target.from_triple(triple := "aarch64-unknown-linux-gnu")
    except RuntimeError:
        pytest.skip("this build of LLVM has no ARM target")
    (kernel := Kernel(busy))(np.ones((1, 2)))
    arm = machine_code.Processor(triple, "generic", "+neon")
    assert machine_code.object_code(pool.assembly(kernel.stages, arm), arm).startswith(b"\x7fELF")


@pytest.mark.skipif(sys.platform != "linux", reason="relies on where Linux maps pages")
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
