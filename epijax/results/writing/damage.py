"""What a crash can do to a store. Zarr renames each file into place, but does not wait for the disk."""

import json
import os
import zipfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

_SPARE = "metadata.zip"  # It lies in an array's folder, where Zarr does not look.
_HEADER, _CHECKSUM = 16, 4  # bytes of a chunk: Blosc's header ends in the length, and the checksum is the last


def is_whole(chunk: Path, *, has_checksum: bool) -> bool:
    import google_crc32c  # Like Zarr, it is needed for stores only.

    try:
        content = chunk.read_bytes()
    except FileNotFoundError:
        return False
    if has_checksum:
        content, checksum = content[:-_CHECKSUM], content[-_CHECKSUM:]
        if google_crc32c.value(content).to_bytes(_CHECKSUM, "little") != checksum:
            return False
    return len(content) >= _HEADER and _stated_length(content) == len(content)


def _stated_length(content: bytes) -> int:
    return int.from_bytes(content[_HEADER - 4 : _HEADER], "little")


def is_cut_short(chunk: Path) -> bool:
    """By its header alone. Blosc would read on past the end."""
    with chunk.open("rb") as file:
        return max(_stated_length(file.read(_HEADER)), _HEADER) > os.fstat(file.fileno()).st_size


def keep_spare(store: Path, axes: Iterable[str], beside: str) -> None:
    """A copy of all that cannot be computed again: the metadata and the axes."""
    if _spare_of(store):
        return
    files = [
        store / "zarr.json",
        *store.glob("*/zarr.json"),
        *(file for axis in axes for file in (store / axis).glob("c/*")),
    ]
    with (store / beside / _SPARE).open("wb") as spare:
        with zipfile.ZipFile(spare, "w", strict_timestamps=False) as archive:
            for file in files:
                archive.write(file, file.relative_to(store))
        spare.flush()
        os.fsync(spare.fileno())


def _spare_of(store: Path) -> Path | None:
    for spare in store.glob(f"*/{_SPARE}"):
        with suppress(zipfile.BadZipFile, OSError, KeyError, ValueError), zipfile.ZipFile(spare) as archive:
            if archive.testzip() is None and "epijax_format" in json.loads(archive.read("zarr.json"))["attributes"]:
                return spare
    return None


def restore_from_spare(store: Path) -> None:
    """Metadata that can still be read stay, since attributes change."""
    if not (spare := _spare_of(store)):
        return
    with zipfile.ZipFile(spare) as archive:
        for name in archive.namelist():
            with suppress(OSError, ValueError):
                content = (store / name).read_bytes()
                if json.loads(content) if name.endswith(".json") else content == archive.read(name):
                    continue
            archive.extract(name, store)
