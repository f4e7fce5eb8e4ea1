import gc
import os
import tempfile
from importlib.metadata import version
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Workers and subprocesses share compiled kernels, in a folder that lasts for this run only.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="epijax-tests-")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
os.environ["MPLBACKEND"] = "Agg"

# XLA then compiles four times as fast. It aborts on a flag that it does not know, so the last is for known versions.
_quick = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
os.environ.setdefault(
    "XLA_FLAGS", _quick + " --xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10.")
)

gc.set_threshold(*gc.get_threshold()[:2], 300)  # Full collections would take a tenth of the time.

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--gpu-strategy", action="store_true", help="compare every map with a GPU's way (slow)")


@pytest.fixture(autouse=True)
def _gpu_strategy(request, monkeypatch):
    """Each chunk is computed again with a GPU's loops, on few lanes and with no call left to the CPU's compilers."""
    differences = []
    if request.config.getoption("--gpu-strategy"):
        from epijax.kernels import devices, rowwise
        from epijax.maps.execution.job import Job

        blocks = devices.GPU_BLOCKS._replace(lanes=16, capacity=4096, fewest=0)

        def both_ways(job, box, compute_box=Job.compute_box):
            native = compute_box(job, box)
            with devices._placed(devices.Placement(devices.host_device(), blocks)):
                other = compute_box(job, box)
            for name, variable in job.variables().items():
                is_label = variable.dtype != "float64" and name != "steps"
                if is_label and (unlike := native[name] != other[name]).any():
                    differences.append((name, box, native[name][unlike], other[name][unlike]))
            return native

        monkeypatch.setattr(Job, "compute_box", both_ways)
        monkeypatch.setattr(rowwise, "FEWEST", 1)
    yield
    assert not differences


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture
def wang():
    import epijax as ej

    return ej.load_model("wang-quadratic")


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    """Runs the command line in this process, in an empty folder. Gives the exit status and both streams."""
    from epijax.cli.main import main

    def run(*arguments):
        monkeypatch.setattr("sys.argv", ["epijax", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code or 0, *capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    return run


@pytest.fixture
def root():
    return Path(__file__).parents[1]


@pytest.fixture
def no_disk_cache(monkeypatch):
    monkeypatch.setattr("epijax.kernels.caching._folder", lambda: None)
