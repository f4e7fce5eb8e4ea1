"""Finds the cycles round an equilibrium, stable or not, as the fixed points of the return map along a ray.

Samples are added until nothing can hide between them. In the plane each comes from a forward or a backward turn,
whichever contracts. Plotted against the mean of its two ends, the displacement of a turn has a slope between -2
and 2, even next to a homoclinic loop where the map itself is as steep as 1e20.
"""

from typing import NamedTuple

import numpy as np

from epijax.dynamics.cycles.ray_returns import Rays, Samples, centre_samples, rays_from, sample
from epijax.dynamics.cycles.shooting import shoot
from epijax.dynamics.cycles.table import Cycles, cycles_at
from epijax.dynamics.equilibria.search import Equilibria
from epijax.dynamics.settings import Settings
from epijax.dynamics.system import System
from epijax.numerics.tables import join, put, take

_FIRST, _STRIDE = 0.02, 0.15  # the first position sampled, and the longest stride outwards
_MAX_ROUNDS = 90  # enough to halve a gap down to `_RESOLUTION` twice over
_RESOLUTION = 1e-12  # of a position, below which rounding decides
_DEEPEST = 1 - 1e-6  # the position beyond which a cycle is better found by following orbits
_NOISE = 30  # tolerances: the error of a turn, below which a displacement has no sign
_ROOT = 1e-7  # the relative distance from a fixed point at which a sample stands for it
_CLOSEST_PAIR = 1e-5  # Between fixed points nearer than this, the displacement is below the noise.
_JUMP = 1e-3  # A sign change with no smaller displacement is a jump of the map, across a saddle's stable manifold.
_STEEPENING = 48  # how much more than its slope suggests the map may still rise before an edge


class CyclesAround(NamedTuple):
    cycles: Cycles
    unsure: np.ndarray  # cells in which the search did not finish
    too_deep: np.ndarray  # cells in which an orbit came back nearer to the end of the ray than positions resolve
    last_turns: Cycles  # before an edge, which lead inwards but ever less so


class _Curve(NamedTuple):
    """Samples as a curve: the displacement as a share of the place, which keeps its sign at the centre."""

    place: np.ndarray
    value: np.ndarray
    slope: np.ndarray
    miss: np.ndarray  # the displacement
    distance: np.ndarray  # to a fixed point, by Newton's method
    inner: np.ndarray  # no fixed point lies between `inner` and `outer`
    outer: np.ndarray


def cycles_around(
    system: System, settings: Settings, p: np.ndarray, centres: Equilibria, beyond: np.ndarray
) -> CyclesAround:
    """`beyond` marks the equilibria for which cycles may lie past a stretch of the ray that does not return."""
    with np.errstate(all="ignore"):  # Samples that did not return hold NaN, and are masked.
        rays = rays_from(system, p, centres)
        centre = centre_samples(rays)
        ones = centre.before + 1
        pieces = [centre, centre._replace(before=ones, after=ones, defined=~centre.defined)]
        if beyond.any():
            ray = np.repeat(np.flatnonzero(beyond), 24)
            position = np.resize(np.r_[np.linspace(0.05, 0.95, 19), 1 - np.geomspace(0.03, 1e-4, 5)], len(ray))
            pieces.append(
                _either_way(
                    system,
                    settings,
                    rays,
                    _Request(ray, position, position, 0 * position + 1, position, rays.centre[ray], 0 * position),
                )
            )
        noise, active, finished = _NOISE * settings.rtol, join(pieces), []
        for _ in range(_MAX_ROUNDS):
            active = take(active, np.lexsort((_curve(system, active).place, active.ray)))
            request = _next_samples(system, active, noise)
            if system.size > 2:
                active, request = _with_retries(active, request)
            busy = np.isin(active.ray, request.ray)
            finished.append(take(active, ~busy))
            active = take(active, busy)
            if not len(request.ray):
                break
            active = join([active, _either_way(system, settings, rays, request)])
        samples = join(finished)
        cycles = _fixed_points(system, rays, samples, noise)
        unsure = rays.cell[np.r_[active.ray, samples.ray[samples.exhausted]]]
        if system.size > 2 and len(cycles.cell):  # One variable does not tell stability in the others.
            cycles = cycles._replace(stable=shoot(system, settings, p, cycles, iterations=1).cycles.stable)
        too_deep = rays.cell[samples.ray[samples.defined & (samples.direction > 0) & (samples.after > _DEEPEST)]]
        return CyclesAround(cycles, unsure, too_deep, _as_cycles(rays, _last_turns(samples)))


def _curve(system: System, samples: Samples) -> _Curve:
    before, after, gain = samples.before, samples.after, samples.gain
    miss = after - before
    if system.size == 2:
        place, rise = (before + after) / 2, 2 * (np.abs(gain) - 1) / (np.abs(gain) + 1)
        inner, outer = np.minimum(before, after), np.maximum(before, after)
    else:
        place, rise, inner, outer = before, gain - 1, before, before
    value = np.where(place > 0, miss / place, rise)
    return _Curve(place, value, np.where(place > 0, (rise - value) / place, 0), miss, -miss / rise, inner, outer)


class _Request(NamedTuple):
    ray: np.ndarray
    before: np.ndarray  # the position to run forwards from
    after: np.ndarray  # or backwards
    direction: np.ndarray  # to try first
    place: np.ndarray  # to record if neither returns
    guess: np.ndarray
    reach: np.ndarray


def _is_root(curve: _Curve, noise: float) -> np.ndarray:
    close = np.maximum(np.abs(curve.distance), np.abs(curve.miss)) < _ROOT * curve.place
    return (curve.place > 0) & (close | (np.abs(curve.value) <= noise))


def _next_samples(system: System, samples: Samples, noise: float) -> _Request:
    pair = np.flatnonzero(np.diff(samples.ray) == 0)
    curve = _curve(system, samples)
    inner_defined, outer_defined = samples.defined[pair], samples.defined[pair + 1]
    both = pair[inner_defined & outer_defined]
    edge = inner_defined != outer_defined
    known = np.where(inner_defined, pair, pair + 1)[edge]
    return join([
        _between(system, take((samples, curve), both), take((samples, curve), both + 1), noise),
        _towards_edge(system, take(samples, known), take(curve, known), curve.place[2 * pair[edge] + 1 - known]),
    ])  # fmt: skip


def _between(system: System, inner: tuple[Samples, _Curve], outer: tuple[Samples, _Curve], noise: float) -> _Request:
    """Splits the intervals that may hide fixed points, and closes in on those that bracket one."""
    (first, a), (second, b) = inner, outer
    width, rise = b.place - a.place, b.value - a.value
    ends = np.stack([a.slope, b.slope]) * width
    monotone = ((ends / rise >= 0) & (ends / rise <= 3)).all(axis=0)
    opposite = a.value * b.value < 0
    least, most = np.minimum(np.abs(a.value), np.abs(b.value)), np.maximum(np.abs(a.value), np.abs(b.value))
    may_dip = np.abs(ends - rise).max(axis=0) > 2 * least
    halve = ~monotone & (opposite | (may_dip & (a.outer < b.inner))) & (width > _CLOSEST_PAIR) & (most > noise)
    close_in = opposite & ~_is_root(a, noise) & ~_is_root(b, noise) & (width > _RESOLUTION)
    from_inner = (np.abs(a.distance) < np.abs(b.distance)) & (a.place > 0)
    share = (np.where(from_inner, a.place + a.distance, b.place + b.distance) - a.place) / width
    share = np.where(~halve & (share > 0) & (share < 1), share, 0.5)
    before, after = (
        low + share * (high - low) for low, high in ((first.before, second.before), (first.after, second.after))
    )
    contracts = (system.size > 2) | (second.before - first.before >= second.after - first.after)
    guess = first.x ** (1 - share[:, None]) * second.x ** share[:, None]
    request = _Request(
        first.ray, before, after, np.where(contracts, 1.0, -1.0), a.place + share * width, guess, 0 * share
    )
    return take(request, halve | close_in)


def _towards_edge(system: System, known: Samples, curve: _Curve, failure: np.ndarray) -> _Request:
    """Advances from the last sample that returned towards the first position that did not."""
    outwards = np.sign(failure - curve.place)
    frontier = np.where(outwards > 0, curve.outer, curve.inner)
    gap = (failure - frontier) * outwards
    began = np.where(known.direction > 0, known.before, known.after)
    gain = np.abs(known.gain) ** known.direction
    # The orbit began at the frontier and ended far from it: the map cannot close that distance in the gap left.
    behind = (began - np.where(known.direction > 0, known.after, known.before)) * outwards > 0
    no_cycle_ahead = behind & (_STEEPENING * gap * (1 + gain) < np.abs(curve.miss))
    no_cycle_ahead |= behind & known.one_way  # A cycle returns both ways.
    at_centre = curve.place == 0
    stride = np.where(at_centre, np.minimum(_FIRST, gap / 8), np.minimum(gap / 2, np.clip(frontier, _FIRST, _STRIDE)))
    position = frontier + outwards * stride
    direction = np.where((system.size == 2) & (known.gain > 1), -1.0, 1.0)
    # With more states only forward turns exist, and multiple shooting takes over where those are too steep.
    wanted = (gap > np.where(at_centre, 1e-6, _RESOLUTION if system.size == 2 else 2e-3 * failure)) & ~no_cycle_ahead
    return take(
        _Request(known.ray, position, position, direction, position, _extrapolated(known, position - began), stride),
        wanted,
    )


def _extrapolated(known: Samples, distance: np.ndarray) -> np.ndarray:
    return known.x * np.exp(np.clip(known.heading * distance[:, None], -2, 2))


def _with_retries(samples: Samples, request: _Request) -> tuple[Samples, _Request]:
    """An orbit may have failed for a poor guess alone. It is tried again once a much nearer sample has returned."""
    gap = np.r_[np.inf, np.diff(samples.before)]
    doubted = ~samples.defined & np.roll(samples.defined, 1) & (gap < samples.reach / 12)
    rows = np.flatnonzero(doubted)
    position = samples.before[rows]
    guess = _extrapolated(take(samples, rows - 1), gap[rows])
    again = _Request(samples.ray[rows], position, position, 0 * position + 1, position, guess, gap[rows])
    return take(samples, ~doubted), join([request, again])


def _either_way(system: System, settings: Settings, rays: Rays, request: _Request) -> Samples:
    def run(request: _Request, direction: np.ndarray) -> Samples:
        position = np.where(direction > 0, request.before, request.after)
        return sample(system, settings, rays, request.ray, position, direction, request.guess)

    samples = run(request, request.direction.copy())
    failed = np.flatnonzero(~samples.defined)
    if system.size == 2 and len(failed):
        again = run(take(request, failed), -request.direction[failed])
        exhausted = samples.exhausted[failed]
        one_way = (request.before == request.after)[failed] & ~exhausted
        put(samples, failed, again._replace(exhausted=~again.defined & (again.exhausted | exhausted), one_way=one_way))
    before, after = (np.where(samples.defined, end, request.place) for end in (samples.before, samples.after))
    return samples._replace(before=before, after=after, reach=request.reach)


def _last_turns(samples: Samples) -> Samples:
    last = np.flatnonzero(samples.defined[:-1] & ~samples.defined[1:] & (np.diff(samples.ray) == 0))
    inner = take(samples, last)
    return take(inner, (inner.after < inner.before) & (inner.gain > 1))


def _as_cycles(rays: Rays, samples: Samples) -> Cycles:
    own = take(rays, samples.ray)
    measures = {name: getattr(samples, name) for name in ("direction", "period", "lowest", "highest", "mean")}
    return cycles_at(own.cell, samples.x, section=own.held, stiff=own.stiff, **measures)


def _fixed_points(system: System, rays: Rays, samples: Samples, noise: float) -> Cycles:
    """One cycle for each change of sign, counting only the samples whose sign is more than noise."""
    curve = _curve(system, samples)
    definite = np.flatnonzero(~samples.defined | (np.abs(curve.value) > noise) | (curve.place == 0))
    inner, outer = definite[:-1], definite[1:]
    changes = (samples.ray[inner] == samples.ray[outer]) & samples.defined[inner] & samples.defined[outer]
    changes &= curve.value[inner] * curve.value[outer] < 0
    inner, outer = inner[changes], outer[changes]
    candidates = np.stack([inner, inner + 1, outer - 1, outer], axis=1)
    error = np.where(curve.place > 0, np.abs(curve.value), np.inf)[candidates]
    best = take(samples, candidates[np.arange(len(inner)), error.argmin(axis=1)])
    cycles = _as_cycles(rays, best)._replace(stable=curve.value[inner] > 0)
    return take(cycles, (error.min(axis=1) < _JUMP) & (~cycles.stable | (best.after <= _DEEPEST)))
