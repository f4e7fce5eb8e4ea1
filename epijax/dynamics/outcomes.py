"""The outcome of each run: the stages of evidence, and the order in which they are tried."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from epijax.dynamics import course, fading, irregular, recurrence
from epijax.dynamics.course import Orbit, options, orbits_from
from epijax.dynamics.labels import Outcome, Reason
from epijax.dynamics.magnification import depth
from epijax.dynamics.recurrence import Runs
from epijax.dynamics.returns import PEAKS, Return, Target, return_along, unit_of
from epijax.dynamics.settings import Settings
from epijax.dynamics.settling import settle
from epijax.dynamics.system import System
from epijax.numerics.tables import put, take

_FIRST_BUDGET = 512  # steps, within which nearly all runs that end at an equilibrium are decided
_WARM_UP_EPOCHS = 4

_FAILURES = {
    course.CUT_OFF: (Outcome.extinct, Reason.below_cutoff),
    course.LEFT: (Outcome.invalid, Reason.left_feasible_region),
    course.NOT_FINITE: (Outcome.invalid, Reason.not_finite),
    course.INFEASIBLE: (Outcome.invalid, Reason.infeasible_start),
}


class Outcomes(NamedTuple):
    """A row for each run. What does not apply is NaN."""

    outcome: np.ndarray
    reason: np.ndarray
    x: np.ndarray  # the equilibrium, or a point of the oscillation
    period: np.ndarray
    lag: np.ndarray  # returns in one period
    level: np.ndarray  # of infection on the attractor: the mean, the least and the most
    lowest: np.ndarray
    highest: np.ndarray
    exponent: np.ndarray  # the largest Lyapunov exponent of an oscillation with no period
    log10_trough: np.ndarray
    time: np.ndarray
    steps: np.ndarray
    stiff: np.ndarray


def find_outcomes(system: System, settings: Settings, p: np.ndarray, starts: np.ndarray) -> Outcomes:
    """Runs each start until there is evidence of its fate, or its budget is spent."""
    race = _Race(system, settings, p, starts)
    rows, epoch = np.arange(len(p)), 0
    with np.errstate(all="ignore"):  # A lane that fails holds NaN, and is labelled for it.
        while len(rows):
            if not system.forced:
                rows = race.fade(race.settle(rows, epoch))
            if len(rows) and (system.forced or system.size > 1):
                rows = race.recur(rows, epoch)
            rows, epoch = race.open(rows), epoch + 1
    return race.result()


class _Race:
    """Runs in progress. Each public stage takes the rows to work on, and returns those that are still open."""

    def __init__(self, system: System, settings: Settings, p: np.ndarray, starts: np.ndarray) -> None:
        self.system, self.settings, self.p = system, settings, p
        self.fine = settings.tightened(recurrence.TIGHTENING)
        self.orbit = orbits_from(starts)
        count = len(p)
        self.outcome, self.reason = (
            np.full(count, Outcome.undecided, np.int8),
            np.full(count, Reason.out_of_steps, np.int8),
        )
        self.measures = {
            name: np.full(count, np.nan) for name in ("period", "lag", "level", "lowest", "highest", "exponent")
        }
        self.stiff = np.zeros(count, bool)

    def remaining(self, rows: np.ndarray) -> np.ndarray:
        return self.settings.max_steps - self.orbit.steps[rows]

    def open(self, rows: np.ndarray) -> np.ndarray:
        return rows[(self.outcome[rows] == Outcome.undecided) & (self.remaining(rows) > 0)]

    def label(self, rows: np.ndarray, outcome: Any, reason: Reason = Reason.converged, **measures: Any) -> None:
        self.outcome[rows], self.reason[rows] = outcome, reason
        for name, values in measures.items():
            self.measures[name][rows] = values

    def label_equilibria(self, rows: np.ndarray, level: np.ndarray) -> None:
        outcome = np.where(level > 0, Outcome.endemic, Outcome.extinct)
        self.label(rows, outcome, level=level, lowest=level, highest=level)

    def label_failures(self, rows: np.ndarray, status: np.ndarray) -> None:
        failed = status >= course.CUT_OFF
        for code, (outcome, reason) in _FAILURES.items():
            ended = rows[failed][status[failed] == code]
            level = 0.0 if outcome == Outcome.extinct else np.nan
            self.label(ended, outcome, reason, level=level, lowest=level, highest=level)

    def settle(self, rows: np.ndarray, epoch: int) -> np.ndarray:
        self._settle(rows[~self.stiff[rows]], epoch, stiff=False)
        rows = self.open(rows)
        self._settle(rows[self.stiff[rows]], epoch, stiff=True)
        return self.open(rows)

    def _settle(self, rows: np.ndarray, epoch: int, *, stiff: bool) -> None:
        if not len(rows):
            return
        budget: Any = _FIRST_BUDGET * 2.0 ** min(epoch, 6)
        if epoch > _WARM_UP_EPOCHS:  # An orbit that looks chaotic needs its steps for the record that shows it.
            budget = np.where(irregular.is_stretching(take(self.history, rows)), _FIRST_BUDGET, budget)
        everyone = len(rows) == len(self.p)
        p, orbit = (self.p, self.orbit) if everyone else take((self.p, self.orbit), rows)
        limits = options(self.settings, np.minimum(budget, self.remaining(rows)))
        before, (orbit, is_stiff, perched) = (
            orbit,
            settle(self.system, self.settings.solver_for(stiff), p, orbit, limits),
        )
        if stiff or self.settings.solver:
            # An implicit solver can damp a weakly unstable spiral onto its centre. Such a stretch is not kept.
            perched &= orbit.status == course.RUNNING
            put(orbit, perched, take(before._replace(steps=orbit.steps), perched))
        if everyone:
            self.orbit = orbit
        else:
            put(self.orbit, rows, orbit)
        arrived = orbit.status == course.ARRIVED
        if self.settings.solver is None:
            self.stiff[rows[is_stiff & ~arrived]] = True
        self.label_equilibria(rows[arrived], self.system.infection(orbit.x)[arrived])
        self.label_failures(rows, orbit.status)

    def fade(self, rows: np.ndarray) -> np.ndarray:
        x = self.orbit.x[rows]
        rare = rows[self.system.infection(x) < fading.RARE * np.maximum(x.sum(axis=1), self.system.population)]
        if len(rare):
            p, x = self.p[rare], self.orbit.x[rare]
            if self.system.forced:
                limit = fading.fades_under_forcing(self.system, self.fine, p, x, self.stiff[rare])
            else:
                limit = fading.fades(self.system, p, x)
            self.orbit.x[rare[limit.found]] = limit.x[limit.found]
            self.label_equilibria(rare[limit.found], np.zeros(limit.found.sum()))
        return self.open(rows)

    def runs(self, rows: np.ndarray, epoch: int) -> Runs:
        budget = self.remaining(rows)
        if not self.system.forced:  # An orbit that is not oscillating must not spend everything here.
            budget = np.minimum(budget, 16 * _FIRST_BUDGET * 2.0 ** min(epoch, 20))
        return Runs(self.p[rows], self.orbit.x[rows], self.stiff[rows], budget)

    def recur(self, rows: np.ndarray, epoch: int) -> np.ndarray:
        if self.system.forced and epoch == 0:
            self._check_starts(rows)
        on_section = self._turn(self.open(rows), epoch)
        if self.system.forced:
            on_section = self.fade(on_section)
        on_section = on_section[depth(self.system, self.orbit.x[on_section], self.orbit.magnified[on_section]) == 0]
        if len(on_section):
            lag = np.ones(len(on_section))
            if epoch > 0:
                longest = min(4 * epoch, recurrence.MAX_LAG)
                distances = recurrence.distances_by_lag(self.system, self.fine, self.runs(on_section, epoch), longest)
                lag = recurrence.likely_lag(distances).astype(float)
                # An orbit that never comes near itself has no fixed point to be followed to.
                close = distances.min(axis=1) < (0.3 if epoch < _WARM_UP_EPOCHS else 0.03)
                on_section, lag = on_section[close], lag[close]
            self._follow(on_section, lag, epoch)
        return self.open(rows)

    def _check_starts(self, rows: np.ndarray) -> None:
        """A few steps tell which starts are infeasible, and which runs are stiff."""
        trial = settle(
            self.system,
            self.settings.solver_for(False),
            self.p[rows],
            take(self.orbit, rows),
            options(self.settings, 64),
        )
        self.label_failures(rows, np.where(trial.orbit.status == course.INFEASIBLE, course.INFEASIBLE, course.RUNNING))
        self.stiff[rows] = trial.stiff & (trial.orbit.step < 1e-3 * self.system.forcing_period(self.p[rows]))

    def _turn(self, rows: np.ndarray, epoch: int) -> np.ndarray:
        """Lets the orbits run on for some returns, and gives the rows that end on their section."""
        if not len(rows):
            return rows
        count = min(4**epoch * (8 if self.system.forced else 1), 128)
        runs = self.runs(rows, epoch)
        measuring = epoch >= _WARM_UP_EPOCHS
        # Its error control also keeps the steps short enough to resolve a spiral of any size.
        tangent = unit_of(self.system, runs.x) * (
            self.history.tangent[rows] if measuring else irregular.any_direction(self.system)
        )
        turn = return_along(
            self.system,
            self.fine if measuring or self.system.forced else self.settings,
            runs.p,
            runs.x,
            tangent,
            Target(PEAKS, count),
            stiff=runs.stiff,
            budget=runs.budget,
            magnified=self.orbit.magnified[rows],
        )
        before, after = take(self.orbit, rows), turn.orbit
        arrived = after.status == course.ARRIVED
        # A forced orbit must stay at whole periods.
        moved = arrived | (after.status >= course.CUT_OFF) | (not self.system.forced)
        trough = np.minimum(before.log10_trough, after.log10_trough)
        further = Orbit(after.x, before.t + after.t, 0 * after.t, before.steps, after.magnified, trough, before.status)
        put(self.orbit, rows[moved], take(further, moved))
        self.orbit.steps[rows] += after.steps
        self.label_failures(rows, after.status)
        if measuring:
            self._measure(rows[turn.arrived], take(turn, turn.arrived), count)
        return self.open(rows[arrived])

    def _follow(self, rows: np.ndarray, lag: np.ndarray, epoch: int) -> None:
        if not len(rows):
            return
        found = recurrence.follow(self.system, self.fine, self.runs(rows, epoch), lag, hasty=epoch == 0)
        self.orbit.x[rows] = found.x
        self.orbit.t[rows] += found.time
        self.orbit.steps[rows] += found.steps
        rows, lag, last = take((rows, lag, found.last), found.converged)
        least = lag.copy()
        repeats = np.flatnonzero(lag > 1)
        if len(repeats):
            distances = recurrence.distances_by_lag(
                self.system, self.fine, self.runs(rows[repeats], epoch), int(lag.max())
            )
            closes = (distances < 1e-5) | (np.arange(1, distances.shape[1] + 1) == lag[repeats, None])
            least[repeats] = 1 + closes.argmax(axis=1)
        period = least * self.system.forcing_period(self.p[rows]) if self.system.forced else last.orbit.t * least / lag
        self.label(
            rows,
            Outcome.oscillating,
            period=period,
            lag=least,
            level=last.mean,
            lowest=last.lowest,
            highest=last.highest,
        )
        flat = recurrence.swing(last) <= recurrence.FLAT
        self.label(rows[flat], Outcome.endemic, period=np.nan, lag=np.nan)

    @cached_property
    def history(self) -> irregular.History:
        """Of the orbits that have outlasted the warm-up."""
        return irregular.blank_history(self.system, len(self.p))

    def _measure(self, rows: np.ndarray, stretch: Return, turns: int) -> None:
        last = self.remaining(rows) < 3 * stretch.orbit.steps
        record, ripe = irregular.extended(self.system, take(self.history, rows), stretch, turns, last)
        put(self.history, rows, record)
        if not ripe.any():
            return
        # A slow spiral also looks steady, but it nearly repeats itself at every turn.
        ripe[ripe] = recurrence.distances_by_lag(self.system, self.fine, self.runs(rows[ripe], 20), 1)[:, 0] > 1e-3
        rows, record = take((rows, record), ripe)
        levels = {"level": record.integral / record.time, "lowest": record.lowest, "highest": record.highest}
        self.label(rows, Outcome.oscillating, Reason.no_period, exponent=record.growth / record.time, **levels)

    def result(self) -> Outcomes:
        orbit, measures = self.orbit, self.measures
        decided = (self.reason <= Reason.no_period)[:, None]
        with np.errstate(divide="ignore", invalid="ignore"):
            trough = np.where(
                self.outcome == Outcome.invalid,
                np.nan,
                np.fmin(orbit.log10_trough, np.log10(measures["lowest"])),
            )
        x = np.where(decided, orbit.x, np.nan)
        return Outcomes(
            self.outcome,
            self.reason,
            x,
            **measures,
            log10_trough=trough,
            time=orbit.t,
            steps=orbit.steps,
            stiff=self.stiff,
        )
