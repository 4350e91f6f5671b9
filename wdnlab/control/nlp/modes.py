"""A slot as a mixture of modes, each a set of running pumps with a snapshot of its own.

A pump that runs for half a slot loses the head of its whole flow, not of half of it. So the
program chooses the share of the slot spent in each mode. All 2ⁿ modes would be too many: pumps are
put in groups that affect one another, and a mode differs from the slot's base mode in one group
only. The effects of different groups add.
"""

from __future__ import annotations

import itertools

import numpy as np

from wdnlab.control.csp.intervals import Interval
from wdnlab.control.objective import CLEARANCE
from wdnlab.control.protocol import Problem
from wdnlab.hydraulics.predictor import Predictor
from wdnlab.hydraulics.status import CLOSED
from wdnlab.hydraulics.storage import Trajectory
from wdnlab.hydraulics.window import Schedule, Switching, Window
from wdnlab.network.units import DAY, HOUR, Array, Indices, Mask

LARGEST_GROUP = 3
#: Two pumps affect one another if one changes the other's flow by more than this share.
INTERACTION = 0.03
TOLERANCE = 1e-3
#: A junction lacks at most this many metres, even if cut off, and has at most this many to spare.
MOST_LACKING, AMPLE = 5.0, 15.0


class Modes:
    def __init__(self, problem: Problem, predictor: Predictor) -> None:
        self.problem, self.predictor = problem, predictor
        self.pumps = predictor.switched[: len(problem.pumps)]
        self.groups = self._groups()
        changes = [
            (g, pumps)
            for g, group in enumerate(self.groups)
            for count in range(1, len(group) + 1)
            for pumps in itertools.combinations(group, count)
        ]
        everyone = np.arange(len(self.pumps))
        #: Modes × pumps: those that differ from the base mode, which comes first.
        self.flips = np.array([np.isin(everyone, pumps) for _, pumps in [(0, ()), *changes]])
        #: Groups × pumps: numbers whose sum names the set of a group's pumps that run.
        self.digits = np.zeros((len(self.groups), len(self.pumps)), dtype=np.intp)
        for g, group in enumerate(self.groups):
            self.digits[g, group] = 2 ** np.arange(len(group))
        #: Groups × modes after the base.
        self.members = np.arange(len(self.groups))[:, None] == [g for g, _ in changes]

    def shares(self, mixture: Array, base: Mask) -> Array:
        """Slots × modes after the base, from a ``mixture``: slots × groups × sets of pumps."""
        return np.asarray(mixture[self._sets(base)])

    def mixture(self, shares: Array, base: Mask) -> Array:
        """The same shares, in a form that does not depend on the base modes."""
        mixture = np.zeros((len(base), len(self.groups), 2**LARGEST_GROUP))
        mixture[self._sets(base)] = shares
        unflipped = 1 - shares @ self.members.T
        np.put_along_axis(mixture, (base @ self.digits.T)[..., None], unflipped[..., None], 2)
        return mixture

    def together(self, run_fraction: Array) -> Array:
        """The mixture in which each pump runs from the start of its slot."""
        mixture = np.zeros((len(run_fraction), len(self.groups), 2**LARGEST_GROUP))
        slot, group = np.ogrid[: len(run_fraction), : len(self.groups)]
        for moment in np.linspace(0.01, 0.99, 50):
            mixture[slot, group, (run_fraction > moment) @ self.digits.T] += 1 / 50
        return mixture

    def _sets(self, base: Mask) -> tuple[Indices, Indices, Indices]:
        group = np.nonzero(self.members)[0]
        on = base[:, None] ^ self.flips[1:]
        return np.arange(len(base))[:, None], group, (on * self.digits[group]).sum(axis=2)

    def _groups(self) -> list[list[int]]:
        """Join the pumps that most affect one another on an average day."""
        count, model, network = len(self.pumps), self.predictor.model, self.problem.network
        if count <= 2:
            return [list(range(count))] if count else []
        first, second = np.triu_indices(count)
        day, columns = np.array([0, DAY]), np.arange(len(first))
        levels = self.problem.history.level.mean(axis=0)
        means = (network.demands(day)[0], levels, network.source_heads(day)[0])
        given = model.conditions(*(np.outer(mean, np.ones(len(first))) for mean in means))
        given.open[self.pumps], given.setting[self.pumps] = False, self.problem.full_speed[:, None]
        given.open[self.pumps[first], columns] = given.open[self.pumps[second], columns] = True
        solved, flow = model.solve(given, tolerance=1e-3).flow, np.empty((count, count))
        flow[first, second] = solved[self.pumps[first], columns]
        flow[second, first] = solved[self.pumps[second], columns]
        change = (
            np.abs(flow - flow.diagonal()[:, None]) / np.maximum(flow.max(axis=1), 1e-4)[:, None]
        )
        strength, label = np.maximum(change, change.T)[first, second], np.arange(count)
        for pair in np.argsort(-strength, kind="stable"):
            joined = np.isin(label, label[[first[pair], second[pair]]])
            if strength[pair] > INTERACTION and joined.sum() <= LARGEST_GROUP:
                label[joined] = label[first[pair]]
        return [np.flatnonzero(label == name).tolist() for name in np.unique(label)]


class Snapshots:
    """Every mode of every slot of a window, with the base modes taken from a schedule.

    Arrays are slots × modes × anything else. The file's rules are expected to do what they
    would under that schedule, with ``levels`` at the slots' edges, or with ``hold``, to switch
    nothing because the levels stay within it.
    """

    def __init__(
        self,
        modes: Modes,
        window: Window,
        schedule: Schedule,
        levels: Array,
        mixture: Array,
        hold: Interval | None,
    ) -> None:
        self.predictor = predictor = modes.predictor
        problem, edges, network = modes.problem, window.edges, modes.problem.network
        self.slot = slot = np.arange(window.slots).repeat(len(modes.flips))
        linear = predictor.linearise(
            window, schedule, Trajectory(edges, levels), None, run_fractions=False
        )
        if predictor.book.links and not hold:
            linear = predictor.linearise(
                window, schedule, linear.path, linear.ruled, run_fractions=False
            )
        ruled = linear.ruled
        #: The lowest and highest × slots × tanks: the levels that leave the rules as expected.
        self.band = predictor.follower.band(linear)[:, linear.steps.first[1:] - 1]
        if hold:
            now = [window.state.links[name] for name in predictor.book.links]
            ruled = Switching(ruled.at.copy(), ruled.open.copy(), ruled.setting.copy())
            ruled.at[:], ruled.open[:] = 1, [link.open for link in now]
            ruled.setting[:] = [link.setting for link in now]
            self.band[0], self.band[1] = hold.low, hold.high
        self.ruled = ruled
        #: Slots × pumps: those that run in the base mode.
        self.base = schedule.run_fraction >= 0.5
        on = self.base[:, None] ^ modes.flips

        self.given = given = predictor.model.conditions(
            network.demands(edges)[slot].T,
            predictor.storage.depth(levels[slot])[0].T,
            network.source_heads(edges)[slot].T,
        )
        controls, others = np.split(predictor.switched, [len(predictor.controls)])
        given.open[controls], given.setting[controls] = True, schedule.setting[slot].T
        given.open[modes.pumps] = on.reshape(len(slot), len(modes.pumps)).T
        given.open[others] = np.where(ruled.at >= 0.5, *ruled.open)[slot].T
        given.setting[others] = np.where(ruled.at >= 0.5, *ruled.setting)[slot].T
        self.price = network.prices(edges)[slot].T
        self.price[problem.driven[problem.variable]] = 0  # their cost is stated in ``power``
        self.solution = predictor.model.solve(given, tolerance=TOLERANCE)
        sound = self.solution.converged
        self.possible: Mask = np.asarray((~on | problem.available(edges)[:, None]).all(axis=2))
        self.possible &= sound.reshape(self.possible.shape)
        given.open[:, ~sound] = given.open[:, (slot * len(modes.flips))[~sound]]  # save retrying
        fixed = modes.pumps[~problem.variable]  # nor retry a pump that cannot lift its water
        given.open[fixed] &= self.solution.status[fixed] != CLOSED
        self.value, self.slope = self.at(levels[:-1], schedule.setting[:, predictor.adjustable])

        self.shares = modes.shares(mixture, self.base) * self.possible[:, 1:]
        self.used = np.c_[(1 - self.shares @ modes.members.T).prod(axis=1), self.shares] > 0.02
        weights = np.c_[1 - self.shares.sum(axis=1), self.shares]
        self.mean = np.einsum("sm,smo->so", weights, self.value)
        #: Slots × tanks: the metres gained because a rule switches part way through a slot.
        self.drift = (linear.totals - self.mean * window.step / HOUR)[:, predictor.layout.rise]
        self.drift *= ((ruled.at > 0) & (ruled.at < 1)).any(axis=1, keepdims=True)

    def at(self, levels: Array, settings: Array) -> tuple[Array, Array]:
        """Solve the nodal model (21): the outputs of ``linear.Layout``, and their derivatives."""
        predictor, given, point = self.predictor, self.given, levels[self.slot]
        model = predictor.model
        depth = predictor.storage.depth(point)[0].T
        given.fixed_head[: len(depth)] = model.elevation[model.tanks, None] + depth
        given.setting[predictor.outputs.settings] = settings[self.slot].T
        around = model.solve(given, self.solution, TOLERANCE)
        tangent = model.laws.tangent(around.flow, given.setting)
        _, value, slope, _ = predictor.outputs.linearised(given, around, tangent, self.price, point)
        shape = len(levels), len(value) // len(levels), value.shape[1]
        return value.reshape(shape), slope.reshape(*shape, slope.shape[2])

    def pressure(self, count: int) -> tuple[Array, Array]:
        """The pressure that each mode lacks, and in each slot the ``count`` tightest junctions.

        For each of those, in its worst mode of those in use: the metres to spare, followed by
        their derivatives in the levels and the settings.
        """
        model, outputs, given = self.predictor.model, self.predictor.outputs, self.given
        tangent = model.laws.tangent(self.solution.flow, given.setting)
        solved, response = model.step(
            given, self.solution, tangent, outputs.settings, outputs.watched
        )
        assert response is not None
        spare = solved.head[model.junctions] - outputs.min_head[:, None] + CLEARANCE / 2
        served = given.demand > 0
        served |= ~served.any(axis=1, keepdims=True)  # such a junction has a limit only if asked
        spare = np.where(served, spare.clip(-MOST_LACKING, AMPLE), AMPLE)
        spare = spare.reshape(len(spare), *self.used.shape)  # junctions × slots × modes
        in_use = np.where(self.used, spare, AMPLE)
        junction = in_use.min(axis=2).argsort(axis=0)[np.arange(count) % len(spare)].T
        slot = np.arange(len(self.used))[:, None]
        mode = in_use[junction, slot].argmin(axis=2)
        margin = in_use[junction, slot, mode][..., None]
        slope = response.head[junction, :-1, slot * self.used.shape[1] + mode]
        slope *= (margin > -MOST_LACKING) & (margin < AMPLE)
        return -spare.min(axis=0, initial=0), np.concatenate([margin, slope], axis=2)
