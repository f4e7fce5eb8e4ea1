"""Checks of the numbers and lists that a caller gives."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from epijax._errors import EpijaxError
from epijax.models.names import canonical, unknown

MAX_STATES = 200


def finite_number(value: Any, what: str) -> float:
    try:
        number = math.nan if isinstance(value, str | bool) or np.ndim(value) or np.iscomplexobj(value) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise EpijaxError(f"The {what} must be one finite number, not {value!r:.80}.")
    return number


def whole_number(value: Any, what: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise EpijaxError(f"{what} must be a whole number of at least {least}, not {value!r:.80}.")
    return int(value)


def finite_vector(values: Any, what: str) -> np.ndarray:
    """A copy as a 1-D float64 array with at least one value."""
    try:
        array = np.array(values)
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind not in "iuf" or array.ndim != 1:
        raise EpijaxError(f"The {what} must be a 1-D array of real numbers, not {values!r:.80}.")
    if not array.size:
        raise EpijaxError(f"The {what} must not be empty.")
    if not np.isfinite(array).all():
        index = int(np.isfinite(array).argmin())
        raise EpijaxError(f"The {what} must be finite, but the value at position {index} is {array[index]}.")
    return array.astype(float)


def name_list(names: Any, what: str) -> tuple[str, ...]:
    if isinstance(names, str) or not isinstance(names, Sequence) or not names:
        raise EpijaxError(f'{what} must be a list of one or more names, such as ["I"], not {names!r:.80}.')
    spelled = tuple(canonical(name) for name in names)
    if repeated := [name for index, name in enumerate(spelled) if name in spelled[:index]]:
        raise EpijaxError(f"{repeated[0]!r} is listed twice in {what}.")
    return spelled


def checked_bounds(bounds: Any, name: str) -> tuple[float, float]:
    ends = finite_vector(bounds, f"range of {name}")
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise EpijaxError(f"The range of {name} must be two numbers, the lower first, not {bounds!r:.80}.")
    return float(ends[0]), float(ends[1])


def check_states(states: Sequence[str], infected: Sequence[str]) -> None:
    if len(states) > MAX_STATES:
        raise EpijaxError(f"The model has {len(states)} states, and the limit is {MAX_STATES}.")
    for name in infected:
        if name not in states:
            raise unknown("infected state", name, states)


def names_to_keep(given: Any) -> list[str] | None:
    """In a list, or between commas or spaces."""
    if given is None:
        return None
    texts = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not all(isinstance(text, str) for text in texts):
        raise EpijaxError(f'keep takes the names of variables, such as ["outcome"], not {given!r:.40}.')
    return [canonical(name) for text in texts for name in re.findall(r"[^,\s[]+(?:\[[^]]*])?", text)]
