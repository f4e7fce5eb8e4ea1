"""Keeps what was compiled with the object that it was compiled for."""

import threading
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

Builder = TypeVar("Builder", bound=Callable[..., Any])

_lock = threading.RLock()


def compiled_once(builder: Builder) -> Builder:
    """Keeps what `builder(owner, *options)` returns for as long as the owner, a model or a system, lives."""

    @wraps(builder)
    def cached(owner: Any, *options: Any) -> Any:
        with _lock:
            if (builder, *options) not in owner._compiled:
                owner._compiled[builder, *options] = builder(owner, *options)
            return owner._compiled[builder, *options]

    return cast(Builder, cached)
