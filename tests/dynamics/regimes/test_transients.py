import families
import numpy as np

import epijax as ej
from epijax.dynamics.labels import Reason
from epijax.dynamics.orbits.points import point_of
from epijax.dynamics.outcomes.outcomes import find_outcomes
from epijax.dynamics.regimes.transients import end_transients
from epijax.maps.execution.running import settings_from


def test_an_orbit_that_lingers_by_luck_is_no_attractor_and_chaos_stays_one():
    """By Runge-Kutta in logarithms, 100 of 100 starts reach a cycle at b1 = 0.2527, the last after 1,773 years."""
    model, settings = families.seasonal_seir().from_text(), settings_from({})
    points = [point_of(model, {"b1": value}, None) for value in (0.2527, 0.28)]
    system, p, cell = points[0].system, np.vstack([one.cells.p for one in points]), np.array([0, 0, 1, 1])
    starts = np.tile([0.04, 3e-6, 1e-6], (4, 1))
    ends = find_outcomes(system, settings, p[cell], starts, exploring=True)
    assert ends.reason.tolist() == [Reason.converged] * 2 + [Reason.no_period] * 2
    period = ends.period[0]
    # In each cell, one orbit now seems to have no period, and the other to have found a cycle.
    ends.reason[:], ends.x[0], ends.period[0] = [Reason.no_period, Reason.converged] * 2, starts[0], np.nan
    end_transients(system, settings, p, cell, ends)
    assert (ends.reason[0], ends.period[0]) == (Reason.converged, period)
    assert (ends.outcome[2], ends.reason[2]) == (ej.Outcome.oscillating, Reason.no_period)
