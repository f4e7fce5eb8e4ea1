"""Random models with campaigns, pulses, seasons, strains, growth or predators, and what SciPy finds for them.

Nothing here uses epijax.
"""

import warnings
from dataclasses import replace
from itertools import pairwise

import numpy as np
from audit_models import Builder, Flow, as_text
from audit_oracle import Fate, Oracle
from scipy.integrate import odeint, solve_ivp
from scipy.optimize import brentq
from scipy.special import logsumexp

_MOST_STATES, _WIDEST_RATES = 8, 2e4  # so that SciPy can follow thousands of periods
_MOST_PERIODS = 2500


class Timed(Oracle):
    """Its contacts are multiplied by `contact(t)`, and at a pulse a share of S goes to `model.pulsed`."""

    def __init__(self, model, params):
        super().__init__(replace(model, params=model.params | {"contact": 1.0}), params)
        self.values, self.base = model.params | params, self.arrays[2]
        self.varies = np.array(["contact" in flow.rates for flow in model.flows])
        self.new = np.array([flow.new_infection for flow in model.flows])

    def at(self, contact):
        self.arrays = (*self.arrays[:2], self.base * np.where(self.varies, contact, 1), *self.arrays[3:])

    def pulse(self, u):
        u, cover = u.copy(), self.values["cover"]
        if "V" in self.states or "R0" in self.states:
            target = self.states.index("V" if "V" in self.states else "R0")
            u[target] = np.logaddexp(u[target], u[0] + np.log(cover))
        u[0] += np.log1p(-cover)
        return u


class OneOff(Timed):
    def pieces(self):
        """Each with the factor on contacts, and whether it begins with a pulse."""
        day, length, cut = (self.values[name] for name in ("day", "length", "cut"))
        shape = next(name for name in _SHAPES if name in self.model.features)
        during = (lambda t: 1 - cut * np.exp((day - t) / length)) if shape == "fading" else lambda t: 1 - cut
        end = day + length * (40 if shape == "fading" else 1)
        return [(0, day, lambda t: 1.0, False), (day, end, during, "cover" in self.values)]

    def late(self):
        return 1 - self.values["cut"] * ("lasting" in self.model.features)

    def course(self, u, until=None):
        """The logarithms at the end, all new infections, and the peak."""
        pieces, count, peak = self.pieces(), 0.0, np.exp(u[self.infected]).sum()
        pieces += [(pieces[-1][1], pieces[-1][1] + until, lambda t: self.late(), False)] if until else []
        for low, high, contact_fn, pulsed in pieces:

            def slopes(t, y, contact_fn=contact_fn):
                self.at(contact_fn(t))
                return np.r_[self.log_slopes(y[:-1], t), self.flow_rates(np.exp(y[:-1])) @ self.new]

            first = np.r_[self.pulse(u) if pulsed else u, count]
            atol = np.r_[np.full(len(u), 1e-10), 1e-16 * self.start.sum()]
            orbit = solve_ivp(
                slopes, (low, high), first, "LSODA", rtol=1e-11, atol=atol, dense_output=True,
                first_step=1e-12 / self.fastest,
            )  # fmt: skip
            top = logsumexp(orbit.y[:-1][self.infected], axis=0).argmax()
            near = orbit.sol(np.linspace(*orbit.t[[max(top - 1, 0), min(top + 1, len(orbit.t) - 1)]], 201))
            u, count, peak = orbit.y[:-1, -1], orbit.y[-1, -1], max(peak, np.exp(near[:-1][self.infected]).sum(0).max())
        self.at(self.late())
        return u, count, peak

    def taken_over(self, u):
        return self.course(u)[0]

    def r0(self):
        self.at(self.late())
        return super().r0()

    def measures(self, fate):
        if fate.outcome != "extinct":
            return {}
        u, count, peak = self.course(
            np.log(np.maximum(self.start, 1e-9 * self.start[self.start > 0].min())), 1e4 / self.slowest
        )
        return {"final_size": count, "peak_infection": peak}


class Forced(Timed):
    def contact(self, t):
        return 1 + self.values.get("season", 0) * np.cos(2 * np.pi * t / self.values["T"])

    def turn(self, u):
        def slopes(u, t):
            self.at(self.contact(t))
            return self.log_slopes(u, t)

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            times = [0, self.values["T"]]
            u = odeint(slopes, u, times, rtol=1e-11, atol=1e-10, mxstep=100_000, h0=1e-12 / self.fastest)[-1]
        return self.pulse(u) if "cover" in self.values else u

    def fate(self, start=None, periods=_MOST_PERIODS):
        x = self.start if start is None else start
        path = [np.log(np.maximum(x, 1e-9 * x[x > 0].min() if start is None else 1e-200))]
        for _ in range(periods):
            path.append(u := self.turn(path[-1]))
            gone = u < np.log(self.start.sum()) - 45
            for lag in range(1, min(len(path), 9)):
                change = u - path[-1 - lag]
                falling = gone & (change < -1e-3)
                still = (
                    np.abs(np.where(self.infected, change, np.exp(u) * change / self.start.sum()))
                    < 1e-9 + 1e-7 * self.infected
                )
                if (falling | still).all():
                    if falling[self.infected].all():
                        return Fate("extinct")
                    least = next(
                        k for k in range(1, lag + 1) if np.abs(u - path[-1 - k])[self.infected & ~falling].max() < 1e-4
                    )
                    present = tuple(np.array(self.states)[~falling])
                    return Fate("oscillating", period=least * self.values["T"], present=present)
        levels = logsumexp(np.array(path)[:, self.infected], axis=1) - np.log(self.start.sum())
        tops = [part.max() for part in np.array_split(levels[len(levels) // 2 :], 4)]
        if all(later < earlier - 20 for earlier, later in pairwise(tops)):
            return Fate("extinct" if self.r0() < 1 else "unresolved")  # It may be a long trough.
        return Fate("oscillating" if min(tops) > -12 and abs(tops[-1] - tops[0]) < 1 else "unresolved")

    def fate_at(self, x):
        return self.fate(np.nan_to_num(x, nan=1.0), 200)

    def r0(self):
        """By the multiplier of the linear equations along the orbit that the cured start leads to."""
        x = np.where(self.infected, 0, self.start)
        x[0] += self.start[self.infected & np.isin(self.states, self.model.hosts)].sum()
        period, free = self.values["T"], ~self.infected
        for _ in range(4 * _MOST_PERIODS):
            before = x
            x = odeint(
                lambda x, t: free * self.slopes(x), x, [0, period], rtol=1e-12, atol=1e-13 * x.max(), mxstep=10**5
            )[-1]
            x = free * np.exp(self.pulse(np.log(np.maximum(x, 1e-300)))) if "cover" in self.values else x
            if np.abs(x - before).max() < 2e-11 * x.max():
                break
        return periodic_r0(self, x, period, lambda t: self.at(self.contact(t)))


def periodic_r0(oracle, x, period, set_time_fn=lambda t: None):
    size, block, count = len(x), np.ix_(oracle.infected, oracle.infected), oracle.infected.sum()
    new = np.array([flow.new_infection for flow in oracle.model.flows])

    budget = iter(range(300_000))

    def growth(log_r0):
        def slopes(t, y):
            if next(budget, None) is None:
                raise TimeoutError
            set_time_fn(t)
            state, matrix = np.where(oracle.infected, 0, y[:size]), y[size:-1].reshape(count, count)
            births = oracle.jacobian(state, lambda x: oracle.gains @ (new * oracle.flow_rates(x)))[block]
            change = (oracle.jacobian(state)[block] + np.expm1(-log_r0) * births) @ matrix
            rate = change.sum() / matrix.sum()
            return np.r_[oracle.slopes(state), (change - rate * matrix).ravel(), rate]

        atol = np.r_[np.full(size, 1e-14 * x.max()), np.full(count**2 + 1, 1e-12)]
        end = solve_ivp(slopes, (0, period), np.r_[x, np.eye(count).ravel(), 0], "LSODA", rtol=1e-11, atol=atol).y[
            :, -1
        ]
        return end[-1] + np.log(np.abs(np.linalg.eigvals(end[size:-1].reshape(count, count))).max())

    return np.exp(brentq(growth, -9, 9, xtol=1e-10))


class Shares(Oracle):
    def __init__(self, model, params):
        super().__init__(model, params)
        self.hosts = np.isin(self.states, model.hosts)
        self.start = self.start / self.start[self.hosts].sum()

    def log_slopes(self, u, t):
        slopes, weights = super().log_slopes(u, t), np.exp(np.minimum(u, 300)) * self.hosts
        return slopes - weights @ slopes / weights.sum()

    def growth(self, x):
        return super().slopes(x) @ self.hosts / (x @ self.hosts)

    def slopes(self, x):
        return super().slopes(x) - x * self.growth(x)

    def _verdict(self, path, population):
        self.last = np.exp(path[-1])
        return super()._verdict(path, population)

    def measures(self, fate):
        return {} if fate.outcome == "oscillating" else {"growth_rate": self.growth(self.last)}


class Prey(Oracle):
    def _verdict(self, path, population):
        late = path[len(path) // 2 :: 5, self.infected]
        if (late < population - 100).all() and (np.diff(late, axis=0) < 0).all():
            return Fate("extinct")
        return super()._verdict(path, population)

    def r0(self):
        """On the cycle of the hosts, or at their equilibrium if they come to rest."""
        prey = self.states.index("S")

        def peak(t, u):
            return self.log_slopes(np.where(self.infected, -1e7, u), t)[prey]

        peak.direction = -1
        orbit = solve_ivp(
            lambda t, u: self.log_slopes(np.where(self.infected, -1e7, u), t) * ~self.infected,
            (0, 3000 / self.model.params["starve"]), np.log(np.maximum(self.start, 1e-9 * self.start.max())), "LSODA",
            rtol=1e-12, atol=1e-12, events=peak,
        )  # fmt: skip
        if np.ptp(orbit.y[prey, len(orbit.t) * 9 // 10 :]) < 1e-6:
            return periodic_r0(self, np.exp(orbit.y[:, -1]), 1 / self.fastest)
        return periodic_r0(self, np.exp(orbit.y_events[0][-1]), np.diff(orbit.t_events[0])[-1])


_SHAPES = {
    "window": "1 - cut*(sign(t - day) - sign(t - day - length))/2",
    "lasting": "1 - cut*(1 + sign(t - day))/2",
    "fading": "1 - cut*(1 + sign(t - day))/2*exp(-max(t - day, 0)/length)",
}


def _with_contact(model, formula):
    model.flows = [
        replace(flow, rates=(*flow.rates, "contact")) if any(name.startswith("beta") for name in flow.rates) else flow
        for flow in model.flows
    ]
    return {"equations": f"{as_text(model)['equations']}\ncontact = {formula}"}


def _vaccination(builder, **when):
    builder.model.params["cover"] = builder.random.uniform(0.1, 0.8)
    targets = [name for name in ("V", "R0") if name in builder.model.start][:1]
    return {"pulses": [when | {"set": {"S": "(1 - cover)*S", **{name: f"{name} + cover*S" for name in targets}}}]}


def _one_off(builder):
    times = {name: builder.decades(0, 2) / builder.gamma for name in ("day", "length")}
    builder.model.params |= times | {"cut": builder.random.uniform(0.2, 0.95)}
    keywords = _with_contact(builder.model, _SHAPES[builder.choose(*_SHAPES)])
    return keywords | (
        _vaccination(builder, at="day") if "R0" in builder.model.start and builder.has("campaign", 0.5) else {}
    )


def _pulses(builder):
    builder.model.params["T"] = builder.decades(0.5, 1.7) / builder.gamma
    return _vaccination(builder, every="T")


def _seasons(builder):
    builder.model.params |= {"T": builder.decades(0.5, 1.7) / builder.gamma, "season": builder.decades(-1.5, -0.3)}
    keywords = _with_contact(builder.model, "1 + season*cos(2*pi*t/T)") | {"forcing_period": "T"}
    return keywords | (_vaccination(builder, every="T") if builder.has("pulses", 0.25) else {})


def _growth(builder):
    model = builder.model
    model.flows = [flow for flow in model.flows if flow.source or flow.factors]
    births = model.rate("b", model.params["mu"] * builder.random.choice([1, 0.7, 1.5, 4]))
    model.flows += [Flow(None, "S", (births,), (host,)) for host in model.hosts]
    return {}


def _predator(builder):
    model = builder.model
    fertility, handling = model.params["b"], builder.random.uniform(2, 8)
    model.params |= {"attack": fertility * handling / builder.size, "handling": handling / builder.size}
    model.params["gain"] = builder.decades(-0.7, 0)
    model.add("P", 0.2 * builder.size, host=False)
    model.move("P", None, model.rate("starve", model.params["gain"] * fertility * builder.random.uniform(0.35, 0.6)))
    sated = ((1, None, None), (1, "handling", "S"))
    model.flows.append(Flow("S", None, ("attack",), ("S", "P"), below=sated))
    model.flows.append(Flow(None, "P", ("attack", "gain"), ("S", "P"), below=sated))
    return {}


_SIZE_MATTERS = {"mass action", "saturating", "treatment", "vector"}
# What changes the model, its oracle, the features that it must have, and those that it must not.
KINDS = {
    "one-off": (_one_off, OneOff, set(), set()),
    "pulses": (_pulses, Forced, set(), {"closed"}),
    "seasons": (_seasons, Forced, set(), {"closed"}),
    "strains": (lambda builder: {}, Oracle, {"strains"}, set()),
    "growth": (_growth, Shares, {"recruitment", "deadly"}, _SIZE_MATTERS),
    "prey": (_predator, Prey, {"logistic"}, {"frequency", "vaccination"}),
}


def draw_kind(kind, seed):
    """The flows, the arguments of `Model.from_equations` that their text lacks, and the class of their oracle."""
    random, (change_fn, oracle, needs, excludes) = np.random.default_rng([seed, 2]), KINDS[kind]
    while True:
        model = (builder := Builder(random)).build()
        features, rates = set(model.features), [model.params[name] for name in model.rates]
        dwindles = "frequency" in features and ({"closed", "deadly"} <= features or "logistic" in features)
        culled = kind in ("pulses", "seasons") and "balanced" in features and not {"R0", "V"} & set(model.start)
        modest = len(model.start) <= _MOST_STATES and max(rates) < _WIDEST_RATES * min(rates)
        if needs <= features and not (excludes & features or dwindles or culled) and modest:
            return model, change_fn(builder), oracle
