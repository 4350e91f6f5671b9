"""A run as an operator's timetable: when each pump goes on and off, by the clock."""

from __future__ import annotations

import numpy as np
import pandas as pd

from wdnlab.epanet.record import Record
from wdnlab.network.network import Network
from wdnlab.network.units import HOUR

COLUMNS = ("pump", "day", "on", "off_day", "off", "minutes", "speed", "start", "end")
#: Speeds that agree to this many decimals are the same to an operator.
SPEED_DECIMALS = 3
MINUTES_A_DAY = 24 * 60


def timetable(network: Network, record: Record) -> pd.DataFrame:
    """A row for each period in which a pump runs at one speed. ``Run.timetable`` describes it."""
    rows = []
    for pump, speeds in zip(network.pumps, record.speed.round(SPEED_DECIMALS).T, strict=True):
        firsts = np.flatnonzero(np.diff(speeds, prepend=np.nan))
        edges = record.time[[*firsts, -1]].tolist()
        for speed, start, end in zip(speeds[firsts].tolist(), edges, edges[1:], strict=False):
            if speed > 0:
                on = _clock(network.times.clock_start + start, ends=False)
                off = max(on, _clock(network.times.clock_start + end, ends=True))
                rows.append(
                    [pump.id, *on, *off, (end - start) / 60, speed, start / HOUR, end / HOUR]
                )
    return pd.DataFrame(rows, columns=list(COLUMNS))


def _clock(seconds: float, ends: bool) -> tuple[int, str]:
    """The day, counted from 1, and the time to the minute. A period ends at 24:00, not 00:00."""
    minutes = round(seconds / 60)
    day = max(minutes - ends, 0) // MINUTES_A_DAY
    hour, minute = divmod(minutes - day * MINUTES_A_DAY, 60)
    return day + 1, f"{hour:02}:{minute:02}"


def for_reading(table: pd.DataFrame) -> pd.DataFrame:
    """A timetable as text, without the days or the speeds if they are all the same."""
    several_days = bool((table["off_day"] > 1).any())

    def when(day: str, time: str) -> list[str]:
        pairs = zip(table[day], table[time], strict=True)
        return [f"day {d}, {t}" if several_days else t for d, t in pairs]

    lengths = (divmod(round(minutes), 60) for minutes in table["minutes"])
    begins, ends = ("From", "Until") if _changes_speed(table) else ("On", "Off")
    text = {
        "Pump": list(table["pump"]),
        begins: when("day", "on"),
        ends: when("off_day", "off"),
        "For (h:min)": [f"{hours}:{minutes:02}" for hours, minutes in lengths],
    }
    if (table["speed"] != 1).any():
        text["Speed"] = [f"{speed:.{SPEED_DECIMALS}f}" for speed in table["speed"]]
    return pd.DataFrame(text)


def _changes_speed(table: pd.DataFrame) -> bool:
    """Whether some pump goes from one row to the next without stopping."""
    same_pump = table["pump"] == table["pump"].shift()
    return bool((same_pump & (table["start"] == table["end"].shift())).any())


def remarks(network: Network, table: pd.DataFrame) -> list[str]:
    """Sentences that help to read a timetable."""
    said = []
    if _changes_speed(table):
        said.append("Where one row ends as the next begins, the pump only changes its speed.")
    if idle := [pump.id for pump in network.pumps if pump.id not in set(table["pump"])]:
        said.append(f"Pumps that stay off: {', '.join(idle)}.")
    return said if network.pumps else ["This network has no pumps."]
