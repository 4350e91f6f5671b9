"""`gp-published`: Algorithms 1 and 2 as the paper prints them, with its errata corrected.

It shares its model, its elimination of heads and flows, and its search with `gp`. It differs in
its monomials, which are solved once an iterate and are not tangents, and in its objective.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from wdnlab.control import baseline
from wdnlab.control.gp import posynomial, search
from wdnlab.control.gp.posynomial import GPM, Terms
from wdnlab.control.gp.trace import Recorder, iterate_of
from wdnlab.control.protocol import Controller, Forecast, Plan, Problem, horizon_setting, setting
from wdnlab.control.violations import plan_of, probe_reason, unsafe
from wdnlab.hydraulics.linear import Linear
from wdnlab.hydraulics.storage import Trajectory
from wdnlab.hydraulics.window import Schedule, Window
from wdnlab.network.orders import State
from wdnlab.network.units import FOOT, Array


@dataclass(frozen=True, kw_only=True)
class PublishedGPMPC(Controller):
    """GP-MPC exactly as published, to set beside `GPMPC`. Its iterates seldom converge.

    Attributes:
        horizon: How many control steps it looks ahead.
        smoothness_weight: ω of (28). Cost has no weight: it enters through the search alone.
        iterations: The most GPs solved for each probe.
        threshold: The step, in feet and GPM, below which the iteration stops.
    """

    name = "gp-published"
    label = "GP-MPC as published"

    horizon: int = horizon_setting(6)
    smoothness_weight: float = setting(
        1e-4, "ω of (28): smoothness against safety. Cost acts through the search", 0, 1, log=True
    )
    iterations: int = setting(10, "The most GPs solved for each probe", 1, 500, advanced=True)
    threshold: float = setting(
        0.5,
        "The step, in feet and GPM, at which the iteration stops",
        1e-4,
        100,
        log=True,
        advanced=True,
    )

    def start(self, problem: Problem) -> PublishedPlanner:
        return PublishedPlanner(self, problem)


class PublishedPlanner:
    def __init__(self, settings: PublishedGPMPC, problem: Problem) -> None:
        self.settings, self.problem = settings, problem
        self.predictor = baseline.make_predictor(problem)
        self.full = np.r_[problem.full_speed, np.ones(len(problem.valves))]

    def plan(self, state: State, forecast: Forecast) -> Plan:
        window = Window(self.problem.network, state, forecast.edges)
        recorder = Recorder(self.problem, window.edges, "ft and GPM", self.settings.threshold, None)
        saved: list[Linear] = []

        def probe(m: int, bracket: list[int]) -> bool:
            recorder.begin("bisect", m, bracket)
            allowed = unsafe(saved[0], self.problem.safety).sum() if saved else np.inf
            linear, passed, converged = self._iterate(window, m, allowed, recorder)
            reason = probe_reason(self.problem, linear, passed and m != 0)
            recorder.end(linear.cost, linear.cost, converged, passed, reason)
            saved.append(linear)
            return passed

        search.bisect(window.slots, probe)
        probes = recorder.trace["probes"]
        chosen = min((i for i, p in enumerate(probes) if p["passed"]), key=lambda i: saved[i].cost)
        recorder.trace["chosen"] = chosen
        return plan_of(self.problem, saved[chosen], recorder.trace, probes[chosen]["converged"])

    def _iterate(
        self, window: Window, m: int, allowed: float, recorder: Recorder
    ) -> tuple[Linear, bool, bool]:
        """Lines 3 to 35 of Algorithm 2. Returns the last iterate, pass or fail, and convergence."""
        problem, threshold = self.problem, self.settings.threshold
        last: Linear | None = None
        for _ in range(self.settings.iterations):
            depths = last.depths[:-1] if last else np.tile(window.levels, (window.slots, 1))
            run_fraction = search.switched_on(
                m, recorder.trace["price"], depths >= problem.safety - 1e-3, problem.fills
            )
            linear, terms = self.program(
                window, run_fraction * problem.available(window.edges), last
            )
            new = self._solution(linear, *posynomial.solve(linear, terms))

            before = last.solution if last else linear.around
            moves = (
                (new.solution.flow - before.flow) / GPM,
                (new.solution.head - before.head) / FOOT,
            )
            step = float(np.linalg.norm(np.vstack(moves)))
            residual = self.predictor.model.residual(new.given, new.solution).max()
            recorder.iterate(iterate_of(new, step, residual, new.cost))
            last = new
            if (failed := unsafe(new, problem.safety).sum() > allowed) or step < threshold:
                break
        return new, not failed, step < threshold

    def program(
        self, window: Window, run_fraction: Array, last: Linear | None, *, tangent: bool = False
    ) -> tuple[Linear, Terms]:
        """Lines 16 to 18: the monomials, valve statuses and objective that follow an iterate.

        The first starts from the rules' mean flows, full speed, and the tanks as they are now.
        """
        predictor, model = self.predictor, self.predictor.model
        setting = last.schedule.setting if last else np.tile(self.full, (window.slots, 1))
        schedule = Schedule(run_fraction, np.zeros(run_fraction.shape, dtype=bool), setting)
        now = np.tile(predictor.storage.level(window.levels), (2, 1))
        near = last.path if last else Trajectory(window.edges[[0, -1]], now)
        ruled = predictor.expect_rules(window, schedule, near)
        ruled = dataclasses.replace(ruled, at=np.round(ruled.at))
        frame = predictor.frame(window, schedule, near, ruled)

        around = model.guess(frame.given)
        if last:
            status = np.where(
                last.given.open, model.statuses(frame.given, last.solution), around.status
            )
            around = dataclasses.replace(last.solution, status=status * frame.given.open)
        else:
            mean_flow = self.problem.history.map_flow.mean(axis=0)
            around.flow[: len(mean_flow)] = mean_flow[:, None]
        # (8) is vertical or flat at zero flow, so a pump that starts is given its design flow.
        pumps = model.laws.pumps
        flow = around.flow.copy()
        flow[pumps] = np.where(flow[pumps] > 1e-5, flow[pumps], model.laws.design_flow[:, None])
        around = dataclasses.replace(around, flow=flow)
        tangents = (model.laws.tangent if tangent else model.laws.published)(
            flow, frame.given.setting
        )
        linear = predictor.about(frame, around, tangents)

        flows = last.mean_flows if last else np.zeros((window.slots, len(predictor.controls)))
        safety = predictor.storage.level(self.problem.safety)
        return linear, Terms(
            safety=safety,
            below=near.at(window.edges[1:]) <= safety + 1e-3,
            exponents=np.diff(flows, axis=0, prepend=flows[:1]) / max(np.abs(flows).max(), GPM),
            weight=self.settings.smoothness_weight,
            adjustable=predictor.adjustable,
            most=self.full[predictor.adjustable],
        )

    def _solution(self, linear: Linear, change: Array, levels: Array) -> Linear:
        """Every head and flow of the program's solution, from the same monomials."""
        predictor, setting = self.predictor, linear.schedule.setting.copy()
        setting[:, predictor.adjustable] += change
        schedule = dataclasses.replace(linear.schedule, setting=setting)
        frame = predictor.frame(
            linear.window, schedule, Trajectory(linear.steps.time, levels), linear.ruled
        )
        moved = np.nan_to_num(frame.given.setting - linear.given.setting)
        lines = linear.tangents
        return predictor.about(
            frame,
            linear.around,
            dataclasses.replace(lines, loss=lines.loss + lines.by_setting * moved),
        )
