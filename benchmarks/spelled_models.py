"""Random models as trees of tuples, with an evaluator of their own. Nothing here uses epijax."""

import math
import operator
from typing import NamedTuple

STATES = ["S", "E", "I", "R", "V", "S_h", "I_v", "I_1", "I_2"]
PARAMS = ["beta", "mu", "alpha", "sigma", "rho", "k", "b", "p", "d", "beta_h", "mu_v", "delta_1", "c_2"]
HELPERS = ["N", "theta", "F_h"]
NUMBERS = [2, 3, 4, 12, 0.5, 0.25, 1.5, 0.002]
_OPERATIONS = {
    "+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "^": operator.pow,
    "neg": operator.neg, "exp": math.exp, "sqrt": math.sqrt, "cos": math.cos, "sin": math.sin,
    "min": min, "max": max, "if": lambda left, right, then, otherwise: then if left < right else otherwise,
}  # fmt: skip


class Drawn(NamedTuple):
    """A tree is a number, a name, or an operation with its operands. `if` compares its first two."""

    rates: dict
    helpers: dict  # each after those that it uses
    params: dict
    start: dict

    def slopes(self, t, states, params):
        scope = {"t": t, "pi": math.pi, **states, **params}
        for name, tree in self.helpers.items():
            scope[name] = value(tree, scope)
        return [value(tree, scope) for tree in self.rates.values()]


def value(tree, scope):
    if isinstance(tree, tuple):
        return _OPERATIONS[tree[0]](*(value(part, scope) for part in tree[1:]))
    return scope[tree] if isinstance(tree, str) else tree


def names_in(tree):
    return set().union(*map(names_in, tree[1:])) if isinstance(tree, tuple) else {tree}


def draw(random):
    """Whatever is divided by or raised is positive."""
    states, params = random.sample(STATES, random.randint(2, 4)), random.sample(PARAMS, 6)
    helpers = {}

    def positive(depth):
        kind = random.choice(["leaf"] * 5 + ["+", "*", "*", "/", "^", "exp", "sqrt", "wave", "extreme"] * (depth > 0))
        if kind == "leaf":
            return random.choice(random.choice([states, states, params, params, NUMBERS, [*helpers] or states]))
        first, second = positive(depth - 1), positive(depth - 1)
        phase = ("/", ("*", ("*", 2, "pi"), "t"), random.choice([12, *params]))
        return {
            "^": ("^", first, random.choice([2, 3, 0.5, ("neg", 1), random.choice(params), ("/", 1, 3)])),
            "exp": ("exp", ("neg", ("*", random.choice(params), random.choice([first, "t"])))),
            "sqrt": ("sqrt", first),
            "wave": ("+", 1, ("*", 0.5, (random.choice(["cos", "sin"]), phase))),
            "extreme": (random.choice(["min", "max"]), first, second),
        }.get(kind, (kind, first, second))

    def term():
        tree = random.choice(params)
        for _ in range(random.randint(1, 3)):
            factor = positive(2) if random.random() < 0.8 else ("-", random.choice([1, *states]), positive(1))
            tree = ("*", tree, factor) if random.random() < 0.85 else ("/", tree, positive(1))
        return ("neg", ("^", positive(0), 2)) if random.random() < 0.05 else tree

    def rate(state):
        tree = ("neg", term()) if random.random() < 0.4 else term()
        for _ in range(random.randint(0, 2)):
            tree = (random.choice("+-"), tree, term())
        return ("-", tree, ("*", random.choice(params), state))

    for name in random.sample(HELPERS, random.randint(0, 2)):
        moving = ("+", random.choice(states), positive(2))
        helpers[name] = ("if", "t", 5, moving, positive(1)) if random.random() < 0.25 else moving
    rates = {state: rate(state) for state in states}
    used = set().union(*map(names_in, rates.values()))
    for name in reversed(helpers):
        used |= names_in(helpers[name]) if name in used else set()
    return Drawn(
        rates,
        {name: tree for name, tree in helpers.items() if name in used},
        {name: random.choice([0.25, 0.5, 0.125, 0.04, 1.5, 2.0]) for name in params if name in used},
        {state: float(random.randint(1, 900)) for state in states},
    )
