"""A prediction window, the pump schedule over it, and the hydraulic steps into which that cuts it.

A *slot* is one control step of the window. A pump may run for part of a slot, so a slot is cut
wherever something switches. Each piece is a *hydraulic step*: nothing changes within it, so it is
one snapshot of the network, just as in EPANET.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wdnlab.hydraulics.columns import Columns
from wdnlab.network.network import Network
from wdnlab.network.orders import State
from wdnlab.network.units import HOUR, Array, Indices, Mask

#: The first slot follows patterns of down to five minutes in the hour.
MOST_PATTERN_STEPS = 12
#: Flows change slowly with the levels, so four snapshots stand for any finer steps of EPANET's.
MOST_HYDRAULIC_STEPS = 4


def shifted_slots(began: float, slots: int, edges: Array, *, cyclic: bool = False) -> Indices:
    """For each slot of a later window, the slot of an earlier plan from which to start.

    Args:
        began: When the earlier plan began, in seconds.
        slots: Its number of slots.
        edges: The boundaries of the later window's slots, in seconds.
        cyclic: Past its end the plan starts again. Otherwise its last slot is repeated.
    """
    place = np.round((edges[:-1] - began) / (edges[1] - edges[0])).astype(np.intp)
    return np.asarray(place % slots if cyclic else np.minimum(place, slots - 1))


class Window:
    """The measured state and the forecast.

    The forecast has a column for each *pattern step*. That is a slot, except that the first slot,
    which will really be run, is divided as finely as the file's patterns and time steps need.

    Args:
        network: The network, with its forecast demand and its prices.
        state: What was measured as the window begins.
        edges: The boundaries of the slots, in seconds.

    Attributes:
        step, hours: The length of a slot, in seconds and in hours.
        cuts: Where the first slot is divided, as fractions of it.
        pattern_slot, pattern_at: Each pattern step's slot, and at what fraction of it it begins.
        demand: (junctions, pattern steps), in m³/s.
        source_heads: (reservoirs, pattern steps), in metres.
        price: (pumps, pattern steps), of a kWh.
        levels: (tanks,): the measured levels in metres.
    """

    def __init__(self, network: Network, state: State, edges: Array) -> None:
        self.state, self.edges = state, edges
        self.slots, self.step = len(edges) - 1, float(edges[1] - edges[0])
        self.hours = self.step / HOUR
        times = network.times
        for_patterns = min(self.step // times.pattern_step, MOST_PATTERN_STEPS)
        for_hydraulics = min(self.step // times.hydraulic_step, MOST_HYDRAULIC_STEPS)
        parts = int(max(for_patterns, for_hydraulics, 1))
        self.cuts = np.arange(1, parts) / parts
        self.pattern_slot = np.maximum(np.arange(1 - parts, self.slots), 0)
        self.pattern_at = np.concatenate([[0], self.cuts, np.zeros(self.slots - 1)])
        begins = edges[self.pattern_slot] + self.step * self.pattern_at
        self.pattern_edges = np.concatenate([begins, edges[-1:]])
        self.demand = network.demands(self.pattern_edges).T
        self.source_heads = network.source_heads(self.pattern_edges).T
        self.price = network.prices(self.pattern_edges).T
        self.levels = np.array([state.levels[tank.id] for tank in network.tanks])


@dataclass(frozen=True)
class Switching(Columns):
    """Links that switch at most once a slot: (slots, links)."""

    at: Array  #: when, as a fraction of the slot
    open: Mask  #: (2, slots, links): before the switch, and after it
    setting: Array  #: the same shape

    def moved_on(self, slots: Indices) -> Switching:
        """The same switches in a later window, given ``shifted_slots``."""
        return Switching(self.at[slots], self.open[:, slots], self.setting[:, slots])

    def share_open(self) -> Array:
        """(slots, links): the share of each slot for which a link is open."""
        return np.asarray(self.at * self.open[0] + (1 - self.at) * self.open[1])


@dataclass(frozen=True)
class Schedule:
    """The controls over a window, with a row for each slot."""

    run_fraction: Array  #: the share of the slot for which each driven pump runs
    late: Mask  #: whether that is the end of the slot, and not its beginning
    setting: Array  #: each pump's speed while it runs, then each throttled valve's openness

    @classmethod
    def whole_slots(cls, on: Mask, setting: Array) -> Schedule:
        """A schedule in which each pump is on or off for the whole of each slot."""
        return cls(on.astype(float), np.zeros(on.shape, dtype=bool), setting)

    @property
    def speed(self) -> Array:
        """(slots, pumps): the pumps' part of ``setting``."""
        return self.setting[:, : self.run_fraction.shape[1]]

    def switching(self) -> Switching:
        """The same schedule as one switch of each control in each slot."""
        at, on = np.ones(self.setting.shape), np.ones((2, *self.setting.shape), dtype=bool)
        pumps = slice(0, self.run_fraction.shape[1])
        at[:, pumps] = np.where(self.late, 1 - self.run_fraction, self.run_fraction)
        on[0, :, pumps], on[1, :, pumps] = ~self.late, self.late
        return Switching(at, on, np.array([self.setting, self.setting]))


@dataclass(frozen=True)
class HydraulicSteps:
    """The pieces of a window in which no link switches and the forecast does not change."""

    slot: Indices  #: of each hydraulic step
    pattern_step: Indices  #: of each hydraulic step
    time: Array  #: the boundaries, in seconds
    first: Indices  #: each slot's first hydraulic step, and at the end their number
    after: Indices  #: (slots, links): the first hydraulic step after the link's switch
    open: Mask  #: (links, hydraulic steps)
    setting: Array  #: the same shape


def cut(window: Window, switching: Switching) -> HydraulicSteps:
    """Cut the window at the edge of each pattern step, and at each switch."""
    at, fixed = switching.at, len(window.pattern_slot)
    # List the cuts: the pattern steps' beginnings, and then the switches. Then sort them in time.
    slot_of, link = ((at > 0) & (at < 1)).nonzero()
    slot = np.concatenate([window.pattern_slot, slot_of])
    begins = np.concatenate([window.pattern_at, at[slot_of, link]])
    order = np.lexsort((begins, slot))
    slot, begins = slot[order], begins[order]

    first = slot.searchsorted(np.arange(window.slots + 1))
    after = np.where(at <= 0, first[:-1, None], first[1:, None])
    after[slot_of, link] = order.argsort()[fixed:]
    switched = after.take(slot, 0) <= np.arange(len(slot))[:, None]
    is_open, setting = switching.open.take(slot, 1), switching.setting.take(slot, 1)
    return HydraulicSteps(
        slot=slot,
        pattern_step=(order < fixed).cumsum() - 1,
        time=np.concatenate([window.edges[slot] + begins * window.step, window.edges[-1:]]),
        first=first,
        after=after,
        open=np.where(switched, is_open[1], is_open[0]).T,
        setting=np.where(switched, setting[1], setting[0]).T,
    )
