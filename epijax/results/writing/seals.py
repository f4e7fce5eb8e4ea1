"""A seal is a checksum that shows that epijax wrote a file, and that nobody has changed it since."""

import hashlib
import os
import re
import zlib
from pathlib import Path

_MARK = b"epijax sha256 "
_SEAL = re.compile(_MARK + rb"([0-9a-f]{64})")
_TAIL = 1024  # bytes at the end of a file, in which its seal lies
_BINARY = (".png", ".pdf", ".nc")
# For each format: a form that its readers pass over, and the end of the file before which that stands.
_FORMS = {
    ".png": (b"tEXtComment\0%s", b"\0\0\0\0IEND"),
    ".pdf": (b"%% %s\n", b"startxref"),
    ".json": (b',\n "checksum": "%s"', b"\n}"),
    ".nc": (b"%s", b""),  # HDF5 records where its data end.
    ".toml": (b"# %s\n", b""),
    ".tex": (b"%% %s\n", b""),
    **dict.fromkeys((".svg", ".html", ".md"), (b"\n<!-- %s -->\n", b"")),
}


def seal_inside(draft: Path, ending: str) -> None:
    if ending not in _FORMS:
        return
    size, tail = _tail_of(draft, ending)
    digest = _digest(draft, ending, size, tail)
    place = tail.rindex(_FORMS[ending][1])
    with draft.open("r+b") as file:
        file.seek(size)
        file.write(tail[:place] + _wrapped(digest, ending) + tail[place:])
        file.truncate()


def seal_beside(path: Path, ending: str) -> None:
    """For a format with no place for a seal. CSV has no comments."""
    if ending not in _FORMS:
        _beside(path).unlink(missing_ok=True)  # It could be a link.
        _beside(path).write_bytes(_MARK + _digest(path, ending, *_tail_of(path, ending)) + b"\n")


def is_intact(path: Path, ending: str) -> bool:
    size, tail = _tail_of(path, ending)
    holder = tail if ending in _FORMS else _beside(path).read_bytes() if _beside(path).is_file() else b""
    if not (digests := _SEAL.findall(holder)):
        return False
    unsealed = tail.replace(_wrapped(digests[-1], ending), b"", 1) if ending in _FORMS else tail
    return _digest(path, ending, size, unsealed) == digests[-1]


def was_sealed(path: Path, ending: str) -> bool:
    """Also if a change has moved the seal away from the end."""
    if ending not in _FORMS:
        return _beside(path).exists()
    return _MARK in (_tail_of(path, ending)[1] if ending == ".nc" else path.read_bytes())


def _beside(path: Path) -> Path:
    return path.with_name(f".{path.name}.epijax")


def _wrapped(digest: bytes, ending: str) -> bytes:
    text = _FORMS[ending][0] % (_MARK + digest)
    return (len(text) - 4).to_bytes(4) + text + zlib.crc32(text).to_bytes(4) if ending == ".png" else text


def _plain(content: bytes, ending: str) -> bytes:
    """Git changes the line ends of text, which is no change of the user's."""
    return content if ending in _BINARY else content.replace(b"\r", b"")


def _tail_of(path: Path, ending: str) -> tuple[int, bytes]:
    """Where the tail begins, and the tail."""
    with path.open("rb") as file:
        return file.seek(max(file.seek(0, os.SEEK_END) - _TAIL, 0)), _plain(file.read(), ending)


def _digest(path: Path, ending: str, size: int, tail: bytes) -> bytes:
    """Of the first `size` bytes of the file, followed by `tail`."""
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while piece := file.read(min(size - file.tell(), 1 << 20)):
            digest.update(_plain(piece, ending))
    digest.update(tail)
    return digest.hexdigest().encode()
