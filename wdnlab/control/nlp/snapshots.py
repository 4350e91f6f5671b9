"""The nodal model (21) inside the nonlinear program: every snapshot, solved at each iterate."""

from __future__ import annotations

import numpy as np

from wdnlab.control.mixture import Mixer, SlotTables
from wdnlab.control.objective import CLEARANCE
from wdnlab.hydraulics.combinations import TOLERANCE
from wdnlab.network.units import Array

#: A junction counts as lacking at most this many metres, even if it is cut off, and as having at
#: most this many to spare. Larger numbers would change no plan, and would spoil IPOPT's scaling.
MOST_LACKING, AMPLE = 5.0, 15.0
#: A snapshot is in use if it lasts for this share of its slot, about a minute in an hour.
IN_USE = 0.02


class Snapshots:
    """The snapshots of one window. Each slot has its base, and then one for each combination.

    Arrays have the slots and those 1 + combinations snapshots on their first two axes.

    Attributes:
        works: Whether a snapshot can be run.
        used: Whether the plan about which the tables were made spends time in it.
        value: The outputs of ``linear.Layout`` along that plan.
        slope: Their derivatives.
    """

    def __init__(self, mixer: Mixer, tables: SlotTables) -> None:
        self.predictor, table, problem = mixer.predictor, tables.table, mixer.problem
        base = np.arange(len(table.column))[:, None]
        self.works = np.hstack([np.ones(base.shape, dtype=bool), table.works])
        # A combination that does not work is not solved again, and its base stands in for it.
        wanted = np.hstack([base, np.where(table.works, table.column, base)])
        kept = np.unique(wanted)
        self._column, self._slot = np.searchsorted(kept, wanted), table.slot[kept]
        self._given, self._solution = table.given.take(kept), table.solution.take(kept)
        self._price = tables.price[:, kept]
        self._price[problem.driven[problem.variable]] = 0  # their cost is stated in ``power``

        in_base = np.where(tables.main, tables.shares, 1).prod(axis=1, keepdims=True)
        self.used = np.hstack([in_base, tables.shares * (1 - tables.main)]) > IN_USE
        settings = mixer.schedule(tables.option.plan).setting[:, self.predictor.adjustable]
        self.value, self.slope = self.at(tables.point, settings)

    def at(self, levels: Array, settings: Array) -> tuple[Array, Array]:
        """Solve every snapshot at (slots, tanks) levels and (slots, adjustable) settings.

        Returns:
            The outputs, and on one more axis their derivatives in the causes of ``linear.Layout``.
        """
        predictor, given, point = self.predictor, self._given, levels[self._slot]
        model, outputs = predictor.model, predictor.outputs
        depth = predictor.storage.depth(point)[0].T
        given.fixed_head[: len(depth)] = model.elevation[model.tanks, None] + depth
        given.setting[outputs.settings] = settings[self._slot].T
        solved = model.solve(given, self._solution, TOLERANCE)
        tangents = model.laws.tangent(solved.flow, given.setting)
        _, value, slope, _ = outputs.linearised(given, solved, tangents, self._price, point)
        return value[self._column], slope[self._column]

    def pressure(self, watched: int) -> tuple[Array, Array, Array]:
        """The pressure where the snapshots were last solved, in metres.

        Returns:
            What each snapshot lacks at its worst junction. Then for each slot's ``watched``
            tightest junctions, in the worst snapshot in use: the (slots, watched) pressure to
            spare, and its derivatives in the levels and the settings on one more axis.
        """
        model, outputs, given = self.predictor.model, self.predictor.outputs, self._given
        tangents = model.laws.tangent(self._solution.flow, given.setting)
        solved, response = model.step(
            given, self._solution, tangents, outputs.settings, outputs.watched
        )
        assert response is not None
        spare = self.predictor.pressure_to_spare(given, solved) + CLEARANCE / 2
        spare = spare.clip(-MOST_LACKING, AMPLE)[:, self._column]  # junctions, slots, snapshots
        in_use = np.where(self.used, spare, AMPLE)

        tightest = in_use.min(axis=2).argsort(axis=0)
        junction = tightest[np.arange(watched) % len(tightest)].T
        slot = np.arange(len(junction))[:, None]
        worst = in_use[junction, slot].argmin(axis=2)
        margin = in_use[junction, slot, worst]
        slope = response.head[junction, :-1, self._column[slot, worst]]
        slope *= ((margin > -MOST_LACKING) & (margin < AMPLE))[..., None]
        return -spare.min(axis=0, initial=0), margin, slope
