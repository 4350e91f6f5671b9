"""A prediction window, the pump schedule over it, and the hydraulic steps into which that cuts it.

A pump may run for part of a slot, so a slot is cut wherever something switches. Between cuts
nothing changes: each hydraulic step is one hydraulic snapshot, just as in EPANET.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wdnlab.hydraulics.columns import Columns
from wdnlab.network.network import Network
from wdnlab.network.orders import State
from wdnlab.network.units import HOUR, Array, Indices, Mask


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
    """The measured state and the forecast, by cells.

    A cell is a slot, except that the first slot, which will really be run, is divided as finely
    as the file's patterns and time steps need.
    """

    def __init__(self, network: Network, state: State, edges: Array) -> None:
        self.state, self.edges = state, edges
        self.slots, self.step = len(edges) - 1, float(edges[1] - edges[0])
        self.hours = self.step / HOUR
        times = network.times
        parts = max(self.step // times.pattern_step, min(self.step // times.hydraulic_step, 4), 1)
        parts = int(min(parts, 12))
        self.cuts = np.arange(1, parts) / parts
        self.pattern_edges = np.concatenate(
            [edges[:1], edges[0] + self.step * self.cuts, edges[1:]]
        )
        self.demand = network.demands(self.pattern_edges).T
        self.source_heads = network.source_heads(self.pattern_edges).T
        self.price = network.prices(self.pattern_edges).T
        self.levels = np.array([state.levels[tank.id] for tank in network.tanks])


@dataclass(frozen=True)
class Switching(Columns):
    """Links that switch at most once a slot: slots × links, and before/after on a first axis."""

    at: Array  #: when, as a fraction of the slot
    open: Mask
    setting: Array

    def moved_on(self, slots: Indices) -> Switching:
        return Switching(self.at[slots], self.open[:, slots], self.setting[:, slots])

    def share_open(self) -> Array:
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
        return cls(1.0 * on, np.zeros(on.shape, dtype=bool), setting)

    @property
    def speed(self) -> Array:
        return self.setting[:, : self.run_fraction.shape[1]]

    def switching(self) -> Switching:
        at, on = np.ones(self.setting.shape), np.ones((2, *self.setting.shape), dtype=bool)
        pumps = slice(0, self.run_fraction.shape[1])
        at[:, pumps] = np.where(self.late, 1 - self.run_fraction, self.run_fraction)
        on[0, :, pumps], on[1, :, pumps] = ~self.late, self.late
        return Switching(at, on, np.array([self.setting, self.setting]))


@dataclass(frozen=True)
class HydraulicSteps:
    slot: Indices
    pattern_step: Indices
    time: Array  #: the boundaries, in seconds
    first: Indices  #: each slot's first hydraulic step, and at the end their number
    after: Indices  #: slots × links: the first hydraulic step after the link's switch
    open: Mask  #: links × hydraulic steps
    setting: Array


def cut(window: Window, switching: Switching) -> HydraulicSteps:
    """Cut the window at each cell's edge and each switch."""
    slots = window.slots
    slot_of, link = np.nonzero((switching.at > 0) & (switching.at < 1))
    slot = np.concatenate([np.arange(slots), np.zeros(len(window.cuts), np.intp), slot_of])
    at = np.concatenate([np.zeros(slots), window.cuts, switching.at[slot_of, link]])
    order = np.lexsort((at, slot))
    place = np.argsort(order)
    first = np.append(place[:slots], len(order))
    after = np.where(switching.at <= 0, first[:-1, None], first[1:, None])
    after[slot_of, link] = place[slots + len(window.cuts) :]
    slot, at = slot[order], at[order]
    switched = after[slot] <= np.arange(len(slot))[:, None]
    return HydraulicSteps(
        slot=slot,
        pattern_step=np.cumsum(order < slots + len(window.cuts)) - 1,
        time=np.append(window.edges[slot] + at * window.step, window.edges[-1]),
        first=first,
        after=after,
        open=np.where(switched, switching.open[1, slot], switching.open[0, slot]).T,
        setting=np.where(switched, switching.setting[1, slot], switching.setting[0, slot]).T,
    )
