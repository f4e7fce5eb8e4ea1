"""The variables of a store, read when they are needed. Zarr alone would give blanks or another run's values."""

import itertools
import json
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from epijax._errors import EpijaxError
from epijax.results.writing.damage import is_cut_short


def watched(store: Path, result: xr.Dataset, name: str, checked: bool) -> xr.Variable:
    """The variable of a store that has just been opened. If `checked`, all its chunks are looked at now."""
    variable = result[name].variable
    array = _StoredArray(store.resolve() / name, variable, result.attrs)
    if checked:
        array.require_chunks((slice(None),) * variable.ndim)
        for axis in variable.dims:
            if result[axis].isnull().any():
                raise _damaged(store / str(axis))
    # As xarray wraps what it opens: values are kept once they are read, and can be assigned to.
    lazy: Any = indexing.LazilyIndexedArray(array)
    data = indexing.MemoryCachedArray(indexing.CopyOnWriteArray(lazy))
    return xr.Variable(variable.dims, data, variable.attrs, variable.encoding)


def _damaged(path: Path) -> EpijaxError:
    return EpijaxError(f"{path} is damaged or lost. The command that began the store computes it again.")


class _StoredArray(BackendArray):
    def __init__(self, folder: Path, variable: xr.Variable, attrs: dict[str, Any]) -> None:
        self.shape, self.dtype = variable.shape, variable.dtype
        self._folder, self._variable, self._created = folder, variable, attrs.get("created")
        # A store with no checksums has no file for a chunk that is all blank, which one of labels never is.
        has_checksums = len(variable.encoding["compressors"]) > 1
        self._has_all_files = attrs.get("complete") and (has_checksums or "flag_values" in variable.attrs)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        try:
            self.require_chunks(key)
            try:
                return self._variable[key].values
            except (ValueError, RuntimeError) as error:  # from a checksum, or from Blosc
                raise _damaged(self._folder) from error
        finally:  # Only afterwards is it known that the store was not replaced meanwhile.
            self._require_same_run()

    def require_chunks(self, key: tuple[Any, ...]) -> None:
        places = (
            np.unique(
                (np.arange(*part.indices(length)) if isinstance(part, slice) else np.asarray(part) % length) // side
            )
            for part, length, side in zip(key, self.shape, self._variable.encoding["chunks"], strict=True)
        )
        for index in itertools.product(*places):
            chunk = self._folder.joinpath("c", *map(str, index))
            try:
                is_damaged = is_cut_short(chunk)
            except FileNotFoundError:
                is_damaged = bool(self._has_all_files)
            if is_damaged:
                raise _damaged(chunk)

    def _require_same_run(self) -> None:
        store = self._folder.parent
        try:
            is_same = json.loads((store / "zarr.json").read_bytes())["attributes"].get("created") == self._created
        except (OSError, ValueError, KeyError):
            is_same = False
        if not is_same:
            raise EpijaxError(
                f"{store} has been replaced or removed, and this result's values were in it. To keep a result in "
                "memory, call its .load() before its store is overwritten."
            )
