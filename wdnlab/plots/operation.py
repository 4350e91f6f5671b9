"""The operation view: price, pump speeds and tank levels, as in the paper's Fig. 3."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import plotly.graph_objects as go

from wdnlab.control.protocol import Prediction
from wdnlab.network.elements import Pump, Tank
from wdnlab.network.units import HOUR, Units
from wdnlab.plots import series, theme
from wdnlab.study.run import Run

#: This many pumps, and as many tanks, fit on one page.
PER_PAGE = 3


def pages(elements: Sequence[Pump | Tank]) -> list[tuple[str, ...]]:
    """The elements' IDs, a page at a time. There is always a first page."""
    names = [element.id for element in elements]
    return [tuple(names[i : i + PER_PAGE]) for i in range(0, len(names) or 1, PER_PAGE)]


def figure(
    runs: Sequence[Run],
    units: Units,
    step: int | None = None,
    pumps: Sequence[str] | None = None,
    tanks: Sequence[str] | None = None,
) -> go.Figure:
    """Runs of one network, overlaid.

    Args:
        runs: The last is the one in focus, whose prices, limits and events are shown.
        units: For the levels.
        step: The control step that is "now". The prediction made then is drawn ahead of it.
        pumps: The pumps to draw; by default the first few.
        tanks: Likewise the tanks.
    """
    scenario = runs[-1].scenario
    network = scenario.network
    pumps = pages(network.pumps)[0] if pumps is None else pumps
    tanks = pages(network.tanks)[0] if tanks is None else tanks
    if not pumps:
        columns = [[("demand", ""), ("pressure", "")], [("level", tank) for tank in tanks]]
    else:
        left = [("price", ""), *(("speed", pump) for pump in pumps)]
        right = [("level", tank) for tank in tanks] or [("pressure", "")]
        columns = [left + right] if len(left + right) <= 3 else [left, [("power", ""), *right]]
    columns = [column for column in columns if column]

    page = theme.Page(max(380, 100 * max(map(len, columns))), hovermode="x unified")
    axis = series.time_axis(0, max(run.scenario.hours for run in runs))
    drawing = _Drawing(runs, units, step)
    for column, across in zip(columns, theme.spans([1] * len(columns), 0.075), strict=True):
        heights = [{"price": 0.65, "power": 0.65, "level": 1.25}.get(what, 1) for what, _ in column]
        for row, down in enumerate(theme.spans(heights, 0.085)):
            what, name = column[row]
            last = row == len(column) - 1
            title, label = _titles(what, theme.text(name), units)
            panel = page.panel(
                title,
                series.time_title(scenario) if last else "",
                label,
                across=across,
                down=down,
                x=axis | {"showticklabels": last} | ({"matches": "x"} if page.panels else {}),
                y={"hoverformat": ".4~r", "nticks": 4 if what in ("price", "power") else 6}
                | (
                    {"autorangeoptions": {"include": 1, "clipmin": -0.05}}
                    if what == "speed"
                    else {}
                ),
            )
            drawing.draw(panel, what, name)
    return page.figure()


def _titles(what: str, name: str, units: Units) -> tuple[str, str]:
    return {
        "price": ("Electricity price", "per kWh"),
        "power": ("Power of all pumps", "kW"),
        "demand": ("Demand served", units.flow.label),
        "pressure": ("Lowest pressure", units.pressure.label),
        "speed": (series.titled("Pump", name), "Speed (0–1)"),
        "level": (series.titled("Tank", name), f"Level ({units.length.label})"),
    }[what]


class _Drawing:
    """Fills the panels, and names each kind of line in the legend once."""

    def __init__(self, runs: Sequence[Run], units: Units, step: int | None) -> None:
        self.runs, self.run, self.units = runs, runs[-1], units
        self.named: set[str] = set()
        decisions = self.run.decisions
        self.now = decisions[step] if step is not None and step < len(decisions) else None
        self.window: Prediction | None = self.now.plan.prediction if self.now else None
        if self.run.status == "running" and self.window is None and len(decisions) > 1:
            self.window = decisions[-2].plan.prediction  # this step is still being solved

    def draw(self, panel: theme.Panel, what: str, name: str) -> None:
        if what == "price":
            longest = max(self.runs, key=lambda run: run.hours)
            source = longest if self.run.status != "finished" else self.run
            series.draw_price(panel, source.record.time, source.record.price)
        else:
            for run, style in zip(self.runs, series.styles(self.runs), strict=True):
                self._history(panel, run, what, name, style | self._once(style["legendgroup"]))
        if what == "level":
            level = self.run.safety[name] / self.units.length.size
            across = (0, self.run.scenario.hours)
            panel.limit(level, across, "Safety level", **self._once("safety"))
        if self.window is not None and what in ("speed", "level"):
            self._prediction(panel, self.window, what, name)
        self._events(panel, what, name)

    def _history(
        self, panel: theme.Panel, run: Run, what: str, name: str, style: dict[str, Any]
    ) -> None:
        record, units = run.record, self.units
        hours = record.time / HOUR
        if what == "level":
            panel.line(hours, run.levels[name].to_numpy() / units.length.size, **style)
        elif what == "pressure":
            lowest = run.as_pressure(record.pressure)
            lowest = np.where(np.isfinite(lowest), lowest, np.nan).round(3)
            panel.steps(hours, lowest / units.pressure.size, **style)
        else:
            if what == "speed":
                values = run.speeds[name].to_numpy()
            else:
                values = (
                    record.power.sum(1)
                    if what == "power"
                    else record.demand.round(7) / units.flow.size
                )
            panel.steps(hours, values, **style, **series.shade(run, 0.14 * (run is self.run)))

    def _prediction(self, panel: theme.Panel, window: Prediction, what: str, name: str) -> None:
        scenario = self.run.scenario
        line = {"color": theme.colour(self.run.controller), "width": 2, "dash": "dot"}
        style = {"name": "Planned at “now”", "legendgroup": "plan"}
        driven = [p.id for p in scenario.network.pumps if scenario.drive(p.id) != "rules"]
        if what == "level":
            tank = [tank.id for tank in scenario.network.tanks].index(name)
            levels = np.asarray(window.levels)[:, tank] / self.units.length.size
            panel.line(np.asarray(window.time) / HOUR, levels, line, **style, **self._once("plan"))
        elif name in driven:
            speeds = np.multiply(window.speeds, window.run_fraction)[:, driven.index(name)]
            panel.steps(np.asarray(window.time) / HOUR, speeds, line, **style, **self._once("plan"))

    def _events(self, panel: theme.Panel, what: str, name: str) -> None:
        scenario = self.run.scenario
        failed = [d.time / HOUR for d in self.run.decisions if d.fallback]
        handed_back = _joined([(hour, hour + scenario.step / HOUR) for hour in failed])
        bursts = [(b.start, b.start + b.hours) for b in scenario.bursts]
        out = [(o.start, o.start + o.hours) for o in scenario.outages if o.pump == name]
        for label, colour, periods in (
            ("Handed to the rules", theme.LIMIT, handed_back if what == "speed" else []),
            ("Pump out", theme.NEUTRAL, out if what == "speed" else []),
            ("Burst", theme.COLOURS["nonlinear"], bursts if what in ("level", "pressure") else []),
        ):
            fill = theme.faded(colour, 0.22)
            for start, end in periods:
                panel.band(start, end, fill)
            if periods:
                key = {"mode": "markers", "marker": {"color": fill, "symbol": "square", "size": 14}}
                panel.add("scatter", x=[None], y=[None], name=label, **key, **self._once(label))
        if self.now:
            now = self.now.time / HOUR
            panel.mark(now)
            if self.window is not None:
                tint = theme.faded(theme.colour(self.run.controller), 0.04)
                panel.band(now, self.window.time[-1] / HOUR, tint)
            if panel.x == "x":
                panel.note(now, 1, "now", yref="y domain", xanchor="left", yanchor="top")

    def _once(self, group: str) -> dict[str, bool]:
        first = group not in self.named
        self.named.add(group)
        return {"showlegend": first}


def _joined(periods: Sequence[theme.Span]) -> list[theme.Span]:
    """Periods in order, with those that touch made one."""
    joined: list[theme.Span] = []
    for start, end in periods:
        touches = joined and start <= joined[-1][1] + 1e-9
        joined.append((joined.pop()[0] if touches else start, end))
    return joined
