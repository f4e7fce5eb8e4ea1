"""The compiler against JAX on seeded random programs, and what happens if the two disagree."""

from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import epijax as ej
from epijax.kernels.devices import placed_on
from epijax.kernels.graph import walking
from epijax.kernels.kernel import Kernel
from tests.cards import emulated_device

SIZE = 4
MODES = ["fill", "clip", "drop", "promise_in_bounds"]

# Each maps two vectors, some indices (a few out of range) and a mode to one vector.
OPERATIONS = [
    lambda a, b, i, m: a * b - b / (1 + a * a),
    lambda a, b, i, m: jnp.where(a > b, jnp.minimum(a, 0.3), jnp.abs(b) ** 0.7),
    lambda a, b, i, m: jnp.tanh(a) + jnp.cos(b) * jnp.exp(-jnp.abs(a)),
    lambda a, b, i, m: jnp.mod(a + 0.123, 0.71) + jnp.floor(b + 0.123) + (i // 2) * (i % 3),
    lambda a, b, i, m: a.at[i].get(mode="fill", fill_value=float(i[0])),
    lambda a, b, i, m: jnp.take(a, i, mode="fill", fill_value=0.0) + b.at[i].get(mode="clip"),
    lambda a, b, i, m: jnp.take_along_axis(jnp.outer(a, b), i[:, None] % SIZE, 1)[:, 0],
    lambda a, b, i, m: a.at[i[0]].set(b[1], mode=m) if m != "promise_in_bounds" else a[i % SIZE],
    lambda a, b, i, m: a.at[i if m != "promise_in_bounds" else i % SIZE].add(b, mode=m),
    lambda a, b, i, m: a.at[i[:1]].apply(jnp.sin),
    lambda a, b, i, m: a.at[i[0] % SIZE].multiply(b[0]).at[i].max(b),
    lambda a, b, i, m: jax.ops.segment_sum(a * b, i % SIZE, SIZE),
    lambda a, b, i, m: jnp.outer(a, b).at[1:3, i[0] % SIZE].add(a[:2]).sum(axis=int(i[1] % 2)),
    lambda a, b, i, m: jnp.pad(a, (1, 2), constant_values=b[0])[i[0] % 4 :][:SIZE] + jnp.roll(b, i[1]),
    lambda a, b, i, m: lax.pad(a, b[0], [(-1, -2, 1)]),
    lambda a, b, i, m: lax.dynamic_update_slice(a, b[:2], (i[0],)),
    lambda a, b, i, m: a * lax.dynamic_slice(b, ((3 * a[0] + 0.123).astype(int),), (1,)),
    lambda a, b, i, m: jnp.cumsum(a) - lax.cumprod(jnp.tanh(b), reverse=bool(i[0] % 2)),
    lambda a, b, i, m: jnp.einsum("ij,kj,k->i", jnp.outer(a, b), jnp.diag(b), jnp.tanh(a)),
    lambda a, b, i, m: lax.scan(lambda c, x: (c / 2 + x, c * x), b[0], a, reverse=bool(i[0] % 2))[1],
    lambda a, b, i, m: lax.fori_loop(0, 3, lambda k, x: jnp.sin(x) + k * b[k], a),
    lambda a, b, i, m: lax.cond(a[0] > b[1], lambda: a[::-1], lambda: b * (i > 0)),
    lambda a, b, i, m: jnp.sort(a) + jnp.argmax(b),
    lambda a, b, i, m: a * jax.random.normal(jax.random.key(i[0] % 7), (SIZE,)),
]


def random_program(seed):
    random = np.random.default_rng(seed)
    # The first operation goes by the seed, so that a short run meets each of them.
    steps = [
        (OPERATIONS[(seed if k == 0 else random.integers(99)) % len(OPERATIONS)], random.integers(-6, 7, SIZE),
         str(random.choice(MODES)), random.integers(k + 2))
        for k in range(random.integers(1, 5))
    ]  # fmt: skip

    def program(x):
        values = [x[:SIZE], x[SIZE:]]
        for operation, indices, mode, other in steps:
            values.append(operation(values[-1], values[other], indices, mode))
        return values[-1]

    return program


def check(seed):
    program, x = random_program(seed), np.random.default_rng(seed).normal(size=(40, 2 * SIZE))
    with jax.enable_x64(True):
        expected = jax.jit(jax.vmap(program))(x)
    np.testing.assert_allclose(Kernel(program)(x), expected, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("seed", range(5 * len(OPERATIONS)))
def test_a_random_program_computes_what_jax_does(seed, monkeypatch):
    compiler = ["native", "xla", "tape", "card", "card tape"][seed // len(OPERATIONS)]
    if compiler == "xla":
        monkeypatch.setenv("EPIJAX_BACKEND", "xla")
    if "tape" in compiler:
        monkeypatch.setattr("epijax.kernels.kernel.LARGEST_UNROLLED", -1)
    with placed_on(emulated_device()) if "card" in compiler else nullcontext():
        check(seed)


def sis(recovery):
    return ej.Model(
        lambda t, y, p: p["b"] * y * (1 - y) - recovery(y, p["one"]), ["I"], ["I"], {"b": 2, "one": 1}, {"I": 0.1}
    )


KEY = jax.random.key(0)


@pytest.mark.parametrize(
    "recovery",
    [
        lambda y, one: y + y.at[np.array([3])].get(mode="fill", fill_value=0.0),
        lambda y, one: y * jnp.take(y, np.array([5]), fill_value=1.0),
        lambda y, one: y * (one[None] / 2).at[0].apply(lambda value: 2 * value),
        lambda y, one: y * jnp.sign(jax.random.uniform(KEY)),
    ],
)
def test_unusual_operations_give_the_right_labels(recovery):
    result = ej.sweep(sis(recovery), {"b": [0.5, 2]})
    assert result.outcome.values.tolist() == [0, 1] and result.final_I[1] == pytest.approx(0.5)


def test_equations_without_a_derivative_are_refused():
    with pytest.raises(ej.EpijaxError, match="need a derivative"):
        ej.sweep(sis(lambda y, one: y.at[0].apply(jnp.sin)), {"b": [2]})


def test_a_miscompiled_model_is_refused(monkeypatch):
    monkeypatch.setattr(walking, "sources", lambda equation, indices: np.zeros(1, int))
    with pytest.raises(ej.EpijaxError, match="do not give the values that JAX gives"):
        ej.sweep(sis(lambda y, one: jnp.take(y, np.array([5]), fill_value=1.0)), {"b": [2]})


def test_strict_settings_of_jax_do_not_reach_the_engine():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        analysis = ej.analyze(ej.catalogue.wang_quadratic())
    assert analysis.regime == ej.Regime.bistable and len(analysis.cycles) == 1
