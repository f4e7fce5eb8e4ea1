"""Compiles a thread: to PTX for a card, or to this processor's machine code for an emulated one.

The two differ in four things: how a thread knows its number, its clock, its warp's vote, and its C library.
"""

import re
from collections.abc import Sequence
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite.binding as llvm

from epijax.kernels.cuda.threads import PARAMETERS
from epijax.kernels.native.machine_code import Processor, object_code
from epijax.kernels.native.vectors import LIBRARY

ENTRY = "pool"
_TRIPLE = "nvptx64-nvidia-cuda"
_NEWEST = 9  # generation. A driver compiles PTX for any later card, and those of CUDA 12.0 on read this version of it.
_KEPT = 32  # images, so that the cards of one machine share them


class Target(NamedTuple):
    processor: Processor
    warp: int  # threads

    @property
    def is_card(self) -> bool:
        return self.processor.triple == _TRIPLE


def card_target(generation: int, warp: int = 32) -> Target:
    """For the major number of a compute capability."""
    return Target(Processor(_TRIPLE, f"sm_{min(generation, _NEWEST)}0", "+ptx80"), warp)


@cache
def libdevice() -> bytes:
    """NVIDIA's C library for its cards, as LLVM's bitcode."""
    from cuda.pathfinder import find_bitcode_lib

    try:
        return Path(find_bitcode_lib("device")).read_bytes()
    except RuntimeError:  # It looks among Python's packages and in CUDA_HOME, which a node's image may not set.
        return Path("/usr/local/cuda/nvvm/libdevice/libdevice.10.bc").read_bytes()


@lru_cache(maxsize=_KEPT)
def image(modules: tuple[str, ...], target: Target) -> bytes:
    """What the driver loads."""
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    processor, context = target.processor, llvm.create_context()
    machine = llvm.Target.from_triple(processor.triple).create_target_machine(processor.name, processor.features, opt=2)
    entry = (_ON_A_CARD if target.is_card else _ON_THE_HOST).format(parameters=PARAMETERS, entry=ENTRY)
    library = _library(modules, "__nv_" if target.is_card else "")
    parts = [llvm.parse_assembly(text, context) for text in (entry + library, *modules)]
    if target.is_card and library:
        parts.append(llvm.parse_bitcode(libdevice(), context))
    with _optimised(parts, machine, processor.triple) as module:
        return machine.emit_assembly(module).encode() if target.is_card else object_code(str(module), processor)


def _optimised(parts: list[Any], machine: Any, triple: str) -> Any:
    """As one module. Inlining puts a thread's state in registers; no pass changes how a number is rounded."""
    for part in parts:
        part.triple, part.data_layout = triple, str(machine.target_data)
    module, *others = parts
    for part in others:
        module.link_in(part)
    for value in (*module.functions, *module.global_variables):
        if value.name != ENTRY and not value.is_declaration:
            value.linkage = "internal"
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.slp_vectorization = options.loop_vectorization = options.loop_unrolling = False
    passes = llvm.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    return module


def _library(modules: Sequence[str], prefix: str) -> str:
    """The functions that the modules call. That is rare, so they are kept out of the way of the registers."""
    wanted = re.findall(rf"declare double @{re.escape(LIBRARY)}(\w+)\((.*)\)", "\n".join(modules))
    definitions = []
    for name, types in sorted(set(wanted)):
        arguments = ", ".join(f"double %x{k}" for k in range(types.count("double")))
        definitions.append(
            f"declare double @{prefix}{name}({types}) nobuiltin\n"
            f"define double @{LIBRARY}{name}({arguments}) noinline nounwind {{\n"
            f"  %y = call double @{prefix}{name}({arguments})\n  ret double %y\n}}\n"
        )
    return "".join(definitions)


# A block is one warp. Only the threads that are in step vote, so none can wait for another.
_ON_A_CARD = """
declare void @thread({parameters}, i64, i64)

define ptx_kernel void @{entry}({parameters}) nounwind {{
  %short_block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
  %short_lane = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
  %block = zext i32 %short_block to i64
  %lane = zext i32 %short_lane to i64
  call void @thread({parameters}, i64 %block, i64 %lane)
  ret void
}}
define void @start_clock(ptr %clock) alwaysinline nounwind {{
  %now = call i64 @llvm.nvvm.read.ptx.sreg.clock64()
  store i64 %now, ptr %clock
  ret void
}}
define i1 @is_late(ptr %clock, i64 %ticks) alwaysinline nounwind {{
  %now = call i64 @llvm.nvvm.read.ptx.sreg.clock64()
  %began = load i64, ptr %clock
  %passed = sub i64 %now, %began
  %late = icmp uge i64 %passed, %ticks
  ret i1 %late
}}
define i1 @any_in_warp(i1 %flag) alwaysinline convergent nounwind {{
  %in_step = call i32 @llvm.nvvm.activemask()
  %any = call i1 @llvm.nvvm.vote.any.sync(i32 %in_step, i1 %flag)
  ret i1 %any
}}
"""

# The clock ticks each time that it is read, and at one vote in eight an imagined neighbour says yes.
_ON_THE_HOST = """
@votes = global i64 0
declare void @thread({parameters}, i64, i64)

define void @{entry}({parameters}, i64 %block, i64 %lane) nounwind {{
  call void @thread({parameters}, i64 %block, i64 %lane)
  ret void
}}
define void @start_clock(ptr %clock) alwaysinline nounwind {{
  store i64 0, ptr %clock
  ret void
}}
define i1 @is_late(ptr %clock, i64 %ticks) alwaysinline nounwind {{
  %before = load i64, ptr %clock
  %passed = add i64 %before, 1
  store i64 %passed, ptr %clock
  %late = icmp uge i64 %passed, %ticks
  ret i1 %late
}}
define i1 @any_in_warp(i1 %flag) alwaysinline nounwind {{
  %chance = atomicrmw add ptr @votes, i64 u0x9E3779B97F4A7C15 monotonic
  %neighbours = icmp ult i64 %chance, u0x2000000000000000
  %any = or i1 %flag, %neighbours
  ret i1 %any
}}
"""
