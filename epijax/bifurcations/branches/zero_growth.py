"""Where along a stable branch of shares the hosts turn from growth to decline."""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import brentq

from epijax.bifurcations.branches.crossings import Crossing
from epijax.bifurcations.branches.family import Family, Leg, Sample
from epijax.dynamics.runs.growth import growth_rates

_ACCURACY = 1e-12


def _growth(samples: list[Sample], *, raw: bool = False) -> np.ndarray:
    line = samples[0].family.chart.line
    spans = [own.family.durations(own.root.z).sum() if own.family.is_cycle else 0.0 for own in samples]
    x = np.array([own.states[0] for own in samples])
    return growth_rates(line.point.reduction, line.params(*(own.value for own in samples)), x, np.array(spans), raw=raw)


def turns_of_growth(legs: list[Leg]) -> Iterator[Crossing]:
    """One is `rising` if the hosts grow above it."""
    rates = _growth([legs[0].first, *(leg.last for leg in legs)])
    for leg, before, after in zip(legs, rates, rates[1:], strict=False):
        if before * after < 0 and not (leg.first.unstable and leg.last.unstable):
            yield from _located(leg, before, after)


def _located(leg: Leg, before: float, after: float) -> Iterator[Crossing]:
    family: Family = leg.first.family.precise(_ACCURACY) if leg.first.family.is_cycle else leg.first.family

    def rate(share: float) -> float:
        return float(_growth([sample], raw=True)[0]) if (sample := leg.at(share, family)) else np.nan

    try:
        share = brentq(rate, 0, 1, xtol=_ACCURACY)
    except (ValueError, RuntimeError):  # The branch has no root at some share, and the error will show that.
        share = before / (before - after)
    if (sample := leg.at(share, family)) and not sample.unstable:
        slope = (after - before) / (leg.last.value - leg.first.value)
        error = abs(rate(share) / slope) + 1e-9 * family.chart.line.scale_at(sample.value)
        yield Crossing("zero_growth", sample, leg.guess(share)[1], 0, slope > 0, sample.value, error, True)
