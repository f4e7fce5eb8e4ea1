"""Like strains that start exactly equal, where the least difference between them grows."""

import numpy as np
import pytest
from scipy.integrate import odeint

import epijax as ej

RIVALS = ej.Model.from_equations(
    "c = b*(1 + 0.3*cos(2*pi*t))*(1 - I - J); I' = c*I*(1 + 5*I) - 10*I; J' = c*J*(1 + 5*J) - 10*J",
    ["I", "J"], {"b": 12}, {"I": 0.1, "J": 0.1}, forcing_period=1,
)  # fmt: skip


def peak_of_infection(strains):
    """By SciPy, with one equation for so many equal strains."""

    def slope(I, t):
        return 12 * (1 + 0.3 * np.cos(2 * np.pi * t)) * (1 - strains * I) * I * (1 + 5 * I) - 10 * I

    times = np.r_[0:30, np.linspace(30, 31, 4001)]
    return strains * odeint(slope, 0.1, times, rtol=1e-11, atol=1e-13, mxstep=10**4)[30:].max()


def test_equal_strains_stay_on_their_own_cycle_and_unequal_ones_leave_it():
    found = ej.sweep(RIVALS, {"J": [0.1, 0.1001]})
    assert (found.outcome == ej.Outcome.oscillating).all() and (found.period == 1).all()
    assert found.infection_max.values == pytest.approx([peak_of_infection(2), peak_of_infection(1)], rel=1e-5)


def test_that_cycle_is_no_attractor():
    stable = [cycle for cycle in ej.analyze(RIVALS).cycles if cycle.stable]
    peaks = [(cycle.orbit["I"] + cycle.orbit["J"]).max() for cycle in stable]
    assert peaks == pytest.approx([peak_of_infection(1)], rel=1e-3)
