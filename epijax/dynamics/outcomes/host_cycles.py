"""Evidence of extinction onto a cycle of the uninfected states, as when the host is a prey."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.dynamics.cycles.invaders import Invaded, log_multiplier
from epijax.dynamics.orbits.returns import CLOCK, RETURN_TIGHTENING, Target, next_return, return_along, unit_of
from epijax.dynamics.outcomes.table import Outcomes
from epijax.dynamics.settings import Settings
from epijax.dynamics.structure import Structure
from epijax.dynamics.system import System
from epijax.kernels.caching import compiled_once
from epijax.models.derived import with_functions
from epijax.models.model import evaluate
from epijax.numerics.tables import take

NEGLIGIBLE = 1e-7  # the share of the population below which infection must stay all round the cycle
_NEAR = 1e-3  # the relative distance of the hosts from their cycle
_DECLINING = -1e-7  # the logarithm of a multiplier that is clearly below 1


class OnCycle(NamedTuple):
    extinct: np.ndarray
    x: np.ndarray
    period: np.ndarray
    lag: np.ndarray


@compiled_once
def hosts_alone(system: System) -> System:
    """The uninfected states. Those that breed are taken as infected, so that the peaks of their sum are the section.

    A fast state with a steady supply would add the solver's jitter to that sum, and with it false peaks.
    """
    model, free = system.model, np.flatnonzero(~system.infected).tolist()
    states = tuple(model.states[index] for index in system.kept[free])
    breeding = tuple(model.states[index] for index in system.kept[system.floorless & ~system.infected])
    start = np.array(list(model.start.values()))
    rest_of_p = start if system.structure.start_formulas else system.laws @ start
    params = {**model.params, **{f"total {number}": value for number, value in enumerate(rest_of_p.tolist())}}

    def arguments(y: Array, p: Any) -> tuple[Array, Array]:
        x = jnp.stack([y[free.index(index)] if index in free else jnp.zeros(()) for index in range(system.size)])
        return x, jnp.array([p[name] for name in params], float)

    def rhs(t: Array, y: Array, p: Any) -> Array:
        return system.rhs(*arguments(y, p), t)[np.array(free)]

    def jumps(t: Array, y: Array, p: Any) -> Array:
        assert model._jumps is not None
        x, values = arguments(y, p)
        after = evaluate(model, model._jumps, t, system.expand(x, values), values)
        return after.reshape(-1, len(model.states))[:, system.kept[free]].ravel()

    functions = {"rhs": rhs, "feasible": None, "new_infections": None, "_jumps": jumps}
    scale = dict(zip(states, system.scale[free].tolist(), strict=True))
    hosts = with_functions(model, functions, states=states, infected=breeding or states, _params=params, _start=scale)
    own = system.structure
    return System(hosts, Structure(own.timed, origins=(-1,) * len(free), rough=own.rough))


def with_no_infection(system: System, hosts: np.ndarray) -> np.ndarray:
    x = np.zeros((len(hosts), system.size))
    x[:, ~system.infected] = hosts
    return x


def fades_onto_cycle(
    system: System, settings: Settings, p: np.ndarray, x: np.ndarray, find_fn: Callable[..., Outcomes]
) -> OnCycle:
    """Whether the hosts are beside a stable cycle of their own, on which the trace of infection in `x` declines.

    `find_fn` is `find_outcomes`.
    """
    hosts = hosts_alone(system)
    found = find_fn(hosts, settings, p, x[:, ~system.infected])
    cycle, extinct = with_no_infection(system, found.x), np.isfinite(found.period)
    if len(rows := np.flatnonzero(extinct & (system.infection(x) > 0))):
        fine, (p, x, own) = settings.tightened(RETURN_TIGHTENING), take((p, x, found), rows)
        turn = return_along(
            system, settings, p, x, 0 * x, Target(CLOCK, 1, np.outer(own.period, [0, 1])), stiff=own.stiff,
            budget=settings.max_steps,
        )  # fmt: skip
        growth = log_multiplier(system, Invaded(p, cycle[rows], own.period, system.infected & (turn.orbit.x > 0)))
        near = _distance(hosts, fine, p, x[:, ~system.infected], own) < _NEAR
        extinct[rows] = near & (turn.highest < NEGLIGIBLE * system.population) & (growth < _DECLINING)
    return OnCycle(extinct, cycle, found.period, found.lag)


def _distance(hosts: System, settings: Settings, p: np.ndarray, x: np.ndarray, cycles: Outcomes) -> np.ndarray:
    """The least, over the returns of one period."""
    least = np.full(len(x), np.inf)
    for _ in range(int(cycles.lag.max()) + 1):
        x = next_return(hosts, settings, p, x, cycles.stiff, settings.max_steps).orbit.x
        least = np.fmin(least, (np.abs(x - cycles.x) / unit_of(hosts, cycles.x)).max(axis=1))
    return least
