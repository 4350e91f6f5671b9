"""Bringing a study that was saved in an older format up to the current one."""

from __future__ import annotations

from wdnlab.study.schema import Data

#: Version 1 had no operating limits, and ignored a file's demand charge.
_NO_LIMITS = {
    "min_run_minutes": 0,
    "min_rest_minutes": 0,
    "whole_steps": False,
    "refill": False,
    "max_starts": 0,
    "demand_charge": 0.0,
}


def migrate(study: Data, version: int) -> None:
    """Change a study's plain data, in place, from format ``version`` to the current format."""
    if version < 2:
        if study["scenario"]:
            study["scenario"] |= _NO_LIMITS
        for run in study["runs"]:
            run["scenario"] |= _NO_LIMITS
            run["limit_origins"] = {}
            # Version 1 kept no accounts of the water, and only counted EPANET's warnings.
            run["record"] |= {"water": None, "incidents": [], "rules": "", "companions": []}
            adjustable = "variable" in run["scenario"]["drives"].values()
            for decision in run["decisions"]:
                _plan_to_version_2(decision["plan"], adjustable)


def _plan_to_version_2(plan: Data, adjustable: bool) -> None:
    """Version 1 called a run fraction a duty, and did not record where a plan came from."""
    plan["origin"] = ""
    if plan["prediction"]:
        plan["prediction"]["run_fraction"] = plan["prediction"].pop("duty")
    trace = plan["trace"]
    kind = trace.get("kind") if isinstance(trace, dict) else None
    if kind in ("nonlinear", "periodic") and "duty" in trace:
        trace["run_fraction"] = trace.pop("duty")
    if kind == "gp":
        trace |= {"winner": None, "gains": {}}
        for probe in trace["probes"]:
            _probe_to_version_2(probe, adjustable)


def _probe_to_version_2(probe: Data, adjustable: bool) -> None:
    """Work out what version 1 did not record: why a probe ended, and whether it solved GPs.

    Args:
        probe: One probe of a GP-MPC trace.
        adjustable: Whether the run had a speed or an openness to optimise.
    """
    searched = probe["stage"] == "bisect"
    if probe.pop("converged"):
        probe["ending"] = "converged"
    else:
        probe["ending"] = "shown to fail" if searched and not probe["passed"] else "iteration limit"
    probe["start"] = None
    probe.setdefault("kept", -1)
    for iterate in probe["iterates"]:
        iterate["run_fraction"] = iterate.pop("duty")
        iterate["solved"] = probe["stage"] == "refine" or (searched and adjustable)
