"""GP-MPC in one window: Algorithm 2's search, and the successive GPs within each probe.

These are the paper's Fig. 4 (the bracket), Table V (the on/off grid under the prices) and Fig. 5
(the state that each probe leads to), drawn up to any iterate.
"""

from __future__ import annotations

from typing import cast

import numpy as np
import plotly.graph_objects as go

from wdnlab.control.gp.record import ProbeTrace, WindowTrace
from wdnlab.network.units import Units
from wdnlab.plots import markup, theme
from wdnlab.plots.gp_window import draw_window
from wdnlab.study.run import Run

#: A moment in the search: the position of a probe, and of an iterate within it.
Frame = tuple[int, int]

STAGES = {"previous": "Last plan", "rules": "As the rules", "refine": "Refine"}
#: The stages that can lead to the applied plan.
GAINS = {
    "search": "the search",
    "previous": "taking the last plan",
    "rules": "taking the rules' schedule",
    "refinement": "the refinement",
}
ENDINGS = {
    "converged": "It converged.",
    "shown to fail": "It was stopped once that was certain.",
    "iteration limit": "It reached its limit of iterates before it converged.",
    "no solution": "The solver then found no solution.",
    None: "",
}
#: Steps and residuals below this are drawn at it.
SMALLEST = 1e-7


def frames(run: Run, step: int) -> list[Frame]:
    """Every iterate of a step, in the order in which they were solved."""
    probes = _trace(run, step)["probes"]
    return [(p, i) for p, probe in enumerate(probes) for i in range(len(probe["iterates"]))]


def outcome(run: Run, step: int) -> Frame | None:
    """The last iterate of the probe that was chosen, or while the search goes on, the latest."""
    chosen = _trace(run, step)["chosen"]
    return max((f for f in frames(run, step) if chosen in (None, f[0])), default=None)


def figure(run: Run, step: int, units: Units, frame: Frame | None = None) -> go.Figure:
    """The search as it stood at a frame, or by default as it ended."""
    trace, at = _trace(run, step), frame or outcome(run, step)
    if at is None:
        return theme.message("The first geometric program is being solved.")
    colour = theme.colour(run.controller)
    page = theme.Page(440, margin={"l": 84, "r": 16, "t": 30, "b": 44})
    _search(page, trace, at, frame is None, colour)
    _convergence(page, trace, at, frame is None, colour)
    probe = trace["probes"][at[0]]
    draw_window(page, run, trace, probe["iterates"][: _drawn(probe, at[1]) + 1], units)
    return page.figure()


def caption(run: Run, step: int, frame: Frame | None = None) -> str:
    trace, at = _trace(run, step), frame or outcome(run, step)
    if at is None:
        return "The search has just begun."
    probe = trace["probes"][at[0]]
    if frame is None and trace["chosen"] is not None:
        return f"{_work(trace)} {_decision(trace, at[0])} {_verdict(probe)}"
    iterate = probe["iterates"][at[1]]
    what = "a geometric program" if iterate["solved"] else "a hydraulic evaluation"
    opening = f"Probe {at[0] + 1} ({name(probe)}), iterate {at[1] + 1}, is {what}:"
    error = f"the true equations are out by {theme.number(iterate['residual'], 2)} m."
    if (kept := _drawn(probe, at[1])) != at[1]:
        error += f" Iterate {kept + 1} was better, and is kept and drawn."
    return f"{opening} {error} {_verdict(probe) if _settled(probe, at[1]) else ''}".strip()


def probe_table(run: Run, step: int) -> str:
    """Every probe of a step and why it passed or failed, as HTML."""
    trace = _trace(run, step)
    rows = [
        [
            f"{i + 1}. {name(probe)}" + " ★" * (i == trace["chosen"]),
            str(probe["bracket"] or ""),
            str(sum(iterate["solved"] for iterate in probe["iterates"])),
            str(sum(not iterate["solved"] for iterate in probe["iterates"])),
            theme.number(probe["cost"], 4),
            theme.number(probe["objective"], 4),
            _verdict(probe),
        ]
        for i, probe in enumerate(trace["probes"])
    ]
    headings = ["Probe", "Bracket", "GPs", "Evaluations", "Cost", "Objective", "Verdict"]
    return markup.table(headings, rows, "wdn-probes")


def name(probe: ProbeTrace) -> str:
    stage = probe["stage"]
    return f"m = {probe['m']}" if stage == "bisect" else STAGES.get(stage, stage)


def _trace(run: Run, step: int) -> WindowTrace:
    return cast(WindowTrace, run.decisions[step].plan.trace)


def _settled(probe: ProbeTrace, iterate: int) -> bool:
    return probe["passed"] is not None and iterate >= len(probe["iterates"]) - 1


def _drawn(probe: ProbeTrace, iterate: int) -> int:
    """The iterate whose schedule is shown: once the probe has ended, the one that it kept."""
    return probe["kept"] % len(probe["iterates"]) if _settled(probe, iterate) else iterate


def _passed(probe: ProbeTrace) -> bool | None:
    """The binary search's verdict. Other plans are ranked by their objective, and cannot fail."""
    return probe["passed"] if probe["stage"] == "bisect" else None


def _verdict(probe: ProbeTrace) -> str:
    if probe["passed"] is None:
        return "Solving…"
    verdict = {True: "Passed", False: "Failed", None: "Its prediction"}[_passed(probe)]
    reason = f": {probe['reason'].rstrip('.')}" if probe["reason"] else ""
    return f"{verdict}{reason}. {ENDINGS[probe['ending']]}".strip()


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def _work(trace: WindowTrace) -> str:
    """How many programs were solved, and how many iterates needed none."""
    solved = [iterate["solved"] for probe in trace["probes"] for iterate in probe["iterates"]]
    work = _counted(sum(solved), "geometric program")
    if evaluations := solved.count(False):
        work += f" and {_counted(evaluations, 'hydraulic evaluation')}"
    return f"{_counted(len(trace['probes']), 'probe')} took {work}."


def _decision(trace: WindowTrace, chosen: int) -> str:
    """Where the applied plan came from, and what each stage on the way to it gained."""
    probes = trace["probes"]
    source = name(probes[chosen])
    if (start := probes[chosen]["start"]) is not None:
        source = f"the refinement of “{name(probes[start])}”"
    text = f"The first slot of probe {chosen + 1} ({source}) is applied."
    changes = [f"{GAINS[stage]} {-gain:+z.2f}" for stage, gain in trace["gains"].items()]
    if changes:
        text += f" Changes in the objective, from all pumps on: {', '.join(changes)}."
    return text


def _search(page: theme.Page, trace: WindowTrace, at: Frame, ended: bool, colour: str) -> None:
    probes, slots = trace["probes"], len(trace["time"]) - 1
    seen = probes if ended else probes[: at[0] + 1]
    rows = list(range(len(seen)))
    known = [_settled(p, at[1] if i == at[0] else len(p["iterates"])) for i, p in enumerate(seen)]
    passed = [_passed(p) if done else None for p, done in zip(seen, known, strict=True)]
    colours = [{True: theme.PASSED, False: theme.LIMIT, None: theme.NEUTRAL}[p] for p in passed]
    hover = [
        theme.text(_verdict(p) if done else "Solving…") for p, done in zip(seen, known, strict=True)
    ]
    axis = {"range": [max(len(probes), 4) - 0.5, -0.5], "showgrid": False, "fixedrange": True}
    labelled = sorted({*rows[:: len(probes) // 14 + 1], at[0]})
    ticks = {"tickvals": labelled, "ticktext": [theme.text(name(seen[i])) for i in labelled]}
    bracket = page.panel(
        "Binary search",
        "Slots switched off, m",
        across=(0, 0.2),
        down=(0, 0.44),
        x={"range": [-0.06 * slots, 1.06 * slots + 1], "tick0": 0, "dtick": -(-slots // 4)},
        y=axis | ticks,
    )
    tried = [i for i in rows if seen[i]["bracket"]]
    left, right = np.array([seen[i]["bracket"] for i in tried]).reshape(-1, 2).T
    bar = {"orientation": "h", "marker": {"color": theme.faded(colour, 0.35)}, "width": 0.36}
    bracket.add("bar", y=tried, base=left, x=right - left, hoverinfo="skip", **bar)
    symbols = [{True: "circle", False: "x", None: "circle-open"}[p] for p in passed]
    point = {"customdata": rows, "hovertext": hover, "hovertemplate": "%{hovertext}<extra></extra>"}
    marker = {"color": colours, "symbol": symbols, "size": 10}
    bracket.add("scatter", x=[p["m"] for p in seen], y=rows, mode="markers", marker=marker, **point)

    every = [0.0, *(probe["cost"] or 0.0 for probe in probes)]
    room = 0.75 * (max(every) - min(every) or 1)
    costs = page.panel(
        "Cost of the window",
        "Pumping cost",
        across=(0.22, 0.41),
        down=(0, 0.44),
        x={"range": [min(every) - room * (min(every) < 0), max(every) + room], "nticks": 4},
        y=axis | {"showticklabels": False},
    )
    cost = [p["cost"] if done else None for p, done in zip(seen, known, strict=True)]
    signs = [{True: "✓", False: "✗", None: ""}[verdict] for verdict in passed]
    if ended and trace["chosen"] is not None:
        signs[trace["chosen"]] = "★"
    costs.add(
        "bar",
        x=cost,
        y=rows,
        orientation="h",
        width=0.62,
        marker={"color": [theme.faded(each, 0.75) for each in colours]},
        text=[
            "" if value is None else f"{sign} {theme.number(value, 4)}".strip()
            for sign, value in zip(signs, cost, strict=True)
        ],
        textposition="outside",
        textfont={"size": 11},
        constraintext="none" if len(probes) < 16 else "both",
        **point,
    )
    current = {"x0": 0, "x1": 0.41, "xref": "paper", "y0": at[0] - 0.5, "y1": at[0] + 0.5}
    tint = {"fillcolor": theme.faded(colour, 0.12), "line": {"width": 0}, "layer": "below"}
    page.layout["shapes"].append({"type": "rect", "yref": bracket.y} | current | tint)


def _convergence(page: theme.Page, trace: WindowTrace, at: Frame, ended: bool, colour: str) -> None:
    """Every iterate of the window in turn, a line for each probe, with the present probe shaded."""
    probes = [probe["iterates"] for probe in trace["probes"]]
    starts = np.cumsum([0, *map(len, probes)])
    sizes = np.array([(each["step"], each["residual"]) for probe in probes for each in probe])
    sizes = np.clip(np.nan_to_num(sizes, nan=1.0), SMALLEST, 1e12)
    limits = trace["step_tolerance"], trace["residual_tolerance"]
    powers = np.log10([*sizes.flat, *filter(None, limits)])
    count = max(len(sizes), 4)
    panel = page.panel(
        "Iterates",
        "Iterate (hollow: no GP solved; dashed: tolerance)",
        "Size, log scale",
        across=(0, 0.41),
        down=(0.62, 1),
        x={"range": [0.5, count + 0.5], "tick0": 0, "dtick": -(-count // 10), "showgrid": False},
        y={
            "type": "log",
            "range": [powers.min() - 0.4, powers.max() + 0.4],
            "dtick": int(np.ptp(powers) // 5 + 1),
        },
    )
    panel.band(starts[at[0]] + 0.5, starts[at[0] + 1] + 0.5, theme.faded(colour, 0.12))
    shown = len(sizes) if ended else starts[at[0]] + at[1] + 1
    breaks = starts[(starts > 0) & (starts < shown)]
    numbers = np.insert(np.arange(shown) + 1.0, breaks, np.nan)
    solved = np.insert([each["solved"] for probe in probes for each in probe][:shown], breaks, True)
    curves = (
        (f"Step ({theme.text(trace['step_unit'])})", colour, "circle", "●"),
        ("Residual (m)", theme.PRICE, "diamond", "◆"),
    )
    for (label, ink, symbol, _), values, limit in zip(curves, sizes.T, limits, strict=True):
        symbols = [symbol if each else f"{symbol}-open" for each in solved]
        style = {
            "mode": "lines+markers",
            "marker": {"symbol": symbols, "size": 7 if count < 30 else 4},
        }
        line = {"color": ink, "width": 2}
        panel.line(numbers, np.insert(values[:shown], breaks, np.nan), line, name=label, **style)
        if limit:
            dashed = line | {"width": 1, "dash": "dash"}
            panel.line([0, count + 1], [limit] * 2, dashed, hoverinfo="skip")
    signs = (f'<span style="color:{ink}">{sign}</span> {label}' for label, ink, _, sign in curves)
    panel.key("  ".join(signs))
