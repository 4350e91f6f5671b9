"""Problem (12) as a MILP, with one binary for each slot and combination of pumps."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from wdnlab.control.affine import Affine
from wdnlab.control.integer.candidate import Candidate
from wdnlab.control.integer.milp import Answer, Budget, Milp, Watch
from wdnlab.control.integer.tables import Tables
from wdnlab.control.mixture_search import locked_run_fractions
from wdnlab.control.objective import Objective
from wdnlab.control.operating import SwitchLimits
from wdnlab.control.pumps import StartLimit
from wdnlab.hydraulics.combinations import Combinations
from wdnlab.hydraulics.linear import BlockDiagonal, TankBalance
from wdnlab.network.units import HOUR, Array, Mask

#: Against a metre of pressure lacking: a metre sent to a full tank, and a metre below safety.
#: Overfilling only wastes energy, so it is the lesser fault.
WEIGHTS = 0.1, 1.0
#: The same where a small tank would be kept up by leaving its pump on against it. EPANET would
#: then stop and start that pump, past any limit on starts.
CRAMPED_WEIGHTS = 10.0, 30.0
#: The weight on overfilling a tank that stands full in ordinary operation. It only breaks ties.
STANDS_FULL = 1e-3
#: Water for a later day is valued a little below its cost, lest tanks be kept high for nothing.
SURPLUS = 0.9
#: Against a metre of pressure lacking: a pump that switches a slot too soon. It is never worth it.
LOCKED = 100.0
#: The same for a metre outside the band in which the file's rules act as expected. It outweighs
#: any saving, and yields to a safety level.
OUT_OF_BAND = 0.3


@dataclass(frozen=True)
class Limits:
    """What one window must keep to."""

    whole: Mask  #: (slots,): those that are not relaxed
    small: Mask  #: (stations,): those that may run for part of any slot
    switching: SwitchLimits  #: the operator's limits on starts, runs and rests
    allowed: Mask  #: (combinations,): those under the ceiling on power
    floor: Array  #: (slots, tanks): x̲ of (10) at each slot's end
    ceiling: Array  #: (tanks,): x̄ of (10)
    may_fill: Mask  #: (tanks,): those that stand full in ordinary operation
    cramped: bool  #: whether a limit on starts or on stopping is to be kept with a small tank
    cyclic: bool  #: whether the window ends a day that is to repeat
    opened: Mask | None  #: if so, the pumps that were on as it began; None if it begins now


def follows_each_pump(limits: SwitchLimits) -> bool:
    """Whether a limit reaches across steps, so that it matters which of a station's pumps run."""
    return bool(limits.starts) or max(limits.least_run, limits.least_rest) > 1


@dataclass(frozen=True)
class Solution:
    """What the MILP decided, and what it expects."""

    shares: Array  #: (slots, combinations)
    run_fraction: Array | None  #: (slots, pumps), if the limits decided which pumps run
    levels: Array  #: (slots + 1, tanks)
    violation: Array  #: (slots,): as ``Candidate.violation``


class Program:
    """The MILP for one window. Money is counted in hours of the rules' bill.

    Args:
        combinations: The ways to run the pumps.
        tables: What each of them does.
        reference: The schedule about which the tables were made. The program is exact for it.
        limits: What the window must keep to.
        objective: The weights.
        nested: Whether pumps that run for part of the first slot must stop in the reference's
            order, so that the slot can be run exactly as it is planned.
    """

    def __init__(
        self,
        combinations: Combinations,
        tables: Tables,
        reference: Candidate,
        limits: Limits,
        objective: Objective,
        nested: bool = False,
    ) -> None:
        self.combinations, self.tables, self.reference = combinations, tables, reference
        self.limits, self.objective, self.milp = limits, objective, Milp()
        self.hours = reference.linear.window.step / HOUR
        self.part_step: Mask = limits.small @ combinations.member  #: (pumps,)

        self.shares = self._pumping(nested)
        self.count = self._counts()
        #: For each slot that is not relaxed, its sets of binaries.
        self.choices: list[list[Affine]] = [[] for _ in range(limits.whole.sum())]
        self._whole_steps()
        self.level = self._tanks()
        self.lack = self._pressure()
        self._switching()
        self.on = self._each_pump() if follows_each_pump(limits.switching) else None
        self._finish_runs_and_rests()

    def solve(self, budget: Budget, watch: Watch) -> Answer:
        """Search. The budget's gap is a share of the rules' bill for the window."""
        choices = [choice for slot in self.choices for choice in slot]
        bill = self.hours * self.shares.shape[0]
        return self.milp.solve(choices, replace(budget, gap=budget.gap * bill), watch)

    def stay_near(self, changes: int) -> None:
        """Change few of the reference's choices: the tables are truer, and the search shorter."""
        chosen = self.reference.shares
        kept = (chosen * self.shares).sum().sum()
        self.milp.require(kept[None] >= (chosen**2).sum() - changes)

    def keep_within(self, band: Array, margin: float) -> None:
        """Soft bounds on the levels, from ``RuleFollower.band`` of the reference.

        A level that is only to keep clear of a trigger keeps ``margin`` more metres away.
        """
        lowest, highest = band[:, self.reference.linear.steps.first[1:] - 1]
        further = margin * (np.isinf(lowest) | np.isinf(highest))
        lowest, highest = lowest + further, highest - further
        for beyond in (lowest - self.level[1:], self.level[1:] - highest):
            outside = self.milp.positive_part(beyond[np.isfinite(beyond.constant)])
            self.milp.add_cost(OUT_OF_BAND * self.objective.hard * self.hours * outside)

    def read(self, answer: Answer) -> Solution:
        """The decisions in an answer, rid of the solver's rounding errors."""
        rounded, levels = answer.values.round(5), self.level.value(answer.values)
        below = (self.limits.floor - levels[1:]).max(axis=1, initial=0)
        return Solution(
            shares=self.shares.value(rounded).clip(0, 1),
            run_fraction=None if self.on is None else self.on.value(rounded).clip(0, 1),
            levels=levels,
            violation=np.maximum(below, self.lack.value(rounded)),
        )

    def _pumping(self, nested: bool) -> Affine:
        """(8) and (11): the (slots, combinations) shares, of which each group's add up to 1."""
        combinations, tables, objective = self.combinations, self.tables, self.objective
        allowed = tables.works & self.limits.allowed
        if nested or not self.limits.allowed.all():
            allowed[0] &= self._stop_in_order()
        shares = self.milp.variable(allowed.shape, 0, allowed)
        self.milp.require((shares[:, None] * combinations.within).sum() == 1)
        self.milp.add_cost(objective.cost * combinations.beyond_least(tables.cost) * shares)

        # Where a slot is shared, a time of high pressure must not make up for one of low.
        shared = ~self.limits.whole[:, None] | (combinations.owns @ self.part_step)
        lacking = combinations.beyond_least(np.maximum(-tables.margin.min(axis=2), 0))
        self.milp.add_cost(objective.hard * self.hours * lacking * shared * shares)

        # Half of every step is no change in (9), yet it is a start and a stop each time.
        by_run_fraction = objective.starts_slope(self.reference.linear) * self.part_step
        self.milp.add_cost(2 * by_run_fraction @ (combinations.setting > 0).T * shares)
        return shares

    def _stop_in_order(self) -> Mask:
        """(combinations,): those that the first slot passes through as the reference runs it.

        Its part-step pumps start together, and stop one by one.
        """
        on = (self.combinations.setting > 0) & self.part_step
        off = self.combinations.owns & self.part_step & ~on
        longest_first = np.argsort(-(self.reference.shares[0] @ on), kind="stable")
        longer_is_off = np.logical_or.accumulate(off[:, longest_first], axis=1)
        return np.asarray(~(longer_is_off & on[:, longest_first]).any(axis=1))

    def _counts(self) -> Affine:
        """n of (9), as (slots + 1, stations). The first row is what runs now."""
        now = 1.0 * self.combinations.member @ self.limits.switching.running
        count = self._variables_after(now, self.shares.shape[0])
        self.milp.require(count[1:] == (self.shares[:, None] * self.combinations.count.T).sum())
        return count

    def _whole_steps(self) -> None:
        """(12e). Combinations that differ only in small stations share one binary."""
        combinations, slots = self.combinations, self.limits.whole
        firm = combinations.setting[:, ~self.part_step]
        for group in combinations.within:
            kinds = np.unique(firm[group], axis=0)
            if len(kinds) == 1:
                continue
            of_kind = (firm == kinds[:, None]).all(axis=2) & group
            chosen = self.milp.variable((len(self.choices), len(kinds)), 0, 1)
            self.milp.require(chosen == (self.shares[slots][:, None] * of_kind).sum())
            mostly = (self.reference.shares[slots] @ of_kind.T).argmax(axis=1)
            self.milp.make_binary(chosen, start=np.eye(len(kinds))[mostly])
            for slot, choices in enumerate(self.choices):
                choices.append(chosen[slot])

    def _tanks(self) -> Affine:
        """(1), (10) and (12f): the levels as (slots + 1, tanks), with soft limits."""
        milp, objective, limits = self.milp, self.objective, self.limits
        linear, known = self.reference.linear, self.reference.levels
        by_level = linear.per_slot(linear.hours[:, None, None] * linear.by_level)
        balance = TankBalance(linear.storage, by_level[:, linear.layout.rise], self.tables.theta)
        level = self._variables_after(known[0], len(known) - 1, high=limits.ceiling)

        # What the reference turns away at a full tank goes to others. Any more counts as lost.
        spilled = linear.per_slot(linear.spill)
        spill, lost = milp.variable(spilled.shape, 0, spilled), milp.variable(spilled.shape, 0)
        more_inflow = BlockDiagonal(self.tables.rise.transpose(0, 2, 1)) @ (
            self.shares - self.reference.shares
        )
        higher = level - known
        milp.require(higher[1:] == balance.next_level(higher, more_inflow - lost, spill - spilled))
        # Higher levels mean more head to pump against.
        milp.add_cost(objective.cost * by_level[:, linear.layout.cost] * balance.within(level))

        hard = objective.hard * self.hours * objective.firmness
        overfilled, unsafe = CRAMPED_WEIGHTS if limits.cramped else WEIGHTS
        overfilled_price = hard * np.where(limits.may_fill, STANDS_FULL, overfilled)
        milp.add_cost(overfilled_price * (lost + 0.5 * spill))
        milp.add_cost(hard * unsafe * milp.positive_part(limits.floor - level[1:]))

        if not limits.cyclic:  # the water that is left has a value
            useful = milp.variable(known[0].shape, high=objective.useful)
            surplus = milp.variable(known[0].shape, low=0)
            milp.require(useful + surplus <= level[-1])
            worth = objective.water_value * useful + SURPLUS * objective.surplus_value * surplus
            milp.add_cost(-objective.cost * worth)
        return level

    def _pressure(self) -> Affine:
        """(slots,): the metres lacking at the worst junction, at EPANET's first or last step."""
        tables, by_level = self.tables, self.tables.margin_by_level
        # Pressure beyond what falling tanks could take away would only loosen the relaxation.
        could_fall = np.maximum(tables.point - self.limits.floor, 0)
        ample = BlockDiagonal(np.abs(by_level)) @ could_fall + 0.5
        usual = np.minimum(tables.usual_margin, ample)
        change = np.minimum(tables.margin, ample[:, None]) - usual[:, None]
        margin = usual + BlockDiagonal(change.transpose(0, 2, 1)) @ self.shares

        lack = self.milp.variable((len(usual),), low=0)
        self.milp.add_cost(self.objective.hard * self.hours * lack)
        for moment in sorted({0, 2 * tables.theta}):
            level = (1 - moment) * self.level[:-1] + moment * self.level[1:]
            spare = margin + BlockDiagonal(by_level) @ (level - tables.point)
            self.milp.require(spare + lack[:, None] >= 0)
        return lack

    def _switching(self) -> None:
        """(9). For a whole number Δ, Δ² is the greatest of the lines (2k + 1)|Δ| − k(k + 1)."""
        member, change = self.combinations.member, self.count[1:] - self.count[:-1]
        square, sizes = self.milp.variable(change.shape, low=0), member.sum(axis=1)
        for k in range(sizes.max()):
            for slope in (2 * k + 1, -2 * k - 1):
                line = slope * change - k * (k + 1)
                self.milp.require(square[:, sizes > k] >= line[:, sizes > k])
        weight = (member * self.objective.start).max(axis=1) * ~self.limits.small
        self.milp.add_cost(weight * square)

    def _each_pump(self) -> Affine:
        """(slots, pumps): which of a station's pumps run, within the limits on switching."""
        milp, whole, limits = self.milp, self.limits.whole, self.limits.switching
        states = self._variables_after(limits.running, len(whole), 0, limits.available)
        on = states[1:]
        milp.require(self.count[1:] == (on[:, None] * self.combinations.member).sum())
        milp.make_binary(on[whole], self.reference.linear.schedule.run_fraction[whole].round())
        for slot, choices in enumerate(self.choices):
            choices += [on[slot, pump, None] for pump in range(on.shape[1])]

        starts = milp.positive_part(on - states[:-1])
        stops = starts - (on - states[:-1])
        # A pump that started in the last few slots is still on, and one that stopped is still off.
        for switches, least, state in (
            (starts, limits.least_run, on),
            (stops, limits.least_rest, 1 - on),
        ):
            if least > 1:
                recent = np.tri(len(whole)) - np.tri(len(whole), k=-math.ceil(least))
                milp.require((switches[None] * recent[..., None]).sum(axis=1) <= state)
        if limits.starts:
            self._limit_starts(limits.starts, on, starts)
        return on

    def _limit_starts(self, limit: StartLimit, on: Affine, starts: Affine) -> None:
        """No pump starts too often in a day. ``on`` and ``starts`` are (slots, pumps)."""
        counted = np.ones((on.shape[0], 1))
        counted[0] = self.reference.linear.window.edges[0] > 0  # a run may begin with any pump on
        each_day = (counted * starts).sum_by(limit.day, len(limit.allowance))
        if self.limits.cyclic:  # from the day's last slot back to its first
            first = on[0] if self.limits.opened is None else 1.0 * self.limits.opened
            each_day += self.milp.positive_part(-on[-1] + first)
        self.milp.require(each_day <= limit.allowance)

    def _finish_runs_and_rests(self) -> None:
        """A run or a rest that is under way lasts its least time.

        This is soft, since a pump that lifts no water is in no combination. The orders keep the
        limit in any case.
        """
        least, most = locked_run_fractions(self.limits.switching)
        locked, running = (most - least < 1).any(axis=1), self.on
        if running is None:
            member = self.combinations.member
            running, least, most = self.count[1:], least @ member.T, most @ member.T
        for beyond in (least - running, running - most):
            self.milp.add_cost(
                LOCKED * self.objective.hard * self.milp.positive_part(beyond[locked])
            )

    def _variables_after(
        self,
        now: Array | Mask,
        slots: int,
        low: float = -np.inf,
        high: Array | Mask | float = np.inf,
    ) -> Affine:
        """A row of variables that are fixed at ``now``, and then a row for each slot."""
        lowest, highest = np.empty((2, slots + 1, len(now)))
        lowest[0] = highest[0] = now
        lowest[1:], highest[1:] = low, high
        return self.milp.variable(lowest.shape, lowest, highest)
