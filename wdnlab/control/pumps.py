"""Pump starts, for every controller: counting them, charging for them, and limiting them.

A pump may run for part of a slot, at its beginning or (``late``) at its end. A run that touches
the next slot's run needs no new start. Arrays are (slots, pumps) unless a function says otherwise.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from wdnlab.network.elements import Pump
from wdnlab.network.orders import State
from wdnlab.network.units import DAY, Array, Mask

#: When a pump starts and when it stops, counted in slots from the start of the window.
Run = tuple[float, float]

#: A run or a rest shorter than this share of a slot, half a minute in an hour, is not worth a
#: switch. It is also more than the solvers' rounding errors.
SHORTEST = 0.01
#: Added to the length of a run, in slots, so that the slope of a very short one stays finite.
SLOPE_LIMIT = 0.05


def running_now(state: State, pumps: Sequence[Pump]) -> Mask:
    """(pumps,): whether each is measured to be running."""
    return np.array([state.speeds[pump.id] > 0 for pump in pumps], dtype=bool)


def snap(run_fraction: Array) -> Array:
    """The same run fractions, without the runs and the rests that are too short."""
    whole = (run_fraction < SHORTEST) | (run_fraction > 1 - SHORTEST)
    return np.where(whole, 1.0 * (run_fraction > 0.5), run_fraction)


def on_at(run_fraction: Array, placed: Mask) -> Mask:
    """Whether a pump is on at one edge of each slot, given the runs ``placed`` at that edge."""
    return np.asarray((run_fraction >= 1) | (placed & (run_fraction > 0)))


def align(run_fraction: Array, running: Mask, may_wait: Mask, keep: Mask | None = None) -> Mask:
    """Which runs go at the end of their slot: those that lead, from rest, into the next slot.

    Args:
        run_fraction: The share of each slot for which a pump runs.
        running: (pumps,): whether it is running as the schedule begins.
        may_wait: Whether it is safe for the run to wait until the end of its slot.
        keep: If given, runs that fill part of a slot stay where this says they are.
    """
    leads_on = np.zeros(run_fraction.shape, dtype=bool)
    leads_on[:-1] = (run_fraction[1:] > 0) & may_wait[:-1]
    partial = (run_fraction > 0) & (run_fraction < 1)
    late = leads_on
    while True:  # each pass settles one more slot in a row of part-slot runs
        on_before = np.concatenate([running[None], on_at(run_fraction, late)[:-1]])
        placed = leads_on & ~on_before
        if keep is not None:
            placed = np.where(partial, keep, placed)
        if not ((placed != late) & partial).any():
            return np.asarray(placed)
        late = placed


def count_starts(run_fraction: Array, late: Mask, running: Mask) -> Array:
    """How often each pump starts in a schedule.

    Args:
        run_fraction: (slots, pumps): the share of each slot for which a pump runs.
        late: (slots, pumps): whether it runs at the end of the slot, and not at its beginning.
        running: (pumps,): whether it is running as the schedule begins.
    """
    on_before = np.concatenate([running[None], on_at(run_fraction, late)[:-1]])
    carries_on = on_before & on_at(run_fraction, ~late)
    return np.asarray(((run_fraction > 0) & ~carries_on).sum(axis=0), dtype=float)


def start_slope(run_fraction: Array, running: Mask) -> Array:
    """(slots, pumps): the slope in each run fraction that stands in for the number of starts.

    A run on its own saves a start if it goes, and so does a rest between two runs. The slope is
    that one start over the distance to go, so short runs and rests vanish first.
    """
    before: Array = np.concatenate([running[None], run_fraction[:-1]])
    after = np.concatenate([run_fraction[1:], run_fraction[-1:]])
    partial = (run_fraction > 0) & (run_fraction < 1)
    run = np.where(partial, run_fraction + SLOPE_LIMIT, 1)
    rest = np.where(partial, 1 - run_fraction + SLOPE_LIMIT, 1)
    return np.asarray((1 - before) * (1 - after) / run - before * after / rest)


def run_ends(run_fraction: Array, late: Mask, running: Mask) -> Mask:
    """The slots in which a run begins or ends, or could be made to without a further start."""
    on_before = np.vstack([running, on_at(run_fraction, late)])[:-1]
    on_after = np.vstack([on_at(run_fraction, ~late), np.zeros_like(running)])[1:]
    touches_a_run = (run_fraction > 0) | on_before | on_after
    return np.asarray(np.where(run_fraction >= 1, ~(on_before & on_after), touches_a_run))


def runs(run_fraction: Array, late: Mask) -> list[Run]:
    """One pump's unbroken runs. The arguments are (slots,)."""
    found: list[Run] = []
    for slot in np.flatnonzero(run_fraction).tolist():
        share = float(run_fraction[slot])
        begin, end = (slot + 1 - share, slot + 1.0) if late[slot] else (float(slot), slot + share)
        if found and begin - found[-1][1] < 1e-9:  # it carries on from the slot before
            begin = found.pop()[0]
        found.append((begin, end))
    return found


def as_slots(its_runs: list[Run], slots: int) -> tuple[Array, Mask]:
    """The reverse of ``runs``: one pump's run fractions, and which of them are late."""
    run_fraction, late, slot = np.zeros(slots), np.zeros(slots, dtype=bool), np.arange(slots)
    for begin, end in its_runs:
        run_fraction += np.clip(end - slot, 0, 1) - np.clip(begin - slot, 0, 1)
        late[int(begin)] = begin > int(begin)
    return run_fraction.round(9), late


class StartLimit:
    """At most ``limit`` starts of each pump in each day of the run, counting those already made.

    Args:
        limit: The most starts in a day.
        edges: The boundaries of the window's slots, in seconds.
        running: (pumps,): whether each is running as the window begins.
        used: How often each has started today.

    Attributes:
        day: (slots,): the day of each slot, with today as 0.
        allowance: (days, pumps): the starts that the window may make.
    """

    def __init__(self, limit: int, edges: Array, running: Mask, used: list[int]) -> None:
        self.running = running
        self.day = (edges[:-1] // DAY - edges[0] // DAY).astype(int)
        self.allowance = np.full((self.day[-1] + 1, len(used)), limit)
        self.allowance[0] -= np.minimum(np.array(used, dtype=int), limit)

    def spare(self, pump: int, its_runs: list[Run]) -> Array:
        """(days,): the starts left to a pump after these runs."""
        starts = [begin for begin, _ in its_runs if begin > 0 or not self.running[pump]]
        days = self.day[np.array(starts, dtype=int)]
        made = np.bincount(days, minlength=len(self.allowance))
        return np.asarray(self.allowance[:, pump] - made)

    def enforce(self, pump: int, its_runs: list[Run]) -> list[Run]:
        """Slide a pump's short runs into their neighbours until the limit is kept."""
        while len(over := np.flatnonzero(self.spare(pump, its_runs) < 0)):
            its_runs = self._one_fewer(pump, its_runs, int(over[0]))
        return its_runs

    def _one_fewer(self, pump: int, its_runs: list[Run], day: int) -> list[Run]:
        """Save a start on that day, by joining the two runs for which least water must move."""
        joinable = [i for i, (begin, _) in enumerate(its_runs) if i and self.day[int(begin)] == day]
        if not joinable:  # the first run is the only one, and must wait for the next day
            midnight, end = float((self.day <= day).sum()), its_runs[0][1]
            return ([(midnight, end)] if end > midnight else []) + its_runs[1:]

        def water_moved(i: int) -> float:
            (begin, end), (next_begin, next_end) = its_runs[i - 1 : i + 1]
            return min(end - begin, next_end - next_begin) * (next_begin - end)

        i = min(joinable, key=water_moved)
        (begin, end), (next_begin, next_end) = its_runs[i - 1 : i + 1]
        length, next_length = end - begin, next_end - next_begin
        under_way = (begin == 0 and self.running[pump]) or self.day[int(begin)] < day
        if length >= next_length or under_way:
            joined = begin, end + next_length
        else:
            joined = next_begin - length, next_end
        return [*its_runs[: i - 1], joined, *its_runs[i + 1 :]]

    def movable(self, run_fraction: Array, late: Mask) -> Mask:
        """The run fractions that may change. With no start to spare, only a run's ends can move."""
        spare = np.zeros(self.allowance.shape)
        for pump in range(run_fraction.shape[1]):
            spare[:, pump] = self.spare(pump, runs(run_fraction[:, pump], late[:, pump]))
        return np.asarray(run_ends(run_fraction, late, self.running) | (spare[self.day] > 0))
