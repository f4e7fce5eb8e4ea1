"""Tells a person who is waiting that a long compilation or search is under way, and ends it if nobody waits."""

import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

FIRST_NOTICE, _NEXT_NOTICES = 3.0, 10.0  # seconds
_choices: list[bool] = []
_compilations: list[str] = []
_abandoned: list[Future[Any]] = []
_cancel: ContextVar[tuple[threading.Event, ...]] = ContextVar("cancel", default=())


class Cancelled(BaseException):
    """No handler of failures may take it for one."""


@contextmanager
def cancelled_by(event: threading.Event) -> Iterator[None]:
    """Once it is set, the next call or launch of a kernel raises `Cancelled`, in the threads of a map too."""
    token = _cancel.set((*_cancel.get(), event))
    try:
        yield
    finally:
        _cancel.reset(token)


def stop_if_cancelled() -> None:
    for event in _cancel.get():
        if event.is_set():
            raise Cancelled


def abandon(futures: Iterable[Future[Any]]) -> None:
    """Work that was cancelled, but that cannot stop before its compiler or its kernel returns."""
    _abandoned[:] = [future for future in (*_abandoned, *futures) if not future.done()]


def has_abandoned_work() -> bool:
    return not all(future.done() for future in _abandoned)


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
