"""What the file's rules would do from a measured state, found by running EPANET ahead."""

from __future__ import annotations

import ctypes as c
import math
import weakref
from dataclasses import dataclass

import numpy as np

from wdnlab.epanet.accounts import CLOSED
from wdnlab.epanet.handback import resumed_speed
from wdnlab.epanet.record import interpolate, means
from wdnlab.epanet.schedule import allow_more_trials, plant_file
from wdnlab.epanet.toolkit import Count, EpanetError, Link, Node, Project, Time
from wdnlab.errors import SolveError
from wdnlab.network.elements import Action, Pump, Valve
from wdnlab.network.network import Network
from wdnlab.network.orders import State
from wdnlab.network.scenario import Scenario
from wdnlab.network.triggers import setting_unit
from wdnlab.network.units import HOUR, Array, Mask

#: EPANET refuses a level outside its tank, even by a rounding error. This is in metres.
INSIDE = 1e-6
#: Flows change slowly, so this many snapshots in a slot stand for any finer steps of the file's.
SNAPSHOTS = 4
#: Rules that undo each other make EPANET take steps of a second. It gets this many for each slot.
MOST_STEPS = 200


@dataclass(frozen=True)
class Ahead:
    """The rules' schedule over a window. Arrays are (slots, all pumps), except for the levels."""

    run_fraction: Array  #: the share of the slot for which a pump is switched on
    late: Mask  #: whether most of that is in the second half of the slot
    speed: Array  #: its mean speed while it is on; 0 if it never is
    energy: Array  #: in kWh
    levels: Array  #: (slots + 1, tanks), in metres


class Lookahead:
    """One open EPANET project, which is wound to the time of each new window.

    Args:
        scenario: Gives the control step.
        network: The network with its forecast demand, as a controller knows it.
    """

    def __init__(self, scenario: Scenario, network: Network) -> None:
        self.network = network
        self.en = en = Project(str(plant_file(scenario, network)[0]))
        weakref.finalize(self, en.finish)
        allow_more_trials(en)
        en.start()
        times = network.times
        self._step = max(times.hydraulic_step, scenario.step // SNAPSHOTS)
        #: Each step ends by a multiple of this, so that none goes across a slot or a pattern step.
        self._beat = math.gcd(scenario.step, times.pattern_step, times.pattern_start)
        en.call("settimeparam", Time.REPORT_STEP, c.c_long(scenario.step))
        nodes = {name: i for i, name in enumerate(en.ids("node", Count.NODES), 1)}
        self._links = {name: i for i, name in enumerate(en.ids("link", Count.LINKS), 1)}
        self._tanks = [nodes[tank.id] for tank in network.tanks]
        self._pumps = [self._links[pump.id] for pump in network.pumps]

    def run(self, state: State, edges: Array) -> Ahead:
        """Follow the rules from a state, through slots with these boundaries in seconds."""
        try:
            self._wind_to(state, int(edges[-1]))
            time, heads, speed, power = self._steps(int(edges[-1]), MOST_STEPS * len(edges))
        except EpanetError as error:
            raise SolveError(f"EPANET could not predict what the rules will do. {error}") from None

        # Each is (slots, 2, pumps): the integral over each half of a slot, as a share of a slot.
        half_edges = np.linspace(edges[0], edges[-1], 2 * len(edges) - 1)
        integrals = means(half_edges, time, np.hstack([np.sign(speed), speed, power])) / 2
        on, turning, drawing = np.split(integrals.reshape(len(edges) - 1, 2, -1), 3, axis=2)
        run_fraction = np.minimum(on.sum(axis=1), 1)
        late = on[:, 1] > on[:, 0] + 1e-9
        mean_speed = turning.sum(axis=1) / np.maximum(run_fraction, 1e-9)
        energy = drawing.sum(axis=1) * (edges[1] - edges[0]) / HOUR
        floors = [tank.elevation for tank in self.network.tanks]
        levels = interpolate(edges, time, heads) * self.network.units.length.size - floors
        return Ahead(run_fraction, late, mean_speed, energy, levels)

    def _wind_to(self, state: State, end: int) -> None:
        """Put EPANET's clock, tanks and links into the measured state."""
        en, network = self.en, self.network
        en.call("settimeparam", Time.DURATION, c.c_long(end))
        for tank, index in zip(network.tanks, self._tanks, strict=True):
            level = min(
                max(state.levels[tank.id], tank.min_level + INSIDE), tank.max_level - INSIDE
            )
            en.call("setnodevalue", index, Node.LEVEL, level / network.units.length.size)
        en.call("initH", 10)  # 10 also forgets the last flows, so that no window affects the next
        en.call("settimeparam", Time.CLOCK, c.c_long(state.time))
        for action in state.links.values():
            self._set(action, state)

    def _set(self, action: Action, state: State) -> None:
        """Set one link as it is measured. A pump on a timer is set as its timer would have it."""
        network, index = self.network, self._links[action.link]
        link = network.links[network.link_index[action.link]]
        if isinstance(link, Pump):
            at_first = link.setting * link.open
            span = (0, state.time)
            speed = resumed_speed(network, link.id, at_first, span, lambda t, _: state.levels[t])
            setting = action.setting if speed is None else speed
            self.en.call("setlinkvalue", index, Link.SETTING, float(setting))
        elif isinstance(link, Valve) and not math.isnan(action.setting):
            unit = setting_unit(network, link.id)
            self.en.call("setlinkvalue", index, Link.SETTING, action.setting / unit)
        else:
            self.en.call("setlinkvalue", index, Link.STATUS, float(action.open))

    def _steps(self, end: int, most: int) -> tuple[Array, Array, Array, Array]:
        """EPANET's instants, the tanks' heads at them, and the pumps' speeds and kW between."""
        en, clock, length = self.en, c.c_long(), c.c_long()
        times, heads = [], []
        speeds: list[Array] = []
        powers: list[Array] = []
        for _ in range(most):
            en.call("runH", c.byref(clock))
            times.append(clock.value)
            heads.append(en.values(Node.HEAD, self._tanks))
            if clock.value >= end:
                return np.array(times, float), np.array(heads), np.array(speeds), np.array(powers)
            switched_on = en.values(Link.STATE, self._pumps) != CLOSED
            speeds.append(en.values(Link.SETTING, self._pumps) * switched_on)
            powers.append(en.values(Link.ENERGY, self._pumps))
            to_next_beat = self._beat - clock.value % self._beat
            en.call("settimeparam", Time.HYDRAULIC_STEP, c.c_long(min(self._step, to_next_beat)))
            en.call("nextH", c.byref(length))
        raise SolveError("The rules switch too often for their actions to be predicted.")
