"""A pool of lanes as one XLA program: for GPUs, and for kernels that have no machine code of their own."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax.kernels.devices import Blocks, float64
from epijax.kernels.stages import Stages
from epijax.kernels.xla.lanes import merged, over_lanes, over_rows

_MOST_COLUMNS = 300  # scalars into and out of a stage. XLA needs a minute to compile thousands, so those stay arrays.


class XlaPool:
    def __init__(self, stages: Stages, device: Any, blocks: Blocks) -> None:
        sharding = jax.device_put(np.zeros(1), device).sharding
        run, arguments = program(stages, blocks)
        self._queue_shape, self._ones = arguments[0].shape, np.ones(blocks.lanes)
        placed = [jax.ShapeDtypeStruct(shape.shape, shape.dtype, sharding=sharding) for shape in arguments]
        self._run = run.lower(*placed).compile()

    def bind(self, tasks: Sequence[np.ndarray], results: Sequence[np.ndarray]) -> Callable[[int, int], np.ndarray]:
        """See `Pool`."""
        columns = [column for table in tasks for column in table.T]
        splits = np.cumsum([table.shape[1] for table in results])[:-1]

        def run(low: int, high: int) -> np.ndarray:
            count, queue = high - low, np.empty(self._queue_shape)
            for row, column in zip(queue, columns, strict=True):
                row[:count] = column[low:high] if len(column) > 1 else column
            with float64():
                rows, usage = map(np.asarray, self._run(queue, np.int32(count), self._ones))
            for table, part in zip(results, np.split(rows[:count], splits, axis=1), strict=True):
                table[low:high] = part
            return usage

        return run


def program(stages: Stages, blocks: Blocks) -> tuple[Any, tuple[Any, ...]]:
    """The jitted function, and its arguments' shapes: a queue with a column for each task, their number, and ones."""
    lanes, nowhere = blocks.lanes, blocks.capacity
    wide = max(sum(aval.size for aval in jaxpr.in_avals + jaxpr.out_avals) for jaxpr in stages.jaxprs) > _MOST_COLUMNS
    start_fn, *round_fns, finish_fn = (
        over_rows(jaxpr) if wide else over_lanes(jaxpr, cpu=blocks.cpu) for jaxpr in stages.jaxprs
    )

    def blank(aval: Any) -> list[Array]:
        return [jnp.zeros((lanes, *aval.shape), aval.dtype)] if wide else [jnp.zeros(lanes, aval.dtype)] * aval.size

    def arguments(rows: Array) -> list[Array]:
        if not wide:
            return [*rows]
        parts = jnp.split(rows, np.cumsum([aval.size for aval in stages.start.in_avals])[:-1])
        return [part.T.reshape(lanes, *aval.shape) for part, aval in zip(parts, stages.start.in_avals, strict=True)]

    def run(queue: Array, count: Array, ones: Array) -> Any:
        def turn(carry: Any) -> Any:
            columns, task, free, taken, results, usage = carry
            rank = lax.associative_scan(jnp.add, free.astype(np.int32))
            task = jnp.where(free, taken + rank - 1, task)
            # Lanes with nothing left to do repeat the last task, and their results are dropped.
            rows = queue.at[:, jnp.minimum(task, count - 1)].get(mode="promise_in_bounds")
            columns = merged(free, start_fn(arguments(rows), ones), columns)
            for round_fn in round_fns:
                columns = round_fn(columns, ones)
            done, *outputs = finish_fn(columns, ones)
            target = jnp.where(done & (task < count), task, nowhere)
            table = jnp.hstack([output.astype(float).reshape(lanes, -1) for output in outputs])
            results = results.at[target].set(table, mode="drop")
            usage += jnp.stack([(task < count).sum(), lanes])
            return columns, task, done, jnp.minimum(taken + rank[-1], count), results, usage

        def unfinished(carry: Any) -> Array:
            _, task, free, taken, _, _ = carry
            return (taken < count) | jnp.any(~free & (task < count))

        state = [array for aval in stages.start.out_avals for array in blank(aval)]
        results = jnp.zeros((blocks.capacity, sum(leaf.size for leaf in jax.tree.leaves(stages.result))))
        first = state, jnp.zeros(lanes, np.int32), jnp.ones(lanes, bool), np.int32(0), results, jnp.zeros(2, int)
        return lax.while_loop(unfinished, turn, first)[-2:]

    width = sum(aval.size for aval in stages.start.in_avals)
    shapes = ((width, blocks.capacity), float), ((), np.int32), ((lanes,), float)
    return jax.jit(run), tuple(jax.ShapeDtypeStruct(*shape) for shape in shapes)
