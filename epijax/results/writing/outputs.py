"""Writes files so that nothing is lost.

A command runs inside `guarded`. There it replaces no file that it has read, and without `overwrite` only those that
epijax wrote and nobody has changed. Outside, as in a call from Python, a file is replaced because the caller named it.
"""

import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

from epijax._errors import EpijaxError
from epijax.models.formats.toml_files import files_read, noting_reads
from epijax.results.writing import seals, unsealed


class _Guard(NamedTuple):
    overwrite: bool
    cleared: set[tuple[Path, int, int]]  # each file that may be replaced, with its size and its time of change


_guard: ContextVar[_Guard | None] = ContextVar("guard", default=None)


@contextmanager
def guarded(overwrite: bool) -> Iterator[None]:
    token = _guard.set(_Guard(overwrite, set()))
    try:
        with noting_reads():
            yield
    finally:
        _guard.reset(token)


def check(paths: Iterable[Path], page: Path | None = None) -> None:
    """Raises unless all may be written, and changes nothing. `page` is that of the report to which they belong."""
    for path in paths:
        with _explained(path):
            _require_writable(path)
            if path.exists():
                require_unread(path)
                _require_replaceable(path, page)


def require_unread(path: Path) -> None:
    """Of a file or a store that is to be replaced. Links and other spellings of a path count as that path."""
    for source in filter(Path.exists, files_read() if path.exists() else ()):
        if path.samefile(source):
            raise EpijaxError(f"{path} is an input of this command, so it is not replaced. Choose another name.")
        if any(map(path.samefile, source.resolve().parents)):
            raise EpijaxError(
                f"{path} holds {source}, an input of this command, so it is not replaced. Move that file out of it."
            )


@contextmanager
def replacing(path: Path, *, sealed: bool = True) -> Iterator[Path]:
    """Gives a draft to write to, which takes the place of the file once it is whole."""
    check([path])
    target = path.resolve()  # A link stays one.
    draft = target.with_name(f".epijax-{uuid.uuid4().hex[:12]}.partial")
    try:
        with _explained(path):
            target.parent.mkdir(parents=True, exist_ok=True)
            yield draft
            if sealed:
                seals.seal_inside(draft, path.suffix.lower())
            with suppress(OSError):  # There may be no file yet, or a file system with no modes.
                shutil.copymode(target, draft)
            draft.replace(target)
            if sealed:
                seals.seal_beside(target, path.suffix.lower())
    finally:
        with suppress(OSError):
            draft.unlink()


def write_text(path: Path, text: str, *, sealed: bool = True) -> None:
    with replacing(path, sealed=sealed) as draft:
        draft.write_text(text, "utf-8", newline="\n")


def _require_writable(path: Path) -> None:
    target = Path(os.path.realpath(path))
    nearest = next((place for place in (target, *target.parents) if os.path.lexists(place)), target)
    if nearest == target and not target.is_file():
        raise EpijaxError(f"Cannot write {path}: it is not a plain file, or its drive is missing.")
    if nearest != target and not nearest.is_dir():
        raise EpijaxError(f"Cannot write {path}: {nearest} is not a folder.")
    for place in (target, target.parent) if nearest == target else (nearest,):
        if not os.access(place, os.W_OK):
            raise EpijaxError(f"Cannot write {path}: {place} is read-only.")


def _require_replaceable(path: Path, page: Path | None) -> None:
    guard, status, target, ending = _guard.get(), path.stat(), path.resolve(), path.suffix.lower()
    version = (target, status.st_size, status.st_mtime_ns)
    if guard is None or guard.overwrite or not status.st_size or version in guard.cleared:
        return
    if not (
        seals.is_intact(target, ending)
        or unsealed.is_from_earlier_release(target, ending)
        or (page and unsealed.is_from_earlier_report(target, ending, page))
    ):
        changed = seals.was_sealed(target, ending)
        cause = "has been changed since epijax wrote it" if changed else "exists, and may hold work of yours"
        raise EpijaxError(f"{path} {cause}. Move it, choose another name, or replace it with --overwrite.")
    guard.cleared.add(version)


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        # Windows does not replace a file that is open, as in a spreadsheet.
        advice = " If a program has it open, close it there." if hasattr(error, "winerror") and path.is_file() else ""
        raise EpijaxError(f"Cannot write {path}: {error.strerror or error}.{advice}") from error
