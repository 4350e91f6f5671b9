"""Many trial runs of one scenario in one open EPANET project.

A search needs thousands of runs. The plant records everything about a run, which takes many times
as long as EPANET takes to make it. A trial reads only the levels, the pumps and the least pressure.
"""

from __future__ import annotations

import bisect
import ctypes as c
import math
import operator
import weakref
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from wdnlab.epanet.accounts import CLOSED
from wdnlab.epanet.companions import Companions
from wdnlab.epanet.handback import resumed_speed
from wdnlab.epanet.reader import read_network
from wdnlab.epanet.schedule import allow_more_trials, plant_file, throttle_setting, throttled
from wdnlab.epanet.switches import Switch, add_timer
from wdnlab.epanet.toolkit import Count, Link, Node, Project, Time, library
from wdnlab.network.edits import remove_rules, scenario_text, with_rules
from wdnlab.network.elements import Pipe
from wdnlab.network.inp import Inp
from wdnlab.network.orders import State
from wdnlab.network.scenario import Scenario
from wdnlab.network.triggers import action_word
from wdnlab.network.units import HOUR, Array, Indices, Mask

#: EPANET's code for starting from its first flows.
_FRESH_FLOWS = 10
#: As plain numbers, which ctypes passes more quickly.
_LEVEL, _STATUS, _SETTING = int(Node.LEVEL), int(Link.STATUS), int(Link.SETTING)
#: EPANET's warning that it could not balance the network. Its errors are 100 and above.
_UNBALANCED, _ERRORS = 1, 100
#: In ``Trial.links``, a pipe or a valve that is simply open.
OPEN = -1.0
#: A tank within this many metres of its top or its bottom is full or empty.
BRIM = 2e-4
#: EPANET shuts a full tank's inlet for a whole step, so a long step there gives savings that are
#: not real. Such a step is kept so short that the tank falls by about this many metres in it, but
#: it need not be shorter than a minute.
SHUT_FALL, MINUTE = 0.02, 60
#: Pressure to spare is cut to this many metres either way. EPANET gives customers who are cut off
#: a huge negative number, which would drown everything else in a search.
MOST_SPARE = 20.0
#: A pump that is switched on and gives less than this many m³/s is lifting no water.
STALLED = 1e-5


@dataclass(frozen=True, eq=False)
class Trial:
    """A run in the sandbox. ``time`` and ``level`` have a row for each instant, the last included.
    The other arrays have a row for each of EPANET's steps.
    """

    time: Array
    level: Array  #: of each tank, in metres
    power: Array  #: of each pump, in kW
    price: Array  #: of a kWh at each pump
    flow: Array  #: of each pump, in m³/s
    links: Array  #: the setting of each of ``Sandbox.links``: 0 if it is closed, or ``OPEN``
    spare: Array  #: the least pressure above its limit at any junction, in metres
    tightest: Indices  #: that junction's position in the network
    complete: bool  #: False if the run was given up, or EPANET could not go on

    @cached_property
    def hours(self) -> Array:
        """The length of each step."""
        return np.diff(self.time) / HOUR

    @property
    def speed(self) -> Array:
        """Each pump's speed; 0 when it is off."""
        return self.links[:, : self.power.shape[1]]

    @cached_property
    def costs(self) -> Array:
        """What the energy of each step cost."""
        return np.asarray((self.power * self.price).sum(axis=1) * self.hours)

    @property
    def is_stalled(self) -> Mask:
        """Whether each pump was on without lifting any water."""
        return np.asarray((self.speed > 0) & (self.flow < STALLED))

    @property
    def stalled(self) -> Array:
        """How many pumps were stalled in each step."""
        return np.asarray(self.is_stalled.sum(axis=1))


@dataclass(frozen=True, eq=False)
class Start:
    """Where a trial begins: a time in seconds, and a row each of ``Trial.level`` and ``links``."""

    time: int
    level: Array
    links: Array


class Sandbox:
    """A scenario, open in EPANET, to be run again and again.

    Args:
        scenario: What to run.
        min_pressure: Each junction's pressure limit; minus infinity for none.
        real: Whether the demand is the real one, and not the forecast.
        taken: The pumps that lose the file's rules and follow orders. Their companions follow them.
        rules: New rules for some other pumps, as ``with_rules`` takes them.
        ruled: If False, every link loses the file's rules. ``snapshot`` needs that.

    Attributes:
        network: The network that is run.
        links: The links whose setting can change: every pump, and then the pipes and valves on
            which the file's rules act.
        ruled: (links,): those that are left to rules.
        solves: How often EPANET has solved the network. Searches count their work in these, and
            never in seconds, so that a busy machine gives the same answer.
    """

    def __init__(
        self,
        scenario: Scenario,
        min_pressure: Array,
        *,
        real: bool,
        taken: Sequence[str] = (),
        rules: str = "",
        ruled: bool = True,
    ) -> None:
        self.scenario, self.solves = scenario, 0
        self.network = network = read_network(scenario_text(scenario, real=real))
        others = [x for x in network.pipes + network.valves if x.id in network.ruled_links]
        self.links = [*network.pumps, *others]
        inp, throttles = plant_file(scenario, network)
        inp = Inp(with_rules(str(inp), rules))
        remove_rules(inp, taken if ruled else [link.id for link in self.links])
        self.en = en = Project(str(inp))
        allow_more_trials(en)
        en.start()
        self._close = weakref.finalize(self, en.finish)
        self._handle = en._handle  # the inner loop calls the library itself, which is much quicker

        nodes = {name: i for i, name in enumerate(en.ids("node", Count.NODES), 1)}
        self._index = {name: i for i, name in enumerate(en.ids("link", Count.LINKS), 1)}
        self._tanks = [nodes[tank.id] for tank in network.tanks]
        self._links = [self._index[link.id] for link in self.links]
        self._pumps = self._links[: len(network.pumps)]
        self._valves = throttled(scenario)
        self._controls = [self._index[name] for name in (*taken, *throttles.values())]
        self._companions = Companions(en, network, self._index)
        self._companions.take(taken)
        self.ruled = np.array([x.id not in (*taken, *self._companions.taken) for x in self.links])
        self._outages = sorted({outage.pump for outage in scenario.outages})
        self._file_rules = en.integer("count", Count.RULES)
        self._file_controls = en.integer("count", Count.CONTROLS)
        self._metre = network.units.length.size
        self._floor = np.array([tank.elevation for tank in network.tanks])
        self._initial = np.array([tank.initial_level for tank in network.tanks])
        self._range = np.array([[t.min_level, t.max_level] for t in network.tanks]).reshape(-1, 2).T
        self._is_pipe = np.array([isinstance(link, Pipe) for link in self.links], dtype=bool)
        self._is_gpv = np.array([getattr(x, "kind", "") == "GPV" for x in self.links], dtype=bool)

        # A trial ends its steps where the plant does, also when it begins in the middle of a run.
        self.plant_step = en.get("timeparam", Time.HYDRAULIC_STEP, out="l")[0]
        self._report_step = en.get("timeparam", Time.REPORT_STEP, out="l")[0]
        self._period = math.gcd(network.times.pattern_step, network.times.pattern_start)
        edges = np.arange(scenario.duration // self._period + 2.0) * self._period
        self._prices = network.prices(edges)

        # A junction's limit holds only while it draws water.
        self._limited = limited = np.flatnonzero(np.isfinite(min_pressure))
        junctions = [network.junctions[i] for i in limited]
        self._junctions = [nodes[junction.id] for junction in junctions]
        head = (min_pressure[limited] + [j.elevation for j in junctions]) / self._metre
        leaks = np.array([junction.emitter > 0 for junction in junctions], dtype=bool)
        draws = (network.demands(edges)[:, limited] > 0) | leaks
        kinds, kind = np.unique(draws, axis=0, return_inverse=True)
        least_heads = np.where(kinds, head, -np.inf).tolist()
        self._least_heads: list[list[float]] = [least_heads[k] for k in kind.ravel()]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._close()

    def start(self, state: State) -> Start:
        """A state that was measured in the plant, as the beginning of a trial."""
        network = self.network
        settings = [state.speeds[pump.id] for pump in network.pumps]
        for link in self.links[len(settings) :]:
            action = state.links[link.id]
            word = action_word(network, action)
            settings.append(OPEN * action.open if isinstance(word, str) else word)
        levels = [state.levels[tank.id] for tank in network.tanks]
        return Start(state.time, np.array(levels), np.array(settings))

    def set_rules(self, rules: Collection[str]) -> None:
        """Put these rules, each as the text of one ``RULE``, in place of those last set."""
        for index in range(self.en.integer("count", Count.RULES), self._file_rules, -1):
            self.en.call("deleterule", index)
        for rule in rules:
            self.en.add_rule(rule)

    def run(
        self,
        times: Sequence[int],
        orders: Array,
        *,
        step: int | None = None,
        start: Start | None = None,
        end: int | None = None,
        before: Array | None = None,
        lost: Callable[[int, list[float], float], bool] | None = None,
    ) -> Trial:
        """Run the scenario, or a part of it.

        Args:
            times: When orders are given, in seconds. The first is the start.
            orders: (times, controls): the speed of each taken pump, and then the openness of each
                throttled valve.
            step: The longest hydraulic step in seconds. It is shortened while a tank is full: see
                ``SHUT_FALL``. With None, the steps are just those that the plant would take.
            start: Where to begin; by default at the scenario's own beginning.
            end: When to end, in seconds; by default at the scenario's end.
            before: (a few, controls): orders that are solved in turn before the start, so that
                EPANET iterates from the flows that the plant has. All later orders are then given
                by timers, as the plant's are. Setting a pump directly would give it a fresh flow.
            lost: Is asked after each step whether to give up. It is given the number of steps so
                far, the tanks' levels and the pressure to spare.
        """
        lib, handle, metre = library(), self._handle, self._metre
        node, link, cell = lib.EN_getnodevalue, lib.EN_getlinkvalue, c.c_double()
        length, value = c.c_long(), c.byref(cell)
        head, floors = int(Node.HEAD), list(zip(self._tanks, self._floor.tolist(), strict=True))
        wanted = [(i, int(what)) for what in (Link.ENERGY, Link.FLOW) for i in self._pumps]
        wanted += [(i, int(what)) for what in (Link.STATE, Link.SETTING) for i in self._links]
        brims = (self._range[1] - BRIM).tolist()
        longest, shut_for = step or self.plant_step, [MINUTE] * len(brims)

        def read_levels() -> list[float]:
            return [node(handle, i, head, value) or cell.value * metre - z for i, z in floors]

        now, end = self._begin(start), end or self.scenario.duration
        settings, given = self._settings(orders), [math.nan] * len(self._controls)
        for i, earlier in enumerate([] if before is None else self._settings(before)):
            self._order(earlier, given, now if i else None)
            self._solve()
            given = earlier
        switches = {pump: Switch(self.en, self._index[pump]) for pump in self._outages}
        order_times, order = [*times, end], 0
        time, levels, rows, spare, tightest = [now], [read_levels()], [], [], []
        while now < end:
            if now >= order_times[order]:
                order = bisect.bisect_right(order_times, now)
                self._order(settings[order - 1], given, None if before is None else now)
                given = settings[order - 1]
            if switches:
                self._keep_outages(switches, now, levels[-1])
            stop = min(order_times[order], end, (now // self._report_step + 1) * self._report_step)
            full = [i for i, brim in enumerate(brims) if levels[-1][i] >= brim] if step else []
            seconds = min(longest, stop - now, *(shut_for[i] for i in full))
            lib.EN_settimeparam(handle, Time.HYDRAULIC_STEP, c.c_long(seconds))

            code = self._solve()
            row = [link(handle, i, what, value) or cell.value for i, what in wanted]
            heads = [node(handle, i, head, value) or cell.value for i in self._junctions]
            if code >= _ERRORS or lib.EN_nextH(handle, c.byref(length)) or not length.value:
                break
            above = list(map(operator.sub, heads, self._least_heads[now // self._period]))
            least = min(above, default=math.inf)
            tightest.append(self._limited[above.index(least)] if above else 0)
            # Figures that EPANET could not balance mean nothing, so no search should want them.
            spare.append(-MOST_SPARE if code == _UNBALANCED else least * metre)
            now += length.value
            time.append(now)
            levels.append(read_levels())
            rows.append(row)
            for i in full:
                fall = max(levels[-2][i] - levels[-1][i], 1e-9)
                shut_for[i] = max(
                    int(min(SHUT_FALL / fall * length.value, 2 * shut_for[i])), MINUTE
                )
            if lost and lost(len(rows), levels[-1], spare[-1]):
                break
        for switch in switches.values():
            switch.release(None)
        for index in range(self.en.integer("count", Count.CONTROLS), self._file_controls, -1):
            self.en.call("deletecontrol", index)  # the timers

        pumps, table = len(self._pumps), np.array(rows).reshape(len(rows), len(wanted))
        state, setting = np.hsplit(table[:, 2 * pumps :], 2)
        return Trial(
            time=np.array(time, dtype=float),
            level=np.array(levels),
            power=table[:, :pumps],
            price=self.prices(np.array(time[:-1], dtype=np.intp)),
            flow=table[:, pumps : 2 * pumps] * self.network.units.flow.size,
            links=self._link_settings(state, setting),
            spare=np.clip(spare, -MOST_SPARE, MOST_SPARE),
            tightest=np.array(tightest, dtype=np.intp),
            complete=now >= end,
        )

    def snapshot(self, at: Start, orders: Array) -> Array:
        """Solve the network at one instant, with (controls,) orders as in ``run``.

        Returns:
            Each tank's inflow in m³/s, each pump's power in kW, the number of stalled pumps, and
            the pressure to spare at each junction that has a limit.
        """
        lib, handle, cell = library(), self._handle, c.c_double()
        node, link, value = lib.EN_getnodevalue, lib.EN_getlinkvalue, c.byref(cell)
        lib.EN_settimeparam(handle, Time.CLOCK, c.c_long(at.time))
        self._set_levels(at.level)
        self._set_links(at.links)
        self._order(self._settings(orders[None])[0], [math.nan] * len(self._controls))
        if self._solve() >= _ERRORS:
            self.en.call("initH", _FRESH_FLOWS)

        unit, demand, head = self.network.units.flow.size, int(Node.DEMAND), int(Node.HEAD)
        inflow = [node(handle, i, demand, value) or cell.value * unit for i in self._tanks]
        power, flow, speed = (
            [link(handle, i, what, value) or cell.value for i in self._pumps]
            for what in (int(Link.ENERGY), int(Link.FLOW), int(Link.SETTING))
        )
        stalled = sum(s > 0 and q * unit < STALLED for s, q in zip(speed, flow, strict=True))
        limits = zip(self._junctions, self._least_heads[at.time // self._period], strict=True)
        above = [node(handle, i, head, value) or cell.value - least for i, least in limits]
        spare = np.minimum(np.maximum(np.multiply(above, self._metre), -MOST_SPARE), MOST_SPARE)
        return np.concatenate([[*inflow, *power, stalled], spare])

    def prices(self, times: Indices) -> Array:
        """(times, pumps): the price of a kWh at each of these seconds."""
        return np.asarray(self._prices[times // self._period])

    def _solve(self) -> int:
        """Solve the network now, with each companion set as the plant would set it."""
        solve, clock, companions = library().EN_runH, c.byref(c.c_long()), self._companions
        if companions.taken:
            companions.follow(self._switched_on())
        code: int = solve(self._handle, clock)
        if companions.taken and companions.follow(self._switched_on()):
            code = solve(self._handle, clock)
        self.solves += 1
        return code

    def _switched_on(self) -> list[str]:
        state, speed = (self.en.values(what, self._pumps) for what in (Link.STATE, Link.SETTING))
        return [self.network.pumps[i].id for i in np.flatnonzero((state != CLOSED) & (speed > 0))]

    def _begin(self, start: Start | None) -> int:
        """Put EPANET at the start of a trial, and return its time."""
        time = start.time if start else 0
        self._set_levels(start.level if start else self._initial)
        # Fresh flows make a whole run just like the plant's. A part is quicker from the last flows.
        self.en.call("initH", 0 if time else _FRESH_FLOWS)
        self.en.call("settimeparam", Time.CLOCK, c.c_long(time))
        if start:
            self._set_links(start.links)
        # EPANET has put the companions back as the file has them. Switching them both ways makes
        # sure that they are as they are believed to be.
        self._companions.follow(())
        self._companions.follow(self._index)
        return time

    def _set_levels(self, levels: Array) -> None:
        # EPANET refuses a level that is outside the tank by a rounding error.
        inside = np.minimum(np.maximum(levels, self._range[0] + 1e-9), self._range[1] - 1e-9)
        setter, handle = library().EN_setnodevalue, self._handle
        for tank, level in zip(self._tanks, (inside / self._metre).tolist(), strict=True):
            setter(handle, tank, _LEVEL, c.c_double(level))

    def _set_links(self, settings: Array) -> None:
        setter, handle = library().EN_setlinkvalue, self._handle
        for link, setting, ruled in zip(self._links, settings.tolist(), self.ruled, strict=True):
            if ruled:
                what = _SETTING if setting > 0 else _STATUS
                setter(handle, link, what, c.c_double(abs(setting)))

    def _link_settings(self, state: Array, setting: Array) -> Array:
        """The columns of ``Trial.links``, from what EPANET reports."""
        is_pump = np.arange(len(self.links)) < len(self._pumps)
        # A valve keeps its setting while the flow shuts it, and has none when it is fixed.
        regulates = ~(is_pump | self._is_pipe | self._is_gpv) & (setting > 0)
        simple = np.where(state == CLOSED, 0.0, np.where(is_pump, setting, OPEN))
        return np.where(regulates, setting, simple)

    def _settings(self, orders: Array) -> list[list[float]]:
        """Orders as EPANET's settings, in which a valve's openness is its throttle's loss."""
        settings: list[list[float]] = orders.tolist()
        for column, valve in enumerate(self._valves, len(self._controls) - len(self._valves)):
            for row in settings:
                row[column] = throttle_setting(valve, row[column])
        return settings

    def _order(self, settings: list[float], before: list[float], time: int | None = None) -> None:
        """Change the controls' settings: directly, or by timers that act at ``time``."""
        setter, handle = library().EN_setlinkvalue, self._handle
        for link, setting, old in zip(self._controls, settings, before, strict=True):
            if setting == old:
                continue
            if time is None:
                setter(handle, link, _SETTING, c.c_double(setting))
            else:
                add_timer(self.en, link, setting, time)

    def _keep_outages(self, switches: dict[str, Switch], now: int, levels: list[float]) -> None:
        """Stop each pump that goes out of service, and hand back each that returns."""

        def level(tank: str, _: int) -> float:
            return levels[self.network.node_index[tank] - len(self.network.junctions)]

        for pump, switch in switches.items():
            if self.scenario.is_out(pump, now):
                switch.hold({now: 0.0})
            elif switch.held:
                span = (switch.taken_at, now)
                speed = resumed_speed(self.network, pump, switch.taken_setting, span, level)
                switch.release(None if switch.link in self._controls else speed)
