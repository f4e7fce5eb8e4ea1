"""Evidence that an orbit converges to an equilibrium: a Lyapunov ellipsoid that the flow does not leave."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.dynamics.system import ROUNDING_SLACK, System
from epijax.kernels.kernel import iterate, only_if
from epijax.numerics.linalg import cholesky, lyapunov, solve, symmetric
from epijax.numerics.sampling import line_count, next_lines

_NEWTON_STEPS = 4  # From within a trap these reach `_CONVERGED`, the last correction as a share of each state.
_CONVERGED = 1e-5
# The share of the linear decay that nonlinear terms may cancel at a sample. The rest covers the gaps between samples.
_NONLINEAR_SHARE = 0.6
_INNER_SAMPLES = 3  # on the way from the orbit to the equilibrium, each at a quarter of the last distance
# The most that an ellipsoid may span, so that a few samples stand for it: of a state's equilibrium level, and of the
# population for an infected state that is zero there.
_WIDEST, _WIDEST_FROM_ZERO = 0.5, 0.2
_LARGEST_FORM = 1e13  # A larger Lyapunov form means a decay that rounding could have made.
_FORM_ERROR = 0.01  # the share of the linear decay that a form may lack
_LEAST_SHIFT, _MOST_SHIFT = 1e-3, 1 / 8  # A smaller one would be slow on the fast spirals of a slow system.
_MIDDLING, _LINES_AT_ONCE = 20, 8  # With more states, reading a matrix takes longer than multiplying it by one vector.
_BESIDE = 1e-3  # the relative distance from an unstable equilibrium within which a solver's damping may hold an orbit
_GONE = 1e-20  # the share of the infection at which a strain that keeps falling can no longer change a total
_LEVELS = 12  # of infection, each a quarter of the last: incidence can have features at any scale


class Trap(NamedTuple):
    holds: Array
    equilibrium: Array
    fastest_rate: Array
    beside_unstable: Array  # an endemic one


class _Rest(NamedTuple):
    """An equilibrium."""

    x: Array
    residual: Array
    jacobian: Array
    unit: Array
    absent: Array
    margin: Array

    @property
    def slack(self) -> Array:
        return ROUNDING_SLACK * jnp.abs(self.x).max()


def find_trap(
    system: System, x: Array, p: Array, direction: Array, rtol: Array, cutoff: Array, decay: Any = 0.0
) -> Trap:
    """Whether `x` is within reach of the stable equilibrium that Newton's method finds from it.

    The `decay` that has been taken out of each equation does not count for the fastest rate.
    """

    rhs = _pinned(system, lambda x: direction * system.rhs(x, p), x)

    # A strain that is not there cannot invade, so stability against it does not count.
    absent = system.infected & (x == 0) & (rhs(x) == 0)
    identity = np.eye(system.size)

    def linearise(x: Array) -> Array:
        jacobian = jax.jacfwd(rhs)(x)
        present = jnp.where(absent[:, None] | absent, 0, jacobian)
        rate = jnp.abs(present * identity).max()
        return present - identity * jnp.where(absent, jnp.where(rate > 0, rate, 1), 0)

    equilibrium, correction, jacobian = _newton(system, rhs, linearise, x)
    endemic = system.infection(equilibrium) > 0
    unit = _units(system, x - equilibrium, equilibrium, jacobian, endemic)
    rest = _Rest(equilibrium, rhs(equilibrium), jacobian, unit, absent, system.margin(equilibrium, p))
    found = (jnp.abs(correction) <= _CONVERGED * unit).all() & (rest.margin >= -rest.slack)
    found &= ~(absent & (rest.residual != 0)).any()
    distance = jnp.abs(x - equilibrium)
    # Closer than the solver resolves, an ellipsoid has nothing to add.
    touching = endemic & (distance <= 10 * rtol * jnp.minimum(unit, system.weights(equilibrium, 1e-3))).all()
    beside = endemic & (distance <= _BESIDE * equilibrium).all()
    hopeful = found & (touching | beside | _is_small(system, rest, distance))
    stable, enclosed = system.if_needed(
        hopeful,
        lambda: _ellipsoid(system, rhs, p, rest, x, cutoff, wanted=hopeful, sampled=~touching),
        (jnp.array(False), jnp.array(False)),
    )
    return Trap(
        stable & (enclosed | touching),
        equilibrium,
        jnp.abs((jax.jacfwd(rhs)(x) * identity).sum(axis=1) + decay).max(),
        found & ~stable & beside,
    )


def _is_small(system: System, rest: _Rest, reach: Array) -> Array:
    from_zero = ~system.infected | rest.absent | (reach <= _WIDEST_FROM_ZERO * system.population)
    return jnp.where(rest.x > 0, reach <= _WIDEST * rest.x, from_zero).all()


def _ellipsoid(
    system: System, rhs: Callable[[Array], Array], p: Array, rest: _Rest, x: Array, cutoff: Array, *, wanted: Array,
    sampled: Array,
) -> tuple[Array, Array]:  # fmt: skip
    """Whether the equilibrium is stable, and whether the flow stays inside the ellipsoid through `x`."""
    unit, endemic = rest.unit, system.infection(rest.x) > 0
    scaled = rest.jacobian * unit * (1 / unit)[:, None]
    rate, offset = jnp.abs(scaled).max(), (x - rest.x) * (1 / unit)
    slower = solve(scaled * (1 / rate), offset)
    slowest = solve(scaled * (1 / rate), slower)
    # Lanes wait for each other, so one that has no use for a form gets a matrix that takes no time.
    form, weight = _snug_form(scaled * jnp.where(wanted, 1 / rate, jnp.nan), (slower @ slower) / (slowest @ slowest))
    factor, axes = cholesky(form)
    stable = jnp.isfinite(axes).all() & (jnp.abs(form * np.eye(system.size)).max() < _LARGEST_FORM)
    radius = jnp.sqrt(offset @ form @ offset)
    axes, on_face, at_once = radius * axes, rest.x == 0, 1 if system.size <= _MIDDLING else _LINES_AT_ONCE
    reach = unit * jnp.sqrt((axes**2).sum(axis=1))

    def feasible(z: Array) -> Array:
        return jnp.where(rest.absent, 0, jnp.where(on_face, jnp.abs(z), z))

    def nearly_linear(z: Array, normal: Array) -> Array:
        sample, velocity = rest.x + unit * z, scaled @ z
        nonlinear = (rhs(sample) - rest.residual) * (1 / unit) - velocity
        fall = rate * (z @ z) + weight * (1 / rate) * (velocity @ velocity)
        inside = (system.margin(sample, p) >= 0) | (rest.margin <= rest.slack)
        return inside & (jnp.abs(2 * normal @ nonlinear) <= _NONLINEAR_SHARE * fall)

    def test_lines(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """At both ends of each. Off the faces, their normals are opposite, and come from a triangle."""
        index, headings, passed = state
        headings = next_lines(index, headings)
        z = headings @ axes.T
        ends = feasible(jnp.concatenate([z, -z]))
        if at_once == 1:
            normals = ends @ form
        else:
            normal = headings @ (radius * factor)
            normals = only_if(passed & on_face.any(), lambda: ends @ form, jnp.concatenate([normal, -normal]))
        return index + at_once, headings, passed & jnp.stack(list(map(nearly_linear, ends, normals))).all()

    def test_inner(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        z, following, passed = state
        return following, following / 4, passed & nearly_linear(z, form @ z)

    enclosed = sampled & stable & _is_small(system, rest, reach)
    enclosed &= ~endemic | (system.infection(rest.x - reach) >= cutoff)
    # Next to a fold, the way out is a cone round the slowest direction, and too narrow for the lines to hit.
    slowest *= radius / jnp.sqrt(jnp.maximum(slowest @ form @ slowest, 1e-300))
    enclosed = _passes(system, 1 + _INNER_SAMPLES, test_inner, (feasible(slowest), feasible(offset), enclosed))
    first = jnp.zeros(()), jnp.zeros((at_once, system.size)), enclosed
    enclosed = _passes(system, -(-line_count(system.size) // at_once), test_lines, first)
    declines = system.if_needed(
        enclosed & ~endemic,
        lambda: _infection_declines(system, rhs, x, rest, reach, enclosed & ~endemic),
        jnp.array(False),
    )
    return stable & wanted, enclosed & (endemic | declines)


def _pinned(system: System, rhs: Callable[[Array], Array], start: Array) -> Callable[[Array], Array]:
    """Once a deadly strain is gone, the others may conserve a total, and then have a line of equilibria.

    A pull towards the total of `start` picks out the one that the orbit ends at, and changes no other eigenvalue.
    """
    if not system.structure.face_laws:
        return rhs
    rate = jnp.abs(jax.jacfwd(rhs)(start) * np.eye(system.size)).max()
    pulls, taken = [], dict.fromkeys(system.kept.tolist(), jnp.array(False))
    for face, pivot, law in sorted(system.structure.face_laws, key=lambda entry: len(entry[0])):
        others = system.infected & ~np.isin(system.kept, face)
        on_face = (jnp.where(others, start, 0).sum() < _GONE * system.infection(start)) & ~taken[pivot]
        taken[pivot] |= on_face
        pulls.append((jnp.where(on_face, rate, 0) * (system.kept == pivot), np.array(law)[system.kept]))
    return lambda x: rhs(x) - sum(pull * (weights @ (x - start)) for pull, weights in pulls)


def _passes(system: System, count: int, test_fn: Callable[[Any], Any], state: tuple[Array, ...]) -> Array:
    """The last part of the state after `count` tests. Those of a small system cost less than a look at it."""
    return iterate(count, test_fn, state, until=(lambda state: ~state[-1]) if system.size > 3 else None)[-1]


def _infection_declines(
    system: System, rhs: Callable[[Array], Array], x: Array, rest: _Rest, reach: Array, wanted: Array
) -> Array:
    """Whether infection falls at every level up to that of `x`, wherever in their reach the uninfected states are.

    Near R0 = 1 it can grow within a cone so narrow that samples of the ellipsoid miss it. So the infected states
    are bounded by a multiple of a profile that the linear equations shrink in every component.
    """
    equilibrium, _, jacobian, unit, absent, _ = rest
    present, identity = system.infected & ~absent, np.eye(system.size)
    block = jnp.where(system.infected[:, None] & system.infected, -jacobian * unit * (1 / unit)[:, None], identity)
    loss = jnp.where(present, (block * identity).sum(axis=1), 0)
    profile = jnp.where(present, unit * solve(block, loss, pivot=False), 0)
    weight = jnp.where(present, 1 / (loss * unit), 0)
    top = jnp.where(present, x / profile, 0).max()

    def growth(uninfected: Array, level: Array) -> Array:
        """Of each infected state: minus `level` by the linear equations."""
        return jnp.where(present, weight * rhs(jnp.where(system.infected, level * profile, uninfected)), 0)

    harm = jax.jacfwd(lambda uninfected: growth(uninfected, top).sum())(equilibrium)
    worst = jnp.maximum(equilibrium + jnp.sign(harm) * reach, 0)

    def test_next(state: tuple[Array, Array]) -> tuple[Array, Array]:
        level, passed = state
        return level / 4, passed & (~present | (growth(worst, level) <= (_NONLINEAR_SHARE - 1) * level)).all()

    return _passes(system, _LEVELS, test_next, (top, wanted))


def _snug_form(jacobian: Array, slowest_square: Array) -> tuple[Array, Array]:
    """A Lyapunov form P, and the weight w in J.T @ P + P @ J = -(1 + w J.T @ J), whose largest entry is 1.

    With w = 0 the ellipsoid is long in the fast directions, where the orbit no longer is, and so stays too large
    for long. The second term is the same form of the velocity, which draws those directions in.
    """
    shift = jnp.fmin(jnp.maximum(jnp.sqrt(jnp.sqrt(slowest_square)), _LEAST_SHIFT), _MOST_SHIFT)
    plain, identity = lyapunov(jacobian, shift, _FORM_ERROR), np.eye(len(jacobian))
    of_velocity = symmetric(jacobian.T @ (plain @ jacobian))
    # Never negative, or an unstable J could give a positive definite form.
    weight = jnp.abs((identity * plain).sum() / (identity * of_velocity).sum())
    return plain + weight * of_velocity, weight


def _newton(
    system: System, rhs: Callable[[Array], Array], linearise: Callable[[Array], Array], x: Array
) -> tuple[Array, Array, Array]:
    """The root, the last correction and the last Jacobian."""
    unit = system.weights(x, 1.0)
    can_end = system.infection(jnp.abs(rhs(jnp.where(system.infected, 0, x)))) == 0

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        guess = state[0]
        correction = unit * solve(linearise(guess) * unit * (1 / unit)[:, None], -rhs(guess) * (1 / unit))
        ended = can_end & (system.infection(guess) == 0)
        correction = jnp.where(system.infected & ended, 0, correction)
        new = jnp.maximum(guess + correction, 0)
        ends = can_end & (system.infection(new) < 1e-3 * system.infection(x))
        return jnp.where(jnp.where(system.infected, ends, new < 1e-14 * unit), 0, new), correction, guess

    root, correction, last = iterate(_NEWTON_STEPS + 1, improve, (x, x, x))
    if system.infected.sum() > 1:  # Rounding leaves a trace of a strain that is not at the equilibrium.
        trace = system.infected & (root < 1e-14 * unit)
        root = jnp.where(trace & (rhs(jnp.where(trace, 0, root)) == 0), 0, root)
    return root, correction, linearise(last)


def _units(system: System, offset: Array, equilibrium: Array, jacobian: Array, endemic: Array) -> Array:
    """A unit for each state that makes the ellipsoid snug, whatever the units of the model."""
    off_diagonal = np.eye(system.size) == 0
    strength = jnp.abs(jacobian)
    decay = jnp.where(off_diagonal, 0, strength).sum(axis=1)
    # A state near zero gets the size that the others drive it to.
    drive = jnp.where(off_diagonal, strength, 0) * (1 / jnp.maximum(decay, 1e-300))[:, None]
    level = jnp.where(endemic, equilibrium, 0)
    driven = jnp.abs(offset) + jnp.where(decay > 0, drive @ jnp.abs(offset), 0)
    driven += jnp.where(system.infected, 1e-6 * system.infection(jnp.abs(offset)), 1e-8 * (system.scale + equilibrium))
    # Beside states that are measured by their level, one that has all but vanished must count as near its own. The
    # same floor holds for those that are not quite zero, as far along a chain of patches, or the units would jump.
    floor = jnp.where(endemic, 1e-6 * system.weights(equilibrium, 1.0), 0)
    return jnp.where(level > 0, jnp.maximum(level, floor), jnp.where(driven + floor > 0, driven + floor, system.scale))
