"""A kernel on a card: sends the tasks, launches until they are done, and fetches the results."""

import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from epijax.kernels.cuda.cards import Card, CardError, OutOfMemory, Workspace
from epijax.kernels.cuda.parcels import Parcel
from epijax.kernels.cuda.targets import Target, image
from epijax.kernels.cuda.threads import Arguments, Thread
from epijax.kernels.host.queues import Queue
from epijax.kernels.products import Rows
from epijax.kernels.waiting import stop_if_cancelled

_LONGEST_LAUNCH = 0.1  # seconds. The launches of all callers together stay within the 2 s that a desktop allows.


class Program(NamedTuple):
    """A compiled `Thread`, for any card of its target."""

    image: bytes
    slots: int
    words: np.ndarray
    constants: np.ndarray


def compiled(thread: Thread, target: Target) -> Program:
    try:
        return Program(image(tuple(thread.modules), target), thread.slots, thread.words, thread.constants)
    except RuntimeError as error:  # as with a build of llvmlite that has no such target
        raise CardError(f"LLVM cannot compile for it ({str(error).strip().splitlines()[0]})") from error


class CardPool:
    def __init__(self, program: Program, card: Card) -> None:
        self.program, self.card, self.function = program, card, card.loaded(program.image)
        weakref.finalize(self, card.unused_modules.append, self.function.module)

    def bind(self, tasks: Sequence[Rows], results: Sequence[np.ndarray]) -> Callable[[Queue], None]:
        """See `Pool`."""

        def run(queue: Queue) -> None:
            rows = queue.take(queue.count)
            most = len(rows)
            with self.card.workspace() as workspace:
                while rows:
                    parcel, blocks = self._fitted(workspace, tasks, results, rows[:most])
                    self._compute(workspace, parcel, blocks)
                    most, rows = len(parcel.rows), rows[len(parcel.rows) :]

        return run

    def _fitted(
        self, workspace: Workspace, tasks: Sequence[Rows], results: Sequence[np.ndarray], rows: range
    ) -> tuple[Parcel, int]:
        """Halves the rows or the threads, whichever take more memory, until the workspace can hold them."""
        program, warp = self.program, self.card.target.warp
        parcel, blocks = Parcel(tasks, results, rows, program.words, program.constants), self.function.most_blocks
        while True:
            blocks = min(blocks, -(-len(rows) // warp))
            size = parcel.size + (seats := 8 * program.slots * warp * blocks)
            if len(rows) == 1:
                workspace.reserve(size)
                return parcel, blocks
            if size <= workspace.size or size <= self.card.room() or len(rows) <= warp:
                with suppress(OutOfMemory):  # Another program can take what was free a moment ago.
                    workspace.reserve(size)
                    return parcel, blocks
            if seats > parcel.size and blocks > 1:
                blocks //= 2
            else:
                rows = rows[: (len(rows) + 1) // 2]
                parcel = Parcel(tasks, results, rows, program.words, program.constants)

    def _compute(self, workspace: Workspace, parcel: Parcel, blocks: int) -> None:
        card, stream, base = self.card, workspace.stream, workspace.address

        def fetch(*pairs: tuple[int, np.ndarray]) -> None:
            for place, array in pairs:
                card.call("cuMemcpyDtoHAsync", array.ctypes.data, base + place, array.nbytes, stream)
            card.call("cuStreamSynchronize", stream)

        contents = parcel.contents(base)
        card.call("cuMemcpyHtoDAsync", base, contents.ctypes.data, contents.nbytes, stream)
        places = parcel.counters, *parcel.descriptions, *parcel.tables, parcel.size
        ticks = int(_LONGEST_LAUNCH * card.ticks_a_second)
        arguments = Arguments._make([*(base + place for place in places), len(parcel.rows), ticks, 0])
        counters, suspensions = np.zeros(2, np.int64), -1
        while counters[1] > suspensions:
            suspensions = int(counters[1])
            self._launch(arguments._replace(resumes=suspensions), blocks, stream)
            fetch((parcel.counters, counters))
            stop_if_cancelled()
        fetch(*parcel.results)

    def _launch(self, arguments: Arguments, blocks: int, stream: object) -> None:
        """It waits here, since a copy to the host that had to wait could hold up the calls of other threads."""
        values = np.array(arguments, np.uint64)
        pointers = values.ctypes.data + np.arange(0, values.nbytes, 8, dtype=np.uint64)
        shape = blocks, 1, 1, self.card.target.warp, 1, 1
        self.card.call("cuLaunchKernel", self.function.handle, *shape, 0, stream, pointers.ctypes.data, 0)
        self.card.call("cuStreamSynchronize", stream)
