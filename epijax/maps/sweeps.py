"""The outcome of one run in each cell of a grid."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import xarray as xr

from epijax.dynamics.labels import Outcome, Reason
from epijax.dynamics.outcomes.outcomes import find_outcomes
from epijax.dynamics.outcomes.table import Outcomes
from epijax.dynamics.system import Cells
from epijax.kernels.products import written_out
from epijax.maps.execution.grid import make_grid
from epijax.maps.execution.job import Job
from epijax.maps.execution.running import MapOptions, run_job, settings_from
from epijax.models.model import Model
from epijax.results.boxes import Box
from epijax.results.variables import Variable, label, measure


def sweep(
    model: Model,
    axes: Mapping[str, Any],
    *,
    params: Mapping[str, float] | None = None,
    start: Mapping[str, float] | None = None,
    cutoff: float = 0.0,
    **options: Unpack[MapOptions],
) -> xr.Dataset:
    """Runs the model once in each cell of a grid, until there is evidence of the outcome.

    Args:
        model: the model.
        axes: maps parameters or states to 1-D arrays. They are the dimensions of the result, in this order.
        params: values in place of the model's defaults.
        start: the same for the start.
        cutoff: total infection below which the disease counts as extinct. 0 turns this off.
        rtol: the relative error allowed in a step; 1e-6 by default.
        atol: the absolute error allowed, as a share of each state's scale; 1e-9 by default.
        solver: a diffrax solver with an error estimate, or its name. By default each run starts with an explicit
            solver, and goes to an implicit one if it is stiff.
        max_steps: the budget of one run; 500,000 by default.
        chunk: the most cells computed at a time. It bounds the memory, and changes no result.
        out: the path of a Zarr store to stream to. The same call resumes it.
        overwrite: whether to replace the store at `out`.
        device: "cpu", "gpu" or "gpu:1". By default all GPUs if there are any, else all cores.
        threads: the number of threads on the CPU. By default, one for each core that this process may use.
        workers: the number of local Dask worker processes to start.
        scheduler: the address of a Dask scheduler, or a `Client`.
        progress: whether to show progress on standard error. By default, in a terminal or a notebook.

    Returns:
        A Dataset with `outcome`, `reason`, `period`, the attractor's `infection_mean`, `infection_min` and
        `infection_max`, and more; docs/reference.md lists them all.

    >>> import epijax as ej
    >>> result = ej.sweep(ej.load_model("wang-quadratic"), {"gamma": [0.5, 1.5]})
    >>> [ej.Outcome(code).name for code in result.outcome.values]
    ['endemic', 'extinct']
    """
    grid = make_grid(model, axes, params, start)
    return run_job(SweepJob(model, settings_from(options, cutoff), grid), options)


class SweepJob(Job):
    kind = "sweep"
    cells_per_chunk = 32768

    def variables(self) -> dict[str, Variable]:
        forced = {"period_multiple": measure("period, in forcing periods")} if self.system.forced else {}
        return {
            "outcome": label("outcome", Outcome),
            "reason": label("reason for the outcome", Reason),
            "period": measure("period"),
            **forced,
            "infection_mean": measure("mean infection on the attractor"),
            "infection_min": measure("least infection on the attractor"),
            "infection_max": measure("most infection on the attractor"),
            "log10_trough": measure("log10 of the least infection on the way"),
            "lyapunov_exponent": measure("largest Lyapunov exponent, where there is no period"),
            "decision_time": measure("time at which the outcome was decided"),
            "steps": measure("steps taken", "int64"),
            **{f"final_{name}": measure(f"{name} on the attractor") for name in self.model.states},
        }

    def cells_of(self, box: Box) -> Cells:
        """They are not written out, unless a conserved total changes from one to the next."""
        system, count, whole = self.system, self.grid.parameter_count, self.grid.product(box)
        if any(system.laws[:, column - count].any() for column in whole.varied if column >= count):
            return super().cells_of(box)
        p = replace(whole.columns(range(count)), base=system.cells(*self.grid.split(whole.base)).p)
        return Cells(p, whole.columns((count + system.kept).tolist()), None)

    def compute(self, cells: Cells) -> dict[str, np.ndarray]:
        return self.columns(cells, find_outcomes(self.system, self.settings, cells.p, cells.start))

    def columns(self, cells: Cells, found: Outcomes) -> dict[str, np.ndarray]:
        system = self.system
        final = (
            found.x if system.size == len(self.model.states) else system.expand(found.x, written_out(cells.p), np.nan)
        )
        return {
            "outcome": found.outcome,
            "reason": found.reason,
            "period": found.period,
            "period_multiple": found.lag,
            "infection_mean": found.mean,
            "infection_min": found.lowest,
            "infection_max": found.highest,
            "log10_trough": found.log10_trough,
            "lyapunov_exponent": found.exponent,
            "decision_time": found.time,
            "steps": found.steps,
            **{f"final_{name}": final[:, index] for index, name in enumerate(self.model.states)},
        }
