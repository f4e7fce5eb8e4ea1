"""Keeps a second run from writing to a store that is in use."""

import errno
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

from epijax._errors import EpijaxError


@contextmanager
def locked(store: Path) -> Iterator[None]:
    """A marker file is no stand-in for a lock: a job that was killed would leave it, and could not be resumed."""
    path = store.with_name(f".{store.name}.lock")
    if not _can_be_locked(path):
        warnings.warn(
            f"The file system of {store} has no locks, so make sure that no other run writes to it.", stacklevel=2
        )
        yield
        return
    lock = filelock.FileLock(path)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise EpijaxError(f"Another run is writing to {store}. Wait for it to end, or choose another store.") from None
    try:
        yield
    finally:
        lock.release()


def _can_be_locked(path: Path) -> bool:
    """It raises for a place that cannot be written, which must not pass for a store in use."""
    with path.open("a") as file, suppress(ImportError):
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno in (errno.EAGAIN, errno.EACCES)
    return True
