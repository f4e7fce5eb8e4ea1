"""Stepping along an orbit: error control, the feasible region, and troughs of any depth."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.dynamics.magnification import decay_rates, depth, magnification
from epijax.dynamics.settings import Settings
from epijax.dynamics.system import System
from epijax.numerics import stepping
from epijax.numerics.pool import select
from epijax.numerics.stepping import Point

# The status of an orbit. Floats, as everything in a lane is, so that all of it vectorises alike.
RUNNING, ARRIVED, AT_REST, CUT_OFF, LEFT, NOT_FINITE, INFEASIBLE = map(float, range(7))


class Orbit(NamedTuple):
    """All that is needed to take an orbit further. A table on the host, or one row of it in a lane."""

    x: Any
    t: Any
    step: Any  # 0 until one has been chosen
    steps: Any
    magnified: Any  # each state in `x` is 10**magnified times too large
    log10_trough: Any
    status: Any


class Options(NamedTuple):
    rtol: Any
    atol: Any
    cutoff: Any
    budget: Any  # steps in this call
    direction: Any  # -1 runs time backwards


def orbits_from(x: np.ndarray) -> Orbit:
    t, step, steps, log10_trough, status = (np.full(len(x), value) for value in (0.0, 0.0, 0.0, np.inf, RUNNING))
    return Orbit(x.copy(), t, step, steps, np.zeros(x.shape), log10_trough, status)


def options(settings: Settings, budget: Any, direction: Any = 1.0, looser: Any = 1.0) -> Options:
    return Options(looser * settings.rtol, looser * settings.atol, settings.cutoff, budget, direction)


class Course(NamedTuple):
    """An orbit in a lane. `point.y` holds the states, followed by a tangent vector if there is one."""

    p: Array
    options: Options
    floor: Array  # the error allowed in an uninfected state that is near zero
    point: Point
    steps: Array
    last_step: Array  # the value of `steps` at which the budget ends
    magnified: Array  # as it was at the time `reviewed`
    decay: Array  # the rate at which that grows since, in the natural logarithm
    reviewed: Array
    log10_trough: Array
    lowest: Array  # the least infection since `log10_trough` was brought up to date
    status: Array

    @property
    def running(self) -> Array:
        return (self.status == RUNNING) & (self.steps < self.last_step)

    @property
    def magnified_now(self) -> Array:
        return self.magnified + self.decay * (self.point.t - self.reviewed) / np.log(10)

    @property
    def bulge(self) -> Array:
        """The most by which a state can bulge between the ends of an accurate step, as a share of itself."""
        return 2 * jnp.sqrt(jnp.sqrt(self.options.rtol))


class Navigator:
    """The operations on a `Course`, for one system and solver."""

    def __init__(self, system: System, solver: Any, *, timed: bool = False) -> None:
        """`timed` is for equations that may depend on the time although they are not forced."""
        self.system, self.solver, self.autonomous = system, solver, not (timed or system.forced)

    def _field(self, p: Array, direction: Array, decay: Any = 0.0) -> stepping.Field:
        size = self.system.size

        def field(t: Array, y: Array) -> Array:
            def slope(x: Array) -> Array:
                return self.system.flow(x, p, t) + self._shift(direction * decay, x)

            return slope(y) if len(y) == size else jnp.concatenate(jax.jvp(slope, (y[:size],), (y[size:],)))

        return field

    def _shift(self, decay: Any, x: Array) -> Any:
        return jnp.where(self.system.infected, decay * x, 0) if self.system.infected.sum() > 1 else 0.0

    def begin(self, p: Array, orbit: Orbit, options: Options, tangent: Array | None = None) -> Course:
        system, x = self.system, orbit.x
        largest = jnp.abs(x).max()
        # A start far below the default one is in other units.
        floor = options.atol * jnp.where(
            largest > 1e-3 * system.scale.max(), system.scale, jnp.minimum(system.scale, largest)
        )
        field = self._field(p, options.direction)
        guess = stepping.first_step(field, options.direction * orbit.t, x, system.weights(x, 1.0))
        y = x if tangent is None else jnp.concatenate([x, tangent])
        step = jnp.where(orbit.step > 0, orbit.step, guess)
        point = stepping.begin(self.solver, field, orbit.t, y, step, options.direction)
        outside = (x.min() < 0) | (system.margin(x, p, orbit.t) < -1e-12 * largest)
        status = jnp.where(jnp.isfinite(point.slope[: system.size]).all(), RUNNING, NOT_FINITE)
        status = jnp.where(outside & (orbit.steps == 0), INFEASIBLE, status)
        return Course(
            p, options, floor, point, orbit.steps, orbit.steps + options.budget, orbit.magnified,
            jnp.zeros(system.size), orbit.t, orbit.log10_trough, system.infection(x), status,
        )  # fmt: skip

    def _tolerance(self, course: Course, size: Array) -> Array:
        system, (rtol, atol, *_) = self.system, course.options
        x = size[: system.size]
        # An infected state has a floor only as it leaves zero, so that its trough is followed however deep it is.
        floor = jnp.where(course.point.y[: system.size] == 0, atol * system.infection(x), 0)
        tolerance = rtol * x + jnp.where(system.infected, floor, course.floor)
        if len(size) == system.size:
            return tolerance
        weights = system.weights(x, 1e-3)
        return jnp.concatenate([tolerance, 10 * rtol * weights * (size[system.size :] / weights).max()])

    def step(self, course: Course) -> tuple[Course, Array]:
        """Tries one step if the orbit is running, and says whether it was taken."""
        system, old = self.system, course.point
        size = system.size
        field = self._field(course.p, course.options.direction, course.decay)
        new, accurate = stepping.attempt(
            self.solver, field, old, course.options.direction, lambda y: self._tolerance(course, y), self.autonomous
        )
        taken = accurate & course.running
        x, slope = new.y[:size], new.slope[:size]
        # Below zero with the flow pointing back is an overshoot. With the flow pointing out, the model has left.
        left = ((x < -jnp.where(system.infected, 0, course.floor)) & (slope < 0)).any()
        left |= system.margin(x, course.p, new.t) < -10 * course.options.rtol * jnp.abs(x).max() - course.floor.max()
        new = new._replace(y=jnp.concatenate([jnp.where((x < 0) & (slope >= 0), 0, x), new.y[size:]]))
        point = select(taken, new, old)._replace(step=jnp.where(course.running, new.step, old.step))
        least = jnp.minimum(self.turning_infection(course, old, new), system.infection(x))
        return course._replace(
            point=point,
            steps=course.steps + course.running,
            lowest=jnp.where(taken, jnp.minimum(course.lowest, least), course.lowest),
            status=jnp.where(taken & left, LEFT, course.status),
        ), taken

    def turning_infection(self, course: Course, old: Point, new: Point) -> Array:
        total = self.system.infection
        return stepping.turning_value(
            total(old.y), total(new.y), total(old.slope), total(new.slope), old.step, course.bulge
        )[0]

    def review(self, course: Course) -> Course:
        """What needs doing only now and then: at least once in 32 steps."""
        system, point = self.system, course.point
        infection = system.infection(point.y)
        x, old = point.y[: system.size], course.magnified_now
        log10_trough = jnp.minimum(
            course.log10_trough, jnp.log10(jnp.maximum(course.lowest, 0)) - depth(system, x, old)
        )
        running = course.status == RUNNING
        stalled = ~(jnp.abs(point.step) > 1e-15 * point.t + 1e-290)
        # Steps also shrink to nothing where infection reaches zero in finite time.
        vanishes = running & stalled & (infection > 0) & (infection < 1e-12 * system.population)
        status = jnp.where(running & stalled & ~vanishes, NOT_FINITE, course.status)
        status = jnp.where(running & (jnp.maximum(course.lowest, 0) < course.options.cutoff), CUT_OFF, status)
        magnified = magnification(system, x, old)
        factor = jnp.where(vanishes, 0, jnp.exp(np.log(10) * (magnified - old)))
        repeats = len(point.y) // system.size
        y = jnp.where(np.tile(system.infected, repeats), point.y * jnp.concatenate([factor] * repeats), point.y)
        x, direction = y[: system.size], course.options.direction
        decay = decay_rates(system, x, direction * system.flow(x, course.p, direction * point.t), magnified)
        step = jnp.where(vanishes, 1e-3 * point.t, jnp.minimum(point.step, 1e100))
        return course._replace(
            point=stepping.begin(self.solver, self._field(course.p, direction, decay), point.t, y, step, direction),
            magnified=magnified,
            decay=decay,
            reviewed=point.t,
            log10_trough=log10_trough,
            lowest=system.infection(x),
            status=status,
        )

    def end(self, course: Course) -> Orbit:
        point = course.point
        return Orbit(
            point.y[: self.system.size],
            point.t,
            point.step,
            course.steps,
            course.magnified,
            course.log10_trough,
            course.status,
        )
