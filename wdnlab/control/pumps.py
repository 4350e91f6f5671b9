"""Pump starts: placing part-slot runs so that they join up, and keeping to a daily limit."""

from __future__ import annotations

import numpy as np

from wdnlab.network.units import DAY, Array, Mask

Run = tuple[float, float]

#: Added to the length of a run, in slots, so that the slope of a very short one stays finite.
SLOPE_LIMIT = 0.05


def on_at(run_fraction: Array, placed: Mask) -> Mask:
    """Whether a pump is on at one edge of each slot, given the runs ``placed`` at that edge."""
    return np.asarray((run_fraction >= 1) | (placed & (run_fraction > 0)))


def align(run_fraction: Array, running: Mask, may_wait: Mask, keep: Mask | None = None) -> Mask:
    """Which runs go at the end of their slot: those that lead, from rest, into the next slot.

    With ``keep``, runs that fill part of a slot stay where that says they are.
    """
    late = np.zeros(run_fraction.shape, dtype=bool)
    late[:-1] = (run_fraction[1:] > 0) & may_wait[:-1]
    full, some = run_fraction >= 1, run_fraction > 0
    fixed = some & ~full & (keep is not None)
    for slot in range(len(run_fraction)):
        late[slot] &= ~running
        if keep is not None:
            late[slot] = np.where(fixed[slot], keep[slot], late[slot])
        running = full[slot] | (late[slot] & some[slot])
    return late


def count_starts(run_fraction: Array, late: Mask, running: Mask) -> Array:
    """How often each pump starts in a schedule.

    Args:
        run_fraction: (slots, pumps): the share of each slot for which a pump runs.
        late: (slots, pumps): whether it runs at the end of the slot, and not at its beginning.
        running: (pumps,): whether it is running as the schedule begins.
    """
    on_before = np.vstack([running, on_at(run_fraction, late)[:-1]])
    carries_on = on_before & on_at(run_fraction, ~late)
    return np.asarray(((run_fraction > 0) & ~carries_on).sum(axis=0), dtype=float)


def start_slope(run_fraction: Array, running: Mask) -> Array:
    """(slots, pumps): the slope in each run fraction that stands in for the number of starts.

    A run on its own saves a start if it goes, and so does a rest between two runs. The slope is
    that one start over the distance to go, so short runs and rests vanish first.
    """
    before = np.vstack([running, run_fraction[:-1]])
    after = np.vstack([run_fraction[1:], run_fraction[-1:]])
    partial = (run_fraction > 0) & (run_fraction < 1)
    run = np.where(partial, run_fraction + SLOPE_LIMIT, 1)
    rest = np.where(partial, 1 - run_fraction + SLOPE_LIMIT, 1)
    return np.asarray((1 - before) * (1 - after) / run - before * after / rest)


def runs(run_fraction: Array, late: Mask) -> list[Run]:
    """One pump's spells of running, from and to, counted in slots."""
    found: list[Run] = []
    for slot in np.flatnonzero(run_fraction).tolist():
        share = float(run_fraction[slot])
        begin, end = (slot + 1 - share, slot + 1.0) if late[slot] else (float(slot), slot + share)
        if found and begin - found[-1][1] < 1e-9:
            begin = found.pop()[0]
        found.append((begin, end))
    return found


class StartLimit:
    """At most ``limit`` starts of each pump in each day of the run, counting those already made."""

    def __init__(self, limit: int, edges: Array, running: Mask, used: list[int]) -> None:
        self.limit, self.running, self.used = limit, running, used
        self.day = (edges[:-1] // DAY - edges[0] // DAY).astype(int)

    def spare(self, pump: int, spells: list[Run]) -> Array:
        """The starts left to a pump in each day of the window."""
        days = [self.day[int(a)] for a, _ in spells if a > 0 or not self.running[pump]]
        spare = self.limit - np.bincount(np.array(days, dtype=int), minlength=self.day[-1] + 1)
        spare[0] -= min(self.used[pump], self.limit)
        return np.asarray(spare)

    def enforce(self, run_fraction: Array, late: Mask, available: Mask) -> tuple[Array, Mask]:
        """Slide short spells into their neighbours until the limit is kept."""
        run_fraction, late = run_fraction.copy(), late.copy()
        slots = np.arange(len(run_fraction))
        for pump in range(run_fraction.shape[1]):
            spells = before = runs(run_fraction[:, pump], late[:, pump])
            while len(over := np.flatnonzero(self.spare(pump, spells) < 0)):
                spells = self._one_fewer(pump, spells, int(over[0]))
            if spells is not before:
                run_fraction[:, pump] = 0
                for begin, end in spells:
                    run_fraction[:, pump] += np.clip(end - slots, 0, 1) - np.clip(
                        begin - slots, 0, 1
                    )
                    late[int(begin) : int(np.ceil(end)), pump] = False
                    late[int(begin), pump] = begin > int(begin)
        # A spell that was slid into an outage is cut short by it, and does not resume.
        for slot, pump in np.argwhere(~available & (run_fraction > 0)).tolist():
            end = next(
                (
                    b
                    for a, b in runs(run_fraction[:, pump], late[:, pump])
                    if a < slot + 1 and b > slot
                ),
                slot,
            )
            run_fraction[slot : int(np.ceil(end)), pump] = 0
        return run_fraction, late

    def _one_fewer(self, pump: int, spells: list[Run], day: int) -> list[Run]:
        today = [i for i, (begin, _) in enumerate(spells) if self.day[int(begin)] == day]

        def water_moved(i: int) -> float:
            (a, b), (c, d) = spells[i - 1 : i + 1]
            return min(b - a, d - c) * (c - b)

        if not (joinable := [i for i in today if i]):  # nothing to join: wait for the next day
            midnight, end = float((self.day <= day).sum()), spells[0][1]
            return [(midnight, end)] * (end > midnight) + spells[1:]
        i = min(joinable, key=water_moved)
        (a, b), (c, d) = spells[i - 1 : i + 1]
        stays = b - a >= d - c or (a == 0 and self.running[pump]) or self.day[int(a)] < day
        joined = (a, b + d - c) if stays else (c - (b - a), d)
        return [*spells[: i - 1], joined, *spells[i + 1 :]]

    def movable(self, run_fraction: Array, late: Mask) -> Mask:
        """The run fractions that may change. With no start to spare, only a spell's ends can move."""
        ends_on = np.vstack([self.running, on_at(run_fraction, late)])[:-1]
        begins_on = np.vstack([on_at(run_fraction, ~late), np.zeros_like(self.running)])[1:]
        spare = [
            self.spare(p, runs(run_fraction[:, p], late[:, p]))
            for p in range(run_fraction.shape[1])
        ]
        edge = np.where(
            run_fraction >= 1, ~(ends_on & begins_on), (run_fraction > 0) | ends_on | begins_on
        )
        return np.asarray(edge | (np.array(spare).reshape(-1, self.day[-1] + 1).T[self.day] > 0))
