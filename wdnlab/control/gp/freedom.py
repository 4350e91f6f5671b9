"""What a window's schedule may be, and how far one GP may move it."""

from __future__ import annotations

import numpy as np

from wdnlab.control.baseline import LEAST_OPENNESS, LEAST_SPEED
from wdnlab.control.gp.program import Region
from wdnlab.control.objective import Objective
from wdnlab.control.protocol import Problem
from wdnlab.control.pumps import StartLimit, align
from wdnlab.hydraulics.linear import Linear
from wdnlab.hydraulics.predictor import Predictor
from wdnlab.hydraulics.storage import Trajectory
from wdnlab.hydraulics.window import Schedule, Window
from wdnlab.network.units import HOUR, Array, Mask

#: A run or a rest shorter than this share of a slot is not worth a switch.
SHORTEST = 0.01
#: The most that one GP may change a speed or an openness.
REACH = 0.15
#: A pump is not slowed below this share of its design flow.
LEAST_FLOW = 0.15


class Freedom:
    """The bounds (15c) and (15d), outages, the limit on starts, and the trust region.

    Args:
        resting: The setting at which each control would start: a pump's most economical speed.
        max_starts: The limit on each pump's starts in a day; 0 for none.
    """

    def __init__(
        self,
        problem: Problem,
        predictor: Predictor,
        objective: Objective,
        window: Window,
        resting: Array,
        max_starts: int,
    ) -> None:
        self.problem, self.predictor, self.objective = problem, predictor, objective
        self.window, self.resting = window, resting
        self.pumps, state = len(problem.pumps), window.state
        self.available = problem.available(window.edges)
        self.running = np.array([state.speeds[pump.id] > 0 for pump in problem.pumps], dtype=bool)
        used = [state.starts[pump.id] for pump in problem.pumps]
        self.limit = (
            StartLimit(max_starts, window.edges, self.running, used) if max_starts else None
        )
        valves = np.ones(len(problem.valves))
        self.least = np.r_[np.full(self.pumps, LEAST_SPEED), LEAST_OPENNESS * valves]
        design = np.r_[predictor.model.laws.design_flow[problem.driven], 0 * valves]
        self._trickle = LEAST_FLOW * design[predictor.adjustable]
        self.most = np.r_[problem.full_speed, valves]

    def schedule(
        self, run_fraction: Array, setting: Array, near: Trajectory, late: Mask | None
    ) -> Schedule:
        """The nearest schedule that can be run: no slivers, no pump out, no start too many."""
        run_fraction = np.where(run_fraction > 1 - SHORTEST, 1, run_fraction) * (
            self.available & (run_fraction >= SHORTEST)
        )
        # A pump cannot wait for the end of a slot if a tank that it fills has nothing to spare.
        low = near.at(self.window.edges[:-1]) < self.objective.safety_levels + 0.05
        may_wait = ~(low @ self.problem.fills.T) | (self.limit is not None)
        late = align(run_fraction, self.running, may_wait, late)
        if self.limit:
            run_fraction, late = self.limit.enforce(run_fraction, late, self.available)
            late = align(run_fraction, self.running, may_wait, late)
        setting, pumps = setting.copy(), slice(0, self.pumps)
        setting[:, pumps] = np.where(run_fraction > 0, setting[:, pumps], self.resting[pumps])
        return Schedule(run_fraction, late, setting)

    def run_fractions(self, schedule: Schedule) -> tuple[Mask, Mask]:
        """Which run fractions may rise, and which may fall."""
        run_fraction = schedule.run_fraction
        if self.limit:  # twins can then share out the starts
            rise = fall = self.limit.movable(run_fraction, schedule.late)
        else:
            rise, fall = self.predictor.stations.in_turn(run_fraction, self.available)
        return rise & self.available & (run_fraction < 1), fall & (run_fraction > 0)

    def region(self, linear: Linear, proximal_weight: Array, run_fractions: bool) -> Region:
        """The next GP's bounds and damping. ``proximal_weight`` multiplies each control's damping."""
        run_fraction, pumps = linear.schedule.run_fraction, slice(0, self.pumps)
        low, high, damping, toll = np.zeros((4, *proximal_weight.shape))
        if run_fractions:
            may_rise, may_fall = self.run_fractions(linear.schedule)
            low[:, pumps], high[:, pumps] = -run_fraction * may_fall, (1 - run_fraction) * may_rise
        damping[:, pumps] = 0.02 * self.objective.size
        if len(self.predictor.adjustable):
            settings = slice(self.pumps, None)
            low[:, settings], high[:, settings], damping[:, settings] = self._settings(linear)
        damping *= proximal_weight
        toll[:, pumps] = (
            0.15 * damping[:, pumps] * (1.0 * (run_fraction <= 0) - (run_fraction >= 1))
        )
        # Against a limit that cannot be kept no damping is enough, so in the end the bounds close.
        closing = np.minimum(np.sqrt(3000 / proximal_weight), 1)
        band = self.predictor.follower.band(linear)
        return Region(low * closing, high * closing, damping, toll, band)

    def _settings(self, linear: Linear) -> tuple[Array, Array, Array]:
        """The least and greatest change of each speed and openness, and its damping."""
        adjustable = self.predictor.adjustable
        setting, pump = linear.schedule.setting[:, adjustable], adjustable < self.pumps
        in_use = linear.switching.share_open()[:, adjustable]
        rows, columns = linear.layout.flows.start + adjustable, np.arange(len(adjustable))
        flow = linear.per_slot(linear.hours[:, None] * linear.value[:, rows])
        gain = linear.per_slot(linear.hours[:, None] * linear.by_setting[:, rows, columns])

        # Near its shut-off head a pump's flow falls ever faster with its speed, and then stalls.
        stalled = pump & (flow <= 1e-7)
        sensitivity = np.maximum(gain, 0) / np.maximum(flow, 1e-7) * (pump & ~stalled)
        slower = np.minimum(setting - self.least[adjustable], 0.3 / (sensitivity + 0.3 / REACH))
        high = np.minimum(self.most[adjustable] - setting, REACH) * (in_use > 0)
        # Nor may a pump idle at a trickle to save itself a start.
        trickle = self._trickle * in_use * linear.window.step / HOUR
        needed = np.where(sensitivity > 2, (trickle - flow) / np.maximum(gain, 1e-9), -1)
        low = np.minimum(np.where(stalled, 0.05, np.maximum(-slower, needed)) * (in_use > 0), high)

        # Power bends up with the flow and the flow bends down with the speed, which tangents miss.
        size = np.append(self.objective.size, max(self.objective.size.sum(), 0.1))
        curvature = 0.4 + 3 * in_use * np.minimum(sensitivity, 30) ** 2
        return low, high, size[np.minimum(adjustable, self.pumps)] * curvature
