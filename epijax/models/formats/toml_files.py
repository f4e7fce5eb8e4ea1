"""Reads TOML files as people save them."""

import codecs
import re
import tomllib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from epijax._errors import EpijaxError
from epijax.models.names import unknown

MAX_BYTES = 2_000_000
FILE_FORMAT = 1

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
)  # fmt: skip
# Strings and comments, to be skipped; or a key with a letter that TOML only allows in quotes.
_KEY = re.compile(
    r'''"""(?s:.*?)"""|\'\'\'(?s:.*?)\'\'\'|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#.*|(?P<key>\w+)(?P<equals>[ \t]*=)?'''
)

_read: ContextVar[tuple[Path, ...] | None] = ContextVar("read", default=None)


@contextmanager
def noting_reads() -> Iterator[None]:
    """Inside, `files_read` lists the inputs, so that no output takes the place of one."""
    token = _read.set(files_read())
    try:
        yield
    finally:
        _read.reset(token)


def note_read(path: Path) -> None:
    if (paths := _read.get()) is not None and path not in paths:
        _read.set((*paths, path))


def files_read() -> tuple[Path, ...]:
    return _read.get() or ()


def read_text(path: Path, limit: int = MAX_BYTES) -> str:
    """With its encoding taken from the file's own marks, and plain line ends and spaces."""
    note_read(path)
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise EpijaxError(f"The file cannot be read: {error.strerror}.") from None
    if len(data) > limit:
        raise EpijaxError(f"The file is larger than the limit of {limit:,} bytes.")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    if encoding is None and (declared := re.match(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w-]{1,30})""", data)):
        encoding = None if (name := declared[1].decode()).lower().startswith("utf") else name
    try:
        # In XPPAUT's files and in scripts, a letter of an old code page is in a comment, or no grammar takes it.
        is_program = path.suffix.lower() in (".ode", ".r", ".m", ".py")
        text = data.decode(encoding or "utf-8", "replace" if is_program else "strict")
    except LookupError:
        raise EpijaxError(f"Line 1 declares the encoding {encoding}, which is not known.") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise EpijaxError(
            f"Line {line} is not valid {(encoding or 'utf-8').upper()}. The file is probably in a Windows code page, "
            "which cannot be told from its bytes: save it with the encoding UTF-8."
        ) from None
    return plain_spaces(text)


def plain_spaces(text: str) -> str:
    text = re.sub("\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))
    return re.sub("[\u00a0\u2007\u2009\u202f\u3000]", " ", text)


def parse_toml(text: str) -> dict[str, Any]:
    def quoted(match: re.Match[str]) -> str:
        return f'"{match["key"]}"{match["equals"]}' if match["equals"] and not match["key"].isascii() else match[0]

    try:
        return tomllib.loads(_KEY.sub(quoted, text))
    except RecursionError:
        raise EpijaxError("The file is nested too deeply.") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip()[:100] if place else ""
        raise EpijaxError(f"This is not valid TOML: {error}.{_hint(line)}") from None


def _hint(line: str) -> str:
    hints = {
        "[“”„‘’]": "Use straight quotes, not typographic ones.",
        r"=\s*[-+]?\d+,\d": "Write decimals with a point, and no separator of thousands.",
        r"=\s*[-+]?(\.\d|\d+\.(?!\d))": "A decimal point needs a digit on each side, as in 0.5 and 1.0.",
        r"\\": "Inside double quotes a backslash must be doubled. Put LaTeX between ''' and '''.",
        r"=\s*[^\s\"'\[{]": 'Text and formulas go in quotes, as in mu = "1/25550".',
    }
    advice = next((f" {hint}" for pattern, hint in hints.items() if re.search(pattern, line)), "")
    return f" The line reads {line!r}.{advice}" if line else ""


def by_key(table: Any, allowed: Collection[str], required: Collection[str] = ()) -> dict[str, Any]:
    """A table of the file format's own keys, in which letter case and - for _ do not matter."""
    if not isinstance(table, Mapping):
        raise EpijaxError(f"Expected a table with keys such as {', '.join(list(allowed)[:3])}, not {table!r:.60}.")
    result: dict[str, Any] = {}
    for written, value in table.items():
        key = re.sub("[- ]", "_", written.strip().lower())
        if key not in allowed:
            raise unknown("key", written, allowed)
        if key in result:
            raise EpijaxError(f"The key {key!r} is given twice.")
        result[key] = value
    if missing := [key for key in required if key not in result]:
        raise EpijaxError(
            f"The key {missing[0]!r} is missing. Keys outside a table must come before the first [table]."
        )
    if str(result.pop("format", FILE_FORMAT)) != str(FILE_FORMAT):
        raise EpijaxError(f"This version of epijax reads files of format {FILE_FORMAT} only.")
    return result
