"""Nonlinear MPC in one window: IPOPT's iterations, and the plan at which they ended."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import plotly.graph_objects as go

from wdnlab.network.units import HOUR, Units
from wdnlab.plots import series, theme
from wdnlab.study.run import Run

LEFT, RIGHT = (0, 0.41), (0.515, 1)
#: With more tanks or pumps than this, they are no longer all named.
NAMED = 8


def figure(run: Run, step: int, units: Units) -> go.Figure:
    trace = run.decisions[step].plan.trace or {}
    page, line = new_page(), {"color": theme.colour(run.controller), "width": 2}
    upper, lower = theme.spans([1, 1], 0.13)
    marked = {"mode": "lines+markers", "marker": {"size": 4}}
    count = np.arange(len(trace["objective"]))
    x = {"range": [-0.5, max(len(count), 8) - 0.5]}

    # The first iterates can be far above the rest, which would then look flat.
    later = np.array(trace["objective"][len(count) // 4 :])
    room = max(np.ptp(later), 0.01 * np.abs(later).max(), 1e-6)
    y = {"range": [later.min() - 0.15 * room, later.max() + room]}
    panel = page.panel("Objective", "", "", across=LEFT, down=upper, x=x, y=y)
    panel.line(count, trace["objective"], line, name="Objective", **marked)
    title = "Largest error in a constraint"
    panel = page.panel(
        title, "IPOPT iteration", "", across=LEFT, down=lower, x=x, y={"type": "log"}
    )
    panel.line(count, np.maximum(trace["violation"], 1e-9), line, name="Error", **marked)
    draw_window(page, run, trace, units, np.asarray(trace["guess"]), "first guess")
    return page.figure()


def caption(run: Run, step: int) -> str:
    trace = run.decisions[step].plan.trace or {}
    iterations = f"{len(trace['objective']) - 1} iterations on {trace['variables']:,} variables"
    if trace["status"] == "solving":
        return f"IPOPT is solving: {iterations} so far."
    if run.decisions[step].plan.converged:
        return f"IPOPT converged after {iterations}. The first slot's mean flows are delivered."
    return (
        f"IPOPT did not converge ({trace['status']}) after {iterations}. "
        "Its last plan obeys the hydraulics, so it is used."
    )


def new_page() -> theme.Page:
    return theme.Page(440, margin={"l": 64, "r": 48, "t": 30, "b": 44})


def draw_window(
    page: theme.Page, run: Run, trace: Mapping[str, Any], units: Units, other: Any, called: str
) -> None:
    """The right half of a page: prices, run fractions, and levels beside some ``other`` levels."""
    hours, pumps, tanks = (
        np.asarray(trace["time"]) / HOUR,
        trace["pumps"],
        run.scenario.network.tanks,
    )
    colour = theme.colour(run.controller)
    downs = iter(
        theme.spans([0.6, min(0.25 + 0.17 * len(pumps), 1.4), 1.9][: 2 + bool(tanks)], 0.08)
    )

    def panel(title: str, label: str, last: bool = False, **y: Any) -> theme.Panel:
        x = series.time_axis(hours[0], hours[-1]) | {"showticklabels": last}
        below = series.time_title(run.scenario) if last else ""
        return page.panel(title, below, label, across=RIGHT, down=next(downs), x=x, y=y)

    prices = panel("Electricity price", "per kWh", nticks=3)
    series.draw_price(prices, hours * HOUR, np.asarray(trace["price"]))
    shown = list(range(len(pumps)))[:: len(pumps) // (NAMED + 1) + 1]
    names = [theme.text(pumps[i][-10:]) for i in shown]
    title = "Share of each slot for which a pump runs"
    panel(title, "", not tanks, autorange="reversed", tickvals=shown, ticktext=names).add(
        "heatmap",
        x=hours,
        z=np.transpose(trace["run_fraction"]),
        zmin=0,
        zmax=1,
        colorscale=[[0, theme.faded(theme.NEUTRAL, 0.16)], [1, colour]],
        showscale=False,
        xgap=1,
        ygap=1,
        hovertemplate="%{z:.0%}<extra></extra>",
    )
    if not tanks:
        return
    safety = np.array([run.safety[tank.id] for tank in tanks])
    mine, other = ((np.asarray(x) - safety) / units.length.size for x in (trace["levels"], other))
    levels = panel(f"Level above safety (dotted: {called})", units.length.label, True)
    levels.limit(0, (hours[0], hours[-1]), "Safety level")
    # Labels are spread out, since tanks often end at much the same level.
    order, gap = np.argsort(mine[-1]), 0.075 * (max(mine.max(), 0) - min(mine.min(), 0))
    stairs = gap * np.arange(len(tanks))
    heights = np.maximum.accumulate(mine[-1, order] - stairs) + stairs
    for i, height in zip(order, heights, strict=True):
        name = theme.text(tanks[i].id)
        dotted = {"color": theme.NEUTRAL, "width": 1.3, "dash": "dot"}
        levels.line(hours, other[:, i], dotted, name=f"{name}, {called}")
        levels.line(hours, mine[:, i], {"color": colour, "width": 2}, name=name)
        if 1 < len(tanks) <= NAMED:
            label = theme.text(tanks[i].id[-8:])
            levels.note(hours[-1], height, label, xanchor="left", font={"size": 10})
