"""Any runs overlaid, and each one's saving split into timing and energy."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import plotly.graph_objects as go

from wdnlab.network.units import HOUR, Units
from wdnlab.plots import operation, series, theme
from wdnlab.study.caveats import judge
from wdnlab.study.run import Run
from wdnlab.study.summary import split_saving


def figure(runs: Sequence[Run], units: Units, tank: str | None = None) -> go.Figure:
    """The first run is the baseline. A tank's level is drawn for the runs on the last's network."""
    scenario = runs[-1].scenario
    if not any(run.scenario.network.pumps for run in runs):
        alike = [run for run in runs if run.scenario.network.text == scenario.network.text]
        return operation.figure(alike, units)
    tank = tank or next((each.id for each in scenario.network.tanks), None)
    page = theme.Page(400, barmode="relative")
    page.layout["margin"]["t"] += 20 * (len(runs) // 7)
    axis = series.time_axis(0, max(run.hours for run in runs), 6)
    (left, right), (top, bottom) = theme.spans([1, 1], 0.09), theme.spans([1, 1], 0.2)
    meaningful = [run for run in runs[1:] if not judge(runs[0], run).meaningless]
    left = left if tank or meaningful else (0, 1)
    hours = series.time_title(scenario)
    cost = page.panel("Cost so far", hours, "Cost", across=left, down=top, x=axis)
    axis = axis | {"matches": "x"}
    power = page.panel("Power of all pumps", hours, "kW", across=left, down=bottom, x=axis)
    for run, style in zip(runs, series.styles(runs), strict=True):
        record = run.record
        spent = np.cumsum([0, *((record.power * record.price).sum(axis=1) * record.hours)])
        cost.line(record.time / HOUR, spent, **style, showlegend=True)
        power.steps(record.time / HOUR, record.power.sum(axis=1), **style)
    if tank:
        title, unit = theme.text(series.titled("Tank", tank)), units.length
        level = page.panel(title, hours, f"Level ({unit.label})", across=right, down=bottom, x=axis)
        level.limit(runs[-1].safety[tank] / unit.size, axis["range"], "Safety level")
        for run, style in zip(runs, series.styles(runs), strict=True):
            if run.scenario.network.text == scenario.network.text:
                level.line(run.record.time / HOUR, run.levels[tank].to_numpy() / unit.size, **style)
    _savings(page, [runs[0], *meaningful], (right[0] + 0.07, 1), top if tank else (0, 1))
    return page.figure()


def _savings(page: theme.Page, runs: Sequence[Run], across: theme.Span, down: theme.Span) -> None:
    splits = [(run, split) for run in runs[1:] if (split := split_saving(runs[0], run))]
    if not splits:
        return
    rows = list(range(len(splits)))
    names = [theme.text(run.label[:20]) for run, _ in splits]
    parts = [("Timing", ""), ("Energy", "/")]
    title = "Timing (solid) and energy (hatched)"
    if any(split[2] for _, split in splits):
        parts.append(("Peak", "."))
        title = "Timing (solid), energy (hatched), peak (dotted)"
    panel = page.panel(
        title,
        f"Saving per m³ against {theme.text(runs[0].label)} (%)",
        across=across,
        down=down,
        x={"zeroline": True, "zerolinecolor": theme.NEUTRAL},
        y={"tickvals": rows, "ticktext": names, "autorange": "reversed", "showgrid": False},
    )
    colours = [theme.colour(run.controller) for run, _ in splits]
    for part, (name, pattern) in enumerate(parts):
        panel.add(
            "bar",
            x=[100 * split[part] for _, split in splits],
            y=rows,
            orientation="h",
            width=min(0.3 * len(rows), 0.65),
            marker={"color": colours, "pattern": {"shape": pattern, "size": 6, "solidity": 0.4}},
            hovertemplate=f"{name}: %{{x:.1f}}%<extra></extra>",
        )
