"""Zarr stores that are filled chunk by chunk, and can be resumed after any interruption.

A store appears by a rename, with all its metadata, and each chunk does too. So whatever is in it is whole.
"""

import json
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import numpy as np
import xarray as xr

from epijax._errors import EpijaxError
from epijax.models.model import Model
from epijax.results.boxes import Box
from epijax.results.identity import identity_of, is_same_model
from epijax.results.provenance import FORMAT_VERSION
from epijax.results.variables import Variable


class Layout(NamedTuple):
    """What a store is made for."""

    model: Model
    axes: dict[str, np.ndarray]
    variables: dict[str, Variable]
    attrs: dict[str, Any]
    sides: tuple[int, ...]  # of a chunk


class Store:
    """An existing store, open for writing."""

    def __init__(self, path: Path) -> None:
        import zarr

        self.path = path
        group: Any = zarr.open_group(path, mode="r+", use_consolidated=True)
        self.group = group
        self.names: list[str] = self.group.attrs["variables"].split()
        self.arrays = {name: self.group[name] for name in self.names}
        self.sides: tuple[int, ...] = self.arrays[self.names[0]].chunks

    def has(self, box: Box) -> bool:
        index = [str(part.start // side) for part, side in zip(box, self.sides, strict=True)]
        return self.path.joinpath(self.names[0], "c", *index).exists()

    def write(self, box: Box, values: dict[str, np.ndarray]) -> None:
        for name in reversed(self.names):
            self.arrays[name][box] = values[name].astype(self.arrays[name].dtype, copy=False)

    def finish(self, **attrs: Any) -> None:
        self.group.attrs.update(attrs)


@contextmanager
def writing(path: Path, layout: Layout, overwrite: bool) -> Iterator[Store]:
    """The store, new or to be resumed, locked against other runs."""
    path.parent.mkdir(parents=True, exist_ok=True)
    lock_path = path.with_name(f".{path.name}.lock")
    lock_path.touch()  # A place that cannot be written must not pass for a store in use.
    lock = filelock.FileLock(lock_path)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise EpijaxError(f"Another run is writing to {path}. Wait for it to end, or choose another store.") from None
    try:
        # Both names are this module's own, and only a run that was killed leaves them behind.
        fresh, stale = (path.with_name(f".{path.name}.epijax-{age}") for age in ("new", "old"))
        for leftover in (fresh, stale):
            shutil.rmtree(leftover, ignore_errors=True)
        occupied = path.exists() and not (path.is_dir() and not any(path.iterdir()))
        if occupied and not is_store(path):
            raise EpijaxError(f"{path} exists and is not an epijax store, so it is left alone. Choose another name.")
        if occupied and not overwrite:
            _require_same(path, layout)
        else:
            _create(fresh, layout)
            if path.exists():
                path.rename(stale)
            fresh.rename(path)
            shutil.rmtree(stale, ignore_errors=True)
        yield Store(path)
    finally:
        lock.release()


def is_store(path: Path) -> bool:
    try:
        return "epijax_format" in json.loads((path / "zarr.json").read_text("utf-8"))["attributes"]
    except (OSError, ValueError, KeyError, TypeError):
        return False


def open_result(path: str | Path) -> xr.Dataset:
    """A Zarr store or a NetCDF file that epijax wrote. Values are read when they are needed."""
    path = Path(path)
    if not path.exists():
        raise EpijaxError(f"There is no result at {path}.")
    try:
        result = (
            xr.open_zarr(path, chunks=None, consolidated=True)
            if is_store(path)
            else xr.open_dataset(path, engine="h5netcdf")
        )
    except (OSError, ValueError, TypeError, KeyError) as error:
        raise EpijaxError(
            f"{path} is not an epijax result: neither a whole Zarr store nor a NetCDF file of one."
        ) from error
    if "epijax_format" not in result.attrs:
        raise EpijaxError(f"{path} was not written by epijax.")
    if result.attrs["epijax_format"] > FORMAT_VERSION:
        raise EpijaxError(f"{path} has format {result.attrs['epijax_format']}, which needs a newer epijax.")
    # Zarr keeps no order among its arrays.
    names = result.attrs.get("variables", "").split() or list(result.data_vars)
    axes = result[names[0]].dims
    return xr.Dataset(
        {name: result[name].variable for name in names}, {axis: result[axis].variable for axis in axes}, result.attrs
    )


def _create(path: Path, layout: Layout) -> None:
    import zarr
    from zarr.codecs import BloscCodec

    attrs = (
        layout.attrs
        | identity_of(layout.model, layout.attrs)
        | {"variables": " ".join(layout.variables), "complete": 0}
    )
    shape = tuple(map(len, layout.axes.values()))
    group = zarr.create_group(path, zarr_format=3, attributes=attrs)
    for name, values in layout.axes.items():
        group.create_array(name, data=values, dimension_names=[name], fill_value=np.nan)
    for name, variable in layout.variables.items():
        group.create_array(
            name, shape=shape, chunks=layout.sides, dtype=variable.dtype, fill_value=variable.fill,
            dimension_names=list(layout.axes), attributes=variable.attrs,
            compressors=BloscCodec(cname="zstd", clevel=1, shuffle="shuffle"),
        )  # fmt: skip
    with warnings.catch_warnings():  # zarr warns that the format does not require what xarray expects
        warnings.simplefilter("ignore")
        zarr.consolidate_metadata(path)


def _require_same(path: Path, layout: Layout) -> None:
    if differences := list(_differences(open_result(path), layout)):
        raise EpijaxError(
            f"{path} holds a different run: {'; '.join(differences[:6])}. Choose another store, or replace this one "
            "with --overwrite (overwrite=True)."
        )


def _differences(stored: xr.Dataset, layout: Layout) -> Iterator[str]:
    attrs = layout.attrs
    if stored.attrs["kind"] != attrs["kind"]:
        yield f"it is a {stored.attrs['kind']}, not a {attrs['kind']}"
        return
    old, new = (
        {key: json.loads(source[key]) for key in ("model", "params", "start", "settings")}
        for source in (stored.attrs, attrs)
    )
    if any(old["model"][key] != new["model"][key] for key in ("states", "infected", "forcing_period")) or list(
        old["params"]
    ) != list(new["params"]):
        yield f"its model is another one ({old['model']['name']}, with the states {', '.join(old['model']['states'])})"
        return
    changed = [
        f"{what} {name} is {old[key].get(name)} there and {value} here"
        for key, what in (("params", "parameter"), ("start", "the start of"), ("settings", "setting"))
        for name, value in new[key].items()
        if old[key].get(name) != value and name not in layout.axes
    ]
    yield from changed
    if not is_same_model(layout.model, stored.attrs, attrs):
        yield "its model has other equations, or another default start"
    axes = stored[stored.attrs["variables"].split()[0]].dims
    if axes != tuple(layout.axes):
        yield f"its axes are {', '.join(map(str, axes))}, not {', '.join(layout.axes)}"
        return
    for name, values in layout.axes.items():
        there = stored[name].values
        # numpy.geomspace can differ in the last digit between machines.
        if there.shape != values.shape or not np.allclose(there, values, rtol=1e-13, atol=0):
            yield f"the axis {name} has other values ({len(there)} from {there[0]:g} to {there[-1]:g} there)"
