"""Lists what a program can rely on, one fact to a line.

With a released commit on the path, `python tests/interface.py > tests/data/interface-COMMIT.txt` records its list.
"""

import collections
import contextlib
import enum
import inspect
import io
import json
import tempfile
import typing

import typer.main

import epijax as ej
from epijax.cli.main import app

COMMANDS = [
    "models",
    "models wang-quadratic",
    "analyze wang-quadratic --invasion --no-figure",
    "simulate wang-quadratic --until 5 --no-figure --out simulate.nc",
    "sweep wang-quadratic --vary gamma=0.5,1.5 --no-figure --out sweep.zarr",
    "sweep wang-quadratic --vary I=1,9 --no-figure",
    "basins wang-quadratic --vary I=0.1,1.3 --vary R=3.6 --no-figure --out basins.zarr",
    "regimes wang-quadratic --vary gamma=1,1.4 --no-figure --out regimes.zarr",
    "fractions wang-quadratic --vary gamma=0.5:1.3:20 --samples 16 --no-figure --out fractions.zarr",
    "orbits wang-quadratic --vary gamma=0.5,1.5 --returns 2 --no-figure --out orbits.nc",
    "thresholds wang-quadratic --vary gamma=1.1:1.5 --sensitivity --no-figure",
    "curves wang-quadratic --vary gamma=0.45:0.55 --vary C=4:5 --lines 1 --no-figure",
    "sensitivity wang-quadratic --of endemic-level --no-figure",
    "eradicate wang-quadratic --change gamma --no-figure",
]


def arguments_of(name, function):
    for position, argument in enumerate(inspect.signature(function).parameters.values()):
        if typing.get_origin(argument.annotation) is typing.Unpack:
            yield from (f"{name}({key}=) is optional" for key in argument.annotation.__args__[0].__annotations__)
        elif argument.kind in (argument.KEYWORD_ONLY, argument.POSITIONAL_OR_KEYWORD):
            yield f"{name}({argument.name}=)"
            if argument.kind is argument.POSITIONAL_OR_KEYWORD:
                yield f"{name}({argument.name}=) has position {position}"
            if argument.default is not argument.empty:
                yield f"{name}({argument.name}=) is optional"
                yield f"{name}({argument.name}=) is {argument.default!r} by default"


def names_of(name, value):
    yield name
    if inspect.ismodule(value):
        for member in value.__all__:
            yield from names_of(f"{name}.{member}", getattr(value, member))
    elif inspect.isfunction(value):
        yield from arguments_of(name, value)
    elif isinstance(value, enum.EnumType):
        yield from (f"{name}.{member.name} = {member.value}" for member in value)
    elif inspect.isclass(value):
        yield from (f"{name} is a {base.__name__}" for base in value.__mro__ if "epijax" not in base.__module__)
        members = collections.ChainMap(
            *(vars(base) for base in value.__mro__ if base is value or "epijax" in base.__module__)
        )
        for member, item in (dict(members) | getattr(value, "__dataclass_fields__", {})).items():
            if not member.startswith("_"):
                yield from names_of(f"{name}.{member}", getattr(item, "__func__", item))
        if value in (ej.Model, ej.Sensitivity):
            yield from arguments_of(name, value)


def flags():
    group = typer.main.get_command(app)
    for name, command in {"": group, **group.commands}.items():
        for position, argument in enumerate(command.params):
            spellings = argument.opts if argument.param_type_name == "option" else [f"argument {position}"]
            for spelling in spellings:
                yield f"epijax {name} {spelling}"
                if not argument.required:
                    yield f"epijax {name} {spelling} is optional"


def keys_of(path, value):
    if isinstance(value, dict):
        for key, item in value.items():
            yield f"{path}.{key}"
            yield from keys_of(f"{path}.{key}", item)
    elif isinstance(value, list):
        for item in value:
            yield from keys_of(f"{path}[]", item)


def outputs():
    import xarray as xr

    for line in COMMANDS:
        words = line.split()
        name, last = words[0], words[-1]
        with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.redirect_stderr(io.StringIO()):
            app([*words, "--json"], standalone_mode=False)
        yield from keys_of(f"JSON of {name}: ", json.loads(printed.getvalue()))
        if "--out" in words:
            with xr.open_dataset(last, engine="zarr" if last.endswith(".zarr") else "h5netcdf") as result:
                for key, text in result.attrs.items():
                    yield f"result of {name}: attribute {key}"
                    if str(text).startswith(("{", "[")):
                        yield from keys_of(f"result of {name}: attribute {key}", json.loads(text))
                for key, array in result.items():
                    yield f"result of {name}: {key} of {array.dtype}"
                    yield from keys_of(f"result of {name}: {key}", array.attrs)
                    for code, word in enumerate(array.attrs.get("flag_meanings", "").split()):
                        yield f"result of {name}: {key} {word} = {code}"


def interface():
    facts = {fact for name in ej.__all__ for fact in names_of(f"ej.{name}", getattr(ej, name))}
    facts |= {f"ej.Model.{name}" for name in vars(ej.load_model("wang-quadratic")) if not name.startswith("_")}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return facts | {*flags(), *outputs()}


if __name__ == "__main__":
    print(*sorted(interface()), sep="\n")
