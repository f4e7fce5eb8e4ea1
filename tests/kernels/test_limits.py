import ctypes
import struct
from types import SimpleNamespace

from epijax.kernels.host import limits


def test_windows_is_asked_for_its_memory(monkeypatch):
    def fill(status):
        assert struct.unpack_from("<I", status) == (ctypes.sizeof(status),) == (64,)
        struct.pack_into("<IIQQ", status, 0, 64, 50, 2_000_000, 1_000_000)  # size, load, all memory, free memory

    windll = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=fill))
    monkeypatch.setattr(ctypes, "windll", windll, raising=False)
    monkeypatch.setattr(limits, "sys", SimpleNamespace(platform="win32"))
    assert limits.memory_limit() == 2_000_000
