"""From instructions to the words of a tape: drops what is not needed, and uses each place in memory again."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from epijax.kernels.graph.scalar_graph import NotUnrollable
from epijax.kernels.tape import handlers
from epijax.kernels.tape.instructions import ASSIGN, LEAVE, LOOP, REPEAT, STOP, ZERO, Instruction
from epijax.kernels.tape.recording import Recorder


class Tape(NamedTuple):
    """Memory holds vectors of lanes: the slots that were made first, then the constants, then all other values."""

    words: np.ndarray  # see `handlers`
    entries: list[int]  # the word at which each program begins
    handlers: list[str]
    constants: np.ndarray
    vectors: int


def lay_out(recorder: Recorder, fixed: int) -> Tape:
    """The first `fixed` slots keep their places."""
    instructions, live = _needed(recorder.instructions, recorder.slots)
    constants, released = recorder.constants.bits, _last_uses(instructions, recorder.slots)
    # Handles of constants count from the end.
    places = np.r_[np.arange(recorder.slots), fixed + np.arange(len(constants))[::-1]].astype(np.int32)
    top, held = fixed + len(constants), {}
    spare: dict[int, list[int]] = defaultdict(list)  # places that are free again, by size
    numbers: dict[str, int] = {}
    pieces, position, entries, opened, bytes_each = [], 0, [0], [], 8 * recorder.lanes.stride
    for index, (handler, reads, first, width, sizes, flag) in enumerate(instructions):
        target = places[flag]
        if width:
            size = len(reads) * width
            target = spare[size].pop() if spare[size] else top
            top, held[index] = max(top, target + size), (size, target)
            if top * bytes_each > np.iinfo(np.int32).max:
                raise NotUnrollable("more values than a tape can address")
            rows = first + np.flatnonzero(live[index])[:, None] * width + np.arange(width)
            places[rows.ravel()] = target + np.arange(size)
        handler = handlers.assignment(recorder.lanes) if handler == ASSIGN else handler
        number = handlers.JUMP if handler in (LOOP, LEAVE, REPEAT) else handlers.END if handler == STOP else None
        number = numbers.setdefault(handler, len(numbers)) if number is None else number
        length = handlers.HEAD + reads.size
        head = np.array([number, length, target * bytes_each, len(reads), *(*sizes, 0, 0)[:2]], np.int32)
        pieces += [head, places[reads.ravel()] * bytes_each]
        if handler in (LOOP, LEAVE):
            opened.append((head, position))
        if handler == REPEAT:
            (leave, leaves_at), (loop, loops_at) = opened.pop(), opened.pop()
            loop[3], leave[3], head[3] = length, position + length - leaves_at, loops_at + length - position
        position += length
        entries += [position] * (handler == STOP)
        for size, place in map(held.pop, released[index]):
            spare[size].append(place)
    return Tape(np.concatenate(pieces), entries[:-1], list(numbers), constants.copy(), int(top))


def _needed(instructions: list[Instruction], slots: int) -> tuple[list[Instruction], list[np.ndarray]]:
    """With only the rows on which an assignment depends, and for each which rows those were."""
    is_live, kept = np.zeros(slots + 1, bool), []
    for instruction in reversed(instructions):
        _, reads, first, width, _, flag = instruction
        rows: Any = np.ones(len(reads), bool)
        if width:
            rows = is_live[first : first + len(reads) * width].reshape(-1, width).any(axis=1)
            if not rows.any():
                continue
        is_live[np.maximum(reads[rows], ZERO)] = is_live[max(flag, ZERO)] = True
        kept.append((instruction._replace(reads=reads[rows]), rows))
    return [instruction for instruction, _ in kept[::-1]], [rows for _, rows in kept[::-1]]


def _last_uses(instructions: list[Instruction], slots: int) -> dict[int, list[int]]:
    """For each instruction, those whose results are not read after it."""
    writers = [index for index, instruction in enumerate(instructions) if instruction.width]
    last_read, loops, opened = np.zeros(slots + 1, np.int32), [], []
    for index, instruction in enumerate(instructions):
        last_read[np.maximum(instruction.reads, ZERO)] = last_read[max(instruction.flag, ZERO)] = index
        if instruction.handler == LOOP:
            opened.append(index)
        if instruction.handler == REPEAT:
            loops.append((opened.pop(), index))
    released, written = defaultdict(list), np.array(writers, int)
    if writers:
        last = np.maximum.reduceat(last_read[:-1], [instructions[index].first for index in writers])
        for begins, ends in loops:  # What a loop reads from outside, it reads again in the next turn.
            last[(written < begins) & (begins < last) & (last < ends)] = ends
        for writer, index in zip(writers, np.maximum(last, written).tolist(), strict=True):
            released[index].append(writer)
    return released
