"""Orbits at given times, with the extremes between those times."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.dynamics.orbits.integrator import ActiveOrbit, Integrator
from epijax.dynamics.orbits.table import ARRIVED, LEFT, RUNNING, Options, Orbit, options, orbits_from
from epijax.dynamics.settings import Settings
from epijax.dynamics.system import System, kernel_for
from epijax.kernels.kernel import Kernel, iterate, select
from epijax.numerics.stepping import turning_value
from epijax.numerics.tables import join, put, take

_CHECKPOINTS = 48  # times reached one after another; the rest are reached from these, all at once
_EXPLICIT_BUDGET = 20_000  # steps between two times, after which the implicit solver gets its turn


class Leg(NamedTuple):
    """An orbit from one time to the next."""

    orbit: Orbit
    extremes: Any  # the least and the greatest value of each state
    when: Any  # their times


class TimeSeries(NamedTuple):
    """Arrays by orbit, then by time or by least and greatest, then by state. NaN after a failure."""

    x: np.ndarray
    steps: np.ndarray  # taken by each time
    extremes: np.ndarray
    when: np.ndarray
    end: Orbit


def time_series(
    system: System, settings: Settings, p: np.ndarray, starts: np.ndarray, times: np.ndarray, direction: Any = 1.0
) -> TimeSeries:
    """`times` has a row of rising times for each orbit, and its first column is that of the start."""
    count = len(starts)
    orbit = orbits_from(starts)._replace(t=times[:, 0].copy())
    direction, stiff = np.broadcast_to(direction, count), np.zeros(count, bool)
    x = np.full((*times.shape, system.size), np.nan)
    extremes, when = (np.stack([starts, starts], axis=1), np.zeros((count, 2, system.size)) + times[:, :1, None])
    sense = np.array([-1, 1])[:, None]

    def run(rows: np.ndarray, end: np.ndarray, implicit: bool) -> None:
        if not len(rows):
            return
        left = settings.max_steps - orbit.steps[rows]
        limits = options(
            settings, left if implicit or settings.solver else np.minimum(left, _EXPLICIT_BUDGET), direction[rows]
        )
        leg = _kernel(system, settings.solver_for(implicit))(p[rows], take(orbit, rows), limits, end[rows])
        put(orbit, rows, leg.orbit)
        further = sense * leg.extremes > sense * extremes[rows]
        extremes[rows], when[rows] = (
            np.where(further, leg.extremes, extremes[rows]),
            np.where(further, leg.when, when[rows]),
        )

    rows, steps = np.arange(count), np.full(times.shape, np.nan)

    def record(rows: np.ndarray, columns: Any, reached: Orbit) -> None:
        sizes = 10**-reached.magnified
        arrived = reached.status == ARRIVED
        x[rows, columns] = np.where(arrived[:, None], reached.x * sizes, np.nan)
        steps[rows, columns] = np.where(arrived, reached.steps, np.nan)

    checkpoints = np.unique(np.linspace(0, times.shape[1] - 1, _CHECKPOINTS).round().astype(int))
    between = []
    for column, following in zip(checkpoints, [*checkpoints[1:], 0], strict=True):
        run(rows[~stiff[rows]], times[:, column], implicit=False)
        stiff[rows] |= orbit.status[rows] == RUNNING
        run(rows[stiff[rows]], times[:, column], implicit=True)
        record(rows, column, take(orbit, rows))
        rows = rows[orbit.status[rows] == ARRIVED]
        row, later = (grid.ravel() for grid in np.meshgrid(rows, np.arange(column + 1, following)))
        between.append((row, later, take(orbit, row)))
    waiting = join(between)
    for implicit in (False, True):
        row, later, begun = take(waiting, stiff[waiting[0]] == implicit)
        if len(row):
            limits = options(settings, settings.max_steps - begun.steps, direction[row])
            record(
                row,
                later,
                _kernel(system, settings.solver_for(implicit))(p[row], begun, limits, times[row, later]).orbit,
            )
    return TimeSeries(x, steps, extremes, when, orbit)


def resolved_orbits(
    system: System, settings: Settings, p: np.ndarray, starts: np.ndarray, times: np.ndarray, direction: float
) -> tuple[np.ndarray, np.ndarray]:
    """The states and the times, with as many times as given, but moved to where each orbit is fast."""
    count = times.shape[1]
    x = time_series(system, settings, p, starts, times, direction).x
    for _ in range(2):
        moves = np.nan_to_num(np.abs(np.diff(x, axis=1)) / (np.fmax.reduce(x, axis=1, keepdims=True) + 1e-300)).max(
            axis=2
        )
        travel = np.cumsum(np.pad(moves + moves.mean(axis=1, keepdims=True) / 2 + 1e-12, ((0, 0), (1, 0))), axis=1)
        times = np.array(
            [np.interp(np.linspace(0, way[-1], count), way, t) for way, t in zip(travel, times, strict=True)]
        )
        x = time_series(system, settings, p, starts, times, direction).x
    return x, times


class _Lane(NamedTuple):
    orbit: ActiveOrbit
    end: Array
    extremes: Array
    when: Array


@kernel_for("time series")
def _kernel(system: System, solver: Any) -> Kernel[Leg]:
    integrator = Integrator(system, solver)
    sense = np.array([-1.0, 1.0])[:, None]

    def start(p: Array, saved: Orbit, options: Options, end: Array) -> _Lane:
        orbit = integrator.begin(p, saved, options)
        orbit = orbit._replace(status=jnp.where((orbit.status == RUNNING) & (saved.t >= end), ARRIVED, orbit.status))
        return _Lane(orbit, end, jnp.broadcast_to(-sense * np.inf, (2, system.size)), jnp.zeros((2, system.size)))

    def true_extremes(before: ActiveOrbit, after: ActiveOrbit, dt: Array) -> tuple[Array, Array, Array]:
        """The states at the end of a step and at their turning points, and where in the step those lie."""
        old, new, magnified = before.now, after.now, system.floorless & (after.magnified > 0)
        plain = new.y, *turning_value(old.y, new.y, old.slope, new.slope, dt, after.bulge)
        first, last = (jnp.log(own.now.y) - np.log(10) * own.magnified_now for own in (before, after))
        turning, share = turning_value(first, last, before.true_slope / old.y, after.true_slope / new.y, dt)
        return select(magnified, (jnp.exp(last), jnp.exp(turning), share), plain)

    def step(lane: _Lane) -> _Lane:
        wanted = lane.orbit.now.step
        old = lane.orbit.now._replace(step=jnp.minimum(wanted, lane.end - lane.orbit.now.t))
        before = lane.orbit._replace(now=old)
        orbit, taken, dt = integrator.step(before)
        # Close in on the moment at which the orbit leaves the feasible region.
        too_far = (orbit.status == LEFT) & before.running & (dt > 1e-10 * jnp.abs(orbit.now.t))
        orbit = select(too_far, before._replace(now=old._replace(step=dt / 4), steps=orbit.steps), orbit)
        taken &= ~too_far
        new = orbit.now
        arrived = taken & (dt >= lane.end - old.t) & (orbit.status == RUNNING)
        now = new._replace(t=jnp.where(arrived, lane.end, new.t), step=jnp.where(arrived, wanted, new.step))
        orbit = orbit._replace(now=now, status=jnp.where(arrived, ARRIVED, orbit.status))
        last, turning, share = true_extremes(before, orbit, dt)
        at_end = sense * last >= sense * turning
        value = jnp.maximum(jnp.where(at_end, last, turning), 0)
        further = taken & (sense * value > sense * lane.extremes)
        time = old.t + jnp.where(at_end, 1, share) * dt
        return _Lane(orbit, lane.end, jnp.where(further, value, lane.extremes), jnp.where(further, time, lane.when))

    def advance(lane: _Lane) -> _Lane:
        lane = iterate(16, step, lane, until=lambda lane: ~lane.orbit.running)
        return lane._replace(orbit=integrator.review(lane.orbit))

    return Kernel(
        start,
        [advance],
        lambda lane: ~lane.orbit.running,
        lambda lane: Leg(integrator.end(lane.orbit), lane.extremes, lane.when),
    )
