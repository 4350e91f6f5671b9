"""Algorithm 2's probes on the reduced program, with as few GPs as will do."""

from __future__ import annotations

import functools
import weakref
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from wdnlab.control.baseline import setting_range
from wdnlab.control.gp.fast.iterate import ReducedIterate, WarmStart, levels_with
from wdnlab.control.gp.fast.trust_region import Reach
from wdnlab.control.gp.fast.window import ReducedWindow
from wdnlab.control.gp.record import Iterate, Probe, Recorder
from wdnlab.control.gp.search import Search, Stopping, pumps_on
from wdnlab.network.units import Array, Mask

#: With nothing to optimise, a probe's levels settle in five evaluations or fewer. If they have not
#: after this many, a full tank or a ruled valve is switching to and fro, and more would not help.
MOST_EVALUATIONS = 8
#: ``Search.doubt`` when nothing can move. The residual is then how far the levels lie from those at
#: which the hydraulics were solved, and the tangents cover a good part of that distance.
DOUBT_OF_AN_EVALUATION = 1.0
#: A probe starts near its answer, so its proximal weights start this much higher than the
#: textbook's. Otherwise its speeds would hop between the corners of an efficiency curve.
WARM = 2.0
#: One that the last window solved too has had many GPs already, and the next window will carry on
#: with it. Its weights grow by this factor with each GP, so that it usually needs only one or two.
REPEATED = 5.0


class OnceSolved(Stopping):
    """With speeds to choose, an iterate that was only evaluated has not converged."""

    def has_converged(self, iterate: Iterate) -> bool:
        return iterate.solved and super().has_converged(iterate)


class ReducedSearch(Search):
    """Algorithm 2 for one window of `gp`.

    Args:
        window: Makes the iterates.
        earlier: The last window's probes.
    """

    def __init__(self, window: ReducedWindow, earlier: Sequence[Probe]) -> None:
        self.window, self.adjustable = window, window.predictor.adjustable
        stop = OnceSolved() if len(self.adjustable) else Stopping(MOST_EVALUATIONS)
        unit, tolerances = "speed or run fraction", (stop.step, stop.residual)
        record = Recorder(window.problem, window.window.edges, unit, tolerances)
        # A reference to itself would keep each window's large models in memory for too long.
        solve = functools.partial(ReducedSearch._solve_gp, weakref.proxy(self))
        super().__init__(window.problem, solve, stop, record, earlier)
        if not len(self.adjustable):
            self.doubt = DOUBT_OF_AN_EVALUATION
        self._probing: tuple[Iterate, Mask] | None = None  # the last iterate, and its pumps
        self._factor = self._growth = 1.0  # on the open probe's proximal weights
        #: A probe's warm start and its pumps → its first evaluation, which has been begun already.
        self._foreseen: dict[tuple[Iterate | None, bytes], Callable[[], ReducedIterate]] = {}

    def probe(self, m: int, bracket: list[int]) -> Probe:
        """``Search.probe``. The hydraulics of the likely probes are solved together, beforehand."""
        last_all_on = self.warm_starts.get(0)
        if last_all_on and not self.window.judge.is_coarse:
            # Only the first probe shows which slots are safe, but usually all of them are.
            must_wait = last_all_on.violations.unsafe().any()
            if len(self.probes) == (1 if must_wait else 0):
                self._foresee()
        return super().probe(m, bracket)

    def _foresee(self) -> None:
        """Begin to evaluate each m that the last search tried, and this one has not tried yet."""
        tried, starts = [probe.m for probe in self.probes], {}
        for m, last in self.warm_starts.items():
            if m is not None and m not in tried and last:
                on = pumps_on(m, self.record.price, self.safe_slots(last), self.problem.fills)
                starts[last, on.tobytes()] = self._start(last, on)
        evaluations = self.window.evaluate_together(list(starts.values())) if starts else []
        self._foreseen = dict(zip(starts, evaluations, strict=True))

    def _start(self, last: Iterate | None, on: Mask) -> WarmStart:
        """An earlier iterate, with these (slots, pumps) on for whole slots."""
        return replace(self.window.warm_start(last), run_fraction=on.astype(float), late=None)

    def least_step(self, iterate: ReducedIterate) -> float:
        """A step within the tolerance is not taken, unless the iterate has something to mend."""
        is_sound = iterate.residual <= self.stop.residual and not iterate.penalty
        return self.stop.step if is_sound and not self.fails(iterate) else 0.0

    def _solve_gp(self, last: Iterate | None, on: Mask, proximal_factor: Array | float) -> Iterate:
        """One iterate of a probe, in which only speeds and openness can move: ``search.SolveGP``.

        If there are none, the program has only one feasible point. No solver is then needed, and
        the iterate is a hydraulic evaluation that brings the tank levels nearer to the truth.
        """
        window = self.window
        goes_on = self._probing and self._probing[0] is last and (self._probing[1] == on).all()
        if goes_on:
            assert isinstance(last, ReducedIterate)
            iterate = last if len(self.adjustable) else window.evaluate_again(last)
            self._factor *= self._growth
        else:
            foreseen = self._foreseen.pop((last, on.tobytes()), None)
            iterate = foreseen() if foreseen else window.evaluate(self._start(last, on))
            repeated = isinstance(last, ReducedIterate) and last.linear.window is not window.window
            self._factor, self._growth = WARM, REPEATED if repeated else 1.0
        if len(self.adjustable) and (goes_on or not self._is_hopeless(iterate)):
            factor, least_step = self._factor * proximal_factor, self.least_step(iterate)
            iterate = window.improve(iterate, Reach("none", factor, least_step=least_step))
        self._probing = iterate, on
        return iterate

    def _is_hopeless(self, iterate: ReducedIterate) -> bool:
        """Whether a probe would fail even if each setting did its best for each tank.

        A flow grows ever more slowly with the speed, so the tangents promise too much. What fails
        even so is sure to fail, and needs no GP. A lack of pressure is taken to be curable.
        """
        allowance = self.doubt * iterate.residual
        if not self.fails(iterate, allowance):
            return False
        linear, adjustable = iterate.linear, self.adjustable
        setting = linear.schedule.setting[linear.steps.slot][:, None, adjustable]
        rise = linear.hours[:, None, None] * linear.by_setting[:, linear.layout.rise]
        ends = setting_range(self.problem)
        at_least, at_most = (rise * (end[adjustable] - setting) for end in ends)
        levels = levels_with(linear, np.maximum(at_least, at_most).sum(axis=2))
        depths = linear.storage.depth(levels.levels[linear.steps.first[1:]])[0]
        violations = iterate.violations
        no_lack = np.zeros(len(depths))
        at_best = replace(violations, shortfall=self.problem.safety - depths, lack=no_lack)
        return at_best.exceed(self.all_on.violations, allowance)
