"""Writes a model from any text format as a model file, with indices and functions written out."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from epijax._errors import EpijaxError
from epijax.models.formats.equations import Formulas
from epijax.models.formats.expressions import as_text
from epijax.models.model import Model


def write_toml(model: Model, path: Path, overwrite: bool) -> None:
    text = _as_toml(model)
    try:
        with path.open("w" if overwrite else "x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise EpijaxError(f"{path} exists. Choose another name with --out, or give --overwrite.") from None
    except OSError as error:
        raise EpijaxError(f"Cannot write {path}: {error.strerror}.") from None


def _as_toml(model: Model) -> str:
    if not isinstance(model.rhs, Formulas) or (model._pulses and not isinstance(model._jumps, Formulas)):
        raise EpijaxError("This model is a Python function, which has no equations as text to write.")
    equations = model.rhs.equations
    lines = [f"{name} = {as_text(line.tree)}" for name, line in equations.helpers.items()]
    lines += [f"{name}' = {as_text(line.tree)}" for name, line in equations.rates.items()]
    keys = {
        "name": model.name,
        "description": model.description,
        "infected": None if model._infected_doubt else list(model.infected),
        "forcing_period": model.forcing_period,
        "feasible": [f"{as_text(tree)} >= 0" for tree in getattr(model.feasible, "trees", ())],
        "new_infections": None if model._split_from_text else model.infection_terms,
    }
    parts = [
        _table({key: value for key, value in keys.items() if value})
        + 'equations = """\n'
        + "\n".join(lines)
        + '\n"""\n'
    ]
    parts += [f"[[pulse]]\n{_table(pulse)}" for pulse in model.pulses]
    return "\n".join([*parts, f"[params]\n{_table(model.params)}", f"[start]\n{_table(model.start)}"])


def _table(values: Mapping[str, Any]) -> str:
    return "".join(f"{_key(key)} = {_value(value)}\n" for key, value in values.items())


def _key(name: str) -> str:
    return name if name.isascii() else _value(name)


def _value(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(f'{_key(key)} = {_value(own)}' for key, own in value.items())} }}"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
