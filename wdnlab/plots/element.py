"""One element's history, and for a pump its operating points on its curves."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import plotly.graph_objects as go

from wdnlab.epanet.record import RUNNING
from wdnlab.hydraulics.laws import design_flow, pump_efficiency, pump_gain
from wdnlab.network.elements import Junction, Pump, Tank
from wdnlab.network.network import Network
from wdnlab.network.units import HOUR, Unit, Units
from wdnlab.plots import series, theme
from wdnlab.study.run import Run


def names(network: Network) -> list[str]:
    """Such as "Tank 8", for the nodes and then the links."""
    return [
        series.titled(type(each).__name__, each.id) for each in (*network.nodes, *network.links)
    ]


def figure(runs: Sequence[Run], index: int, units: Units, step: int | None = None) -> go.Figure:
    """The element with this index in ``names``, in runs of one network. A line marks ``step``."""
    run = runs[-1]
    network = run.scenario.network
    element, link = (*network.nodes, *network.links)[index], index - len(network.nodes)
    page = theme.Page(420 if isinstance(element, Pump) else 300)
    name = theme.text(series.titled(type(element).__name__, element.id))

    def history(title: str, what: str, unit: Unit, down: theme.Span, values: Any) -> theme.Panel:
        axis = series.time_axis(0, run.scenario.hours, 5)
        label = f"{what} ({unit.label})"
        panel = page.panel(title, series.time_title(run.scenario), label, down=down, x=axis)
        for each, style in zip(runs, series.styles(runs), strict=True):
            y, time = (
                (values(each.record) / unit.size).astype(float).round(3),
                each.record.time / HOUR,
            )
            style["showlegend"] = page.panels == 1
            if isinstance(element, Pump):
                panel.steps(time, y, **style)
            else:
                steps = np.arange(len(y)) * each.scenario.step / HOUR
                panel.line(time if isinstance(element, Tank) else steps, y, **style)
        if step is not None:
            panel.mark(step * run.scenario.step / HOUR)
        return panel

    whole = (0, run.scenario.hours)
    if isinstance(element, Pump):
        pump = link - len(network.pipes)
        top, *below = theme.spans([0.7, 1, 1], 0.16)
        history(name, "Flow", units.flow, top, lambda record: record.pump_flow[:, pump])
        _curves(page, runs, pump, units, below)
    elif isinstance(element, Tank):
        tank = index - len(network.junctions)
        panel = history(name, "Level", units.length, (0, 1), lambda record: record.level[:, tank])
        panel.limit(run.safety[element.id] / units.length.size, whole, "Safety", showlegend=True)
    elif isinstance(element, Junction):
        ground, unit = element.elevation, units.pressure
        panel = history(
            name, "Pressure", unit, (0, 1), lambda r: run.as_pressure(r.map_head[:, index] - ground)
        )
        if np.isfinite(limit := float(run.as_pressure(run.min_pressure[index]))):
            panel.limit(limit / unit.size, whole, "Limit", showlegend=True)
    elif link < 0:
        history(name, "Head", units.length, (0, 1), lambda record: record.map_head[:, index])
    else:
        (top, bottom), (i, j) = theme.spans([1, 1], 0.2), (ends[link] for ends in network.ends)
        title = f"{name}, {theme.text(network.nodes[i].id)} → {theme.text(network.nodes[j].id)}"
        history(title, "Flow", units.flow, top, lambda record: record.map_flow[:, link])
        history(
            "", "Head loss", units.length, bottom, lambda r: r.map_head[:, i] - r.map_head[:, j]
        )
    return page.figure()


def _curves(
    page: theme.Page, runs: Sequence[Run], index: int, units: Units, downs: list[theme.Span]
) -> None:
    pump = runs[-1].scenario.network.pumps[index]
    per_flow, per_head = 1 / units.flow.size, 1 / units.length.size
    label, axis = f"Flow ({units.flow.label})", {"rangemode": "tozero", "nticks": 5}
    head, efficiency = (
        page.panel(title, label, y_title, down=down, x=axis, y=axis)
        for title, y_title, down in (
            ("Head curve", f"Head gain ({units.length.label})", downs[0]),
            ("Efficiency curve", "Efficiency (%)", downs[1]),
        )
    )
    used = np.concatenate([run.record.speed[:, index] for run in runs])
    most = max(run.record.pump_flow[:, index].max(initial=0) for run in runs)
    reach = max(2 * design_flow(pump), 1.2 * most) if pump.curve or not most else 2 * most
    for speed in (1.0, 0.85, 0.7) if ((used > 0) & (used < 0.99)).any() else (1.0,):
        flow = speed * np.linspace(0 if pump.curve else 0.15, 1, 60) * reach
        gain = pump_gain(pump, flow, speed)[0]
        flow, gain = flow[gain >= 0], gain[gain >= 0]
        line = {"color": theme.faded(theme.NEUTRAL, 1 if speed == 1 else 0.45), "width": 1.4}
        name = f"Speed {speed:g}"
        head.line(flow * per_flow, gain * per_head, line, name=name)
        efficiency.line(
            flow * per_flow, 100 * pump_efficiency(pump, flow, speed)[0], line, name=name
        )
        if len(flow):
            words = {"xanchor": "left", "yanchor": "top", "font": {"size": 10}}
            head.note(flow[0] * per_flow, gain[0] * per_head, name.lower(), **words)
    for run, style in zip(runs, series.styles(runs), strict=True):
        on = run.record.power[:, index] > RUNNING
        flow, speeds = run.record.pump_flow[on, index], run.record.speed[on, index]
        marker = {"color": theme.faded(style.pop("line")["color"], 0.75), "size": 8}
        style |= {"x": flow * per_flow, "mode": "markers", "marker": marker}
        head.add("scatter", y=np.abs(run.record.pump_head[on, index]) * per_head, **style)
        rated = pump_efficiency(pump, flow, np.maximum(speeds, 0.01))[0]
        efficiency.add("scatter", y=100 * rated, **style)
