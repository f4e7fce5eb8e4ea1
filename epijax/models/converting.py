"""Writes a model as a model file, with indices and functions written out."""

import json
import math
from collections.abc import Mapping
from typing import Any

from epijax.models.formats.expressions import ZERO, as_text
from epijax.models.formats.text.pi import is_constant_pi
from epijax.models.model import Model
from epijax.models.written import written


def as_toml(model: Model, table: str = "") -> str:
    """With all its keys in the `table`, if one is named."""
    heading, within = (f"[{table}]\n", f"{table}.") if table else ("", "")
    equations, margins, new_infections, jumps = written(model)
    is_pi_clear = "pi" in {*model.params, *model.states, *equations.helpers} or is_constant_pi(equations)
    lines = [] if is_pi_clear else [f"pi = {math.pi!r}"]
    lines += [f"{name} = {as_text(line.tree)}" for name, line in equations.helpers.items()]
    lines += [f"{name}' = {as_text(line.tree)}" for name, line in equations.rates.items()]
    terms = {state: as_text(tree) for state, tree in zip(model.infected, new_infections, strict=False) if tree != ZERO}
    keys = {
        "name": model.name,
        "description": model.description,
        "infected": None if model._infected_doubt else list(model.infected),
        "forcing_period": model.forcing_period,
        "feasible": [f"{as_text(tree)} >= 0" for tree in margins],
        "new_infections": None if model._split_from_text else terms,
    }
    parts = [
        heading
        + toml_table({key: value for key, value in keys.items() if value})
        + 'equations = """\n'
        + "\n".join(lines)
        + '\n"""\n'
    ]
    for number, pulse in enumerate(model.pulses):
        after = zip(model.states, jumps[number * len(model.states) :], strict=False)
        changes = {state: as_text(tree) for state, tree in after if state in pulse["set"]}
        parts.append(f"[[{within}pulse]]\n{toml_table(pulse | {'set': changes})}")
    start = {**model.start, **model._start_formulas.texts}
    return "\n".join([*parts, f"[{within}params]\n{toml_table(model.params)}", f"[{within}start]\n{toml_table(start)}"])


def toml_table(values: Mapping[str, Any]) -> str:
    return "".join(f"{_key(key)} = {_value(value)}\n" for key, value in values.items())


def _key(name: str) -> str:
    return name if name.isascii() else _value(name)


def _value(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(f'{_key(key)} = {_value(own)}' for key, own in value.items())} }}"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
