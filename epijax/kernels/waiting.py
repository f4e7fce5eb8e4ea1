"""Tells a person who is waiting that a long compilation or search is under way."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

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
def _noticed(text_fn: Callable[[float], str]) -> Iterator[None]:
    """The text is made from the seconds so far."""
    began, done = time.monotonic(), threading.Event()

    def report() -> None:
        wait = FIRST_NOTICE
        while not done.wait(wait):
            print(text_fn(time.monotonic() - began), file=sys.stderr, flush=True)
            wait = _NEXT_NOTICES

    if someone_watches():
        threading.Thread(target=report, daemon=True).start()
    try:
        yield
    finally:
        done.set()


def compiling(what: str) -> AbstractContextManager[None]:
    return _noticed(lambda seconds: f"Compiling {what}: {seconds:.0f} s so far.")


@contextmanager
def searching(what: str) -> Iterator[Callable[[str], None]]:
    """Gives a function by which the search says how far it is."""
    so_far = ["starting"]
    with _noticed(lambda seconds: f"{what}, {seconds:.0f} s: {so_far[-1]}. Ctrl-C keeps what is found."):
        yield so_far.append
