"""What a check is given, what it returns, and the phrases that the checks share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from wdnlab.network.units import HOUR, Units
from wdnlab.study.run import Run
from wdnlab.study.score import saving, scorecard
from wdnlab.study.summary import listed, unlike

#: A sentence names this many elements, and counts the rest.
MAX_NAMED = 3


@dataclass(frozen=True)
class Caveat:
    """What a check found, in words. If it ``voids`` the saving, that has no meaning at all."""

    text: str
    voids: bool = False


@dataclass(frozen=True, eq=False)
class Pair:
    """The two runs of a comparison. To check one run alone, it is given as both."""

    baseline: Run
    run: Run
    units: Units

    @property
    def runs(self) -> tuple[Run, ...]:
        return (self.run,) if self.run is self.baseline else (self.baseline, self.run)

    @cached_property
    def cards(self) -> dict[Run, dict[str, Any]]:
        """Each run's scorecard."""
        return {run: scorecard(run) for run in self.runs}

    @cached_property
    def saving(self) -> float | None:
        """The saving, if there are two finished runs that met the same conditions."""
        finished = all(run.status == "finished" for run in self.runs)
        if len(self.runs) < 2 or not finished or unlike(self.baseline, self.run):
            return None
        return saving(self.baseline, self.run)

    def share_of_demand(self, run: Run, volume: float) -> float:
        """A volume in m³ as a fraction of what a run's customers asked for."""
        card = self.cards[run]
        asked = card["demand_m3"] + (card["unmet_m3"] or 0)
        # In a file with next to no demand, the water that goes into the tanks is the measure.
        return float(volume / max(asked, card["stored_change_m3"], 1.0))

    def weight(self, volume: float) -> float:
        """How much a volume in m³ matters: its share of the demand or of the pumping, if more.

        The pumps may serve one small zone of a large town, and the saving is all theirs.
        """
        lifted = pumped(self.baseline)
        return max(
            self.share_of_demand(self.baseline, volume), volume / lifted if lifted > 1 else 0
        )

    def caveat(self, describe: Callable[[Run], str], advice: str, voids: bool) -> Caveat | None:
        """A caveat on whatever ``describe`` finds in either run; None if it finds nothing.

        Args:
            describe: Gives a clause on what happened in a run, or an empty string.
            advice: Sentences on what it means and what to do.
            voids: Whether it leaves the saving without meaning.
        """
        clauses = {run.label: describe(run) for run in self.runs}
        found = {label: clause for label, clause in clauses.items() if clause}
        if not found:
            return None
        if len(found) == 2 and len(set(found.values())) == 1:
            found = {listed(list(found)): found[self.run.label]}
        parts = [f"Under {label}, {clause}." for label, clause in found.items()]
        parts += [f"This did not happen under {label}." for label in clauses if not clauses[label]]
        return Caveat(" ".join([*parts, advice]), voids)

    def length(self, metres: float) -> str:
        return f"{metres / self.units.length.size:,.2f} {self.units.length.label}"

    def pressure(self, metres: float) -> str:
        return f"{metres / self.units.pressure.size:,.1f} {self.units.pressure.label}"


def pumped(run: Run) -> float:
    """The m³ that passed through a run's pumps."""
    return float(run.record.total(np.abs(run.record.pump_flow)).sum())


def named(noun: str, names: Sequence[str]) -> str:
    """Such as "pump P", or "junctions A, B, C and 12 more"."""
    rest = len(names) - MAX_NAMED
    shown = [*names[:MAX_NAMED], f"{rest:,} more"] if rest > 1 else list(names)
    return f"{noun}{'s' * (len(names) > 1)} {listed(shown)}"


def where_and_when(run: Run, kind: str, noun: str) -> tuple[str, str] | None:
    """The elements that had one kind of incident, the longest affected first, and its hours."""
    whole = run.record.incident(kind)
    if whole is None:
        return None
    each = [i for i in run.record.incidents if i.kind == kind and i.element]
    names = [incident.element for incident in sorted(each, key=lambda i: -i.seconds)]
    first, last = (f"{round(time / HOUR, 2):g}" for time in (whole.first, whole.last))
    when = f"for {duration(whole.seconds)} between hours {first} and {last}"
    return named(noun, names) if names else "", when


def duration(seconds: float) -> str:
    """A length of time, in hours unless it is short."""
    if seconds < 60:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < HOUR / 2 else f"{round(seconds / HOUR, 2):g} h"


def volume(cubic_metres: float) -> str:
    return (
        f"{cubic_metres:,.0f} m³" if abs(cubic_metres) >= 10 else f"{round(cubic_metres, 1):g} m³"
    )
