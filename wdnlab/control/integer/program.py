"""Problem (12) as a MILP, with one binary for each slot and combination of pumps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wdnlab.control.integer.candidate import Candidate
from wdnlab.control.integer.milp import Answer, Milp, Term, Watch
from wdnlab.control.integer.stations import Combinations
from wdnlab.control.integer.tables import Tables
from wdnlab.control.objective import Objective
from wdnlab.network.units import DAY, HOUR, Array, Indices, Mask

#: Against a metre of pressure lacking: a metre sent to a full tank, and a metre below safety.
WEIGHTS = 0.1, 1.0
#: The same where a small tank would be kept up by leaving its pump on against it. EPANET would
#: then stop and start that pump, past any limit on starts.
CRAMPED_WEIGHTS = 10.0, 30.0
#: Water for a later day is valued a little below its cost, lest tanks be kept high for nothing.
SURPLUS = 0.9


@dataclass(frozen=True)
class Limits:
    """What one window must keep to."""

    whole: Mask  #: the slots that are not relaxed
    small: Mask  #: the stations that may run for part of any slot
    available: Mask  #: slots × pumps
    running: Mask  #: the pumps that are on now
    floor: Array  #: slots × tanks: x̲ of (10) at each slot's end
    ceiling: Array  #: x̄ of (10)
    may_fill: Mask  #: the tanks that stand full in ordinary operation
    max_starts: int
    cramped: bool  #: whether that limit is to be kept with a small tank
    started: Array  #: how often each pump has started today
    cyclic: bool  #: whether the window ends a day that is to repeat
    opened: Mask | None  #: if so, the pumps that were on as it began; None if it begins now


class Program:
    """The MILP for one window. The tables are corrected so that it is exact for ``reference``.

    Money is counted in hours of the rules' bill, as in ``objective``. With ``nested``, pumps
    that run for part of the first slot stop in the reference's order, so that the slot can be run
    exactly as it is planned.
    """

    def __init__(
        self,
        ways: Combinations,
        tables: Tables,
        reference: Candidate,
        limits: Limits,
        objective: Objective,
        nested: bool = False,
    ) -> None:
        self.ways, self.tables, self.reference = ways, tables, reference
        self.limits, self.objective, self.milp = limits, objective, Milp()
        self.hours = reference.linear.window.step / HOUR
        self.shares = self._pumping(nested)
        self.choices = self._choices()
        self.levels = self._tanks()
        self.lack = self._pressure()
        self._switching()
        self.on = self._starts() if limits.max_starts else None

    def solve(self, gap: float, seconds: float, watch: Watch) -> Answer:
        """Search to within ``gap``, a share of the rules' bill for the window."""
        choices = [choice for slot in self.choices for choice in slot]
        return self.milp.solve(choices, gap * self.hours * len(self.shares), seconds, watch)

    def stay_near(self, changes: int) -> None:
        """Change few of the reference's choices: the tables are truer, and the search shorter."""
        kept = self.reference.shares.ravel()
        self.milp.require((kept, self.shares.ravel()), low=kept @ kept - changes)

    def read(self, answer: Answer) -> tuple[Array, Array | None, Array, Array]:
        """The shares, each pump's run fraction if starts are limited, the levels, and the breaches."""
        values, levels = answer.values.round(5), answer.values[self.levels]
        below = (self.limits.floor - levels[1:]).max(axis=1, initial=0)
        run_fraction = None if self.on is None else values[self.on].clip(0, 1)
        return (
            values[self.shares].clip(0, 1),
            run_fraction,
            levels,
            np.maximum(below, values[self.lack]),
        )

    def _pumping(self, nested: bool) -> Indices:
        """(8) and (11): each zone runs one combination, of the pumps that it has, at its cost."""
        ways, tables, limits = self.ways, self.tables, self.limits
        enough = (ways.count <= (1.0 * limits.available @ ways.member.T)[:, None]).all(axis=2)

        def extra(table: Array) -> Array:
            """The part of a table that is the zone's own doing."""
            least = np.where(ways.within, table[:, None], np.inf).min(axis=2)
            return np.asarray(table - least[:, ways.zone])

        # Where a slot is shared, a spell of high pressure must not make up for one of low.
        shared = ~limits.whole[:, None] | (ways.sets @ (limits.small @ ways.member))
        lack = extra(np.maximum(-tables.margin.min(axis=2), 0)) * shared
        cost = self.objective.cost * extra(tables.cost) + self.objective.hard * self.hours * lack
        # Half of every step is no change to (9), yet a start each time: charge those as `gp` does.
        by_run_fraction = self.objective.starts(self.reference.linear)[1] * (
            limits.small @ ways.member
        )
        cost += 2 * by_run_fraction @ (ways.speed > 0).T
        possible = tables.works & enough
        if nested:
            possible[0] &= ways.nested(self.reference.shares[0], limits.small @ ways.member)
        shares = self.milp.variables(cost, 0, possible)
        self.milp.require((ways.within, shares[:, None]), low=1, high=1)
        return shares

    def _choices(self) -> list[list[Indices]]:
        """Each whole slot's binaries. Combinations that differ only in small stations share one."""
        ways, slots = self.ways, self.limits.whole
        firm = ways.speed[:, ~(self.limits.small @ ways.member)]
        choices = []
        for zone in ways.within:
            kinds = np.unique(firm[zone], axis=0)
            if len(kinds) > 1:
                alike = (firm == kinds[:, None]).all(axis=2) & zone
                guess = np.eye(len(kinds))[(self.reference.shares[slots] @ alike.T).argmax(axis=1)]
                chosen = self.milp.variables(0, 0, 1, True, guess)
                terms = (alike, self.shares[slots, None]), (-1, chosen[..., None])
                self.milp.require(*terms, low=0, high=0)
                choices.append(chosen)
        return [[chosen[slot] for chosen in choices] for slot in range(slots.sum())]

    def _tanks(self) -> Indices:
        """(1) and (10), with the flows' dependence on the levels, and soft limits."""
        milp, objective, linear = self.milp, self.objective, self.reference.linear
        storage, known, hours = linear.storage, self.reference.levels, linear.hours
        by_level = linear.per_slot(hours[:, None, None] * linear.by_level)
        coupling, eye = by_level[:, linear.layout.rise], np.eye(linear.layout.tanks)
        stiffness = np.maximum(-2 * np.einsum("sii->si", coupling).min(axis=1, initial=0), 1)
        theta = np.maximum(self.tables.last_step / 2, 1 - 1 / stiffness)[:, None, None]

        cost = np.zeros(known.shape)  # higher levels mean more head to pump against
        cost[:-1] += (1 - theta[:, 0]) * by_level[:, linear.layout.cost]
        cost[1:] += theta[:, 0] * by_level[:, linear.layout.cost]
        low, high = np.full(known.shape, -np.inf), np.tile(self.limits.ceiling, (len(known), 1))
        low[0] = high[0] = known[0]  # (12f)
        levels = milp.variables(objective.cost * cost, low, high)

        weight = objective.hard * self.hours * objective.firmness * np.ones(known[1:].shape)
        overfilled, unsafe = CRAMPED_WEIGHTS if self.limits.cramped else WEIGHTS
        spilled = linear.per_slot(linear.spill)
        # What the reference turns away at a full tank goes to others. Any more counts as lost.
        price = weight * np.where(self.limits.may_fill, 1e-3, overfilled)
        spill, lost = milp.variables(price / 2, 0, spilled), milp.variables(price)
        terms: list[tuple[Array, Indices, Array]] = [
            (eye - theta * coupling, levels[1:], known[1:]),
            (-eye - (1 - theta) * coupling, levels[:-1], known[:-1]),
            (-self.tables.rise.transpose(0, 2, 1), self.shares, self.reference.shares),
            (-storage.relief(coupling), spill, spilled),
            (eye, lost, 0 * spilled),
        ]
        constant = sum((matrix * value[:, None]).sum(axis=2) for matrix, _, value in terms)
        milp.require(*((m, x[:, None]) for m, x, _ in terms), low=constant, high=constant)

        below = milp.variables(unsafe * weight)
        milp.require((1, levels[1:, :, None]), (1, below[..., None]), low=self.limits.floor)
        if not self.limits.cyclic:  # the water that is left has a value
            kept = milp.variables(
                -objective.cost * objective.water_value, -np.inf, objective.useful
            )
            surplus = milp.variables(-objective.cost * objective.surplus_value * SURPLUS)
            milp.require(([1, 1, -1], np.stack([kept, surplus, levels[-1]], axis=1)), high=0)
        return levels

    def _pressure(self) -> Indices:
        """Each junction's limit, at the first and last of EPANET's steps in a slot."""
        tables, slope = self.tables, self.tables.margin_by_level
        # Pressure beyond what falling tanks could take away would only loosen the relaxation.
        ample = np.abs(slope) @ np.maximum(tables.point - self.limits.floor, 0)[..., None] + 0.5
        change = np.minimum(tables.margin.transpose(0, 2, 1), ample)
        usual = np.minimum(tables.usual_margin, ample[..., 0])
        change = change - usual[..., None]
        needed = (slope * tables.point[:, None]).sum(axis=2) - usual
        lack = self.milp.variables(np.full(len(slope), self.objective.hard * self.hours))
        for late in {0, self.tables.last_step}:
            self.milp.require(
                (change, self.shares[:, None]),
                ((1 - late) * slope, self.levels[:-1, None]),
                (late * slope, self.levels[1:, None]),
                (1, lack[:, None, None]),
                low=needed,
            )
        return lack

    def _switching(self) -> None:
        """(9). For a whole number Δ, Δ² is the greatest of the lines (2k + 1)|Δ| − k(k + 1)."""
        ways, slots = self.ways, len(self.shares)
        now = self.milp.variables(0, *[1.0 * ways.member @ self.limits.running] * 2)
        count = np.vstack([now, self.milp.variables(np.zeros((slots, len(now))))])
        self.milp.require(*self._counts(), (-1, count[1:, :, None]), low=0, high=0)
        weight = (ways.member * self.objective.start).max(axis=1) * ~self.limits.small
        square = self.milp.variables(np.tile(weight, (slots, 1)))
        trio = np.stack([square, count[1:], count[:-1]], axis=2)
        sizes = ways.member.sum(axis=1)
        for k in range(sizes.max()):
            for slope in (2 * k + 1, -2 * k - 1):
                self.milp.require(([1, slope, -slope], trio[:, sizes > k]), low=-k * (k + 1))

    def _counts(self) -> list[Term]:
        """Slots × stations: n."""
        return [(self.ways.count.T, self.shares[:, None])]

    def _starts(self) -> Indices:
        """Which of a station's pumps run, so that none starts too often in any day of the run."""
        milp, ways, limits, linear = self.milp, self.ways, self.limits, self.reference.linear
        guess = np.round(linear.schedule.run_fraction)
        on = milp.variables(0, 0, limits.available, limits.whole[:, None], guess)
        for choices, pumps in zip(self.choices, on, strict=False):
            choices += list(pumps[:, None])
        milp.require(*self._counts(), (-1.0 * ways.member, on[:, None]), low=0, high=0)

        def fixed(state: Mask) -> Indices:
            return milp.variables(0, state, state)

        edges = linear.window.edges
        day = (edges[:-1] // DAY - edges[0] // DAY).astype(int)
        states = np.vstack([fixed(limits.running) if edges[0] else on[0], on])
        if limits.cyclic:  # from the day's last slot back to its first
            states = np.vstack([states, on[0] if limits.opened is None else fixed(limits.opened)])
            day = np.append(day, 0)
        start = milp.variables(np.zeros(states[1:].shape))
        milp.require(([1, -1, 1], np.stack([start, states[1:], states[:-1]], axis=2)), low=0)
        days = np.arange(day.max() + 1)[:, None]
        spare = np.maximum(limits.max_starts - limits.started * (days == 0), 0)
        milp.require(((day == days)[:, None], start.T), high=spare)
        return on
