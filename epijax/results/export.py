"""Results as CSV and NetCDF files."""

import csv
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from epijax._errors import EpijaxError
from epijax.results.boxes import in_boxes, shape_of
from epijax.results.counting import label_words
from epijax.results.store import open_result


def export(result: xr.Dataset | str | Path, path: str | Path) -> None:
    """Writes a Dataset, or the store at a path, to a `.csv` or `.nc` file, a piece at a time.

    CSV has a row for each cell and labels as words. NetCDF keeps the codes with their CF attributes.
    """
    dataset, path = result if isinstance(result, xr.Dataset) else open_result(result), Path(path)
    writers = {".csv": _write_csv, ".nc": _write_netcdf}
    if path.suffix.lower() not in writers:
        raise EpijaxError(f"Cannot export to {path}: the name must end in .csv or .nc.")
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        writers[path.suffix.lower()](dataset, partial)
        partial.replace(path)
    except OSError as error:
        raise EpijaxError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        if partial.parent.is_dir():
            partial.unlink(missing_ok=True)


def _write_csv(dataset: xr.Dataset, path: Path) -> None:
    widest = max(dataset.data_vars.values(), key=lambda array: array.ndim)
    names = [*widest.dims, *dataset.data_vars]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow([as_text(str(name)) for name in names])
        for box in in_boxes(widest, 1 << 16):
            where, sizes = (dict(zip(widest.dims, values, strict=True)) for values in (box, shape_of(box)))
            columns = (
                dataset[name].variable.isel(where, missing_dims="ignore").set_dims(sizes).values.ravel()
                for name in names
            )
            writer.writerows(
                zip(*(_cells(dataset[name], values) for name, values in zip(names, columns, strict=True)), strict=True)
            )


def _cells(array: xr.DataArray, values: np.ndarray) -> list[Any]:
    if "flag_meanings" in array.attrs:
        return np.array([as_text(word) for word in label_words(array)], object)[values].tolist()
    missing = np.isnan(values) if values.dtype.kind == "f" else values < 0
    return np.where(missing, "", values.astype(object)).tolist()


def as_text(text: str) -> str:
    """Text that a spreadsheet will not take for a formula."""
    return f"'{text}" if text[:1] in ("=", "+", "-", "@", "\t", "\r") else text


def _write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    import h5netcdf

    with h5netcdf.File(path, "w") as file:
        file.attrs.update(
            {key: value for key, value in dataset.attrs.items() if key not in ("model_probes", "model_fingerprint")}
        )
        file.dimensions = dict(dataset.sizes)
        for name in (*dataset.coords, *dataset.data_vars):
            array = dataset[name]
            stored = file.create_variable(
                name, array.dims, array.dtype, **({"compression": "gzip", "compression_opts": 1} if array.ndim else {})
            )
            stored.attrs.update(
                {
                    key: np.array(value, array.dtype) if key == "flag_values" else value
                    for key, value in array.attrs.items()
                }
            )
            for box in in_boxes(array):
                stored[box] = array.variable[box].values
