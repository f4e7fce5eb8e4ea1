"""Compiles LLVM assembly for this processor, keeps the code on disk, and loads it."""

import ctypes
import itertools
import platform
import sys
import threading
from functools import cache, lru_cache
from typing import Any, NamedTuple

import llvmlite.binding as llvm

SUPPORTED = sys.platform in ("linux", "darwin") and platform.machine() in ("x86_64", "arm64", "aarch64")

_KEPT = 256  # pieces of code, since the tapes of all models share most of theirs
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


def linked(code: bytes, name: str, *argument_types: Any) -> Any:
    """The function `name` in a new copy of this code. It returns nothing, and runs without Python's global lock."""
    with _lock:
        builder = llvm.JITLibraryBuilder().add_object_img(code).add_current_process().export_symbol(name)
        library = builder.link(_linker(), f"epijax{next(_library_numbers)}")
    function: Any = ctypes.CFUNCTYPE(None, *argument_types)(library[name])
    function.library = library  # The code is unloaded with its last reference.
    return function


linked_once = lru_cache(maxsize=_KEPT)(linked)


@cache
def _linker() -> Any:
    # The default linker can put code and its constants too far apart to reach each other, and then aborts.
    return llvm.create_lljit_compiler(use_jit_link=True)


@lru_cache(maxsize=_KEPT)
def object_code(assembly: str, processor: Processor) -> bytes:
    # The graph is simplified already, so LLVM only selects instructions and allocates registers.
    with _lock, llvm.parse_assembly(assembly) as module:
        module.triple, module.data_layout = processor.triple, str(_machine(processor).target_data)
        module.verify()
        return _machine(processor).emit_object(module)


@cache
def _machine(processor: Processor) -> Any:
    target = llvm.Target.from_triple(processor.triple)
    return target.create_target_machine(cpu=processor.name, features=processor.features, reloc="pic", codemodel="small")
