import jax
import jax.numpy as jnp
import numpy as np
import pytest

import epijax as ej
from epijax.bifurcations.defining.meshes import advance_with_pulses
from epijax.dynamics.orbits.points import point_of
from epijax.kernels.devices import float64


def test_a_switch_at_a_node_counts_once():
    """The logarithm of I grows by p - (1 - p) in a year, wherever the year is cut."""
    model = ej.Model.from_equations("I' = if(mod(t, 1) < p, 1, -1)*I", ["I"], {"p": 0.75}, {"I": 1}, forcing_period=1)
    system, nodes = point_of(model, None, None).system, 0.75 + np.spacing(0.75) * np.arange(-20, 21)

    def growth(p, node):
        def segment(y, ends):
            return advance_with_pulses(system, p[None], y, ends[0], ends[1] - ends[0], jnp.array(50)), None

        return jnp.log(jax.lax.scan(segment, jnp.ones(1), jnp.array([[0, node], [node, 1]]))[0][0])

    with float64():
        slopes = jax.jit(jax.vmap(jax.jacfwd(growth), (None, 0)))(jnp.array(0.75), nodes)
    assert np.asarray(slopes) == pytest.approx(2)
