"""Grouping pumps, and tabulating what each combination of them does.

With n pumps there are 2ⁿ ways to switch them on, which soon becomes too many. Two ideas keep the
number small:

- A **station** is a set of identical pumps in parallel. It only matters how many of them run.
- A **group** is a set of stations that change one another's flow. A **combination** is one way to
  run a group. Each group runs one combination at a time, and the effects of different groups add.

``Stations`` finds out how the pumps affect one another, ``Combinations`` lists the ways to run
them, and ``Combinations.tabulate`` solves the hydraulics of each.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from wdnlab.hydraulics.model import Conditions, Model, Solution
from wdnlab.hydraulics.status import OPEN
from wdnlab.network.elements import Pump
from wdnlab.network.units import DAY, Array, Indices, Mask

#: Two pumps compete if stopping one raises the other's flow by this share. Below it, treating
#: them apart is wrong by less than an ordinary error in the forecast of demand.
COMPETITION = 0.04
#: Two stations share a group, if it has room, when one changes the other's flow by this share.
#: It is small because pumps that barely move each other's flow can still bear on one pressure.
INTERACTION = 0.005
#: Two pumps are in parallel if the heads that they raise are this alike, as a cosine.
ALIKE = 0.98
#: Pumps of one make count as identical if wear has parted their efficiencies by no more than this.
EFFICIENCY_SPREAD = 0.05
#: The most combinations in a group. It admits four unlike pumps, or a few stations of two or three.
MOST_COMBINATIONS = 24
#: A running pump that moves less than this, in m³/s, lifts no water.
NO_FLOW = 1e-5
#: Newton's method stops at this relative change in the flows. The error left is about its square.
TOLERANCE = 1e-3


def average_day(model: Model, levels: Array, count: int) -> Conditions:
    """``count`` copies of one snapshot: the first day's mean demand, at these tank levels."""
    network, day = model.network, [0, DAY]
    means = (network.demands(day)[0], levels, network.source_heads(day)[0])
    return model.conditions(*(np.outer(mean, np.ones(count)) for mean in means))


@dataclass(frozen=True)
class Station:
    """Identical pumps in parallel, or one throttled valve.

    Attributes:
        members: Their positions among the controls, in the order in which they start.
        settings: The speeds, or the opennesses, at which they may run.
        may_stop: False for a valve, which is never shut.
    """

    members: list[int]
    settings: Sequence[float]
    may_stop: bool = True

    @property
    def options(self) -> list[tuple[int, int]]:
        """Each way to run it: how many members run, and at which of the ``settings``."""
        running = itertools.product(range(1, len(self.members) + 1), range(len(self.settings)))
        return [(0, 0), *running] if self.may_stop else list(running)


class Stations:
    """How the driven pumps affect one another, found by trying them on an average day.

    Args:
        model: The network's equations.
        controls: The link of each driven pump, then of each throttled valve.
        adjustable: Which controls have a continuous setting.
        levels: A usual level of each tank, in metres.

    Attributes:
        influence: (pumps, pumps): the share by which the first one's flow rises if the second
            stops. It is positive for pumps in parallel, and negative for pumps in series.
        interacting: A label for each pump, equal for pumps that compete for the same flow.
        parallel: (pumps, pumps): whether the two raise the same heads.
        rank: Each pump's place by the cost of a m³, 0 for the cheapest.
        ahead: (pumps, pumps): whether the second could stand in for the first, and is cheaper.
    """

    def __init__(self, model: Model, controls: Indices, adjustable: Mask, levels: Array) -> None:
        self.model, self.controls, self.adjustable = model, controls, adjustable
        self._links, self._levels = controls[controls < model.laws.pumps.stop], levels
        count = len(self._links)
        itself = np.eye(count, dtype=bool)
        self.influence = np.zeros((count, count))
        self.interacting = self.rank = np.arange(count)
        self.parallel, self.ahead = itself, np.zeros_like(itself)
        if count < 2:
            return

        # Stop each pump in turn while the others run. In the last trial they all run.
        flow, _, _ = self._try(~np.eye(count, count + 1, dtype=bool))
        all_on = np.maximum(flow[:, -1:], 10 * NO_FLOW)
        self.influence = (flow[:, :-1] - flow[:, -1:]) / all_on * ~itself
        competes = np.maximum(self.influence, self.influence.T) > COMPETITION
        self.interacting = connected_components(competes, directed=False)[1].astype(np.intp)

        # Run each pump without its competitors, and then stop it. The rest run, as one may feed it.
        rest = ~competes & ~itself
        flow, power, head = self._try(np.hstack([rest | itself, rest]))
        price = np.abs(model.network.prices([0, DAY])[0, self._links - model.laws.pumps.start])
        # The small terms rank a free pump by its flow, and put one that lifts nothing last.
        cost = (price * power.diagonal() + 1e-3) / np.maximum(flow.diagonal(), 1e-9)
        to_one_percent = np.round(np.log(cost), 2)  # so that equal pumps keep the file's order
        self.rank = np.argsort(np.argsort(to_one_percent, kind="stable"))
        raised = head[:, :count] - head[:, count:]
        raised = np.clip(raised, -20, 20)  # the head of a junction that is cut off means nothing
        raised /= np.linalg.norm(raised, axis=0) + 1e-9
        self.parallel = (raised.T @ raised > ALIKE) | itself
        self.ahead = self.parallel & competes & (self.rank < self.rank[:, None])

    def _try(self, on: Mask) -> tuple[Array, Array, Array]:
        """The pumps' flows and powers, and all heads, with (pumps, trials) switched ``on``."""
        model, links = self.model, self._links
        given = average_day(model, self._levels, on.shape[1])
        given.open[links], given.setting[links] = on, 1.0
        solution = model.solve(given, tolerance=TOLERANCE)
        power = model.power(given, solution)[0][links - model.laws.pumps.start]
        return solution.flow[links], power, solution.head

    def in_turn(self, run_fraction: Array, available: Mask) -> tuple[Mask, Mask]:
        """Which run fractions may rise, and which may fall. All arrays are (slots, pumps).

        Pumps that stand in for one another start cheapest first, and stop cheapest last. Swapping
        one for another changes nothing, except to mislead a linear model.
        """
        cheaper_is_free = ((run_fraction < 1) & available) @ self.ahead.T
        costlier_runs = (run_fraction > 0) @ self.ahead
        return ~cheaper_is_free, ~costlier_runs

    def combine(
        self,
        settings: Sequence[Sequence[float]],
        limit: int = MOST_COMBINATIONS,
        *,
        together: bool = False,
    ) -> Combinations:
        """Sort the pumps into stations and the stations into groups, and list the combinations.

        Args:
            settings: For each control, the settings to try. A pump's highest comes last, and a
                valve's first. Valves may be left out, and then no combination changes them.
            limit: The most ways to switch a group's pumps. The stations that interact most are
                joined first, for as long as this allows.
            together: Whether to join even stations that do not interact, as far as the limit
                allows. Under a demand charge they all share one peak.
        """
        stations = self._stations(settings)
        strength = np.maximum(np.abs(self.influence), np.abs(self.influence.T))
        pairs = [
            (strength[np.ix_(a.members, b.members)].max(), i, j)
            for (i, a), (j, b) in itertools.combinations(enumerate(stations), 2)
        ]
        label = np.arange(len(stations))
        for how_strong, i, j in sorted(pairs, key=lambda pair: -pair[0]):
            joined = np.flatnonzero(np.isin(label, label[[i, j]]))
            size = math.prod(len(stations[k].members) + 1 for k in joined)
            if (together or how_strong > INTERACTION) and size <= limit:
                label[joined] = joined[0]
        groups = [[stations[k] for k in np.flatnonzero(label == name)] for name in np.unique(label)]
        for valve in range(len(self._links), len(settings)):
            groups.append([Station([valve], settings[valve], may_stop=False)])
        return Combinations(self.model, self.controls[: len(settings)], groups, limit)

    def _stations(self, settings: Sequence[Sequence[float]]) -> list[Station]:
        """The sets of pumps in parallel that have the same curves, drive and tariff."""
        pumps = [self.model.network.pumps[i] for i in self._links - self.model.laws.pumps.start]
        efficiency = [_efficiency_along_curve(pump) for pump in pumps]
        make = [
            (p.curve, p.power, p.price, p.price_pattern, self.adjustable[i], settings[i][-1])
            for i, p in enumerate(pumps)
        ]

        def identical(a: int, b: int) -> bool:
            if make[a] != make[b] or not self.parallel[a, b]:
                return False
            return bool(np.abs(efficiency[a] - efficiency[b]).max() <= EFFICIENCY_SPREAD)

        sets: dict[int, list[int]] = {}
        for pump in range(len(pumps)):
            first = next((other for other in sets if identical(other, pump)), pump)
            sets.setdefault(first, []).append(pump)
        ordered = [sorted(each, key=lambda i: -efficiency[i].mean()) for each in sets.values()]
        return [Station(members, settings[members[0]]) for members in ordered]


def _efficiency_along_curve(pump: Pump) -> Array:
    """A pump's efficiency at each point of its head curve."""
    flows = [flow for flow, _ in pump.curve] or [0.0]
    return np.asarray(np.interp(flows, *np.array(pump.efficiency).T))


@dataclass(frozen=True)
class Table:
    """Solved snapshots: a base for each slot, and then each combination that differs from it.

    For anything that is computed for each snapshot, ``values[table.column]`` has the slots and
    the combinations on its first two axes.
    """

    given: Conditions
    solution: Solution
    slot: Indices  #: (snapshots,): the base from which each was made
    column: Indices  #: (slots, combinations): its snapshot; the base if it cannot be run
    setting: Array  #: (slots, combinations, controls): 0 for a control that it does not run
    works: Mask  #: (slots, combinations): False in an outage, or if a pump would lift no water


class Combinations:
    """Every way to run each group, group after group.

    Args:
        model: The network's equations.
        links: The link of each control.
        groups: The stations of each group.
        limit: Where a group would have more combinations than this, its variable drives all take
            the same place in their lists of speeds.

    Attributes:
        stations: All the stations, group after group.
        group: (combinations,): the group of each.
        within: (groups, combinations): whether the combination is one of the group's.
        first: (combinations,): each group's first, with its pumps at rest or its valve wide open.
            It is always allowed, so that every group has a choice.
        member: (stations, controls): whether the control is one of the station's.
        owns: (combinations, controls): the controls of its group.
        count: (combinations, stations): how many members run.
        station_setting: (combinations, stations): their speed or openness; 0 if none runs.
        setting: (combinations, controls): the same by control, when no pump is out of service.
    """

    def __init__(
        self, model: Model, links: Indices, groups: Sequence[Sequence[Station]], limit: float
    ) -> None:
        self.model, self.links = model, links
        self.stations = [station for group in groups for station in group]
        self.member = np.zeros((len(self.stations), len(links)), dtype=bool)
        #: (controls, controls): whether the first starts before the second, in the same station.
        self._before = np.zeros((len(links), len(links)))
        for j, station in enumerate(self.stations):
            self.member[j, station.members] = True
            for first, second in itertools.combinations(station.members, 2):
                self._before[first, second] = 1

        ways = [(g, way) for g, group in enumerate(groups) for way in _ways_to_run(group, limit)]
        self.group: Indices = np.array([g for g, _ in ways], dtype=np.intp)
        self.within: Mask = np.arange(len(groups))[:, None] == self.group
        self.first: Mask = np.diff(self.group, prepend=-1) > 0
        self.owns = np.zeros((len(ways), len(links)), dtype=bool)
        self.count = np.zeros((len(ways), len(self.stations)))
        self.station_setting = np.zeros(self.count.shape)
        for c, (g, way) in enumerate(ways):
            for station, (running, place) in zip(groups[g], way, strict=True):
                j = self.stations.index(station)
                self.owns[c, station.members] = True
                self.count[c, j] = running
                self.station_setting[c, j] = station.settings[place] if running else 0
        self.setting: Array = self.settings(np.ones((1, len(links)), dtype=bool))[0]

    def __len__(self) -> int:
        return len(self.group)

    def settings(self, available: Mask) -> Array:
        """(slots, combinations, controls): each station runs its first pumps that are available.

        ``available`` is (slots, pumps), and False during an outage.
        """
        able = np.ones((len(available), len(self.links)), dtype=bool)
        able[:, : available.shape[1]] = available
        place = able @ self._before  # how many members are called on before each one
        runs = able[:, None] & (place[:, None] < self.count @ self.member)
        return np.asarray(runs * (self.station_setting @ self.member))

    def enough(self, setting: Array) -> Mask:
        """(slots, combinations): whether ``settings`` found as many pumps as each one needs."""
        running = 1.0 * (setting > 0) @ self.member.T
        return np.asarray((running == self.count).all(axis=2))

    def best(self, merit: Array) -> Array:
        """1 for the combination of greatest merit in each group, else 0: (slots, combinations)."""
        if not len(self):
            return merit
        winners = np.where(self.within, merit[:, None], -np.inf).argmax(axis=2)
        return np.asarray(1.0 * (winners[:, self.group] == np.arange(len(self))))

    def nearest(self, setting: Array) -> Array:
        """The combinations most like some (slots, controls) settings, as ``best`` gives them."""
        difference = (setting[:, None] * self.owns - self.setting) @ self.member.T
        return self.best(-np.abs(difference).sum(axis=2))

    def beyond_least(self, values: Array) -> Array:
        """(slots, combinations) values, less the least in their group: the group's own doing."""
        least = np.where(self.within, values[:, None], np.inf).min(axis=2, initial=np.inf)
        return np.asarray(values - least[:, self.group])

    def mean_setting(self, shares: Array, resting: Array) -> Array:
        """(slots, controls): each station's mean setting while it runs.

        Args:
            shares: (slots, combinations): the share of each slot spent in each.
            resting: (controls,): the setting of a station that is off, or has no choice.
        """
        time = shares @ (self.count > 0)
        mean = shares @ self.station_setting / np.maximum(time, 1e-9)
        mean = np.minimum(mean, self.station_setting.max(axis=0, initial=0))  # but for rounding
        has_choice = np.array([len(station.settings) > 1 for station in self.stations], dtype=bool)
        chosen = (has_choice & (time > 1e-3)) @ self.member
        return np.asarray(np.where(chosen, mean @ self.member, resting))

    def tabulate(self, base: Conditions, setting: Array, start: Solution | None = None) -> Table:
        """Solve each combination in each slot, with the other groups running as in the base.

        Args:
            base: A snapshot for each slot.
            setting: (slots, combinations, controls), from ``settings``.
            start: An estimate of the base's solution, if there is one. It is overwritten.
        """
        model, links, slots = self.model, self.links, len(setting)
        solved = model.solve(base, start, TOLERANCE)
        as_base = np.where(base.open[links], base.setting[links], 0).T[:, None]
        differs = ((setting != as_base) & self.owns).any(axis=2)
        enough = self.enough(setting)
        slot, combination = np.nonzero(enough & differs)

        given = base.take(slot)
        tried, owns = setting[slot, combination].T, self.owns[combination].T
        given.open[links] = np.where(owns, tried > 0, given.open[links])
        given.setting[links] = np.where(tried > 0, tried, given.setting[links])
        solution = Solution.join([solved, model.solve(given, solved.take(slot), TOLERANCE)])

        column = np.repeat(np.arange(slots)[:, None], len(self), axis=1)
        column[slot, combination] = slots + np.arange(len(slot))
        lifts = (solution.status[links] == OPEN) & (solution.flow[links] > NO_FLOW)
        lifts[links >= model.laws.pumps.stop] = True  # a valve need not pass water
        all_lift = (lifts.T[column] | (setting == 0)).all(axis=2)
        works = (enough & solution.converged[column] & all_lift) | self.first
        every_slot = np.concatenate([np.arange(slots), slot])
        return Table(Conditions.join([base, given]), solution, every_slot, column, setting, works)


def _ways_to_run(group: Sequence[Station], limit: float) -> list[tuple[tuple[int, int], ...]]:
    """One of each station's options, in every way. The last station's changes fastest."""
    ways = list(itertools.product(*(station.options for station in group)))
    if len(ways) <= limit:
        return ways
    variable = [j for j, station in enumerate(group) if len(station.settings) > 1]
    return [way for way in ways if len({way[j][1] for j in variable if way[j][0]}) <= 1]
