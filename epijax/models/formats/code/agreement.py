"""A script may solve several times. Its runs must be of one model, and where their values differ the user is asked."""

import re
from collections.abc import Collection, Sequence

from epijax._errors import EpijaxError
from epijax.models.formats.code.systems import System
from epijax.models.formats.code.writing import Entry, Written, written

_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*(?![\w(])")


def one_model(
    runs: Sequence[System], params: Collection[str], starts: Collection[str]
) -> tuple[Written, dict[str, str]]:
    """And why some of its names have no value."""
    models = [written(run, params, starts) for run in runs]
    questions: dict[str, str] = {}
    if any(_translation(models[0], other) is None for other in models[1:]):
        # A constant may be a number in one run and a formula in another.
        constants = [model.params | {name: model.helpers[name] for name in model.constants} for model in models]
        formulas = {name for model in models for name in model.constants}
        questions = {name: text for name, text in _questions(constants, "").items() if name in formulas}
        models = [written(run, {*params, *questions}, starts) for run in runs]
    first, values, first_values = models[0], [models[0].params], [models[0].starts]
    for other in models[1:]:
        if (names := _translation(first, other)) is None:
            raise _two_models(first, other)
        values.append({name: entry for name, entry in _translated(other.params, names).items() if name not in params})
        first_values.append(_translated(other.starts, names))
    return first, questions | _questions(values, "") | _questions(first_values, "The start of ")


def _translation(first: Written, other: Written) -> dict[str, str] | None:
    """From the names of the other to those of the first, if they differ in nothing else."""
    if len(first.rates) != len(other.rates):
        return None
    names = {"t": "t", "pi": "pi"} | dict(zip(other.rates, first.rates, strict=True))
    taken, waiting = set(names.values()), list(zip(first.rates.values(), other.rates.values(), strict=True))
    while waiting:
        ours, theirs = (str(entry.value) for entry in waiting.pop())
        if _NAME.sub("x", ours) != _NAME.sub("x", theirs):
            return None
        for our_name, their_name in zip(_NAME.findall(ours), _NAME.findall(theirs), strict=True):
            if their_name not in names and our_name not in taken:
                if (our_name in first.helpers) != (their_name in other.helpers):
                    return None
                names[their_name] = our_name
                taken.add(our_name)
                waiting += [(first.helpers[our_name], other.helpers[their_name])] if our_name in first.helpers else []
            elif names.get(their_name) != our_name:
                return None
    return names


def _translated(table: dict[str, Entry], names: dict[str, str]) -> dict[str, Entry]:
    def formula(entry: Entry) -> Entry:
        if not isinstance(entry.value, str):
            return entry
        return entry._replace(value=_NAME.sub(lambda name: names.get(name[0], name[0]), entry.value))

    return {names.get(name, name): formula(entry) for name, entry in table.items()}


def _two_models(first: Written, other: Written) -> EpijaxError:
    def equations(model: Written) -> dict[str, str]:
        rates = {f"{state}'": f"{state}' = {entry.value}" for state, entry in model.rates.items()}
        return rates | {name: f"{name} = {entry.value}" for name, entry in model.helpers.items()}

    ours, theirs = equations(first), equations(other)
    name = next((name for name in (*ours, *theirs) if ours.get(name) != theirs.get(name)), None)
    one, two = (
        side.get(name, f"no equation for {name}")[:100] if name else f"the states {', '.join(model.rates)[:100]}"
        for side, model in ((ours, first), (theirs, other))
    )
    return EpijaxError(
        f"Line {other.line}: The script solves more than one model. On line {first.line} {first.function} has {one}, "
        f"and on line {other.line} {other.function} has {two}. Keep the call that you mean, and remove the others."
    )


def _shown(entry: Entry) -> str:
    if entry.value is None:
        return f"an unknown one on line {entry.line}" + f" ({entry.cause})" * bool(entry.cause)
    return f"{entry.value[:100] if isinstance(entry.value, str) else format(entry.value, '.12g')} on line {entry.line}"


def _questions(tables: Sequence[dict[str, Entry]], what: str) -> dict[str, str]:
    """For each name that has two values, or one that the code computes in a way that is not read."""
    questions = {}
    for name in dict.fromkeys(name for table in tables for name in table):
        first, *others = (table[name] for table in tables if name in table)
        if other := next((entry for entry in others if entry.value != first.value), None):
            questions[name] = f"Line {other.line}: {what}{name} has two values: {_shown(first)}, and {_shown(other)}."
        elif first.value is None and first.cause:
            questions[name] = f"Line {first.line}: {what}{name} has no value that can be read, since {first.cause}."
    return questions
