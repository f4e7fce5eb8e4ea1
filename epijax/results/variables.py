"""The variables of a map: measures, and labels with their CF attributes."""

import json
from collections.abc import Iterable, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

NOT_COMPUTED = -1  # what an integer variable holds until its cell is computed
_MAIN = {
    "regime_map": "regime",
    "basin_map": "attractor",
    "basin_fractions": "persistence",
    "threshold_map": "threshold",
}


class Variable(NamedTuple):
    dtype: str
    attrs: dict[str, Any]

    @property
    def fill(self) -> float:
        return np.nan if self.dtype == "float64" else NOT_COMPUTED


def main_variable(result: Any) -> str:
    """Of a map: the one that is drawn and summed up, or if that was not kept the first that the user named."""
    usual = _MAIN.get(result.attrs["kind"], "outcome")
    candidates = (usual, *kept_names(result), *result.data_vars)
    return str(next((name for name in candidates if name in result.data_vars), usual))


def kept_names(result: Any) -> list[str]:
    """Those that the user named with `keep`, if any."""
    return json.loads(result.attrs["settings"]).get("keep", [])


def measure(meaning: str, dtype: str = "float64") -> Variable:
    return Variable(dtype, {"long_name": meaning})


def label(meaning: str, names: type[IntEnum] | Iterable[str]) -> Variable:
    words = [member.name for member in names] if isinstance(names, type) else list(names)
    flags = {"flag_values": list(range(len(words))), "flag_meanings": " ".join(words)}
    return Variable(
        "int8", {"long_name": meaning, **flags, "comment": f"{NOT_COMPUTED} marks a cell that is not computed yet"}
    )


def mask(meaning: str, names: Sequence[str]) -> Variable:
    flags = {"flag_masks": [1 << bit for bit in range(len(names))], "flag_meanings": " ".join(names)}
    comment = f"{NOT_COMPUTED} marks a cell that is undecided, invalid, or not computed yet"
    return Variable("int16" if len(names) < 16 else "int64", {"long_name": meaning, **flags, "comment": comment})
