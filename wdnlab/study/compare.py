"""Runs side by side: their scores, what differed between them, and what happened in words."""

from __future__ import annotations

import dataclasses
import html
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from wdnlab.errors import InputError
from wdnlab.network.network import Network
from wdnlab.network.profile import Profile
from wdnlab.network.scenario import Burst, Outage, Scenario, Trigger
from wdnlab.network.units import FLOW_UNITS, Units
from wdnlab.study.caveats import Verdict, judge
from wdnlab.study.operating import SHORT_NAMES, broken_limits
from wdnlab.study.optimum import standing
from wdnlab.study.origins import explain_limits
from wdnlab.study.run import Run
from wdnlab.study.score import saving, scorecard
from wdnlab.study.summary import share_caught, split_saving, summarise
from wdnlab.study.tuned.report import due_to_rules, split_in_words

#: A measure's name, its value in SI, and the size of the unit in which it is shown.
Row = tuple[str, float | None, float]

#: CSS classes without which a label with two dollar signs would be typeset as maths.
NO_MATHS = "tex2jax_ignore mathjax_ignore"

SAVING, CUT_OFF_TIME = "Saving per m³ (%)", "Time cut off (h)"
#: Row → its key in the scorecard, and the share of the demand below which it is shown as 0.
#: EPANET's flows balance only to a few thousandths.
UNUSUAL_WATER = {
    "Demand not met (m³)": ("unmet_m3", 0.0),
    "Leakage (m³)": ("leakage_m3", 0.0),
    "Spill (m³)": ("spill_m3", 0.0),
    "Imbalance (m³)": ("imbalance_m3", 0.003),
}
LIMITS_BROKEN, SHORTEST_RUN, BILL_PER_M3 = "Limits broken", "Shortest run (min)", "Bill per m³"
#: Rows that only a run with a demand charge has → their keys in the scorecard.
CHARGED = {"Demand charge": "demand_charge", "Bill": "bill", BILL_PER_M3: "bill_per_m3"}
FROM_THE_PEAK = "Saving from the peak (%)"
#: The two parts of a controller's saving, in a comparison that has tuned rules.
FROM_RULES, FROM_MPC = "Saving from better rules (%)", "Saving added by MPC (%)"
#: Rows that most runs have nothing in, and that a table then leaves out.
RARE = (*UNUSUAL_WATER, CUT_OFF_TIME, *CHARGED, FROM_THE_PEAK, FROM_RULES, FROM_MPC)
#: A table has a row for each source, up to this many of the largest.
MAX_SOURCES = 12

_STYLE = """<style>
.wdn-scores table {border-collapse: collapse; color: inherit; font-variant-numeric: tabular-nums}
.wdn-scores table tr {background: none !important; border-bottom: 1px solid #8884}
.wdn-scores table th, .wdn-scores table td {padding: 0.2em 0.8em; text-align: right}
.wdn-scores table tr > :first-child {text-align: left; font-weight: normal}
.wdn-scores p {max-width: 48em; overflow-wrap: anywhere}
.wdn-scores p.wdn-caveat {padding-left: 0.7em; border-left: 3px solid #e69f00}
</style>"""


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Runs set against the first of them. Both tables have a column for each run.

    Attributes:
        table: The scorecard, a row for each measure. What does not apply is NaN, and so are a
            saving that has no meaning and the pressure of customers who were cut off.
        differences: The scenario's and controllers' settings that are not the same in all runs.
        summary: A sentence on each run but the first.
        caveats: Why the savings cannot be taken as they stand; empty if they can.
        text: The table as it is printed, with words where a figure is withheld.
        limits: The last run's safety levels and pressure limits, and where they came from.
    """

    table: pd.DataFrame
    differences: pd.DataFrame
    summary: tuple[str, ...]
    caveats: tuple[str, ...]
    text: pd.DataFrame
    limits: tuple[str, ...] = ()

    def __repr__(self) -> str:
        caveats = (f"Caveat: {caveat}" for caveat in self.caveats)
        return "\n\n".join([self.text.to_string(), *self.summary, *caveats])

    def _repr_html_(self) -> str:
        after = ""
        if len(self.differences):
            differences = _html_table(self.differences)
            after = f"<details><summary>What differed</summary>{differences}</details>"
        if self.limits:
            limits = "".join(f"<p>{html.escape(sentence)}</p>" for sentence in self.limits)
            after += f"<details><summary>Where the limits came from</summary>{limits}</details>"
        return as_html(self.summary, self.caveats, self.text, after)


def as_html(
    sentences: Sequence[str],
    caveats: Sequence[str],
    table: pd.DataFrame | None = None,
    after: str = "",
) -> str:
    """Sentences, caveats and a table of text, as HTML with its own styles. ``after`` is HTML."""
    parts = [f"<p>{html.escape(sentence)}</p>" for sentence in sentences]
    parts += [f'<p class="wdn-caveat"><b>Caveat.</b> {html.escape(text)}</p>' for text in caveats]
    parts += ["" if table is None else _html_table(table), after]
    return f'<div class="wdn-scores {NO_MATHS}">{_STYLE}{"".join(parts)}</div>'


def compare(*runs: Run, units: Units | str | None = None, optimum: Run | None = None) -> Comparison:
    """Score runs against the first, which is usually the run under the rules.

    Args:
        runs: One or more runs. The first is the baseline.
        units: The unit system, named by its flow unit, such as ``"LPS"`` or ``"GPM"``. The
            default is the first run's file's.
        optimum: The result of ``optimum``, to add the share of the possible saving caught.
    """
    if not runs or not all(isinstance(run, Run) for run in (*runs, optimum or runs[0])):
        raise InputError("compare takes one or more runs, as in compare(rules, mpc).")
    shown, labels, baseline = choose_units(units, runs[0]), distinct_labels(runs), runs[0]
    others = zip(runs[1:], labels[1:], strict=True)
    verdicts = [judge(baseline, run, shown, (labels[0], label)) for run, label in others]
    return tabulate(runs, verdicts, shown, optimum)


def tabulate(
    runs: Sequence[Run], verdicts: Sequence[Verdict], units: Units, optimum: Run | None = None
) -> Comparison:
    """The comparison of runs that are already judged, with a verdict on each but the first."""
    labels, baseline = distinct_labels(runs), runs[0]
    columns, summary = {labels[0]: scores(baseline, None, units, optimum)}, []
    for run, label, verdict in zip(runs[1:], labels[1:], verdicts, strict=True):
        count, void = len(verdict.found), verdict.meaningless
        columns[label] = scores(run, None if void else baseline, units, optimum)
        summary.append(summarise(baseline, run, (labels[0], label), units, optimum, count, void))
        if not void and (parts := due_to_rules(baseline, run, runs)):
            columns[label] |= {FROM_RULES: 100 * parts[0], FROM_MPC: 100 * parts[1]}
            summary[-1] += f" {split_in_words(label, *parts)}"
        if found_to_be := standing(run):
            summary[-1] += f" {found_to_be.sentence}"
    # Runs on different networks have different rows, such as for their sources.
    rows = list(dict.fromkeys(row for column in columns.values() for row in column))
    table = pd.DataFrame(columns, rows, dtype=float)

    text = table.apply(formatted, axis=1)
    for label, verdict in zip(labels[1:], verdicts, strict=True):
        if verdict.meaningless:
            text.loc[SAVING, label] = "meaningless"
    for label, column in columns.items():
        if column[CUT_OFF_TIME]:
            text.loc[_pressure_row(units), label] = "cut off"
    for label, run in zip(labels, runs, strict=True):
        broken = [SHORT_NAMES[limit] for limit in broken_limits(run)]
        text.loc[LIMITS_BROKEN, label] = ", ".join(broken) or "none"
    unused = [row for row in RARE if not (table.loc[row].abs() > 0).any()]
    if len(runs) == 1:
        unused += [row for row in rows if text.loc[row, labels[0]] == "–" and row != SHORTEST_RUN]
    found = verdicts or [judge(baseline, baseline, units)]
    return Comparison(
        table=table.drop(index=unused),
        differences=_differences(runs, labels, units),
        summary=tuple(summary),
        caveats=tuple(dict.fromkeys(caveat for verdict in found for caveat in verdict.caveats)),
        text=text.drop(index=unused),
        limits=tuple(explain_limits(runs[-1], units)),
    )


def choose_units(units: Units | str | None, run: Run) -> Units:
    """The units asked for, or else those of the run's file."""
    if units is None or isinstance(units, Units):
        return units or run.scenario.network.units
    if str(units).upper() not in FLOW_UNITS:
        raise InputError(f"The units must be one of {', '.join(FLOW_UNITS)}, not {units!r}.")
    return Units(units.upper())


def distinct_labels(runs: Iterable[Run]) -> list[str]:
    """The runs' labels, with repeats numbered."""
    labels: list[str] = []
    for run in runs:
        label, count = run.label, 1
        while label in labels:
            count += 1
            label = f"{run.label} ({count})"
        labels.append(label)
    return labels


def scores(
    run: Run, baseline: Run | None, units: Units, optimum: Run | None = None
) -> dict[str, float]:
    """A run's column of the scorecard, by labelled measure. With no baseline it has no saving."""
    card, length, flow, pressure = scorecard(run), units.length, units.flow, units.pressure
    timing, energy, peak = (baseline and split_saving(baseline, run)) or (None, None, None)
    charged = run.scenario.peak_price > 0
    lowest = None if card["hours_cut_off"] else card["min_pressure_m"]
    rows: list[Row] = [
        (SAVING, saving(baseline, run) if baseline else None, 0.01),
        ("Saving from timing (%)", timing, 0.01),
        ("Saving from energy (%)", energy, 0.01),
        (FROM_THE_PEAK, peak or None, 0.01),
        (FROM_RULES, None, 0.01),
        (FROM_MPC, None, 0.01),
    ]
    if optimum:
        caught = share_caught(baseline, run, optimum) if baseline else None
        rows.append(("Possible saving caught (%)", caught, 0.01))
    rows += [
        ("Cost per m³", card["cost_per_m3"], 1),
        ("Cost", card["cost"], 1),
        *((row, card[key] if charged else None, 1) for row, key in CHARGED.items()),
        ("Energy (kWh)", card["energy_kwh"], 1),
        ("Peak power (kW)", card["peak_kw"], 1),
        ("Water delivered (m³)", card["demand_m3"], 1),
        ("Change in storage (m³)", card["stored_change_m3"], 1),
        *_water_rows(card),
        (CUT_OFF_TIME, card["hours_cut_off"], 1),
        ("Time below safety (h)", card["hours_below_safety"], 1),
        (_pressure_row(units), lowest, pressure.size),
        ("Pump starts", card["pump_starts"], 1),
        (SHORTEST_RUN, card["shortest_run_minutes"], 1),
        (LIMITS_BROKEN, len(card["broken_limits"]), 1),
        # The third of the paper's objectives, Γ₃, is the cost.
        (f"Safety objective Γ₁ ({length.label}²)", card["safety_objective"], length.size**2),
        (f"Smoothness objective Γ₂ (({flow.label})²)", card["smoothness_objective"], flow.size**2),
        ("Steps handed back", card["fallback_steps"], 1),
        ("Unconverged steps", card["unconverged_steps"], 1),
        ("Solver time (s)", card["solve_seconds"], 1),
        ("Run length (h)", card["hours"], 1),
    ]
    return {name: math.nan if value is None else value / size for name, value, size in rows}


def _water_rows(card: Mapping[str, Any]) -> Iterator[Row]:
    """What each source gave, and the water that was neither delivered nor stored."""
    sources = card["sources"] or {}
    largest = sorted(sources, key=lambda name: -abs(sources[name]))[:MAX_SOURCES]
    yield from (
        (f"From source {name} (m³)", sources[name], 1) for name in sources if name in largest
    )
    for row, (key, share) in UNUSUAL_WATER.items():
        noise = card[key] is not None and abs(card[key]) <= share * card["demand_m3"] + 0.01
        yield row, 0.0 if noise else card[key], 1


def _pressure_row(units: Units) -> str:
    return f"Lowest pressure ({units.pressure.label})"


def _differences(runs: Sequence[Run], labels: list[str], units: Units) -> pd.DataFrame:
    """Settings that differ. A controller's setting counts only among the runs that have it."""
    rows: dict[str, list[str]] = {}
    for entry in dataclasses.fields(Scenario):
        values = [getattr(run.scenario, entry.name) for run in runs]
        same = [value.text if isinstance(value, Network) else value for value in values]
        if entry.name != "notes" and any(value != same[0] for value in same):
            rows[entry.name] = [_describe(entry.name, value, units) for value in values]
    if len({run.controller for run in runs}) > 1:
        rows["controller"] = [run.controller for run in runs]
    for key in dict.fromkeys(key for run in runs for key in run.settings):
        cells = {
            i: _describe("", r.settings[key], units)
            for i, r in enumerate(runs)
            if key in r.settings
        }
        if len(set(cells.values())) > 1:
            name = f"controller's {key}" if key in rows else key
            rows[name] = [cells.get(i, "–") for i in range(len(runs))]
    return pd.DataFrame(list(rows.values()), index=list(rows), columns=labels)


def _describe(setting: str, value: Any, units: Units) -> str:
    """A setting's value in words, with its unit."""
    unit = {
        "safety": units.length,
        "initial_levels": units.length,
        "min_pressure": units.pressure,
        "junction_pressure": units.pressure,
        "flow": units.flow,
    }.get(setting)
    match value:
        case None:
            return "the file's" if setting else "none"
        case Mapping():
            parts = [f"{key}: {_describe(setting, x, units)}" for key, x in value.items()]
            return ", ".join(parts) or "default"
        case tuple() | list():
            return ", ".join(_describe(setting, x, units) for x in value) or "none"
        case Profile():
            return f"{value.name}, {min(value.values):.3g} to {max(value.values):.3g}"
        case Burst():
            flow = _describe("flow", value.flow, units)
            return f"{flow} at {value.junction} for {value.hours:g} h from hour {value.start:g}"
        case Outage():
            return f"{value.pump} for {value.hours:g} h from hour {value.start:g}"
        case Trigger():
            on, off = (_describe("safety", x, units) for x in (value.on_below, value.off_above))
            return f"tank {value.tank} from {on} to {off}"
        case bool():
            return "yes" if value else "no"
        case float() | int() if unit:
            return f"{value / unit.size:.4g} {unit.label}"
        case float():
            return f"{value:g}"
    return str(value)


def formatted(row: pd.Series[float]) -> pd.Series[str]:
    """A measure's values as text, all to the same number of decimals."""
    largest = row.abs().max()
    if str(row.name).endswith("(%)"):
        decimals = 1
    elif not largest >= 1e-6 or (row.dropna() % 1 == 0).all():
        decimals = 0
    else:
        figures = 4 if str(row.name).startswith(("Cost", "Bill", "Demand charge")) else 3
        decimals = min(
            max(figures - 1 - math.floor(math.log10(largest)), 0), 6 if figures == 4 else 2
        )
    return row.map(lambda value: "–" if math.isnan(value) else f"{value:z,.{decimals}f}")


def _html_table(table: pd.DataFrame) -> str:
    head = "".join(f'<th scope="col">{html.escape(name)}</th>' for name in table.columns)
    body = "".join(
        f'<tr><th scope="row">{html.escape(str(name))}</th>'
        + "".join(f"<td>{html.escape(cell)}</td>" for cell in row)
        + "</tr>"
        for name, row in table.iterrows()
    )
    return f"<table><thead><tr><td></td>{head}</tr></thead><tbody>{body}</tbody></table>"
