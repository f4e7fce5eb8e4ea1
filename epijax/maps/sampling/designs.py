"""The points at which a quantity is computed: from ranges and distributions, or from the caller's own table."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from epijax._errors import EpijaxError
from epijax.models.checks import checked_bounds, finite_vector
from epijax.models.formats.text.tables import read_table
from epijax.models.formats.toml_files import read_text
from epijax.models.model import Model
from epijax.models.names import by_canonical_name, canonical

_LARGEST_FILE = 100_000_000  # bytes
_EDGE = 1e-12  # A distribution with no end has no quantile at 0 or 1.


def read_ranges(model: Model, ranges: Any) -> dict[str, Any]:
    """A distribution for each name, or else a column of values for each."""
    if isinstance(ranges, str | os.PathLike):
        ranges = _columns_of(Path(ranges))
    is_table = not isinstance(ranges, Mapping) and hasattr(ranges, "columns")
    given = by_canonical_name(dict(ranges.items()) if is_table else ranges, "parameter", [*model.params, *model.states])
    if not given:
        raise EpijaxError('Give a range for at least one parameter, such as {"beta": (0.1, 0.5)}.')
    if is_table or all(np.ndim(own) == 1 and len(own) > 2 for own in given.values()):
        columns = {name: finite_vector(np.asarray(own), f"column {name!r}") for name, own in given.items()}
        if len(set(map(len, columns.values()))) > 1:
            raise EpijaxError("The columns of a table must all have the same length.")
        return columns
    return {name: _distribution(own, name) for name, own in given.items()}


def _distribution(given: Any, name: str) -> Any:
    if not hasattr(given, "ppf") and not hasattr(given, "icdf"):
        low, high = checked_bounds(given, name)
        return stats.uniform(low, high - low)
    try:
        quartiles = _quantiles(given, np.array([0.25, 0.75]))
    except (TypeError, ValueError):
        quartiles = np.array([])
    if quartiles.shape != (2,) or not np.isfinite(quartiles).all():
        raise EpijaxError(f"The distribution of {name} has no quantiles. Check its arguments.")
    return given


def _quantiles(distribution: Any, shares: np.ndarray) -> np.ndarray:
    return np.asarray((getattr(distribution, "ppf", None) or distribution.icdf)(shares.clip(_EDGE, 1 - _EDGE)), float)


def _columns_of(path: Path) -> dict[str, np.ndarray]:
    try:
        table = read_table(read_text(path, _LARGEST_FILE))
        names = list(map(canonical, table.labels[1]))
        if len(set(names)) != len(table[0]) or len(table) < 3:
            raise EpijaxError("It needs one row of different names, and under each name three or more values.")
    except EpijaxError as error:
        raise EpijaxError(f"{path}: {error}") from None
    return dict(zip(names, np.array(table).T, strict=True))


def _at(distributions: Mapping[str, Any], shares: np.ndarray) -> np.ndarray:
    return np.column_stack(
        [_quantiles(own, column) for own, column in zip(distributions.values(), shares.T, strict=True)]
    )


def latin_hypercube(distributions: Mapping[str, Any], count: int, random: np.random.Generator) -> np.ndarray:
    return _at(distributions, stats.qmc.LatinHypercube(len(distributions), rng=random).random(count))


def sobol_design(distributions: Mapping[str, Any], count: int, random: np.random.Generator) -> np.ndarray:
    """Saltelli et al. (2010): a matrix A, another B, and then A with each column in turn from B."""
    size = len(distributions)
    shares = stats.qmc.Sobol(2 * size, rng=random).random_base2(int(np.ceil(np.log2(count))))
    first, second = (_at(distributions, half) for half in np.hsplit(shares, 2))
    return np.vstack([first, second, *(np.where(chosen, second, first) for chosen in np.eye(size, dtype=bool))])
