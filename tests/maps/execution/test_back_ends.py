import ctypes
import os
import signal
import subprocess
import sys
import time
import warnings
from enum import IntEnum

import families
import jax.numpy as jnp
import numpy as np
import pytest

import epijax as ej
from epijax.kernels import devices, kernel
from epijax.kernels.cuda import pool, targets
from epijax.kernels.cuda.cards import CardError, nvidia_cards
from epijax.kernels.cuda.emulated import EmulatedDriver
from epijax.results.store import open_result
from tests.cards import Counting, use_cards

AXES = {"gamma": np.linspace(0.05, 1.6, 120), "C": np.linspace(4, 12, 50)}
STARTS = {"I": np.linspace(0, 4, 30), "R": np.linspace(0, 6, 20)}
MAPS = {
    "sweep": lambda model: ej.sweep(model, AXES),
    "regimes": lambda model: ej.regime_map(model, AXES),
    "basins": lambda model: ej.basin_map(model, STARTS),
    "fractions": lambda model: ej.basin_fractions(model, {"gamma": [0.3, 1.0, 1.13]}),
    "sensitivity": lambda model: ej.global_sensitivity(model, "endemic_level", {"gamma": (0.3, 1)}, samples=64),
}


@pytest.mark.parametrize("name", MAPS)
def test_every_map_is_computed_on_the_cards_and_comes_out_as_on_the_cpu(name, wang, monkeypatch):
    monkeypatch.setenv("EPIJAX_BACKEND", "native")
    expected = MAPS[name](wang)
    use_cards(monkeypatch, driver := Counting())
    monkeypatch.setattr(devices, "FEWEST_FOR_A_GPU", 1)
    assert MAPS[name](wang).equals(expected) and driver.counts["cuLaunchKernel"] and driver.allocations == [{}, {}]


def test_several_cards_share_the_chunks_and_one_can_be_chosen(wang, monkeypatch):
    first, second = use_cards(monkeypatch, EmulatedDriver())
    assert ej.sweep(wang, AXES, device="gpu:1", chunk=3000).attrs["device"] == "gpu:1 (emulated on the CPU)"
    assert second._workspaces and not first._workspaces
    assert ej.sweep(wang, AXES, chunk=3000).equals(ej.sweep(wang, AXES, device="cpu")) and first._workspaces


def test_a_few_cells_stay_on_the_cpu(wang, monkeypatch):
    use_cards(monkeypatch, driver := Counting())
    ej.sweep(wang, {"gamma": [0.5, 1.5]})
    ej.analyze(wang)
    assert not driver.counts["cuDevicePrimaryCtxRetain"]
    ej.sweep(wang, {"gamma": np.linspace(0.1, 0.5, 2500)})
    assert driver.counts["cuMemcpyHtoDAsync"] == 1


@pytest.mark.parametrize("value", ["gpu", "CUDA", "native "])
def test_an_unknown_back_end_is_refused_by_the_variables_name(value, wang, monkeypatch):
    monkeypatch.setenv("EPIJAX_BACKEND", value)
    for call in (lambda: ej.sweep(wang, AXES), lambda: ej.analyze(wang)):
        with pytest.raises(ej.EpijaxError, match="EPIJAX_BACKEND must be native, cuda, xla or emulated"):
            call()


def test_native_and_xla_are_taken_at_their_word(monkeypatch):
    used, compile_pool = [], kernel.compile_pool
    monkeypatch.setattr(kernel, "compile_pool", lambda *given: used.append(compile_pool(*given)) or used[-1])
    monkeypatch.setenv("EPIJAX_BACKEND", "xla")
    result = ej.sweep(ej.catalogue.wang_quadratic(), {"gamma": [0.5, 1.5]})
    assert result.outcome.values.tolist() == [1, 0] and {type(pool) for pool in used} == {kernel.XlaPool}
    use_cards(monkeypatch, EmulatedDriver(), "native")
    assert [device.backend for device in devices.find_devices(None)] == ["native"]
    with pytest.raises(ej.EpijaxError, match="EPIJAX_BACKEND=native runs on the CPU only"):
        devices.find_devices("gpu")


def test_without_cuda_bindings_xla_drives_the_card_unless_cuda_was_asked_for(monkeypatch):
    use_cards(monkeypatch, EmulatedDriver())
    monkeypatch.setattr(devices, "nvidia_cards", nvidia_cards.__wrapped__)
    monkeypatch.setitem(sys.modules, "cuda.bindings", None)
    with pytest.warns(UserWarning, match="so XLA does its work: NVIDIA's cuda-bindings are missing"):
        assert [(device.backend, device.is_gpu) for device in devices.find_devices(None)] == [("xla", True)] * 2
    monkeypatch.setenv("EPIJAX_BACKEND", "cuda")
    with pytest.raises(ej.EpijaxError, match="though EPIJAX_BACKEND asks for it: NVIDIA's cuda-bindings"):
        devices.find_devices(None)


def failing(name, after):
    """A driver on which one call fails, and like a real one every call from then on."""
    error = IntEnum("CUresult", {"CUDA_ERROR_ILLEGAL_ADDRESS": 700}).CUDA_ERROR_ILLEGAL_ADDRESS

    class Failing(Counting):
        def __getattribute__(self, called):
            found = super().__getattribute__(called)
            return (lambda *_: (error,)) if called.startswith("cu") and self.counts[name] > after else found

    return Failing(cards=1)


class Miscounting(Counting):
    """One result in twenty is out in its sixth digit."""

    def cuMemcpyDtoHAsync(self, target, source, size, stream):
        reply = super().cuMemcpyDtoHAsync(target, source, size, stream)
        if size == 8 * 3000:
            values = np.ctypeslib.as_array((ctypes.c_double * 3000).from_address(target))[::20]
            stream[1].append(lambda: np.multiply(values, 1 + 1e-6, out=values))
        return reply


FAULTS = {
    "load": (lambda: failing("cuModuleLoadData", 0), "cuModuleLoadData gave CUDA_ERROR_ILLEGAL_ADDRESS"),
    "launch": (lambda: failing("cuLaunchKernel", 1), "gave CUDA_ERROR_ILLEGAL_ADDRESS"),
    "memory": (lambda: EmulatedDriver(cards=1, memory=100), "cuMemAlloc gave CUDA_ERROR_OUT_OF_MEMORY"),
    "results": (lambda: Miscounting(cards=1), r"its results differ from the CPU's in \d+ of 25\d cells tried"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_card_is_named_once_and_the_cpu_does_its_work(fault, wang, monkeypatch):
    driver_fn, cause = FAULTS[fault]
    use_cards(monkeypatch, driver_fn())
    for _ in range(2):
        with pytest.warns(UserWarning, match=f"^GPU 0 .* so the CPU does its work: .*{cause}") as caught:
            result = ej.sweep(wang, AXES, chunk=3000)
        assert len(caught) == 1 and result.attrs["device"].startswith("cpu")
        assert result.equals(ej.sweep(wang, AXES, device="cpu"))


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_card_is_an_error_if_it_was_asked_for(fault, wang, monkeypatch, tmp_path):
    driver_fn, cause = FAULTS[fault]
    use_cards(monkeypatch, driver_fn(), "cuda")
    with pytest.raises(ej.EpijaxError, match=f"EPIJAX_BACKEND asks for it: .*{cause}"):
        ej.sweep(wang, AXES, chunk=3000, out=tmp_path / "map.zarr")
    assert ej.sweep(wang, AXES, device="cpu", out=tmp_path / "map.zarr").equals(ej.sweep(wang, AXES, device="cpu"))


def test_a_card_that_llvm_cannot_compile_for_is_named(wang, monkeypatch, no_disk_cache):
    (card,) = use_cards(monkeypatch, EmulatedDriver(cards=1))
    card.target = card.target._replace(processor=card.target.processor._replace(triple="none-such"))
    with pytest.warns(UserWarning, match="so the CPU does its work: LLVM cannot compile for it"):
        assert ej.sweep(wang, AXES).equals(ej.sweep(wang, AXES, device="cpu"))


def library_out_by(share, monkeypatch):
    """The card's C library gives other values than the CPU's."""
    exact = targets._library
    wrong = f"  %z = fmul double %y, 0x{np.array(1 + share, '>f8').tobytes().hex()}\n  ret double %z"
    monkeypatch.setattr(targets, "_library", lambda *given: exact(*given).replace("  ret double %y", wrong))
    monkeypatch.setattr(pool, "image", targets.image.__wrapped__)
    use_cards(monkeypatch, EmulatedDriver(cards=1), "cuda")
    monkeypatch.setattr(devices, "FEWEST_FOR_A_GPU", 1)


def chaotic():
    equations = families.seasonal_seir().equations.replace("cos(2*pi*t)", "atan(sinh(cos(2*pi*t)))")
    return families.seasonal_seir()._replace(equations=equations).from_text(), {"b1": np.linspace(0.3, 0.36, 12)}


def test_chaos_that_magnifies_a_librarys_last_place_is_no_disagreement(monkeypatch, no_disk_cache):
    model, axes = chaotic()
    library_out_by(5e-16, monkeypatch)
    on_card, on_cpu = (ej.sweep(model, axes, device=device) for device in ("gpu", "cpu"))
    assert (on_cpu.lyapunov_exponent > 0).any() and not np.allclose(on_card.final_S, on_cpu.final_S, rtol=1e-3)
    assert on_card.outcome.equals(on_cpu.outcome)


def test_chaos_does_not_excuse_a_wrong_library(monkeypatch, no_disk_cache):
    library_out_by(1e-6, monkeypatch)
    with pytest.raises(ej.EpijaxError, match="results differ from the CPU's"):
        ej.sweep(*chaotic())


def test_a_trough_below_the_least_float_is_no_disagreement(monkeypatch):
    """An x86 processor takes subnormal numbers for zero, so the least value on the way comes at another time."""
    equations = "S' = m - b*S*I - m*S; I' = (b*S - m - g)*I"
    model = ej.Model.from_equations(equations, ["I"], {"m": 1e-5, "b": 0.5, "g": 0.1}, {"S": 0.99, "I": 0.01})
    monkeypatch.setenv("EPIJAX_BACKEND", "emulated")
    on_card, on_cpu = (ej.sweep(model, {"m": [1e-5, 3e-6]}, peak=True, device=device) for device in ("gpu", "cpu"))
    assert on_card.equals(on_cpu) and (on_cpu.log10_trough < -400).all()


def test_what_the_compiler_cannot_take_goes_to_xla_and_is_named_once(monkeypatch):
    monkeypatch.setenv("EPIJAX_BACKEND", "emulated")
    model = ej.Model(lambda t, y, p: jnp.sort(jnp.r_[y, 2 * y])[:1] * (p["a"] - y), ["I"], ["I"], {"a": 1}, {"I": 1})
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert ej.sweep(model, {"a": [-1, 2]}).final_I.values == pytest.approx([0, 2])
    assert len(caught) == 1 and "sort" in str(caught[0].message)


def test_a_missing_driver_is_named(monkeypatch):
    pytest.importorskip("cuda.bindings")
    try:
        nvidia_cards()
    except CardError:
        monkeypatch.setenv("EPIJAX_BACKEND", "cuda")
        with pytest.raises(ej.EpijaxError, match="The CUDA back end cannot be used.*driver"):
            devices.find_devices(None)
    else:
        pytest.skip("there is a driver")


@pytest.mark.skipif(sys.platform == "win32", reason="a child cannot be sent Ctrl-C alone")
def test_ctrl_c_does_not_wait_for_a_chunk_and_the_store_resumes(tmp_path, wang):
    """The second chunk never ends on the card."""
    script = """
import signal, sys
from epijax.cli.main import main
from epijax.kernels.kernel import Kernel
from epijax.maps.execution.job import Job
signal.signal(signal.SIGINT, signal.default_int_handler)
def compute(job, box, compute_box=Job.compute_box):
    if box[0].start == 60:
        Kernel(lambda x: x, [lambda x: x + 1], lambda x: x < 0)(job.grid.base)
    return compute_box(job, box)
Job.compute_box = compute
main()
"""
    path = tmp_path / "map.zarr"
    arguments = [
        "sweep",
        "wang-quadratic",
        "--vary=gamma=0.05:1.6:120",
        "--vary=C=4:12:50",
        "--chunk=3000",
        "--keep=outcome",
    ]
    command = [sys.executable, "-c", script, *arguments, "--no-figure", f"--out={path}"]
    with subprocess.Popen(command, env=os.environ | {"EPIJAX_BACKEND": "emulated"}) as process:
        try:
            while not (path / "outcome/c/0/0").exists():
                assert process.poll() is None
                time.sleep(0.05)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130
        finally:
            process.kill()
    assert (open_result(path).outcome.values[60:] == -1).all()
    assert ej.sweep(wang, AXES, keep="outcome", out=path).outcome.equals(ej.sweep(wang, AXES).outcome)
