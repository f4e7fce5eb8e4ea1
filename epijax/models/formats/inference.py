"""What a file from another tool does not say: which states are infected, and the period of its forcing."""

import json
import re
from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from epijax._errors import EpijaxError
from epijax.models.formats.equations import Equations, Formulas
from epijax.models.formats.expressions import (
    ONE,
    TIME,
    ZERO,
    Budget,
    Expression,
    as_text,
    chain,
    named,
    names_in,
    number,
    substituted,
    value_of,
    walk,
)
from epijax.numerics.sampling import quasi_random

_VESTIGE = 1e-14


def find_infected(
    equations: Equations, params: Mapping[str, float], start: Mapping[str, float]
) -> tuple[list[str], str]:
    """The likeliest states, and a question if they are not clear.

    Infection is a least set of states that stays empty once it is, and that grows by using up a state outside it.
    """
    states, probe = np.array(list(equations.rates)), _Probe(equations, params, start)
    closed = probe.least_closed_sets(nothing := np.zeros(len(states), bool))
    feeding = [own for own in closed if probe.feeds_on(own).any()]
    # Hosts that breed also stay empty once they are, but need nothing else to last.
    feeding = [own for own in feeding if not probe.can_last(own)] or feeding
    # An immune response has nothing to feed on but the infection.
    found = [own for own in feeding if (probe.feeds_on(own) & ~np.any(feeding, axis=0)).any()]
    found = found or [own for own in closed if len(closed) == 1 and probe.can_grow(own)]
    infected = np.any([nothing, *found], axis=0)
    # A mutant, or a region that gets its cases from another, stays empty only while its source does.
    while more := [
        own
        for own in probe.least_closed_sets(infected)
        if found and (probe.feeds_on(own) & ~infected).any() and not probe.can_last(own)
    ]:
        infected = infected | np.any(more, axis=0)
    chosen = states[infected if found else np.any(closed or [~nothing], axis=0)].tolist()
    # Strains are alike in their names, as a predator and a disease are not.
    stems = {frozenset(re.sub(r"(?<=.)[\W\d_].*|(?<=^[A-Z]).*", "", name) for name in states[own]) for own in found}
    # Nor does the largest state begin infected, unless there is nothing but the rest of a total.
    holds_hosts = len(closed) > 1 and max(start, key=start.__getitem__) in chosen
    if stems and frozenset.intersection(*stems) and not holds_hosts:
        return chosen, ""
    candidates = [states[own][:12].tolist() for own in (found or closed)[:6]]
    listed = " or ".join(map(", ".join, candidates))
    example = min(candidates, key=lambda own: sum(map(start.__getitem__, own)), default=states[-1:].tolist())
    return chosen, (
        f"Which states are infected? {f'It could be {listed}' if listed else 'No set of them stays empty once it is'}. "
        f"Name them, as in infected = {json.dumps(example, ensure_ascii=False)} or --infected {','.join(example)}."
    )


class _Probe:
    """The slopes at one scattered state, with some of its states emptied."""

    def __init__(self, equations: Equations, params: Mapping[str, float], start: Mapping[str, float]) -> None:
        self.slopes_fn = Formulas(equations, tuple(line.tree for line in equations.rates.values()))
        self.params, self.count = {name: np.float64(value) for name, value in params.items()}, len(equations.rates)
        self.state = max(start.values()) / self.count * (0.2 + 0.3 * quasi_random(1, self.count)[0])

    def slopes(self, factors: np.ndarray) -> np.ndarray:
        columns = self.slopes_fn(np.float64(0.1), (self.state * factors).T, self.params)
        return np.nan_to_num(np.stack(np.broadcast_arrays(factors[:, 0], *columns)[1:], axis=1))

    def _filled(self, present: np.ndarray, empty: np.ndarray, barred: np.ndarray) -> np.ndarray:
        """A row goes no further once it has a state that is `barred`."""
        while (more := ~present & ~empty & (self.slopes(present) != 0) & ~(present & barred).any(1)[:, None]).any():
            present = present | more
        return present

    def least_closed_sets(self, empty: np.ndarray) -> list[np.ndarray]:
        """For each state at once, the others are filled one by one, unless that fills it too. The `empty` stay so."""
        own = np.eye(self.count, dtype=bool)
        present, barred = self._filled(np.zeros_like(own), empty, own), own.copy()
        for state in np.flatnonzero(~empty):
            trial = self._filled(present | own[state], empty, barred)
            barred[:, state] |= (failed := (trial & barred).any(axis=1))
            present = np.where(failed[:, None], present, trial)
        sets = np.unique(~present[~present[own] & ~empty] & ~empty, axis=0)[::-1]
        return [one for one in sets if (sets <= one).all(axis=1).sum() == 1]

    def feeds_on(self, own: np.ndarray) -> np.ndarray:
        """The other states, each of which alone speeds the growth of a trace of `own`, and is used up by it."""
        rest = _VESTIGE * ~own[None]  # A population that is quite empty would give 0/0.
        alone = rest + np.eye(self.count) * ~own
        without, neither = self.slopes(alone), self.slopes(rest)

        def effect(size: float) -> np.ndarray:
            """What needs both `own` and the other state, as an infection does and a recovery does not."""
            both, base = self.slopes(alone + size * own), self.slopes(rest + size * own)
            found = both - without - base + neither
            return np.where(np.abs(found) > 1e-6 * np.abs(base) + 1e-12 * np.abs(without), found, 0)

        # An incidence such as I^2 is lost in a mere trace.
        helps = np.any([(effect(size) > 0)[:, own].any(axis=1) for size in (1e-6, 1e-2)], axis=0)
        return ~own & helps & (np.diag(effect(1)) < 0)

    def can_last(self, own: np.ndarray) -> bool:
        """Whether a trace of one of its states does not decline, beside a vestige of some other."""
        each = np.eye(self.count)
        beside = _VESTIGE * (each + _VESTIGE)
        rates = np.array([self.slopes(beside + 1e-6 * each[k])[:, k] / self.state[k] for k in np.flatnonzero(own)])
        return bool((rates >= -1e-9 * np.abs(rates).max()).any())

    def can_grow(self, own: np.ndarray) -> bool:
        """By itself, as where the susceptibles are the rest of a total, in which case it is not linear."""
        single, double = self.slopes(np.outer([1, 2], own))[:, own]
        return not np.allclose(double, 2 * single, rtol=1e-9, atol=0)


def find_period(equations: Equations, params: Mapping[str, float]) -> float | str | None:
    """That of the waves in t: a number or a formula. None if there are none, or if none is a multiple of the others."""
    timed, moving = equations.depending_on(["t"]), equations.depending_on(equations.rates)
    budget = Budget()
    turn = [number(2 * np.pi)] if "pi" in params else [number(2), named("pi")]
    written: dict[str, Expression] = {}
    periods: list[tuple[float, Expression]] = []
    with suppress(EpijaxError):  # The budget is spent.
        for name in (name for name in equations.helpers if name in timed - moving):
            written[name] = substituted(equations.helpers[name].tree, written, budget)
        for node in (
            node for line in (*equations.rates.values(), *equations.helpers.values()) for node in walk(line.tree)
        ):
            if node.kind == "call" and node.value in ("sin", "cos", "tan", "mod") and names_in(node) & timed:
                phase, *modulus = (substituted(part, written, budget) for part in node.parts)
                if (
                    names_in(node) & moving
                    or (rate := rate_in_time(phase)) is None
                    or "t" in names_in(chain("+", [(False, own) for own in modulus]))
                ):
                    return None
                tree = chain("*", [*((False, own) for own in modulus or turn), (True, rate)])
                periods.append((abs(float(value_of(tree, equations.scope(_anywhere(equations, params))))), tree))
        longest, tree = max(periods, default=(np.nan, ZERO), key=lambda pair: pair[0])
        if 0 < longest < np.inf and all(
            own > 0 and abs(longest / own - round(longest / own)) < 1e-9 for own, _ in periods
        ):
            used = names_in(tree) - {"pi"}
            if not used:
                return float(f"{longest:.15g}")
            name = min(used)
            tripled = value_of(tree, equations.scope(_anywhere(equations, {**params, name: 3.0})))
            return (
                name if used <= params.keys() and len(used) == 1 and np.isclose(tripled, 3) else f"abs({as_text(tree)})"
            )
    return None


def _anywhere(equations: Equations, params: Mapping[str, float]) -> dict[str, np.float64]:
    return {
        name: np.float64(value) for name, value in {**dict.fromkeys([*equations.rates, "t"], 1.0), **params}.items()
    }


def rate_in_time(tree: Expression) -> Expression | None:
    """The factor of t, if the tree is linear in it."""
    if tree == TIME:
        return ONE
    timed = [index for index, part in enumerate(tree.parts) if "t" in names_in(part)]
    rates = [rate_in_time(tree.parts[index]) for index in timed]
    if not timed or tree.kind not in ("+", "*") or not all(rates):
        return None
    own = [(tree.value[index], rate) for index, rate in zip(timed, rates, strict=True) if rate]
    if tree.kind == "+":
        return chain("+", own)
    others = [pair for index, pair in enumerate(zip(tree.value, tree.parts, strict=True)) if index != timed[0]]
    return chain("*", others + own * (own[0][1] != ONE)) if len(own) == 1 and not own[0][0] else None
