"""The labels of results."""

from enum import IntEnum


class Outcome(IntEnum):
    """What happens from one start at one parameter point."""

    extinct = 0
    endemic = 1
    oscillating = 2
    undecided = 3
    invalid = 4


PERSISTING = (Outcome.endemic, Outcome.oscillating)


class Reason(IntEnum):
    """Why an orbit has its outcome."""

    converged = 0
    no_period = 1
    below_cutoff = 2
    out_of_steps = 3
    infeasible_start = 4
    left_feasible_region = 5
    not_finite = 6
    unbounded = 7
    infeasible_pulse = 8


class Regime(IntEnum):
    """What can happen at one parameter point, over all starts."""

    disease_free = 0
    dies_out = 1
    bistable = 2
    bistable_oscillating = 3
    endemic = 4
    oscillating = 5
    multistable = 6
    undecided = 7
