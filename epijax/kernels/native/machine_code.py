"""Compiles LLVM assembly for this processor, keeps the code on disk, and loads it."""

import ctypes
import hashlib
import itertools
import os
import platform
import sys
import tempfile
import threading
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jax
import llvmlite.binding as llvm

SUPPORTED = sys.platform in ("linux", "darwin") and platform.machine() in ("x86_64", "arm64", "aarch64")

_DIGEST_BYTES = 32
_lock = threading.Lock()
_library_numbers = itertools.count()


class Processor(NamedTuple):
    triple: str
    name: str
    features: str

    @property
    def is_x86(self) -> bool:
        return self.triple.startswith("x86_64")

    @property
    def doubles_in_register(self) -> int:
        features = self.features.split(",")
        return 8 if "+avx512f" in features else 4 if "+avx" in features else 2


@cache
def this_processor() -> Processor:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # Where LLVM cannot list them, the name implies them.
        features = ""
    return Processor(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


def load(assembly: str, name: str, processor: Processor, *argument_types: Any) -> Any:
    """The function `name`, which returns nothing. It runs without Python's global lock."""
    with _lock:
        builder = llvm.JITLibraryBuilder().add_object_img(_cached_object_code(assembly, processor))
        library = builder.add_current_process().export_symbol(name).link(_linker(), f"epijax{next(_library_numbers)}")
    function: Any = ctypes.CFUNCTYPE(None, *argument_types)(library[name])
    function.library = library  # The code is unloaded with its last reference.
    return function


@cache
def _linker() -> Any:
    # The default linker can put code and its constants too far apart to reach each other, and then aborts.
    return llvm.create_lljit_compiler(use_jit_link=True)


def object_code(assembly: str, processor: Processor) -> bytes:
    # The graph is simplified already, so LLVM only selects instructions and allocates registers.
    machine = llvm.Target.from_triple(processor.triple).create_target_machine(
        cpu=processor.name, features=processor.features, reloc="pic", codemodel="small"
    )
    with machine, llvm.parse_assembly(assembly) as module:
        module.triple, module.data_layout = processor.triple, str(machine.target_data)
        module.verify()
        return machine.emit_object(module)


def _cache_folder() -> Path | None:
    """Inside JAX's compilation cache, if there is a local one."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    usable = folder and "://" not in str(folder) and jax.config.values["jax_enable_compilation_cache"]
    return Path(folder) / "native" if usable else None


def _cached_object_code(assembly: str, processor: Processor) -> bytes:
    if (folder := _cache_folder()) is None:
        return object_code(assembly, processor)
    key = hashlib.sha256(f"{llvm.llvm_version_info} {processor} {assembly}".encode()).hexdigest()
    path = folder / key
    with suppress(OSError):
        stored = path.read_bytes()
        # Damaged machine code could do anything.
        if hashlib.sha256(stored[_DIGEST_BYTES:]).digest() == stored[:_DIGEST_BYTES]:
            return stored[_DIGEST_BYTES:]
    code = object_code(assembly, processor)
    with suppress(OSError):  # A full or read-only disk costs time, and nothing else.
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            (Path(scratch) / key).write_bytes(hashlib.sha256(code).digest() + code)
            os.replace(Path(scratch) / key, path)
    return code
