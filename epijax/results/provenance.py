"""The attributes that say how a result was made. Structured ones are JSON text, which NetCDF can hold too."""

import inspect
import json
import math
from functools import cache
from importlib.metadata import version
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from epijax._version import __version__
from epijax.kernels.caching import compiled_once
from epijax.kernels.devices import float64
from epijax.models.model import Model, evaluate
from epijax.numerics.sampling import quasi_random

FORMAT_VERSION = 1


def provenance(
    kind: str, model: Model, values: np.ndarray, start: np.ndarray, settings: dict[str, Any]
) -> dict[str, Any]:
    described = {
        "name": model.name,
        "states": model.states,
        "infected": model.infected,
        "forcing_period": model.forcing_period,
        "description": model.description,
        "source": _source(model),
    }
    return {
        "epijax_format": FORMAT_VERSION,
        "kind": kind,
        "model": json.dumps(described),
        "params": json.dumps(dict(zip(model.params, values.tolist(), strict=True))),
        "start": json.dumps(dict(zip(model.states, start.tolist(), strict=True))),
        "settings": json.dumps(settings),
        "versions": _versions(),
        "device": "cpu",
    }


@cache
def _versions() -> str:
    return json.dumps(
        {"epijax": __version__} | {name: version(name) for name in ("jax", "diffrax", "numpy", "xarray", "zarr")}
    )


@compiled_once
def _source(model: Model) -> str:
    try:
        return model._equations or inspect.getsource(model.rhs)
    except (OSError, TypeError):
        return ""


def model_probes(model: Model, values: np.ndarray) -> list[float | None]:
    """The model's functions at fixed scattered points: a fingerprint that outlasts versions of JAX.

    Stored results are compared by it, so the points must never change.
    """
    count = len(model.states)
    points = quasi_random(24, 1 + count + len(values))
    states = max(model.start.values()) * 10 ** (1 - 6 * points[:, 1 : 1 + count] ** 2)
    factors = 0.8 + 0.4 * points[:, 1 + count :]
    functions = [fn for fn in (model.rhs, model.feasible, model.new_infections) if fn is not None]
    with float64():
        everything = jax.jit(
            jax.vmap(lambda t, y, p: jnp.concatenate([evaluate(model, fn, t, y, p) for fn in functions]))
        )
        results = np.asarray(
            everything(100 * points[:, 0], states, np.where(values == 0, factors / 10, values * factors))
        )
    return [float(value) if np.isfinite(value) else None for value in results.ravel()]


def to_json(value: Any, indent: int | None = None, digits: int = 17) -> str:
    """Strict JSON: NaN becomes null, and a complex number a pair of its real and imaginary parts."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            return plain(value.tolist())
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        if isinstance(value, complex):
            return plain([value.real, value.imag])
        if isinstance(value, float):
            return float(f"{value:.{digits}g}") if math.isfinite(value) else None
        return value

    return json.dumps(plain(value), indent=indent, allow_nan=False)
