import jax
import jax.numpy as jnp
import numpy as np
import pytest

import epijax as ej
from epijax.dynamics.equilibria.endemic import scan
from epijax.dynamics.orbits.points import point_of
from epijax.dynamics.regimes.portraits import find_portraits
from epijax.kernels import rowwise
from epijax.kernels.kernel import Kernel
from epijax.kernels.native import machine_code
from epijax.maps.execution.grid import make_grid
from epijax.maps.execution.running import settings_from
from epijax.maps.regimes import RegimeJob
from epijax.numerics.tables import frozen
from tests.oracles import SECOND_SET


def read_only_as_on_a_gpu(kernel, *tasks, call=Kernel.__call__, **only):
    return (frozen if kernel.feeds_kernels else lambda result: result)(call(kernel, *tasks, **only))


@pytest.mark.skipif(not machine_code.SUPPORTED, reason="XLA rounds in its own way")
@pytest.mark.parametrize(
    ("name", "axes", "params"),
    [
        ("wang-quadratic", {"C": np.linspace(11.5, 13.5, 41), "gamma": [3.9, 4.0]}, SECOND_SET),
        ("li-yu-scaled", {"a": [20, 150, 230, 248, 255, 300]}, {"alpha": 0.05}),
    ],
)
def test_portraits_are_the_same_to_the_bit_with_their_tables_in_numpy_and_in_kernels(name, axes, params, monkeypatch):
    model = ej.load_model(name)
    job = RegimeJob(model, settings_from({}), make_grid(model, axes, params, None))
    cells = job.cells(*job.grid.rows((slice(None),) * len(axes)))
    in_numpy = find_portraits(job.system, job.settings, cells)
    monkeypatch.setattr(rowwise, "FEWEST", 1)
    monkeypatch.setattr(Kernel, "__call__", read_only_as_on_a_gpu)
    in_kernels = find_portraits(job.system, job.settings, cells)
    assert len(in_numpy.cycles.cell) and len(set(in_numpy.regime)) > 2
    jax.tree.map(np.testing.assert_array_equal, in_kernels, in_numpy)


@pytest.mark.parametrize("count", [2, 3, 4, 7, 13])
def test_the_scan_finds_any_number_of_roots_or_says_that_it_has_not(count):
    def rhs(t, y, p):
        return -y * jnp.sin(np.pi * (p["roots"] + 0.5) * y / (1 + y))

    point = point_of(ej.Model(rhs, ["I"], ["I"], {"roots": count}, {"I": 1.0}), None, None)
    scanned = scan(point.system, point.cells.p, np.zeros((1, 1)), np.ones(1))
    assert scanned.complete.tolist() == [count < 12] and not scanned.double.any()
    np.testing.assert_allclose(
        scanned.x[:, 0] / (1 + scanned.x[:, 0]) * (count + 0.5), 1 + np.arange(min(count, 12)), atol=0.05
    )
