import numpy as np
import pytest

import epijax as ej
from epijax.dynamics.orbits.points import point_of
from epijax.dynamics.orbits.returns import next_return
from epijax.dynamics.settings import Settings


def test_a_start_just_before_a_peak_returns_a_whole_turn_later():
    """The orbits are circles round (2, 2), gone round in 2 pi, and I peaks at the angle 0."""
    model = ej.Model.from_equations("S' = I - 2; I' = 2 - S", ["I"], {}, {"S": 2, "I": 3})
    point, angles = point_of(model, None, None), np.array([-0.5, -1e-9, 0, 1e-9, 0.5])
    x, p = 2 + np.column_stack([np.sin(angles), np.cos(angles)]), np.tile(point.p, (5, 1))
    turn = next_return(point.system, Settings(rtol=1e-10), p, x, np.zeros(5, bool), 10_000)
    assert turn.orbit.t == pytest.approx(2 * np.pi - angles, abs=1e-7)
