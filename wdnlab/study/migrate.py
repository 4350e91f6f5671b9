"""Bringing a study that was saved in an older format up to the current one."""

from __future__ import annotations

from wdnlab.study.schema import Data


def migrate(study: Data, version: int) -> None:
    """Change a study's plain data, in place, from format ``version`` to the current format."""
    if version < 2:
        for run in study["runs"]:
            # Version 1 kept no accounts of the water, and only counted EPANET's warnings.
            run["record"] |= {"water": None, "incidents": []}
            for decision in run["decisions"]:
                _plan_to_version_2(decision["plan"])


def _plan_to_version_2(plan: Data) -> None:
    """Version 1 called a run fraction a duty, and did not record where a plan came from."""
    plan["origin"] = ""
    if plan["prediction"]:
        plan["prediction"]["run_fraction"] = plan["prediction"].pop("duty")
    trace = plan["trace"]
    kind = trace.get("kind") if isinstance(trace, dict) else None
    if kind in ("nonlinear", "periodic") and "duty" in trace:
        trace["run_fraction"] = trace.pop("duty")
    if kind == "gp":
        for probe in trace["probes"]:
            for iterate in probe["iterates"]:
                iterate["run_fraction"] = iterate.pop("duty")
