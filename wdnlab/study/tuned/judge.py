"""Scoring a set of rules by its trial run, against the file's own rules."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from wdnlab.control.protocol import Problem
from wdnlab.epanet.sandbox import Trial
from wdnlab.network.network import Network
from wdnlab.network.units import DAY, HOUR
from wdnlab.study.operating import REFILLED
from wdnlab.study.score import LEVEL_TOLERANCE
from wdnlab.study.summary import PRESSURE_TOLERANCE

#: Trials are held to this share of the scorecard's tolerances, so that they pass it with room.
STRICTER = 0.6
#: A tank that starts below its safety level has this many seconds to reach it, or as long as the
#: file's rules take.
GRACE = 12 * HOUR
#: A score is the bill as a share of the file's. Breaking an operator's limit adds more than could
#: ever be saved, and failing the customers adds far more again.
BROKEN, UNSAFE = 1.0, 100.0
#: To that, each run, rest or start too many adds this much, and so does each hour of stalling.
EACH = 0.02


@dataclass(frozen=True)
class Score:
    """How some rules did in a trial.

    Attributes:
        bill: The bill per m³ over the whole trial.
        run_bill: The same over the hours of the run.
        unsafe: The metres by which levels and pressures fell short, beyond their tolerance.
        broken: An attribute of ``Scenario`` → how badly that limit was broken, if it was.
        stalled: The hours for which pumps ran without lifting water.
    """

    bill: float
    run_bill: float
    unsafe: float
    broken: dict[str, float]
    stalled: float

    def saving(self, files: Score) -> float:
        """The share of the bill of the file's rules that is saved."""
        return _saving(files.bill, self.bill)

    def merit(self, files: Score) -> float:
        """The one number that the optimiser makes small."""
        faults = sum(BROKEN + amount for amount in self.broken.values())
        if (loss := -_saving(files.run_bill, self.run_bill)) > 1e-9:
            faults += BROKEN / 2 + min(loss, 1.0) / 4
        unsafe = UNSAFE * (1 + self.unsafe) if self.unsafe else 0.0
        return 1 - self.saving(files) + faults + EACH * self.stalled + unsafe

    def may_replace(self, files: Score, chosen: list[str]) -> bool:
        """Whether these rules are no worse than the file's.

        They may cost more only to keep the customers safe, or to keep one of the ``chosen`` limits,
        where the file's rules do not.
        """
        if self.unsafe < files.unsafe / 2:
            return True
        if self.unsafe > files.unsafe or set(self.broken) - set(files.broken):
            return False
        mended = set(chosen) & set(files.broken) - set(self.broken)
        return bool(mended) or self.run_bill <= files.run_bill


def _saving(before: float, after: float) -> float:
    if not math.isfinite(before):  # no water was supplied, so there is nothing to compare with
        return 0.0
    return max((before - after) / (abs(before) or 1.0), -UNSAFE / 2)


class Judge:
    """Scores trials of one length.

    Args:
        problem: The run's problem.
        network: The network of the trials.
        files: The trial of the file's rules.
        duration: The length of a trial, in seconds.
    """

    def __init__(self, problem: Problem, network: Network, files: Trial, duration: int) -> None:
        self.problem, self.network, self.duration = problem, network, duration
        self.run_end = min(problem.scenario.duration, duration)
        self.demand = {
            end: end * float(np.maximum(network.demands([0, end]), 0).sum())
            for end in (duration, self.run_end)
        }
        safe = files.level >= problem.safety - LEVEL_TOLERANCE
        self.deadline = np.maximum(files.time[safe.argmax(axis=0)], GRACE)
        self.files = self.score(files)

    def score(self, trial: Trial) -> Score:
        """The score of a trial. One that was given up is the worse, the sooner that happened."""
        if not trial.complete:
            left = 1 - trial.time[-1] / self.duration
            return Score(math.inf, math.inf, UNSAFE * (1 + left), {}, 0.0)
        below = self.problem.safety - trial.level
        reached = np.logical_or.accumulate(below <= LEVEL_TOLERANCE, axis=0)
        holds = (reached | (trial.time[:, None] >= self.deadline)) & (below > 0)
        # A tank that starts a hair below its safety level is not at fault for that.
        allowed = np.maximum(STRICTER * LEVEL_TOLERANCE, below[0] * reached[0])
        unsafe = np.maximum(below * holds - allowed, 0).max(axis=0).sum()
        unsafe += max(-trial.spare.min() - STRICTER * PRESSURE_TOLERANCE, 0)
        bill, run_bill = (self._bill_per_m3(trial, end) for end in (self.duration, self.run_end))
        stalled = float(trial.stalled @ trial.hours)
        return Score(bill, run_bill, float(unsafe), self._broken(trial), stalled)

    def _bill_per_m3(self, trial: Trial, end: int) -> float:
        cost = np.interp(end, trial.time[1:], np.cumsum(trial.costs), left=0)
        peak = trial.power[trial.time[:-1] < end].sum(axis=1).max()
        supplied = self.demand[end]
        for tank, level in zip(self.network.tanks, trial.level.T, strict=True):
            supplied += float(
                tank.volume(np.interp(end, trial.time, level)) - tank.volume(level[0])
            )
        bill = cost + self.problem.scenario.peak_cost(peak, end / HOUR)
        return float(bill / supplied) if supplied > 0 else math.inf

    def _broken(self, trial: Trial) -> dict[str, float]:
        scenario = self.problem.scenario
        amounts = dict.fromkeys(("min_run_minutes", "min_rest_minutes", "max_starts"), 0.0)
        for pump, on in zip(
            self.problem.pumps, trial.speed.T[self.problem.driven] > 0, strict=True
        ):
            rows = np.flatnonzero(np.diff(on)) + 1
            times, started = trial.time[rows], on[rows]
            minutes = np.diff(times, prepend=-np.inf) / 60
            if scenario.outages:  # an outage may cut a run short
                minutes[[scenario.is_out(pump.id, time) for time in times]] = np.inf
            amounts["min_run_minutes"] += (
                EACH * (minutes[~started] < scenario.min_run_minutes).sum()
            )
            amounts["min_rest_minutes"] += (
                EACH * (minutes[started] < scenario.min_rest_minutes).sum()
            )
            if scenario.max_starts:
                starts = np.bincount((times[started] // DAY).astype(int))
                amounts["max_starts"] += EACH * np.maximum(starts - scenario.max_starts, 0).sum()
        if scenario.refill:
            lost = [x[0] - np.interp(self.run_end, trial.time, x) for x in trial.level.T]
            amounts["refill"] = sum(max(metres - STRICTER * REFILLED, 0) for metres in lost)
        return {limit: float(amount) for limit, amount in amounts.items() if amount}
