import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Workers and subprocesses share compiled kernels, in a folder that lasts for this run only.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="epijax-tests-")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
os.environ["MPLBACKEND"] = "Agg"

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--gpu-strategy", action="store_true", help="run every map as on a GPU, in smaller blocks (slow)")


@pytest.fixture(autouse=True)
def _gpu_strategy(request, monkeypatch):
    if request.config.getoption("--gpu-strategy"):
        from epijax.kernels import devices

        blocks = devices.GPU_BLOCKS._replace(lanes=16, capacity=4096, fewest=0)
        monkeypatch.setattr(devices, "blocks_for", lambda device: blocks)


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
