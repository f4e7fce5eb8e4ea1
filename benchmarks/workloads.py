"""The work that every contestant is given. Right-hand sides are plain arithmetic, so that all can use them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


def wang(y, p):
    I, R = y
    gamma, C, rate, saturation, inhibition, d, nu = p
    force = rate * I * I / (1 + saturation * I + inhibition * I * I)
    return force * (C - I - R) - (d + gamma) * I, gamma * I - (d + nu) * R


def li_yu(y, p):
    S, E, I = y
    alpha, a, beta = p
    new = a * I * I * S
    return alpha - alpha * S - new, new - (alpha + beta) * E, beta * E - I


def measles(y, p):
    S, E, I = y
    beta, sigma, gamma, mu = p
    new = beta * S * I
    return mu - new - mu * S, new - (sigma + mu) * E, sigma * E - (gamma + mu) * I


class Workload(NamedTuple):
    rhs: Callable
    params: dict
    start: dict
    infected: list
    axes: dict
    horizon: float = 2000.0  # for peers that stop when the slope is small

    def model(self):
        import epijax as ej

        def rhs(t, y, p):
            return self.rhs(y, [p[key] for key in self.params])

        return ej.Model(rhs, list(self.start), self.infected, self.params, self.start)

    def table(self, sample=None):
        """The parameters and starts of all cells, or of a seeded sample; and the cells' flat indices."""
        shape = tuple(map(len, self.axes.values()))
        size = np.prod(shape)
        cells = np.sort(np.random.default_rng(0).choice(size, sample, replace=False)) if sample else np.arange(size)
        varied = {
            name: self.axes[name][index] for name, index in zip(self.axes, np.unravel_index(cells, shape), strict=True)
        }
        params, starts = (
            np.stack([varied.get(name, np.full(len(cells), float(value))) for name, value in part.items()], axis=1)
            for part in (self.params, self.start)
        )
        return params, starts, cells

    def persists(self, final):
        """A peer's label, from the state at which it stopped."""
        return final[:, list(self.start).index(self.infected[-1])] > (1e-9 if self.rhs is measles else 1e-3)


FIRST_SET = {"gamma": 1.13, "C": 8.0, "lambda": 0.5, "p": 0.1, "q": 0.1, "d": 0.4, "nu": 0.0}
SECOND_SET = {"gamma": 4.0, "C": 12.41, "lambda": 1.0, "p": 0.005, "q": 0.008, "d": 1.0, "nu": 0.0}
REFERENCE = Workload(
    wang, FIRST_SET, {"I": 2, "R": 1}, ["I"], {"gamma": np.linspace(0.05, 1.6, 512), "C": np.linspace(4, 12, 512)}
)

WORKLOADS = {
    "reference-sweep": REFERENCE,
    "basin-map": REFERENCE._replace(
        params=SECOND_SET, axes={"I": np.linspace(0.8, 4, 1024), "R": np.linspace(4.5, 8.4, 1024)}
    ),
    "three-state-sweep": Workload(
        li_yu,
        {"alpha": 0.2, "a": 34.0, "beta": 0.75},
        {"S": 0.4, "E": 0.13, "I": 0.1},
        ["E", "I"],
        {"alpha": np.linspace(0.02, 0.5, 512), "a": np.linspace(10, 400, 512)},
    ),
    "stiff-sweep": Workload(
        measles,
        {"beta": 1000.0, "sigma": 45.6, "gamma": 73.0, "mu": 0.02},
        {"S": 0.1, "E": 1e-4, "I": 1e-4},
        ["E", "I"],
        {"beta": np.linspace(600, 1000, 64), "sigma": np.geomspace(30, 1000, 64)},
    ),
    "regime-map": REFERENCE,
    "thresholds": REFERENCE._replace(params=SECOND_SET, axes={}),
}
