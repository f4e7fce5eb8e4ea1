"""Each contestant takes a workload, and gives a function that does the work.

That returns another, which reads the `Result` off the contestant's own output and is not timed.
"""

import multiprocessing
import os
from functools import partial
from typing import NamedTuple

import numpy as np

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


class Result(NamedTuple):
    cells: np.ndarray  # flat indices of those that were computed: slow peers take a sample
    persists: np.ndarray  # 1, 0, or -1 for no label
    steps: float = np.nan  # mean
    useful: float = np.nan  # the share of lanes' rounds that were spent on a run


def epijax(name, workload):
    import epijax as ej

    model = workload.model()

    def thresholds():
        found = [threshold.sensitivity() for threshold in ej.thresholds(model, "C", (8, 16))]
        return lambda: Result(np.arange(len(found)), np.ones(len(found)))

    return thresholds if name == "thresholds" else _mapper(name, model, workload)


def epijax_from_text(name, workload):
    import epijax as ej

    equations = """
        I' = lambda*I^2/(1 + p*I + q*I^2)*(C - I - R) - (d + gamma)*I
        R' = gamma*I - (d + nu)*R
    """
    return _mapper(name, ej.Model.from_equations(equations, ["I"], workload.params, workload.start), workload)


def _counted_rounds():
    """A list that gets, from each call of a kernel, the rounds that lanes spent on a task and in all."""
    from epijax.kernels.native.pool import NativePool
    from epijax.kernels.xla.pool import XlaPool

    rounds = []

    def counting(run):
        return lambda queue: rounds.append(run(queue))

    for pool in (NativePool, XlaPool):
        pool.bind = lambda *arguments, bind=pool.bind: counting(bind(*arguments))
    return rounds


def _mapper(name, model, workload):
    import epijax as ej

    rounds = _counted_rounds()

    def run():
        rounds.clear()
        call = {"regime-map": ej.regime_map, "basin-map": ej.basin_map}.get(name, ej.sweep)
        return partial(read, call(model, workload.axes, progress=False, device="cpu"))

    def read(result):
        if name == "regime-map":
            persists, steps = np.array([0, 0, 1, 1, 1, 1, 1, -1])[result.regime.values.ravel()], np.nan
        else:
            persists, steps = np.array([0, 1, 1, -1, -1])[result.outcome.values.ravel()], result.steps.values.mean()
        return Result(np.arange(len(persists)), persists, steps, np.divide(*np.sum(rounds, axis=0)))

    return run


def numba(name, workload):
    from numba_peer import build

    # A basin run that ends on the cycle goes on to the horizon, so a sample is long enough.
    run_all, (params, starts, cells) = build(workload), workload.table(16384 if name == "basin-map" else None)

    def run():
        final, steps = run_all(params, starts, workload.horizon, small_slope=1e-5)
        return lambda: Result(cells, workload.persists(final), steps.mean())

    return run


def _shared_among_cores(work, workload, sample, pieces):
    """Runs `work(workload, params, starts)` in one warm process for each core."""
    params, starts, cells = workload.table(sample)
    pool = multiprocessing.get_context("spawn").Pool(CORES)
    parts = [
        (workload, *part) for part in zip(np.array_split(params, pieces), np.array_split(starts, pieces), strict=True)
    ]

    def run():
        final, steps = map(np.concatenate, zip(*pool.starmap(work, parts, chunksize=1), strict=True))
        return lambda: Result(cells, workload.persists(final), steps.mean())

    return run


def scipy_lsoda(name, workload):
    return _shared_among_cores(_lsoda, workload, 64 if name == "stiff-sweep" else 2048, 16)


def _lsoda(workload, params, starts):
    """`odeint` keeps its loop in Fortran, and is several times as fast as `solve_ivp`."""
    from scipy.integrate import odeint

    stiff = len(workload.start) > 2
    # Infection falls far below 1e-9 between epidemics, where an absolute tolerance would give wrong labels.
    atol = [1e-9, 1e-300, 1e-300] if stiff else 1e-9
    runs = [
        odeint(
            lambda y, t, p=p: workload.rhs(y.tolist(), p),
            start,
            [0, 500 if stiff else 200],
            rtol=1e-6,
            atol=atol,
            mxstep=10**7,
            full_output=True,
        )
        for p, start in zip(params.tolist(), starts, strict=True)
    ]
    return np.array([y[-1] for y, _ in runs]), np.array([info["nst"][-1] for _, info in runs])


def heyoka(name, workload):
    return _shared_among_cores(_taylor, workload, None, 16)


_integrators = {}
_BATCH = 32  # the fastest of 8, 16, 32 and 64


def _taylor(workload, params, starts):
    import heyoka as hy

    if not _integrators:
        states = hy.make_vars(*workload.start)
        slopes = workload.rhs(states, [hy.par[index] for index in range(params.shape[1])])
        _integrators[0] = hy.taylor_adaptive_batch(
            list(zip(states, slopes, strict=True)), starts[:_BATCH].T.copy(), tol=1e-6, fast_math=True
        )
    integrator, final = _integrators[0], np.empty_like(starts)
    state, values = integrator.state, integrator.pars
    for low in range(0, len(starts), _BATCH):
        integrator.set_time(0.0)
        state[:], values[:] = starts[low : low + _BATCH].T, params[low : low + _BATCH].T
        integrator.propagate_until(200.0)
        final[low : low + _BATCH] = state.T
    return final, np.full(len(starts), np.nan)


def vmap_diffeqsolve(name, workload, sample=16384):
    import diffrax
    import jax

    jax.config.update("jax_enable_x64", True)
    params, starts, cells = workload.table(sample)
    term, control = diffrax.ODETerm(lambda t, y, p: workload.rhs(y, p)), diffrax.PIDController(1e-6, 1e-9)

    @jax.jit
    @jax.vmap
    def solve(p, start):
        solution = diffrax.diffeqsolve(
            term, diffrax.Dopri5(), 0.0, 200.0, 0.01, tuple(start), p, stepsize_controller=control
        )
        return jax.numpy.concatenate(solution.ys), solution.stats["num_steps"]

    def run():
        final, steps = map(np.asarray, solve(params, starts))
        return lambda: Result(cells, workload.persists(final), steps.mean(), steps.mean() / steps.max())

    return run


LINE_UPS = {
    "reference-sweep": [epijax, epijax_from_text, numba, heyoka, vmap_diffeqsolve, scipy_lsoda],
    "basin-map": [epijax, numba],
    "three-state-sweep": [epijax, numba],
    "stiff-sweep": [epijax, scipy_lsoda],
    "regime-map": [epijax, numba],
    "thresholds": [epijax],
}
