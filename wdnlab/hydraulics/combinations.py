"""Which pumps stand in for each other, found by trying them on an average day."""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import connected_components

from wdnlab.hydraulics.model import Conditions, Model
from wdnlab.network.units import DAY, Array, Indices, Mask

#: Two pumps are rivals if one takes over this share of the other's flow when that stops.
TAKEOVER = 0.04
#: Rivals are twins if the heads that they raise are this alike, as a cosine.
ALIKE = 0.98


def average_day(model: Model, levels: Array, count: int) -> Conditions:
    """Copies of one snapshot, with the first day's mean demand."""
    network, day = model.network, [0, DAY]
    means = (network.demands(day)[0], levels, network.source_heads(day)[0])
    return model.conditions(*(np.outer(mean, np.ones(count)) for mean in means))


class Stations:
    """The groups among some pumps, given as link indices.

    Attributes:
        rivals: A label for each pump, equal for pumps that compete for the same flow.
        rank: Each pump's place by the cost of a m³, 0 for the cheapest.
        ahead: Pumps × pumps: whether the second is a cheaper twin of the first.
    """

    def __init__(self, model: Model, pumps: Indices, levels: Array) -> None:
        count, own = len(pumps), pumps - model.laws.pumps.start
        self.interacting = self.rank = np.arange(count)
        self.ahead = np.zeros((count, count), dtype=bool)
        if count < 2:
            return

        def run(on: Mask) -> tuple[Array, Array, Array]:
            given = average_day(model, levels, on.shape[1])
            given.open[pumps], given.setting[pumps] = on, 1.0
            solution = model.solve(given, tolerance=1e-3)
            return solution.flow[pumps], model.power(given, solution)[0][own], solution.head

        flow, _, _ = run(~np.eye(count, count + 1, dtype=bool))  # all on but one, then all on
        takes_over = flow[:, :-1] - flow[:, -1:] > TAKEOVER * np.maximum(flow[:, -1], 1e-4)
        self.interacting = connected_components(takes_over, directed=False)[1].astype(np.intp)

        others = ~(takes_over | takes_over.T | np.eye(count, dtype=bool))
        flow, power, head = run(np.hstack([others | np.eye(count, dtype=bool), others]))
        tariff = np.abs(model.network.prices([0, DAY])[0, own])
        cost = (tariff * power.diagonal() + 1e-3) / np.maximum(flow.diagonal(), 1e-9)
        self.rank = np.argsort(np.argsort(np.round(np.log(cost), 2), kind="stable"))
        raised = np.clip(head[:, :count] - head[:, count:], -20, 20)
        raised /= np.linalg.norm(raised, axis=0) + 1e-9
        identical = (raised.T @ raised > ALIKE) & ~others
        self.ahead = identical & (self.rank < self.rank[:, None])

    def in_turn(self, run_fraction: Array, available: Mask) -> tuple[Mask, Mask]:
        """Which run fractions may rise, and which fall, if twins start cheapest first and stop last.

        Swapping one twin for another changes nothing, except to mislead a linear model.
        """
        waiting = ((run_fraction < 1) & available) @ self.ahead.T
        return ~waiting, ~((run_fraction > 0) @ self.ahead)
