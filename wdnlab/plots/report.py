"""A standalone HTML report, with plotly.js inside so that it opens offline."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path

import plotly.graph_objects as go
from plotly.offline import get_plotlyjs

from wdnlab.network.units import Units
from wdnlab.plots import comparison, markup, network_map, operation, solvers, theme
from wdnlab.plots.markup import tag
from wdnlab.plots.tiles import tiles
from wdnlab.study.compare import as_html, compare
from wdnlab.study.operating import start_limit
from wdnlab.study.run import Run
from wdnlab.study.settle import Settlement

#: The styles of tiles, tables and notes, here and in the workbench.
STYLE = (Path(__file__).parent / "report.css").read_text(encoding="utf-8")

_PAGE = f"body {{font: 15px/1.5 {theme.FONT}; color: #1f2430; max-width: 70rem; margin: 2rem auto}}"


def report(
    runs: Sequence[Run],
    units: Units | None = None,
    optimum: Run | None = None,
    lasting: Settlement | None = None,
) -> str:
    """The last run against the first in detail, and all of them side by side."""
    scenario = runs[-1].scenario
    title = f"{runs[-1].label} on {scenario.name}, {scenario.hours:g} h"
    body = "".join(_sections(runs, units or scenario.network.units, optimum, lasting))
    return (
        f'<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">{tag("title", title)}'
        f"<style>{_PAGE}{STYLE}</style><script>{get_plotlyjs()}</script></head>"
        f"<body>{tag('h1', title)}{body}</body></html>"
    )


def _sections(
    runs: Sequence[Run], units: Units, optimum: Run | None, lasting: Settlement | None
) -> Iterator[str]:
    run = runs[-1]
    network = run.scenario.network
    alike = len(runs) > 1 and runs[0].scenario.network.text == network.text
    pair = [runs[0], run] if alike else [run]
    yield tiles(pair, units, optimum)
    scores = compare(*runs, units=units, optimum=optimum)._repr_html_()
    yield tag("h2", "Scores") + scores.replace("<details>", "<details open>")
    if lasting:
        caveats = lasting.verdict(units).caveats
        yield tag("h2", "The lasting saving") + as_html([lasting.summary], caveats, lasting.table)
    if len(runs) > 1:
        yield _embed(comparison.figure(runs, units))
    yield tag("h2", "Operation")
    pumps, tanks = operation.pages(network.pumps), operation.pages(network.tanks)
    for i in range(max(len(pumps), len(tanks))):
        chosen = (pages[i] if i < len(pages) else () for pages in (pumps, tanks))
        yield _embed(operation.figure(pair, units, None, *chosen))
    if network.pumps:
        yield tag("h2", f"The timetable of {run.label}") + markup.timetable(run)
    yield tag("h2", "The network at the start") + _embed(network_map.figure(run, 0, units))
    if run.decisions and solvers.kind(run, 0):
        yield tag("h2", "The solver's first step") + tag("p", solvers.caption(run, 0))
        yield _embed(solvers.figure(run, 0, units))
    if run.settings:
        yield tag("h2", "Settings") + markup.table(["", run.label], run.settings.items())
    if network.pumps:
        yield tag("h2", "Operating limits") + markup.table(["", run.label], _limits(run))
    yield tag("h2", "Load report") + markup.load_report(run.scenario.notes)


def _limits(run: Run) -> list[tuple[str, object]]:
    scenario = run.scenario
    return [
        ("Least run time", f"{scenario.min_run_minutes:g} min"),
        ("Least rest time", f"{scenario.min_rest_minutes:g} min"),
        ("Most starts a day", start_limit(run) or "no limit"),
        ("Whole steps only", "yes" if scenario.whole_steps else "no"),
        ("Refill the tanks", "yes" if scenario.refill else "no"),
        ("Demand charge, a kW for 30 days", f"{scenario.peak_price:g}"),
    ]


def _embed(figure: go.Figure) -> str:
    figure.update_layout(height=max(figure.layout.height or 0, 520))
    config = {"displaylogo": False, "modeBarButtons": [["toImage", "zoom2d", "resetScale2d"]]}
    return str(figure.to_html(full_html=False, include_plotlyjs=False, config=config))
