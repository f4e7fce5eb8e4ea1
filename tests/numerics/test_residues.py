from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, strategies

from epijax.kernels.devices import float64
from epijax.kernels.graph.unrolling import read
from epijax.numerics.programs.residues import PRIME, evaluate_in_residues, residues


@given(strategies.floats(allow_nan=False, allow_infinity=False))
@example(5e-324)
@example(-1.7e308)
def test_a_float_has_the_residue_of_its_fraction(value):
    exact = Fraction(value)
    assert residues(value) == exact.numerator * pow(exact.denominator, -1, PRIME) % PRIME


@pytest.mark.parametrize(
    ("pair", "same"),
    [
        (lambda x, y: ((x**2 - y**2) / (x - y), x + y), True),
        (lambda x, y: (x**-3, 1 / (x * x * x)), True),
        (lambda x, y: (jnp.maximum(x, y), jnp.where(y >= x, y, x)), True),
        (lambda x, y: (jnp.minimum(x, y), x + y - jnp.maximum(y, x)), True),
        (lambda x, y: (jnp.abs(x - y), jnp.sign(y - x) * (y - x)), True),
        (lambda x, y: (jnp.exp(x * (y + 1)), jnp.exp(x + y * x)), True),
        (lambda x, y: (x + 1e-200 * y, x), False),
        (lambda x, y: (jnp.sin(x), jnp.tan(x)), False),
        (lambda x, y: (x**y, y**x), False),
        (lambda x, y: (jnp.where(x == 7, y, x), x), False),
        (lambda x, y: (jnp.where((x > 1) & (y > 1), y, x), jnp.where((x > 1) | (y > 1), y, x)), False),
        (lambda x, y: (x.astype(int), x), False),
        (lambda x, y: (jnp.clip(x, 0, y), x), False),
    ],
)
def test_outputs_agree_only_if_they_are_one_function(pair, same):
    with float64():
        graph = read(jax.make_jaxpr(pair)(np.ones(()), np.ones(())))
    first, second = evaluate_in_residues(graph, np.random.default_rng(1).integers(1, PRIME, (2, 20), np.uint64))
    assert ((first == second) == same).all()
