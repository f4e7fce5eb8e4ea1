"""Tells a person who is waiting that a long compilation is under way."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

FIRST_NOTICE, _NEXT_NOTICES = 3.0, 10.0  # seconds
_choices: list[bool] = []


def someone_watches() -> bool:
    return _choices[-1] if _choices else bool(sys.stderr and sys.stderr.isatty()) or "ipykernel" in sys.modules


@contextmanager
def progress_shown(shown: bool) -> Iterator[None]:
    """The caller's choice, which holds in the threads of a map too."""
    _choices.append(shown)
    try:
        yield
    finally:
        _choices.remove(shown)


@contextmanager
def compiling(what: str) -> Iterator[None]:
    began, done = time.monotonic(), threading.Event()

    def report() -> None:
        wait = FIRST_NOTICE
        while not done.wait(wait):
            print(f"Compiling {what}: {time.monotonic() - began:.0f} s so far.", file=sys.stderr, flush=True)
            wait = _NEXT_NOTICES

    if someone_watches():
        threading.Thread(target=report, daemon=True).start()
    try:
        yield
    finally:
        done.set()
