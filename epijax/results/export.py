"""Results as CSV and NetCDF files."""

import csv
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from epijax._errors import EpijaxError
from epijax.models.formats.toml_files import noting_reads
from epijax.results.boxes import box_shape, boxes, in_boxes, shape_of
from epijax.results.counting import label_words, mask_as_text
from epijax.results.store import open_result
from epijax.results.variables import NOT_COMPUTED
from epijax.results.writing.outputs import replacing
from epijax.results.writing.unsealed import NETCDF_IS_SEALED


def export(result: xr.Dataset | xr.DataArray | str | Path, path: str | Path) -> None:
    """Writes a Dataset, or the store at a path, to a `.csv` or `.nc` file, a piece at a time.

    CSV has a row for each cell and labels as words. NetCDF keeps the codes with their CF attributes. A file that
    exists is replaced, unless it is the one that is exported.
    """
    path = Path(path)
    writers = {".csv": _write_csv, ".nc": _write_netcdf}
    if path.suffix.lower() not in writers:
        raise EpijaxError(f"Cannot export to {path}: the name must end in .csv or .nc.")
    with noting_reads():
        dataset = _as_dataset(result)
        with replacing(path) as draft:
            writers[path.suffix.lower()](dataset, draft)


def _as_dataset(result: Any) -> xr.Dataset:
    if isinstance(result, xr.DataArray):
        return result.to_dataset(name=result.name or "value")
    if not isinstance(result, xr.Dataset | str | os.PathLike):
        raise EpijaxError(f"Only a Dataset or a store can be exported, not this {type(result).__name__}.")
    return result if isinstance(result, xr.Dataset) else open_result(Path(result))


def _write_csv(dataset: xr.Dataset, path: Path) -> None:
    # Variables that share no axes would make a row for every combination.
    chosen = [name for name in dataset.attrs.get("csv_variables", "").split() if name in dataset]
    dataset = dataset[chosen] if chosen else dataset
    arrays = sorted(dataset.data_vars.values(), key=lambda array: -array.ndim)
    dims = list(dict.fromkeys([*(dim for array in arrays for dim in array.dims), *dataset.dims]))
    names, shape = (
        list(dict.fromkeys([*dims, *dataset.coords, *dataset.data_vars])),
        tuple(map(dataset.sizes.__getitem__, dims)),
    )
    stored = dataset.attrs.get("variables", "").split()
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow([as_text(str(name)) for name in names])
        for box in boxes(shape, box_shape(shape, 1 << 16)):
            where, sizes = (dict(zip(dims, values, strict=True)) for values in (box, shape_of(box)))
            parts = {name: dataset[name].variable.isel(where, missing_dims="ignore") for name in names}
            columns = (_cells(part.set_dims(sizes), name in stored) for name, part in parts.items())
            writer.writerows(zip(*columns, strict=True))


def _cells(part: xr.Variable, is_stored: bool) -> list[Any]:
    """Blank for what is missing. A label that `where` has masked is a float, and one that was averaged is no code."""
    values, missing = part.values.ravel(), part.isnull().values.ravel()
    if values.dtype.kind not in "biuf":
        cells = np.array([as_text(str(value)) for value in values], object)
    elif "flag_masks" in part.attrs and values.dtype.kind != "b":
        codes, places = np.unique(np.where(missing, NOT_COMPUTED, values), return_inverse=True)
        texts = [as_text(mask_as_text(part, int(code))) if code == int(code) else code for code in codes.tolist()]
        cells = np.array(texts, object)[places]
    elif "flag_meanings" in part.attrs and values.dtype.kind != "b":
        words = np.array([as_text(word) for word in label_words(part)], object)
        is_code = np.isin(values, np.arange(NOT_COMPUTED, len(words) - 1))
        cells = np.where(is_code, words[np.where(is_code, values, 0).astype(int)], values.astype(object))
    else:
        cells, missing = (
            values.astype(object),
            missing | (is_stored and values.dtype.kind == "i") & (values == NOT_COMPUTED),
        )
    return np.where(missing, "", cells).tolist()


def as_text(text: str) -> str:
    """Text that a spreadsheet will not take for a formula."""
    return f"'{text}" if text[:1] in ("=", "+", "-", "@", "\t", "\r") else text


def _write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    import h5netcdf
    import h5py

    attrs = {key: value for key, value in dataset.attrs.items() if key not in ("model_probes", "model_fingerprint")}
    others = " ".join(str(name) for name in dataset.coords if name not in dataset.dims)
    with h5netcdf.File(path, "w") as file:
        file.attrs.update(attrs | {NETCDF_IS_SEALED: 1} | ({"coordinates": others} if others else {}))
        file.dimensions = dict(dataset.sizes)
        for name in (*dataset.coords, *dataset.data_vars):
            variable = _storable(dataset[name].variable)
            is_text = variable.dtype.kind == "O"
            packed = {"compression": "gzip", "compression_opts": 1} if variable.ndim and not is_text else {}
            dtype = h5py.string_dtype() if is_text else variable.dtype
            stored = file.create_variable(name, variable.dims, dtype, **packed)
            for key, value in variable.attrs.items():
                stored.attrs[key] = np.array(value, variable.dtype) if key == "flag_values" else value
            for box in in_boxes(variable):
                stored[box] = variable[box].values


def _storable(variable: xr.Variable) -> xr.Variable:
    """NetCDF has numbers and strings. Booleans and dates are encoded as xarray will decode them."""
    if variable.dtype.kind in "iuf":
        return variable
    if variable.dtype.kind in "bmM":
        return xr.conventions.encode_cf_variable(variable.to_base_variable())
    return xr.Variable(variable.dims, variable.values.astype(str).astype(object), variable.attrs)
