"""Integer MPC in one window: the table of combinations, the search, and the schedule found.

These are the paper's Table 2 and Figs. 4 to 6, for any network and any hour.
"""

from __future__ import annotations

from typing import Any, cast

import numpy as np
import plotly.graph_objects as go

from wdnlab.control.integer.trace import IntegerTrace
from wdnlab.network.units import HOUR, Array, Units
from wdnlab.plots import series, theme
from wdnlab.study.run import Run

#: The most combinations listed, and the most tanks drawn with a safety line each.
LISTED, NAMED = 8, 3
LEFT, RIGHT = (0.06, 0.36), (0.53, 1.0)


def figure(run: Run, step: int, units: Units) -> go.Figure:
    trace, colour = _trace(run, step), theme.colour(run.controller)
    page = theme.Page(440, margin={"l": 60, "r": 16, "t": 30, "b": 44}, showlegend=False)
    _table(page, trace, units, colour)
    _search(page, trace, colour)
    hours = np.asarray(trace["time"]) / HOUR
    heights = [0.6, min(0.3 + 0.2 * len(trace["stations"]), 1.6), 1.5]
    downs = iter(theme.spans(heights, 0.08))

    def panel(title: str, label: str, last: bool = False, **y: Any) -> theme.Panel:
        x = series.time_axis(hours[0], hours[-1]) | {"showticklabels": last}
        below = series.time_title(run.scenario) if last else ""
        y = {"nticks": 4, "hoverformat": ".4~r"} | y
        return page.panel(title, below, label, across=RIGHT, down=next(downs), x=x, y=y)

    series.draw_price(panel("Electricity price", "per kWh"), hours * HOUR, trace["price"])
    rows = list(range(len(trace["stations"])))[:: len(trace["stations"]) // 10 + 1]
    names: dict[str, Any] = {
        "tickvals": rows,
        "ticktext": [f"PS{j + 1}: {_short(_station(trace, j), 8)}" for j in rows],
    }
    grid = panel("Pumps running", "", autorange="reversed", showgrid=False, **names)
    _schedule(grid, trace, hours, colour)
    many = len(run.scenario.network.tanks) > NAMED
    level = panel("Predicted level" + " above safety" * many, units.length.label, True)
    _levels(level, run, hours, np.asarray(trace["levels"]), units)
    if (relaxed := hours[trace["whole_slots"]]) < hours[-1]:
        grid.mark(relaxed)
        grid.key(f"relaxed from hour {relaxed:g}")
        level.band(relaxed, hours[-1], theme.faded(theme.NEUTRAL, 0.08))
    return page.figure()


def caption(run: Run, step: int) -> str:
    trace = _trace(run, step)
    if not run.decisions[step].plan.pumps:
        return f"Solving MILP {len(trace['rounds'])} of this step…"
    counts, rounds = trace["shares"][0] @ trace["count"], trace["rounds"]
    running = [
        f"{_station(trace, j)} ({round(n, 2):g} of {len(trace['stations'][j])})"
        for j, n in enumerate(counts)
        if n > 0
    ]
    more = f" and {len(running) - 4} more" * (len(running) > 4)
    nodes = sum(done["nodes"] for done in rounds)
    how = f"{nodes:,} branch-and-bound node{'s' * (nodes != 1)}" if nodes else "no branching"
    late = ""
    if any(done["timed_out"] for done in rounds):
        late = " The time limit ended the search."
    elif not run.decisions[step].plan.converged:
        late = " The limit on nodes ended the search."
    return (
        f"{len(trace['zone'])} combinations a step, {len(rounds)} MILP{'s' * (len(rounds) > 1)}, "
        f"{how}.{late} The window costs {theme.number(trace['cost'], 4)}. "
        + (f"Running now: {'; '.join(running[:4])}{more}." if running else "No pump runs now.")
    )


def _trace(run: Run, step: int) -> IntegerTrace:
    return cast(IntegerTrace, run.decisions[step].plan.trace)


def _station(trace: IntegerTrace, station: int) -> str:
    return "/".join(trace["stations"][station])


def _short(words: str, most: int) -> str:
    return theme.text(words if len(words) <= most else f"…{words[1 - most :]}")


def _table(page: theme.Page, trace: IntegerTrace, units: Units, colour: str) -> None:
    """Each combination's power and flows. If there are many, those that the plan uses most."""
    count, shares = trace["count"], trace["shares"]
    power = trace["power"].sum(axis=1)
    usable = np.flatnonzero(count.any(axis=1) & (trace["works"] > 0))
    wanted = usable[np.argsort(-(shares.mean(axis=0) + shares[0])[usable], kind="stable")]
    listed = sorted(wanted[:LISTED], key=lambda c: (trace["zone"][c], power[c]))

    def name(c: int) -> str:
        return " + ".join(
            f"{count[c, j]:g}×" * int(count[c, j] > 1)
            + f"PS{j + 1}"
            + f" {trace['speed'][c, j]:.0%}" * int(trace["speed"][c, j] != 1)
            for j in np.flatnonzero(count[c])
        )

    flows = [
        ", ".join(theme.number(q / units.flow.size) for q in trace["flow"][c][count[c] > 0])
        + f" {units.flow.label}"
        for c in listed
    ]
    rows = list(range(len(listed)))
    panel = page.panel(
        "Combinations now",
        "Power (kW), with each station's flow",
        across=LEFT,
        down=(0, 0.44),
        x={"range": [0, 1.8 * power[listed].max(initial=0) or 1]},
        y={
            "range": [max(len(rows), 3) - 0.5, -0.5],
            "tickvals": rows,
            "ticktext": [_short(name(c), 20) for c in listed],
            "showgrid": False,
            "automargin": True,
        },
    )
    panel.key(f'<span style="color:{colour}">■</span> chosen')
    panel.add(
        "bar",
        x=power[listed],
        y=rows,
        orientation="h",
        width=0.62,
        marker={
            "color": [colour if shares[0, c] else theme.faded(theme.NEUTRAL, 0.4) for c in listed]
        },
        text=flows,
        textposition="outside",
        textfont={"size": 11},
        constraintext="none",
        hovertext=[theme.text(name(c)) for c in listed],
        hovertemplate="%{hovertext}: %{x:.3~r} kW, %{text}<extra></extra>",
    )


def _search(page: theme.Page, trace: IntegerTrace, colour: str) -> None:
    """The last MILP's best schedule and its bound, measured from the first bound."""
    found = [done["search"] for done in trace["rounds"] if len(done["search"])]
    seconds, best, bound = np.array(found[-1] if found else np.zeros((0, 3))).T
    best, bound = best - bound[:1], bound - bound[:1]
    # A first schedule that breaks a limit would dwarf the rest.
    top = min(best.max(initial=0), 5 * best[-1:].sum()) or 0.01 * abs(trace["cost"]) or 1
    panel = page.panel(
        "Search",
        "Seconds",
        "Cost over first bound",
        across=LEFT,
        down=(0.66, 1),
        x={"range": [0, 1.06 * seconds.max(initial=0.01)]},
        y={"range": [-0.08 * top, 1.15 * top], "nticks": 4, "hoverformat": ".3~r"},
    )
    panel.key(
        f'<span style="color:{colour}">●</span> best schedule  '
        f'<span style="color:{theme.NEUTRAL}">┅</span> bound'
    )
    stair = {"width": 2, "shape": "hv"}
    panel.line(seconds, bound, stair | {"color": theme.NEUTRAL, "dash": "dot"}, name="Bound")
    gap = {"fill": "tonexty", "fillcolor": theme.faded(colour, 0.12), "marker": {"size": 5}}
    panel.line(seconds, best, stair | {"color": colour}, name="Best", mode="lines+markers", **gap)


def _schedule(panel: theme.Panel, trace: IntegerTrace, hours: Array, colour: str) -> None:
    counts = (trace["shares"] @ trace["count"]).T.round(2)
    sizes = np.array([[len(pumps)] for pumps in trace["stations"]])
    off = theme.faded(theme.NEUTRAL, 0.16)
    labelled = len(hours) < 32 and len(sizes) < 9
    panel.add(
        "heatmap",
        x=hours,
        z=counts / sizes,
        zmin=0,
        zmax=1,
        colorscale=[[0, off], [0.001, off], [0.002, theme.faded(colour, 0.2)], [1, colour]],
        showscale=False,
        xgap=2 if len(hours) < 60 else 0,
        ygap=2 if len(sizes) < 16 else 0,
        text=[[f"{n:.1f}".removesuffix(".0").lstrip("0") for n in row] for row in counts],
        texttemplate="%{text}" if labelled else None,
        textfont={"size": 10, "color": "#1F2937"},
        hovertext=[
            [f"{theme.text(_station(trace, j))}: {n:g} running" for n in row]
            for j, row in enumerate(counts)
        ],
        hovertemplate="%{hovertext}<extra></extra>",
    )


def _levels(panel: theme.Panel, run: Run, hours: Array, levels: Array, units: Units) -> None:
    tanks = run.scenario.network.tanks
    safety = np.array([run.safety[tank.id] for tank in tanks])
    datum = safety * (len(tanks) > NAMED)
    for limit in np.unique(safety - datum) / units.length.size:
        panel.limit(limit, (hours[0], hours[-1]), "Safety level")
    inks = (theme.colour(run.controller), *theme.FURTHER_COLOURS, theme.PRICE)
    keys = ["dashed: safety"]
    for i, (tank, level) in enumerate(zip(tanks, (levels - datum).T, strict=True)):
        ink = inks[i % len(inks)]
        panel.line(
            hours, level / units.length.size, {"color": ink, "width": 2}, name=theme.text(tank.id)
        )
        keys.insert(
            -1, f'<span style="color:{ink}">■</span> {_short(tank.id, 24 // len(tanks) + 1)}'
        )
    panel.key("  ".join(keys if len(tanks) <= len(inks) else keys[-1:]))
