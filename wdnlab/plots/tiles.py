"""The scorecard's headline figures, as a row of HTML tiles."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from wdnlab.network.units import Units
from wdnlab.plots.markup import tag
from wdnlab.plots.theme import number
from wdnlab.study.caveats import Verdict, judge
from wdnlab.study.operating import SHORT_NAMES
from wdnlab.study.run import Run
from wdnlab.study.score import saving, scorecard
from wdnlab.study.summary import PRESSURE_TOLERANCE, share_caught, split_saving


def tiles(runs: Sequence[Run], units: Units, optimum: Run | None = None) -> str:
    """The last run's figures, each with the first run's below it."""
    card, base = scorecard(runs[-1]), scorecard(runs[0])
    pressure = units.pressure

    def tile(label: str, key: str, unit: str = "", size: float = 1, bad: bool = False) -> str:
        def shown(scores: dict[str, Any], after: str) -> str:
            value = scores[key]
            if key == "min_pressure_m" and scores["hours_cut_off"]:
                return "cut off"
            if value is None:
                return number(None)
            if isinstance(value, int):
                return f"{value:,}{after}"
            return number(value / size) + after

        below = f"{runs[0].label}: {shown(base, '')}" if len(runs) > 1 else runs[0].label
        return _tile(label, shown(card, f" {unit}").strip(), below, "wdn-bad" * bad)

    low = card["pressure_shortfall_m"] > PRESSURE_TOLERANCE or card["hours_cut_off"] > 0
    low = low or (card["min_pressure_m"] or 0) < 0
    broken = card["broken_limits"] if runs[-1].controller != "rules" else {}
    verdict = judge(runs[0], runs[-1], units)
    parts = [
        _saving(runs[0], runs[-1], optimum, verdict) if len(runs) > 1 else "",
        tile("Bill per m³" if runs[-1].scenario.peak_price else "Cost per m³", "bill_per_m3"),
        tile("Energy", "energy_kwh", "kWh"),
        tile("Peak", "peak_kw", "kW"),
        tile("Storage change", "stored_change_m3", "m³"),
        tile("Below safety", "hours_below_safety", "h", bad=card["hours_below_safety"] > 0),
        tile("Lowest pressure", "min_pressure_m", pressure.label, pressure.size, low),
        tile("Pump starts", "pump_starts", bad="max_starts" in broken),
        tile("Shortest run", "shortest_run_minutes", "min", bad="min_run_minutes" in broken),
    ]
    if broken:
        names = ", ".join(SHORT_NAMES[limit] for limit in broken)
        parts.append(_tile("Limits broken", str(len(broken)), names, "wdn-bad"))
    if handed_back := card["fallback_steps"]:
        steps = f"of {len(runs[-1].decisions)} steps"
        parts.append(_tile("Handed back", str(handed_back), steps, "wdn-bad"))
    return f'<div class="wdn-tiles">{"".join(parts)}</div>'


def _saving(baseline: Run, run: Run, optimum: Run | None, verdict: Verdict) -> str:
    saved, split = saving(baseline, run), split_saving(baseline, run)
    if saved is None or split is None:
        return _tile("Saving per m³", "–", "not comparable", "wdn-lead wdn-doubt")
    caveats = "caveats" if len(verdict.found) > 1 else "caveat"
    if verdict.meaningless:
        return _tile("Saving per m³", "meaningless", f"see the {caveats}", "wdn-lead wdn-doubt")
    below = f"timing {split[0]:z.1%} · energy {split[1]:z.1%}"
    below += f" · peak {split[2]:z.1%}" * (run.scenario.peak_price > 0)
    label = "Saving per m³"
    if optimum and (caught := share_caught(baseline, run, optimum)) is not None:
        label += f" · {caught:z.0%} of the possible"
    style = "wdn-lead" + " wdn-bad" * (saved < 0)
    if verdict.found:
        label += f" · {len(verdict.found)} {caveats}"
        style += " wdn-doubt"
    return _tile(label, f"{saved:z.1%}".replace("-", "−"), below.replace("-", "−"), style)


def _tile(label: str, value: str, below: str, style: str) -> str:
    parts = tag("span", label) + tag("b", value) + tag("small", below)
    return f'<div class="wdn-tile {style}">{parts}</div>'
