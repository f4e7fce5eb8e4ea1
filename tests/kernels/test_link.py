import jax
import jax.numpy as jnp
import numpy as np
import pytest

from epijax.kernels import devices
from epijax.kernels.kernel import Kernel
from epijax.kernels.xla import link, pool
from epijax.numerics.tables import frozen, picked
from tests.cards import xla_as_on_a_gpu

ROWS = np.random.default_rng(0).permutation(2500)[:1800]


@pytest.fixture
def sent(monkeypatch, request):
    """The bytes of floats in each transfer to a GPU, for which the CPU stands in. A call takes three launches."""
    sizes = []

    def put(arrays):
        leaves = jax.tree.leaves(arrays)
        sizes.append(sum(own.nbytes for own in leaves if isinstance(own, np.ndarray) and own.dtype == float))
        return jax.device_put(arrays)

    own = link.Link(put, getattr(request, "param", link.MOST_KEPT))
    monkeypatch.setattr(pool, "link_to", lambda device, keeps: own)
    with devices.placed_on(xla_as_on_a_gpu(lanes=64, capacity=1024)):
        yield sizes


def table():
    return np.arange(5000.0).reshape(2500, 2).copy()


def test_a_frozen_table_is_sent_once_and_one_that_may_change_each_time(sent):
    negate, fixed, changing = Kernel(jnp.negative), frozen(table()), table()
    np.testing.assert_array_equal(negate(fixed), -table())
    np.testing.assert_array_equal(negate(picked(fixed, ROWS)), -table()[ROWS])
    assert sum(sent) == 4096 * 2 * 8
    negate(changing)
    changing += 1
    np.testing.assert_array_equal(negate(changing), -1 - table())


def test_results_pass_from_kernel_to_kernel_on_the_device(sent):
    double, first, flag = Kernel(lambda x: (2 * x, x[0], x[0] > 9), feeds_kernels=True)(table())
    sent.clear()
    total = Kernel(lambda x, y: x + y)(double, first)
    np.testing.assert_array_equal(total, 2 * table() + table()[:, :1])
    np.testing.assert_array_equal(flag, table()[:, 0] > 9)
    assert sum(sent) == 0 and not double.flags.writeable and total.flags.writeable


@pytest.mark.parametrize("sent", [4096 * 2 * 8], indirect=True)
def test_a_device_keeps_no_more_than_it_has_room_for_and_nothing_of_a_table_that_is_gone(sent):
    negate, held = Kernel(jnp.negative), frozen(table())
    negate(held)
    for has_room in (False, True):
        for shift in range(1, 4):  # Each is likely to take the memory of the last.
            other = frozen(table() + shift)
            negate(other)
            sent.clear()
            np.testing.assert_array_equal(negate(other), -shift - table())
            assert (sum(sent) == 0) == has_room
            del other
        held = None
