"""Finds a model: in the catalogue, in a TOML file or in a Python file."""

import os
import re
import traceback
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

from epijax._errors import EpijaxError
from epijax.models import catalogue
from epijax.models.formats.toml_files import by_key, parse_toml, read_text
from epijax.models.model import Model, from_text
from epijax.models.names import unknown

CATALOGUE_NAMES = tuple(name.replace("_", "-") for name in catalogue.__all__)
_KEYS = (
    "equations",
    "infected",
    "params",
    "start",
    "new_infections",
    "feasible",
    "forcing_period",
    "pulse",
    "pulses",
    "name",
    "description",
    "format",
)


def load_model(source: str | os.PathLike[str]) -> Model:
    """A model by its catalogue name, or from the path of a model file.

    A TOML file is only ever read as text. A Python file is run, and must define one `Model`, or call it `model`.

    >>> import epijax as ej
    >>> ej.load_model("wang-quadratic").states
    ('I', 'R')
    """
    if not isinstance(source, str | os.PathLike):
        raise EpijaxError(f"Expected a catalogue name or the path of a model file, not {source!r:.80}.")
    if source in CATALOGUE_NAMES:
        return _from_catalogue(source)
    path = Path(source).expanduser()
    if not os.path.exists(path):
        if path.suffix.lower() in (".toml", ".py") or len(path.parts) > 1:
            raise EpijaxError(f"There is no model file at {path}.")
        raise unknown("model", str(source), CATALOGUE_NAMES)
    try:
        text = read_text(path)
        return _from_python(text, path) if path.suffix.lower() == ".py" else _from_toml(text, path.stem)
    except EpijaxError as error:
        raise EpijaxError(f"{path}: {error}") from error.__cause__


@cache  # The same object each time, so that its kernels are compiled once.
def _from_catalogue(name: str) -> Model:
    return getattr(catalogue, name.replace("-", "_"))()


@lru_cache(maxsize=8)
def _from_toml(text: str, stem: str) -> Model:
    keys: dict[str, Any] = {"params": {}, "name": stem} | by_key(
        parse_toml(text), _KEYS, ("equations", "infected", "start")
    )
    opening = re.search(r"""(?im)^[ \t]*"?equations"?[ \t]*=[ \t]*(?:(?:\"\"\"|''')\n)?""", text)
    first_line = text[: opening.end()].count("\n") + 1 if opening else 1
    if "pulse" in keys:
        if "pulses" in keys:
            raise EpijaxError("There are both [[pulse]] and [[pulses]] tables. Call them all [[pulse]].")
        keys["pulses"] = keys.pop("pulse")
    return from_text(keys.pop("equations"), **keys, first_line=first_line)


def _from_python(text: str, path: Path) -> Model:
    namespace: dict[str, Any] = {"__name__": "<epijax model file>", "__file__": str(path)}
    try:
        exec(compile(text, str(path), "exec"), namespace)
    except Exception as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        cause = str(error) if isinstance(error, EpijaxError) else f"{type(error).__name__}: {error}"
        raise EpijaxError(f"Line {lines[-1]}: {cause}" if lines else cause) from error
    models = {name: value for name, value in namespace.items() if isinstance(value, Model)}
    if "model" not in models and len(set(models.values())) != 1:
        found = f"defines {', '.join(models)}" if models else "defines no Model"
        raise EpijaxError(f"The file {found}. Assign the one to use to the name `model`.")
    return models.get("model") or next(iter(models.values()))
