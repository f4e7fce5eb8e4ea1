"""Runs `plain_kernel.cu`: on a card through CuPy, or on one core through the C++ compiler."""

import ctypes
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from workloads import REFERENCE

SOURCE = Path(__file__).with_name("plain_kernel.cu")
BLOCK = 128  # threads


def _arguments(axes):
    """The axes must be in the order of the parameters."""
    rows = [np.atleast_1d(axes.get(name, value)) for name, value in REFERENCE.params.items()]
    lengths = np.array(list(map(len, rows)), np.int32)
    values = np.array([np.resize(row, lengths.max()) for row in rows], float)
    return values, lengths, int(lengths.max()), int(lengths.prod())


@cache
def _on_the_card():
    import cupy

    return cupy.RawKernel(SOURCE.read_text("utf-8"), "sweep")


def on_card(axes):
    """Whether the infection persists in each cell, on the host."""
    import cupy

    values, lengths, longest, cells = _arguments(axes)
    persists = cupy.empty(cells, bool)
    arguments = cupy.asarray(values), cupy.asarray(lengths), np.int32(longest), np.int32(cells), persists
    _on_the_card()((-(-cells // BLOCK),), (BLOCK,), arguments)
    return persists.get()


@cache
def _on_the_host():
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "plain.so")
        subprocess.run(["c++", "-O2", "-shared", "-fPIC", "-x", "c++", SOURCE, "-o", library], check=True)
        return ctypes.CDLL(str(library)).sweep


def on_host(axes):
    values, lengths, longest, cells = _arguments(axes)
    persists = np.empty(cells, bool)
    _on_the_host()(values.ctypes, lengths.ctypes, longest, cells, persists.ctypes)
    return persists
