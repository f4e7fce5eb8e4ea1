"""Seeded random compartment models, as lists of flows. Nothing here uses epijax."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

MOST_STATES = 12
# Hosts that dwindle for ever are drawn in `audit_kinds.py`. The bites of vectors on the last hosts have no bound.
LEFT_OUT = [{"closed", "deadly", "frequency"}, {"logistic", "vector", "frequency"}]


@dataclass(frozen=True)
class Flow:
    """Its rate is the product of `rates` and `factors`, times `above`, over `below`.

    The last two are sums of (sign, parameter, state), in which None stands for 1.
    """

    source: str | None
    target: str | None
    rates: tuple[str, ...]
    factors: tuple[str, ...]
    above: tuple = ((1, None, None),)
    below: tuple = ((1, None, None),)
    new_infection: bool = False


@dataclass
class Compartments:
    features: list[str] = field(default_factory=list)
    flows: list[Flow] = field(default_factory=list)
    params: dict[str, float] = field(default_factory=dict)
    start: dict[str, float] = field(default_factory=dict)
    infected: list[str] = field(default_factory=list)
    hosts: list[str] = field(default_factory=list)
    tallies: dict[str, Flow] = field(default_factory=dict)
    rates: list[str] = field(default_factory=list)  # the parameters that are rates for one individual
    strains: list[str] = field(default_factory=list)  # the first state of each

    def rate(self, name, value):
        self.params[name] = value
        self.rates.append(name)
        return name

    def move(self, source, target, *rates):
        self.flows.append(Flow(source, target, rates, (source,)))

    def add(self, name, value, *, infected=False, host=True):
        self.start[name] = value
        self.infected += [name] * infected
        self.hosts += [name] * host
        return name


def draw(seed):
    random = np.random.default_rng(seed)
    # Without this, hardly any model would be small.
    most = random.integers(2, MOST_STATES + 3)
    while True:
        model = Builder(random).build()
        supported = not any(features <= set(model.features) for features in LEFT_OUT)
        if 2 <= len(model.start) <= min(most, MOST_STATES) and supported:
            return model


class Builder:
    def __init__(self, random):
        self.random, self.model = random, Compartments()
        self.size = self.choose("fractions", "counts") == "counts" and self.decades(3, 8) or 1.0
        self.gamma = self.decades(-1.3, 0) * (365 if self.choose("days", "years") == "years" else 1)

    def decades(self, low, high):
        return float(10 ** self.random.uniform(low, high))

    def choose(self, *options):
        self.model.features.append(chosen := str(self.random.choice(options)))
        return chosen

    def has(self, feature, chance):
        if present := self.random.random() < chance:
            self.model.features.append(feature)
        return present

    def rate(self, name, low, high):
        return self.model.rate(name, self.gamma * self.decades(low, high))

    def trace(self):
        return self.size * self.decades(-6, -2)

    def build(self):
        model = self.model
        route = self.choose("direct", "direct", "strains", "vector", "environment")
        births = self.choose("recruitment", "recruitment", "balanced", "balanced", "closed", "logistic")
        model.add("S", self.size * self.random.uniform(0.3, 1))
        immune = self.immunity()
        chains = [self.course(k, immune) for k in range(self.random.integers(2, 4) if route == "strains" else 1)]
        model.strains = [chain[0] for chain in chains]
        susceptible = {"S": (), **self.vaccination()}
        if births != "balanced" and self.has("deadly", 0.4):
            model.move(chains[0][-1], None, self.rate("alpha", -2, 0))
        if self.has("treatment", 0.3):
            model.params["slow"] = self.decades(1, 4) / self.size
            last, saturation = chains[0][-1], ((1, None, None), (1, "slow", chains[0][-1]))
            model.flows.append(Flow(last, immune, (self.rate("treat", -1, 0.7),), (last,), below=saturation))
        self.demography(births)
        for number, chain in enumerate(chains):
            self.transmission(number, chain, susceptible, route)
        if route == "strains" and self.has("superinfection", 0.5):
            model.params["super"] = self.decades(-1, 0.3)
            contact = next(flow for flow in model.flows if flow.new_infection and flow.target == chains[0][0])
            factors = (chains[1][-1], contact.factors[1])
            model.flows.append(Flow(factors[0], chains[0][0], (*contact.rates, "super"), factors, below=contact.below))
        for number in range(self.random.integers(1, 3) if self.has("tallies", 0.4) else 0):
            model.tallies[f"K{number}"] = model.flows[self.random.integers(len(model.flows))]
        return model

    def immunity(self):
        """The state that the recovered enter."""
        stages = [self.model.add(f"R{k}", 0.0) for k in range(self.random.choice([0, 1, 1, 1, 2, 3]))]
        if len(stages) > 1 or (stages and self.has("waning", 0.5)):
            waning = self.rate("w", -3, 0)
            for source, target in pairwise([*stages, "S"]):
                self.model.move(source, target, waning)
        return stages[0] if stages else "S"

    def course(self, number, immune):
        latent = [f"E{number}{k}" for k in range(self.random.choice([0, 0, 1, 1, 2]))]
        chain = latent + [f"I{number}{k}" for k in range(self.random.choice([1, 1, 1, 2, 3]))]
        for source, target in pairwise([*chain, immune]):
            self.model.add(source, self.trace() if source == f"I{number}0" else 0.0, infected=True)
            self.model.move(source, target, self.rate(f"r{source}", *((-1, 1.5) if source in latent else (-0.2, 0.2))))
        return chain

    def vaccination(self):
        if not self.has("vaccination", 0.2):
            return {}
        self.model.add("V", 0.0)
        self.model.move("S", "V", self.rate("v", -3, -1))
        self.model.move("V", "S", self.rate("lapse", -3, -1))
        self.model.params["leak"] = self.decades(-1.5, -0.2)
        return {"V": ("leak",)}

    def demography(self, births):
        model = self.model
        if births == "closed":
            return
        mu = self.rate("mu", -4.5, -1)
        for host in model.hosts[births == "balanced" :]:
            model.move(host, "S" if births == "balanced" else None, mu)
        if births == "recruitment":
            model.params["N0"] = self.size
            model.flows.append(Flow(None, "S", (mu, "N0"), ()))
        if births == "logistic":
            model.params["crowding"] = 1 / self.size
            fertility = model.rate("b", model.params[mu] * (1 + self.decades(0.8, 2)))
            room = ((1, None, None), *((-1, "crowding", host) for host in model.hosts))
            model.flows.append(Flow(None, "S", (fertility,), ("S",), above=room))

    def transmission(self, number, chain, susceptible, route):
        model, infectious = self.model, [state for state in chain if state[0] == "I"]
        incidence = self.choose("mass action", "frequency", "saturating")
        below = {
            "mass action": ((1, None, None),),
            "frequency": tuple((1, None, host) for host in model.hosts),
            "saturating": ((1, None, None), (1, f"a{number}", infectious[0])),
        }[incidence]
        if incidence == "saturating":
            model.params[f"a{number}"] = self.decades(0, 3) / self.size
        contact = self.gamma / (1 if incidence == "frequency" else self.size)
        model.params[f"beta{number}"] = contact * self.decades(0, 0.7)
        sources = infectious
        if route == "vector":
            sources = [self.vectors(infectious, below, contact)]
        if route == "environment":
            sources = [model.add("W", 0.0, infected=True, host=False)]
            model.move("W", None, self.rate("decay", -1.5, 1.5))
            model.params["shed"] = model.params["decay"] * self.decades(-0.3, 0.3)
            model.flows += [Flow(None, "W", ("shed",), (state,)) for state in infectious]
        for state, more in susceptible.items():
            rates = (f"beta{number}", *more)
            model.flows += [
                Flow(state, chain[0], rates, (state, by), below=below, new_infection=True) for by in sources
            ]

    def vectors(self, infectious, below, contact):
        model, ratio = self.model, self.decades(0, 1)
        model.params |= {"M0": self.size * ratio, "bite": contact / ratio}
        names = ["Sv", *["Ev"] * self.has("incubation", 0.5), "Iv"]
        death = self.rate("muv", -0.7, 0.7)
        for name in names:
            model.move(
                model.add(name, self.size * ratio * (name == "Sv"), infected=name != "Sv", host=False), None, death
            )
        model.flows.append(Flow(None, "Sv", (death, "M0"), ()))
        model.flows += [
            Flow("Sv", names[1], ("bite",), ("Sv", by), below=below, new_infection=True) for by in infectious
        ]
        if "Ev" in names:
            model.move("Ev", "Iv", self.rate("ripen", -0.5, 1))
        return "Iv"


def as_text(model, random=None):
    """The arguments of `Model.from_equations`. With `random`, the same model in disguise.

    Its states are then renamed, reordered and in other units, as time is, and it has one more tally.
    """
    tallies, states = dict(model.tallies), list(model.start)
    names, units, pace = {state: state for state in [*states, *tallies]}, dict.fromkeys([*states, *tallies], 1.0), 1.0
    if random is not None:
        tallies["extra"] = model.flows[random.integers(len(model.flows))]
        order = random.permutation([*states, *tallies]).tolist()
        pace, of_hosts, of_others = (10 ** random.uniform(-3, 3, 3)).tolist()
        names = {state: f"x{number}" for number, state in enumerate(order)}
        units = {state: of_hosts if state in model.hosts or state in tallies else of_others for state in order}

    def amount(state):
        return names[state] if units[state] == 1 else f"({names[state]}/{units[state]!r})"

    def total(terms):
        products = ((sign, [part for part in (name, state and amount(state)) if part]) for sign, name, state in terms)
        return "(" + " ".join(f"{'+-'[sign < 0]} {'*'.join(parts) or 1}" for sign, parts in products).lstrip("+ ") + ")"

    def term(flow, state):
        scale = [repr(pace * units[state])] * (random is not None)
        product = "*".join([*scale, *flow.rates, *map(amount, flow.factors)])
        return f"{product}*{total(flow.above)}/{total(flow.below)}".replace("*(1)", "").replace("/(1)", "")

    def rate(state):
        if state in tallies:
            return term(tallies[state], state)
        ends = [
            (sign, flow)
            for flow in model.flows
            for sign, end in (("-", flow.source), ("+", flow.target))
            if end == state
        ]
        return " ".join(f"{sign} {term(flow, state)}" for sign, flow in ends).lstrip("+ ")

    return {
        "equations": "\n".join(f"{name}' = {rate(state)}" for state, name in names.items()),
        "infected": [names[state] for state in model.infected],
        "params": model.params,
        "start": {name: model.start.get(state, 0.0) * units[state] for state, name in names.items()},
    }
