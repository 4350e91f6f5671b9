"""The rules that may be tried for a pump, each as a point in a unit cube for the optimiser."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from wdnlab.control.baseline import LEAST_SPEED
from wdnlab.control.protocol import Problem
from wdnlab.network.elements import Tank
from wdnlab.network.triggers import as_trigger, companions, read_thresholds
from wdnlab.network.units import DAY, Array, Mask
from wdnlab.study.tuned.rulebook import MINUTES_A_DAY, Band, PumpRules, Window

T = TypeVar("T")

#: The cheap hours begin and end on a multiple of this many minutes.
RESOLUTION = 15
#: An operator would not type in more separate cheap windows than this, if fewer will do.
MOST_WINDOWS = 3
#: The two levels of a band are at least this share of the tank's range apart, and the upper one is
#: as far below the top.
LEAST_GAP = 0.02
#: This share of a start level's axis lies below the safety level. A standby pump's level is there.
STANDBY = 0.15
#: Levels and speeds are rounded to this many decimals, so that they are easy to type.
DECIMALS = 2


class Choices:
    """What can be chosen for one pump.

    Each axis of the cube runs from 0 to 1, and is there only if the pump has that choice:

    - ``tank``: which of the tanks that it fills to follow;
    - ``cheap``: up to which price an hour counts as cheap;
    - ``on``, ``off``: the levels of the expensive hours;
    - ``cheap on``, ``cheap off``: how much higher those of the cheap hours are;
    - ``speed``: of a variable drive.

    Args:
        problem: The run's problem.
        pump: The pump's position among the driven pumps.
        days: How many days' prices to consider.

    Attributes:
        axes: The names of its axes. If there are none, the pump keeps the file's rules.
    """

    def __init__(self, problem: Problem, pump: int, days: int) -> None:
        self.problem, self.pump, network = problem, problem.pumps[pump], problem.network
        self.top_speed = float(problem.full_speed[pump])
        self.speeds = problem.history.speed[:, problem.driven[pump]]
        self.tanks = self._tanks(problem.fills[pump])
        self.cheap = _cheap_hours(problem, int(problem.driven[pump]), days)
        of_pumps = companions(network)
        self.companions = of_pumps.get(self.pump.id, ())

        levels = ["on", "off", *["cheap on", "cheap off"] * bool(self.cheap)]
        picks = ["tank"] * (len(self.tanks) > 1) + ["cheap"] * (len(self.cheap) > 1)
        self.axes = (picks + levels) * bool(self.tanks) + ["speed"] * bool(problem.variable[pump])
        # Trigger levels cannot say when a pump with no tank is needed, nor when a link that goes
        # with several pumps is.
        users = Counter(link.link for links in of_pumps.values() for link in links)
        shares_a_link = any(users[link.link] > 1 for link in self.companions)
        if shares_a_link or not (self.tanks or self.speeds.all()):
            self.axes = []

    def rules(self, point: Array) -> PumpRules:
        """The rules at a point of the cube."""
        at = dict(zip(self.axes, point.tolist(), strict=True))
        speed = self.top_speed
        if "speed" in at:
            speed = min(round(LEAST_SPEED + at["speed"] * (speed - LEAST_SPEED), DECIMALS), speed)
        if not self.tanks:
            return PumpRules(self.pump.id, "", speed, True, (), self.companions)

        tank, bands = _pick(self.tanks, at.get("tank", 0)), []
        low, high = self._levels(tank, at)
        if self.cheap:
            cheap = _pick(self.cheap, at.get("cheap", 0))
            bands.append(Band("cheap", _windows(cheap), *high))
            bands.append(Band("expensive", _windows(~cheap), *low))
        else:
            bands.append(Band("any", ((0, MINUTES_A_DAY),), *low))
        running = self._running_at_first(tank, bands)
        return PumpRules(self.pump.id, tank.id, speed, running, tuple(bands), self.companions)

    def guess(self, reserve: float, speed: float, rank: float) -> Array:
        """The point of the usual advice: keep the tank high in cheap hours, and low in the others.

        Args:
            reserve: The share of the room above the safety level to keep in expensive hours.
            speed: The speed, as a share of the top speed.
            rank: From 0 for the first pump of a station, towards 1 for the last to join in.
        """
        at = {
            "tank": 0,
            "cheap": 0.5,
            "on": STANDBY + (1 - STANDBY) * reserve * (1 - rank),
            "off": 0.15 if self.cheap else 0.5,
            "cheap on": 0.85 - 0.4 * rank,
            "cheap off": 0.9 - 0.4 * rank,
            "speed": (speed - LEAST_SPEED) / (1 - LEAST_SPEED),
        }
        return np.array([at[axis] for axis in self.axes], dtype=float)

    def like_the_file(self, lift: float) -> Array | None:
        """The point of the file's own trigger levels; None if it has none for this pump.

        Args:
            lift: The share of the room above those levels by which the cheap hours' are higher.
        """
        trigger = as_trigger(self.problem.network, self.pump)
        if not trigger or not self.tanks or trigger.tank != self.tanks[0].id:
            return None
        tank = self.tanks[0]
        gap, safety, top = self._range(tank)
        # Rules act a little later than controls do, so the pump starts a little earlier.
        on = min(trigger.on_below + gap / 2, top - gap)
        at = {
            "tank": 0,
            "cheap": 0.5,
            "on": np.interp(on, [tank.min_level, safety, top - gap], [0, STANDBY, 1]),
            "off": np.interp(trigger.off_above, [on + gap, top], [0, 1]),
            "cheap on": lift,
            "cheap off": lift,
            "speed": 1,
        }
        return np.array([at[axis] for axis in self.axes], dtype=float)

    def _range(self, tank: Tank) -> tuple[float, float, float]:
        """The least gap between two levels, the safety level and the highest level, in metres."""
        network = self.problem.network
        least = 2 * 10**-DECIMALS * network.units.length.size
        gap = max(LEAST_GAP * (tank.max_level - tank.min_level), least)
        top = tank.max_level - gap
        safety = self.problem.safety[network.tanks.index(tank)]
        return gap, float(np.clip(safety, tank.min_level, top - gap)), top

    def _levels(self, tank: Tank, at: dict[str, float]) -> list[tuple[float, float]]:
        """The start and stop levels of the expensive hours and of the cheap ones."""
        unit = self.problem.network.units.length.size
        gap, safety, top = self._range(tank)

        def between(low: float, high: float, axis: str) -> float:
            return low + at.get(axis, 0) * (high - low)

        on = float(np.interp(at["on"], [0, STANDBY, 1], [tank.min_level, safety, top - gap]))
        off = between(on + gap, top, "off")
        cheap_on = between(on, top - gap, "cheap on")
        cheap_off = between(max(off, cheap_on + gap), top, "cheap off")
        bands = (on, off), (cheap_on, cheap_off)
        return [(round(low / unit, DECIMALS), round(high / unit, DECIMALS)) for low, high in bands]

    def _running_at_first(self, tank: Tank, bands: list[Band]) -> bool:
        """What the rules say at the start. Between their levels, the pump is as the file has it."""
        network = self.problem.network
        minute, level = (
            network.times.clock_start // 60,
            tank.initial_level / network.units.length.size,
        )
        for band in bands:
            applies = any((minute - first) % MINUTES_A_DAY < n for first, n in band.windows)
            if applies and not band.on_below < level < band.off_above:
                return level <= band.on_below
        return bool(self.speeds[:1].any())

    def _tanks(self, fills: Mask) -> list[Tank]:
        """The tanks that the pump may follow: the file's choice first, and then the largest."""
        network = self.problem.network
        followed = {
            threshold.tank
            for rule in network.controls + network.rules
            for threshold in read_thresholds(network, rule)
            if threshold.action.link == self.pump.id
        }
        tanks = network.tanks
        room = [tank.area * (tank.max_level - tank.min_level) for tank in tanks]
        usable = [i for i in range(len(tanks)) if (fills[i] or i in followed) and room[i] > 0]
        return [tanks[i] for i in sorted(usable, key=lambda i: (i not in followed, -room[i]))]


def _pick(options: Sequence[T], share: float) -> T:
    return options[min(int(share * len(options)), len(options) - 1)]


def _cheap_hours(problem: Problem, pump: int, days: int) -> list[Mask]:
    """The ways to split a pump's day by price, from the fewest cheap hours to the most.

    Each is a mask over the periods of the day from midnight. Rules repeat daily, so a period's
    price is its mean over the days.
    """
    network, periods = problem.network, MINUTES_A_DAY // RESOLUTION
    edges = np.arange(days * periods + 1) * 60.0 * RESOLUTION
    by_day = network.prices(edges)[:, pump].reshape(days, periods)
    price = np.roll(by_day.mean(axis=0), round(network.times.clock_start / DAY * periods))
    price = (price / (np.abs(price).max() or 1)).round(6)
    splits = [price <= limit for limit in np.unique(price)[:-1]]
    most = max(MOST_WINDOWS, min((len(_windows(cheap)) for cheap in splits), default=0))
    return [cheap for cheap in splits if len(_windows(cheap)) <= most]


def _windows(within: Mask) -> tuple[Window, ...]:
    """The unbroken stretches of a mask over the day. One may run on past midnight."""
    firsts = np.flatnonzero(within & ~np.roll(within, 1)).tolist()
    lengths = (int(np.roll(within, -first).argmin()) for first in firsts)
    return tuple((RESOLUTION * a, RESOLUTION * n) for a, n in zip(firsts, lengths, strict=True))
