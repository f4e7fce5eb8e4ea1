"""A pool of lanes as one XLA program: for GPUs, and for kernels that have no machine code of their own."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax.kernels.devices import Blocks, float64
from epijax.kernels.host.queues import Queue
from epijax.kernels.products import Picked, Product, Rows
from epijax.kernels.stages import Stages
from epijax.kernels.xla.lanes import Style, merged, over_lanes, over_rows

_MOST_COLUMNS = 300  # scalars into and out of a stage. XLA needs a minute to compile thousands, so those stay arrays.
_MOST_BYTES = 4 * 2**30  # of a launch. Two threads feed a card, and JAX takes 12 GB of one that has 16.
_LIVE_ARRAYS = 16  # as large as the largest of a lane; `benchmarks/gpu_compile.py` has what XLA needs
_SPARSE = 4  # rows of a table for each that is picked, from which only those are sent


class XlaPool:
    def __init__(self, stages: Stages, device: Any, blocks: Blocks) -> None:
        self._device, self._blocks = device, fitted(stages, blocks)
        self._ones = jax.device_put(np.ones(self._blocks.lanes), device)
        run, arguments = program(stages, self._blocks, device.platform)
        placed = [jax.ShapeDtypeStruct(own.shape, own.dtype, sharding=self._ones.sharding) for own in arguments]
        self._run = run.lower(*placed).compile()

    def bind(self, tasks: Sequence[Rows], results: Sequence[np.ndarray]) -> Callable[[Queue], np.ndarray]:
        """See `Pool`."""
        splits, blocks = np.cumsum([table.shape[1] for table in results])[:-1], self._blocks

        def launch(queue: Queue) -> np.ndarray:
            if not (taken := queue.take(blocks.capacity)):
                return np.zeros(2, int)
            low, high = taken.start, taken.stop
            count, size = high - low, blocks.capacity if blocks.cpu else min(_padded(high - low), blocks.capacity)
            with float64():
                sent = jax.device_put([_to_send(table, low, high, size) for table in tasks], self._device)
                rows, usage = self._run(_as_columns(sent, np.int64(low), blocks.capacity), np.int32(count), self._ones)
                rows = np.asarray(rows if size == blocks.capacity else _head(rows, size))
            for table, part in zip(results, np.split(rows[:count], splits, axis=1), strict=True):
                table[low:high] = part
            return np.asarray(usage)

        return launch


def fitted(stages: Stages, blocks: Blocks) -> Blocks:
    """With as many lanes and tasks as fit, halved from those of a small model."""
    if blocks.cpu:
        return blocks
    in_lane = _LIVE_ARRAYS * max(map(_largest_array, stages.jaxprs)) + 4 * _scalars(stages.start.out_avals)
    in_task = 2 * (_scalars(stages.start.in_avals) + _scalars(stages.finish.out_avals))
    lanes, capacity = (
        min(most, 2 ** int(np.log2(_MOST_BYTES / 2 / (8 * size))))
        for most, size in ((blocks.lanes, in_lane), (blocks.capacity, in_task))
    )
    return blocks._replace(lanes=min(lanes, capacity), capacity=capacity)


def _scalars(avals: Any) -> int:
    return sum(aval.size for aval in avals)


def _largest_array(jaxpr: Any) -> int:
    inner = (own for equation in jaxpr.eqns for own in jax.tree.leaves(equation.params) if hasattr(own, "eqns"))
    sizes = (variable.aval.size for equation in jaxpr.eqns for variable in equation.outvars)
    return max(chain(sizes, map(_largest_array, inner)), default=1)


def _padded(count: int) -> int:
    """The rows that are moved. Each number of them compiles a small program, so it is a power of two."""
    return 1 << (count - 1).bit_length()


class _Sent(NamedTuple):
    rows: Any  # one stands for all
    varied: dict[int, Any]  # see `Product`
    picks: Any = None


def _to_send(table: Rows, low: int, high: int, size: int) -> _Sent:
    if isinstance(table, Product):
        return _Sent(table.base[None], dict(table.varied))
    if isinstance(table, Picked):
        picks = table.rows[low:high]
        first, span = picks.min(), int(np.ptp(picks)) + 1
        if span > _SPARSE * len(picks):
            return _Sent(_lengthened(table.table.take(picks, 0), size), {})
        rows = _lengthened(table.table[first : first + span], _padded(span))
        return _Sent(rows, {}, _lengthened((picks - first).astype(np.int32), size))
    return _Sent(table[:1] if len(table) == 1 or not table.strides[0] else _lengthened(table[low:high], size), {})


def _lengthened(rows: np.ndarray, size: int) -> np.ndarray:
    return np.pad(rows, [(0, size - len(rows)), *[(0, 0)] * (rows.ndim - 1)])


@partial(jax.jit, static_argnums=2)
def _as_columns(sent: list[_Sent], low: Array, capacity: int) -> Array:
    """A column for each task."""
    parts, numbers = [], low + jnp.arange(capacity)
    for rows, varied, picks in sent:
        shape, rows = (capacity, rows.shape[1]), rows if picks is None else rows[picks]
        part = (jnp.broadcast_to(rows, shape) if len(rows) == 1 else jnp.zeros(shape).at[: len(rows)].set(rows)).T
        for column, (values, lasting) in varied.items():
            part = part.at[column].set(values[numbers // lasting % len(values)])
        parts.append(part)
    return jnp.concatenate(parts)


@partial(jax.jit, static_argnums=1)
def _head(rows: Array, size: int) -> Array:
    return rows[:size]


def bytes_moved(tasks: Sequence[Rows], results: Sequence[np.ndarray], count: int) -> int:
    """To a GPU and back, in one launch."""
    sent = jax.tree.leaves([_to_send(table, 0, count, _padded(count)) for table in tasks])
    return sum(np.asarray(part).nbytes for part in sent) + 8 * _padded(count) * sum(table.shape[1] for table in results)


def program(stages: Stages, blocks: Blocks, platform: str = "gpu") -> tuple[Any, tuple[Any, ...]]:
    """The jitted function, and its arguments' shapes: a queue with a column for each task, their number, and ones."""
    lanes, nowhere = blocks.lanes, blocks.capacity
    wide = max(sum(aval.size for aval in jaxpr.in_avals + jaxpr.out_avals) for jaxpr in stages.jaxprs) > _MOST_COLUMNS
    style = Style(stores=platform == "cpu", ends_early=blocks.cpu)
    start_fn, *round_fns, finish_fn = (over_rows(own) if wide else over_lanes(own, style) for own in stages.jaxprs)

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
