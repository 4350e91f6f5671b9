"""Solving the snapshots of a window's hydraulic steps, and the trials that go with them."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from wdnlab.hydraulics.differences import Trials
from wdnlab.hydraulics.linear import Frame, Linearised
from wdnlab.hydraulics.model import Conditions, Solution
from wdnlab.hydraulics.outputs import Outputs
from wdnlab.hydraulics.repeats import Repeats
from wdnlab.hydraulics.warm import WarmStarts
from wdnlab.network.units import Array, Indices, Mask

#: A snapshot in which a link's law is wrong by more metres than this is solved again. The second
#: figure is for a slot that is predicted coarsely, whose other errors are far larger.
ROUGH, COARSELY_ROUGH = 0.005, 0.05
#: With fewer links than this, solving a step again is quicker than looking it up.
MANY_LINKS = 100
#: The most trials times links that are solved at once. Such a batch takes about 50 MB.
BATCH = 600_000


class StepSolver:
    """Finds each hydraulic step's outputs, their derivatives and their on/off differences.

    Args:
        outputs: What is wanted of a snapshot.
        switched: The links that may switch.
    """

    def __init__(self, outputs: Outputs, switched: Indices) -> None:
        self.outputs, self.model, self.switched = outputs, outputs.model, switched
        self._warm = WarmStarts(self.model, switched, outputs.settings)
        self._summed = outputs.layout.margins.start  # the outputs that have differences
        self._batch = max(BATCH // len(self.model.start), 1)
        is_large = len(self.model.start) >= MANY_LINKS
        self._repeats = Repeats(switched, outputs.layout.tanks) if is_large else None

    def solve(self, frames: Sequence[Frame], is_coarse: Mask) -> list[Linearised]:
        """The results of the hydraulic steps of some frames of one window, all solved at once.

        A step that repeats an earlier one is moved to that one's levels, in its frame itself.
        ``is_coarse`` marks the slots that are predicted coarsely.
        """
        window = frames[0].window
        given = Conditions.join([frame.given for frame in frames])
        point = np.concatenate([frame.point for frame in frames])
        pattern_step = np.concatenate([frame.steps.pattern_step for frame in frames])
        price = window.price.take(pattern_step, 1)
        tolerance = np.where(is_coarse, COARSELY_ROUGH, ROUGH)[window.pattern_slot[pattern_step]]
        ends = itertools.accumulate((len(frame.point) for frame in frames), initial=0)
        parts = [slice(*pair) for pair in itertools.pairwise(ends)]  # each frame's own steps

        if repeats := self._repeats:
            key = repeats.describe(window, pattern_step, given)
            places = repeats.find(key, point)
            for frame, part in zip(frames, parts, strict=True):
                self._move(frame, places[part], repeats)
            new = (places < 0).nonzero()[0]
            fresh = self._linearise(given.take(new), price[:, new], point[new], tolerance[new])
            result = repeats.complete(places, fresh)
            repeats.remember(key, point, places, fresh)
        else:
            result = self._linearise(given, price, point, tolerance)
        if len(frames) == 1:
            return [result]
        return [Linearised.from_rows([rows[part] for rows in result.rows()]) for part in parts]

    def differences(self, frame: Frame, value: Array, trials: Trials) -> Array:
        """(trials, outputs): what each trial's switch adds to ``value``, its step's outputs."""
        places = np.full(len(value), -1)
        if repeats := self._repeats:
            key = repeats.describe(frame.window, frame.steps.pattern_step, frame.given)
            places = repeats.find(key, frame.point)
        difference, missing = self._recall(trials, places)
        if not len(missing):
            return difference
        needed = trials.with_those_before(missing)
        batches = np.split(needed, range(self._batch, len(needed), self._batch))
        found = [self._try(frame, trials, batch) for batch in batches]
        after, converged = (np.concatenate(parts) for parts in zip(*found, strict=True))

        # Each trial is compared with the one before it in its chain, or else with its step.
        before = value[trials.step[needed], : self._summed]
        later = (trials.place[needed] > 0).nonzero()[0]
        before[later] = after[later - 1]
        difference[needed] = after - before
        self._remember(trials, places, needed[converged], difference)
        return difference

    def _try(self, frame: Frame, trials: Trials, some: Indices) -> tuple[Array, Mask]:
        """The outputs of some trials, and whether each has converged."""
        given = trials.conditions(frame.given, self.switched, some)
        price = frame.window.price.take(frame.steps.pattern_step[trials.step[some]], 1)
        solved = self._warm.solve(given)
        return self.outputs.values(given, solved, price), solved.converged

    def _move(self, frame: Frame, places: Indices, repeats: Repeats) -> None:
        """Give each step that repeats an earlier one that one's levels."""
        frame.point[places >= 0] = repeats.point[places[places >= 0]]
        floors = self.model.elevation[self.model.tanks]
        depths = self.outputs.storage.depth(frame.point)[0]
        frame.given.fixed_head[: len(floors)] = (floors + depths).T

    def _recall(self, trials: Trials, places: Indices) -> tuple[Array, Indices]:
        """The (trials, outputs) differences as far as they are remembered, and the trials left."""
        difference, missing = np.zeros((len(trials.step), self._summed)), []
        if not self._repeats:
            return difference, np.arange(len(difference))
        for trial, place in enumerate(places[trials.step].tolist()):
            known = self._repeats.differences[place] if place >= 0 else {}
            if trials.names[trial] in known:
                difference[trial] = known[trials.names[trial]]
            else:
                missing.append(trial)
        return difference, np.array(missing, dtype=np.intp)

    def _remember(self, trials: Trials, places: Indices, some: Indices, difference: Array) -> None:
        """Keep some trials' differences, each with its hydraulic step."""
        if self._repeats:
            for trial, place in zip(some.tolist(), places[trials.step[some]].tolist(), strict=True):
                if place >= 0:
                    self._repeats.differences[place][trials.names[trial]] = difference[trial].copy()

    def _linearise(
        self, given: Conditions, price: Array, point: Array, tolerance: Array
    ) -> Linearised:
        """Solve snapshots, and take their tangents. Any outside its tolerance is solved again."""
        around = self._warm.solve(given)
        result = self._tangent_model(given, around, price, point)
        rough = ((result.law_error > tolerance) & around.converged).nonzero()[0]
        if len(rough):
            start = result.solution.take(rough)
            better = self.model.solve(given.take(rough), start, 0, ROUGH, resumed=True)
            rough, better = rough[better.converged], better.take(better.converged.nonzero()[0])
        if len(rough):
            again = self._tangent_model(given.take(rough), better, price[:, rough], point[rough])
            for whole, part in zip(result.rows(), again.rows(), strict=True):
                whole[rough] = part
        return result

    def _tangent_model(
        self, given: Conditions, around: Solution, price: Array, point: Array
    ) -> Linearised:
        """``Outputs.linearised`` on the true laws' tangents, with the error that it leaves."""
        tangents = self.model.laws.tangent(around.flow, given.setting)
        solution, value, slope, at_risk = self.outputs.linearised(
            given, around, tangents, price, point
        )
        return Linearised(solution, value, slope, at_risk, self.model.residual(given, solution))
