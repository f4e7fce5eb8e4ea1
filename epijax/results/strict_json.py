"""JSON that any reader takes."""

import json
import math
from typing import Any

import numpy as np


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
