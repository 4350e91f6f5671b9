"""One GP's window: the on/off grid under the prices, and the flows and levels that follow."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from wdnlab.control.gp.record import IterateTrace, WindowTrace
from wdnlab.network.units import HOUR, Units
from wdnlab.plots import series, theme
from wdnlab.study.run import Run

#: With more pumps or tanks than this, their lines are no longer named one by one.
NAMED = 3
GHOSTS = 5


def draw_window(
    page: theme.Page, run: Run, trace: WindowTrace, iterates: Sequence[IterateTrace], units: Units
) -> None:
    """Fill the right of a page with the last of a probe's iterates. Scales suit every probe."""
    hours, pumps = np.asarray(trace["time"]) / HOUR, trace["pumps"]
    every = [iterate for probe in trace["probes"] for iterate in probe["iterates"]]
    tanks = run.scenario.network.tanks
    heights = [0.6, min(0.25 + 0.17 * len(pumps), 1.6), 0.9, 1.25 if tanks else 0.01]
    downs = iter(theme.spans(heights, 0.07))

    def panel(title: str, label: str, last: bool = False, **y: Any) -> theme.Panel:
        x = series.time_axis(hours[0], hours[-1]) | {"showticklabels": last}
        below = series.time_title(run.scenario) if last else ""
        y = {"nticks": 4, "hoverformat": ".4~r"} | y
        return page.panel(title, below, label, across=(0.515, 1), down=next(downs), x=x, y=y)

    series.draw_price(panel("Electricity price", "per kWh"), hours * HOUR, trace["price"])
    shown = list(range(len(pumps)))[:: len(pumps) // 9 + 1]
    names: dict[str, Any] = {
        "tickvals": shown,
        "ticktext": [theme.text(pumps[i][-10:]) for i in shown],
    }
    grid = panel(
        "Pumps on (colour) and off (grey)", "Pump" * (len(pumps) < 2), autorange="reversed", **names
    )
    _grid(grid, hours, pumps, iterates[-1], theme.colour(run.controller))

    def flows(iterate: IterateTrace) -> Any:
        each = np.asarray(iterate["flows"]) / units.flow.size
        return each if len(pumps) <= NAMED else each.sum(axis=1, keepdims=True)

    title = "Pump flow" if len(pumps) <= NAMED else "Flow of all pumps"
    top = max(flows(iterate).max(initial=0) for iterate in every) or 1
    flow = panel(title, units.flow.label, not tanks, range=[-0.03 * top, 1.1 * top])
    _iterates(
        flow, run, hours, [flows(i) for i in iterates], pumps if len(pumps) <= NAMED else [""]
    )
    if not tanks:
        return
    safety = np.array([run.safety[tank.id] for tank in tanks]) / units.length.size
    datum = safety * (len(tanks) > NAMED)
    levels = [np.asarray(i["levels"]) / units.length.size - datum for i in (*every, *iterates)]
    low, high = min(np.min(levels), (safety - datum).min()), max(np.max(levels), safety.min())
    title = "Predicted level" + (" above safety" if len(tanks) > NAMED else "")
    margin = 0.08 * (high - low) + 0.01
    level = panel(title, units.length.label, True, range=[low - margin, high + margin])
    for limit, tank in dict(zip(safety - datum, tanks, strict=True)).items():
        level.limit(limit, (hours[0], hours[-1]), "Safety level")
        words = "safety" + f", {theme.text(tank.id)}" * (1 < len(tanks) <= NAMED)
        font = {"size": 10, "color": theme.LIMIT}
        level.note(hours[0], limit, words, xanchor="left", yanchor="bottom", font=font)
    _iterates(level, run, hours, levels[len(every) :], [tank.id for tank in tanks])


def _grid(
    panel: theme.Panel, hours: Any, pumps: list[str], iterate: IterateTrace, colour: str
) -> None:
    run_fraction, speed = np.transpose(iterate["run_fraction"]), np.transpose(iterate["speed"])
    off = theme.faded(theme.NEUTRAL, 0.16)
    words = [
        [
            f"{theme.text(pump)}: " + (f"speed {s:.2f} for {d:.0%} of the slot" if d * s else "off")
            for d, s in zip(run_fraction[i], speed[i], strict=True)
        ]
        for i, pump in enumerate(pumps)
    ]
    panel.add(
        "heatmap",
        x=hours,
        z=run_fraction * speed,
        zmin=0,
        zmax=1,
        colorscale=[[0, off], [0.005, off], [0.006, theme.faded(colour, 0.25)], [1, colour]],
        showscale=False,
        xgap=2 if len(hours) < 60 else 0,
        ygap=2 if len(pumps) < 16 else 0,
        text=words,
        hovertemplate="%{text}<extra></extra>",
    )


def _iterates(
    panel: theme.Panel, run: Run, hours: Any, values: Sequence[Any], names: Sequence[str]
) -> None:
    """The latest iterate in full, over the fading ones that led to it."""
    colour, named = theme.colour(run.controller), len(names) <= NAMED
    draw = panel.line if len(values[-1]) == len(hours) else panel.steps
    for age, table in reversed(list(enumerate(values[::-1][: GHOSTS + 1 if named else 1]))):
        for i, (label, column) in enumerate(zip(names, table.T, strict=True)):
            ink = theme.faded(colour, 0.45 * 0.75**age) if age else colour
            line = {"color": ink, "width": 1.2 if age or not named else 2.2}
            line["dash"] = ("solid", "dot", "dashdot")[i] if named else "solid"
            draw(hours, column, line, name=theme.text(label), hoverinfo="skip" if age else "y+name")
    if named and len(names) > 1:
        key = "   ".join(
            f"{m} {theme.text(n)}" for m, n in zip(("──", "┄┄", "─·─"), names, strict=False)
        )
        panel.key(key)
