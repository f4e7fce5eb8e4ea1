"""Tells a person who is waiting that a long compilation or search is under way, and ends it if nobody waits."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

FIRST_NOTICE, _NEXT_NOTICES = 3.0, 10.0  # seconds
_choices: list[bool] = []
_compilations: list[str] = []
_cancel: ContextVar[threading.Event | None] = ContextVar("cancel", default=None)


class Cancelled(BaseException):
    """No handler of failures may take it for one."""


@contextmanager
def cancelled_by(event: threading.Event) -> Iterator[None]:
    """Once it is set, the next call of a kernel raises `Cancelled`, in the threads of a map too."""
    token = _cancel.set(event)
    try:
        yield
    finally:
        _cancel.reset(token)


def stop_if_cancelled() -> None:
    if (event := _cancel.get()) and event.is_set():
        raise Cancelled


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


@contextmanager
def compiling(what: str) -> Iterator[None]:
    _compilations.append(what)
    try:
        with _noticed(lambda seconds: f"Compiling {what}: {seconds:.0f} s so far."):
            yield
    finally:
        _compilations.remove(what)


def is_compiling() -> bool:
    return bool(_compilations)


@contextmanager
def searching(what: str) -> Iterator[Callable[[str], None]]:
    """Gives a function by which the search says how far it is."""
    so_far = ["starting"]
    with _noticed(lambda seconds: f"{what}, {seconds:.0f} s: {so_far[-1]}. Ctrl-C keeps what is found."):
        yield so_far.append
