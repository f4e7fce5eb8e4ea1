"""Whether a card's results are the CPU's, on a sample of the tasks.

Both do the same arithmetic, but their C libraries differ in the last place, and a chaotic orbit magnifies that. So a
difference is excused where the CPU's own result moves as much when its task is nudged.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from epijax.kernels.cuda.cards import CardError

_SAMPLE, _NUDGES = 256, 8  # tasks, and copies of each that differs
_NUDGE = 1e-12  # as a share of each number: thousands of times what a library can be out by
_SAME = 1e-9  # as a share of a result


def require_agreement(
    tasks: Sequence[Any], results: Sequence[np.ndarray], on_cpu_fn: Callable[[list[Any]], list[np.ndarray]], name: str
) -> None:
    """`on_cpu_fn` gives the same results for other tasks. `name` is that of the kernel."""
    random, count = np.random.default_rng(0), len(results[0])
    rows = np.unique(np.r_[0, count - 1, random.choice(count, min(count, _SAMPLE - 2), replace=False)])
    sample = [task.take(rows, 0) if getattr(task, "ndim", 0) else np.full(len(rows), task) for task in tasks]
    found, expected = _as_matrix([result[rows] for result in results]), _as_matrix(on_cpu_fn(sample))
    differences = _distance(found, expected)
    differs = differences > _SAME * np.abs(np.nan_to_num(expected, posinf=0, neginf=0))
    if not len(doubtful := np.flatnonzero(differs.any(axis=1))):
        return
    nudged = _as_matrix(on_cpu_fn([_nudged(task[doubtful].repeat(_NUDGES, 0), random) for task in sample]))
    reach = _distance(nudged.reshape(len(doubtful), _NUDGES, -1), expected[doubtful, None]).max(axis=1)
    # In chaos any one number can stay put by chance, so a task is judged by most of those that differ.
    unexcused = (differs[doubtful] & (differences[doubtful] / 10 > reach)).sum(axis=1)
    if wrong := np.count_nonzero(2 * unexcused > differs[doubtful].sum(axis=1)):
        raise CardError(f"its results differ from the CPU's in {wrong} of {len(rows)} cells tried, in {name}")


def _as_matrix(results: Sequence[np.ndarray]) -> np.ndarray:
    return np.hstack([result.reshape(len(result), -1).astype(float) for result in results])


def _distance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Infinite between a number and NaN."""
    with np.errstate(all="ignore"):
        same = (first == second) | (np.isnan(first) & np.isnan(second))
        return np.where(same, 0, np.nan_to_num(np.abs(first - second), nan=np.inf, posinf=np.inf))


def _nudged(task: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Whole numbers stay, since they may be codes or counts."""
    values = task.astype(float)
    with np.errstate(all="ignore"):
        return np.where(values == np.round(values), values, values * (1 + _NUDGE * random.uniform(-1, 1, task.shape)))
