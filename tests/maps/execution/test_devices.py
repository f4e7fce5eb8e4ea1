import os
import re
import signal
import subprocess
import sys
import threading
import time

import jax
import numpy as np
import pytest

import epijax as ej
from epijax.kernels import devices
from epijax.kernels import kernel as pool
from epijax.kernels.host.threads import confined
from epijax.kernels.native import machine_code
from epijax.kernels.xla import pool as xla_pool
from epijax.results.store import open_result
from tests.oracles import SECOND_SET

AXES = {"gamma": np.linspace(0.05, 1.6, 120), "C": np.linspace(4, 12, 50)}
HAS_GPU = any(device.platform == "gpu" for device in jax.devices())


def test_every_hot_kernel_has_machine_code_and_lowers_for_cuda_with_nothing_on_the_host(wang):
    ej.analyze(wang, params=SECOND_SET)
    ej.sweep(wang, {"C": [12.41]}, params=SECOND_SET, start={"I": 1.5, "R": 7.5}, solver=ej.Rodas4())
    larger = ej.load_model("li-yu-seir")
    ej.sweep(larger, {"lambda": [50]})
    systems = [value for model in (wang, larger) for value in model._compiled.values() if hasattr(value, "_compiled")]
    kernels = [
        value
        for system in systems
        for key, value in system._compiled.items()
        if isinstance(value, pool.Kernel) and "diffrax" not in type(key[-1]).__module__
    ]
    assert len(kernels) >= 11
    for kernel in kernels:
        # One operation with no scalar form would quietly make a whole kernel several times slower.
        on_cpu = {type(compiled.pool) for (_, blocks), compiled in kernel._pools.items() if blocks.cpu}
        assert on_cpu == {pool.NativePool if machine_code.SUPPORTED else pool.XlaPool}
        with jax.enable_x64(True):
            program, arguments = xla_pool.program(kernel.stages, devices.GPU_BLOCKS)
            text = jax.export.export(program, platforms=["cuda"])(*arguments).mlir_module()
        assert "stablehlo.while" in text
        assert not re.search("custom_call|callback|infeed|outfeed", text)


def test_the_gpu_strategy_gives_the_labels_of_the_cpus(wang, monkeypatch):
    expected, used = ej.sweep(wang, AXES, device="cpu"), []
    compile_pool = pool.compile_pool
    monkeypatch.setattr(devices, "blocks_for", lambda device: devices.GPU_BLOCKS)
    monkeypatch.setattr(pool, "compile_pool", lambda *arguments: used.append(arguments[-1]) or compile_pool(*arguments))
    result = ej.sweep(wang, AXES, chunk=10**6, device="cpu")
    assert used == [devices.GPU_BLOCKS]
    assert result.outcome.equals(expected.outcome)
    np.testing.assert_allclose(result.final_I, expected.final_I, rtol=1e-9)


@pytest.mark.parametrize("native", [machine_code.SUPPORTED, False])
def test_two_devices_share_the_work_and_give_the_same_result(native, tmp_path):
    script = f"""
import sys, numpy as np, epijax as ej
from epijax.kernels.native import machine_code
machine_code.SUPPORTED = {native}
model = ej.load_model("wang-quadratic")
axes = {{"gamma": np.linspace(0.05, 1.6, 120), "C": np.linspace(4, 12, 50)}}
ej.sweep(model, axes, chunk=200, device="cpu", out=sys.argv[1])
(system,) = [value for value in model._compiled.values() if hasattr(value, "_compiled")]
print(sorted({{device.id for kernel in system._compiled.values() for device, _ in kernel._pools}}))
"""
    for count, used in (("1", "[0]\n"), ("2", "[0, 1]\n")):
        command = [sys.executable, "-c", script, tmp_path / f"{count}.zarr"]
        environment = os.environ | {"JAX_NUM_CPU_DEVICES": count}
        assert subprocess.run(command, env=environment, capture_output=True, text=True).stdout == used
    assert open_result(tmp_path / "1.zarr").equals(open_result(tmp_path / "2.zarr"))


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="threads cannot be confined here")
def test_a_map_leaves_no_thread_confined_to_one_core(wang):
    allowed = os.sched_getaffinity(0)
    ej.sweep(wang, AXES, chunk=50, device="cpu")
    assert all(os.sched_getaffinity(int(thread)) == allowed for thread in os.listdir("/proc/self/task"))


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="threads cannot be confined here")
def test_a_thread_that_a_confined_one_starts_is_set_free_with_it():
    allowed, ended = sorted(os.sched_getaffinity(0)), threading.Event()
    with confined(allowed[:1], allowed):
        (child := threading.Thread(target=ended.wait, daemon=True)).start()
    assert sorted(os.sched_getaffinity(child.native_id)) == allowed
    ended.set()


def test_dask_workers_give_the_same_result_even_if_one_is_killed(root, tmp_path):
    distributed = pytest.importorskip("distributed")
    model, path = ej.load_model(root / "tests/data/wang.toml"), tmp_path / "map.zarr"
    expected = ej.sweep(model, AXES, device="cpu")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        victim, chunks_at_kill = next(iter(client.run(os.getpid).values())), []

        def kill_midway():
            deadline = time.monotonic() + 120
            while len(list(path.glob("outcome/c/*"))) < 10 and time.monotonic() < deadline:
                time.sleep(0.005)
            os.kill(victim, signal.SIGKILL)
            chunks_at_kill.append(len(list(path.glob("outcome/c/*"))))

        (killer := threading.Thread(target=kill_midway)).start()
        result = ej.sweep(model, AXES, chunk=50, out=path, scheduler=client, device="cpu")
        killer.join()
        assert 10 <= chunks_at_kill[0] < 120
        assert result.equals(expected)
        assert ej.sweep(model, AXES, scheduler=cluster.scheduler_address, device="cpu").equals(expected)


def test_workers_started_from_the_command_line_get_a_python_model(command, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import epijax as ej\nmodel = ej.Model(lambda t, y, p: y * (p['a'] - y), ['I'], ['I'], {'a': 1}, {'I': 1})\n"
    )
    status, *_ = command(
        "sweep", "mine.py", "--vary=a=-1,2", "--workers=2", "--chunk=1", "--no-figure", "--out=map.zarr"
    )
    assert status == 0 and open_result("map.zarr").final_I.values == pytest.approx([0, 2])


@pytest.mark.skipif(HAS_GPU, reason="there is a GPU")
def test_asking_for_a_missing_gpu_is_an_error(wang):
    with pytest.raises(ej.EpijaxError, match="JAX sees none"):
        ej.sweep(wang, AXES, device="gpu")


@pytest.mark.gpu
@pytest.mark.skipif(not HAS_GPU, reason="there is no GPU")
@pytest.mark.parametrize(("call", "label"), [(ej.sweep, "outcome"), (ej.regime_map, "regime")])
def test_the_gpu_agrees_with_the_cpu(call, label, wang):
    on_gpu, on_cpu = (call(wang, AXES, device=device, chunk=10**6) for device in ("gpu", "cpu"))
    assert "gpu" in on_gpu.attrs["device"] and on_gpu[label].equals(on_cpu[label])
