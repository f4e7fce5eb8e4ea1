"""The names under which each language knows a function."""

from collections.abc import Callable
from typing import TypeVar

from epijax.models.formats.code.meaning.machine import DIALECTS
from epijax.models.formats.code.meaning.values import Value

_Function = TypeVar("_Function", bound=Callable[..., Value])
Table = dict[str, dict[str, Callable[..., Value]]]


class Shelf:
    """A function takes the machine first. A call with arguments that it lacks is not read.

    A name that begins with a dot is a method of Python.
    """

    def __init__(self) -> None:
        self.functions: Table = {language: {} for language in DIALECTS}

    def offers(self, everywhere: str = "", **by_language: str) -> Callable[[_Function], _Function]:
        def register(function: _Function) -> _Function:
            for language, functions in self.functions.items():
                functions |= dict.fromkeys(f"{everywhere} {by_language.get(language, '')}".split(), function)
            return function

        return register
