"""Stepping along an orbit: error control, the feasible region, and troughs of any depth."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.dynamics.orbits.magnification import decay_rates, depth, magnification
from epijax.dynamics.orbits.table import CUT_OFF, INFEASIBLE, LEFT, NOT_FINITE, RUNNING, Options, Orbit
from epijax.dynamics.system import ROUNDING_SLACK, System
from epijax.kernels.kernel import select
from epijax.numerics import stepping
from epijax.numerics.stepping import SolverState

_STALLED = 1e-15  # A step that is this share of the time no longer advances it.
_VANISHED = 1e-12  # the share of the population below which infection that stalls the steps has reached zero


class ActiveOrbit(NamedTuple):
    """An orbit in a lane. `now.y` holds the states, followed by a tangent vector if there is one."""

    p: Array
    options: Options
    floor: Array  # the error allowed in an uninfected state that is near zero
    now: SolverState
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
        return self.magnified + self.decay * (self.now.t - self.reviewed) / np.log(10)

    @property
    def bulge(self) -> Array:
        """The most by which a state can bulge between the ends of an accurate step, as a share of itself."""
        return 2 * jnp.sqrt(jnp.sqrt(self.options.rtol))


class Integrator:
    """The operations on an `ActiveOrbit`, for one system and solver."""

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

    def begin(self, p: Array, saved: Orbit, options: Options, tangent: Array | None = None) -> ActiveOrbit:
        system, x = self.system, saved.x
        largest = jnp.abs(x).max()
        # A start far below the default one is in other units.
        floor = options.atol * jnp.where(
            largest > 1e-3 * system.scale.max(), system.scale, jnp.minimum(system.scale, largest)
        )
        field = self._field(p, options.direction)
        guess = stepping.first_step(field, options.direction * saved.t, x, system.weights(x, 1.0))
        y = x if tangent is None else jnp.concatenate([x, tangent])
        step = jnp.where(saved.step > 0, saved.step, guess)
        now = stepping.begin(self.solver, field, saved.t, y, step, options.direction)
        outside = (x.min() < 0) | (system.margin(x, p, saved.t) < -ROUNDING_SLACK * largest)
        status = jnp.where(jnp.isfinite(now.slope[: system.size]).all(), RUNNING, NOT_FINITE)
        status = jnp.where(outside & (saved.steps == 0), INFEASIBLE, status)
        return ActiveOrbit(
            p, options, floor, now, saved.steps, saved.steps + options.budget, saved.magnified,
            jnp.zeros(system.size), saved.t, saved.log10_trough, system.infection(x), status,
        )  # fmt: skip

    def _tolerance(self, orbit: ActiveOrbit, size: Array) -> Array:
        system, (rtol, atol, *_) = self.system, orbit.options
        x = size[: system.size]
        # An infected state has a floor only as it leaves zero, so that its trough is followed however deep it is.
        floor = jnp.where(orbit.now.y[: system.size] == 0, atol * system.infection(x), 0)
        tolerance = rtol * x + jnp.where(system.infected, floor, orbit.floor)
        if len(size) == system.size:
            return tolerance
        weights = system.weights(x, 1e-3)
        return jnp.concatenate([tolerance, 10 * rtol * weights * (size[system.size :] / weights).max()])

    def step(self, orbit: ActiveOrbit) -> tuple[ActiveOrbit, Array]:
        """Tries one step if the orbit is running, and says whether it was taken."""
        system, old = self.system, orbit.now
        size = system.size
        field = self._field(orbit.p, orbit.options.direction, orbit.decay)
        new, accurate = stepping.attempt(
            self.solver, field, old, orbit.options.direction, lambda y: self._tolerance(orbit, y), self.autonomous
        )
        taken = accurate & orbit.running
        x, slope = new.y[:size], new.slope[:size]
        # Below zero with the flow pointing back is an overshoot. With the flow pointing out, the model has left.
        left = ((x < -jnp.where(system.infected, 0, orbit.floor)) & (slope < 0)).any()
        left |= system.margin(x, orbit.p, new.t) < -10 * orbit.options.rtol * jnp.abs(x).max() - orbit.floor.max()
        new = new._replace(y=jnp.concatenate([jnp.where((x < 0) & (slope >= 0), 0, x), new.y[size:]]))
        now = select(taken, new, old)._replace(step=jnp.where(orbit.running, new.step, old.step))
        least = jnp.minimum(self.turning_infection(orbit, old, new), system.infection(x))
        return orbit._replace(
            now=now,
            steps=orbit.steps + orbit.running,
            lowest=jnp.where(taken, jnp.minimum(orbit.lowest, least), orbit.lowest),
            status=jnp.where(taken & left, LEFT, orbit.status),
        ), taken

    def turning_infection(self, orbit: ActiveOrbit, old: SolverState, new: SolverState) -> Array:
        total = self.system.infection
        return stepping.turning_value(
            total(old.y), total(new.y), total(old.slope), total(new.slope), old.step, orbit.bulge
        )[0]

    def review(self, orbit: ActiveOrbit) -> ActiveOrbit:
        """What needs doing only now and then: at least once in 32 steps."""
        system, now = self.system, orbit.now
        infection = system.infection(now.y)
        x, old = now.y[: system.size], orbit.magnified_now
        log10_trough = jnp.minimum(orbit.log10_trough, jnp.log10(jnp.maximum(orbit.lowest, 0)) - depth(system, x, old))
        running = orbit.status == RUNNING
        stalled = ~(jnp.abs(now.step) > _STALLED * now.t + 1e-290)
        # Steps also shrink to nothing where infection reaches zero in finite time.
        vanishes = running & stalled & (infection > 0) & (infection < _VANISHED * system.population)
        status = jnp.where(running & stalled & ~vanishes, NOT_FINITE, orbit.status)
        status = jnp.where(running & (jnp.maximum(orbit.lowest, 0) < orbit.options.cutoff), CUT_OFF, status)
        magnified = magnification(system, x, old)
        factor = jnp.where(vanishes, 0, jnp.exp(np.log(10) * (magnified - old)))
        repeats = len(now.y) // system.size
        y = jnp.where(np.tile(system.infected, repeats), now.y * jnp.concatenate([factor] * repeats), now.y)
        x, direction = y[: system.size], orbit.options.direction
        decay = decay_rates(system, x, direction * system.flow(x, orbit.p, direction * now.t), magnified)
        step = jnp.where(vanishes, 1e-3 * now.t, jnp.minimum(now.step, 1e100))
        return orbit._replace(
            now=stepping.begin(self.solver, self._field(orbit.p, direction, decay), now.t, y, step, direction),
            magnified=magnified,
            decay=decay,
            reviewed=now.t,
            log10_trough=log10_trough,
            lowest=system.infection(x),
            status=status,
        )

    def end(self, orbit: ActiveOrbit) -> Orbit:
        now = orbit.now
        return Orbit(
            now.y[: self.system.size], now.t, now.step, orbit.steps, orbit.magnified, orbit.log10_trough, orbit.status
        )
