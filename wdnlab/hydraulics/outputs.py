"""What a controller needs of a snapshot, and how that responds to levels, settings and demand."""

from __future__ import annotations

import numpy as np

from wdnlab.hydraulics.laws import LEAK, Tangents
from wdnlab.hydraulics.model import CHUNK, Conditions, Model, Solution
from wdnlab.hydraulics.status import CLOSED
from wdnlab.hydraulics.storage import Storage
from wdnlab.network.units import HOUR, WATER_WEIGHT, Array, Indices, Mask

#: The head of a junction that is cut off means nothing. It counts as this many metres short.
CUT_OFF = 50.0
#: How many junctions' pressures are watched in each snapshot.
AT_RISK = 3


class Outputs:
    """Reduces snapshots to the outputs of ``linear.Layout``, with snapshots on the first axis."""

    def __init__(
        self,
        model: Model,
        storage: Storage,
        controls: Indices,
        adjustable: Mask,
        min_pressure: Array,
    ) -> None:
        self.model, self.storage = model, storage
        self.controls, self.settings = controls, controls[adjustable]
        self.pumps = np.arange(model.laws.pumps.start, model.laws.pumps.stop)
        self.watched = np.unique(np.concatenate([model.tank_links, self.pumps, controls]))
        #: Tanks × watched links: the rise in m/h that each link's flow causes.
        self.filling = model.incidence[model.tanks][:, self.watched].toarray()
        self.filling *= HOUR / storage.area[:, None]
        self._pumps, self._controls = (
            np.searchsorted(self.watched, x) for x in (self.pumps, controls)
        )
        self._rated = np.array([pump.power for pump in model.network.pumps])[:, None]
        self._dry_flow = 2 * np.sqrt(LEAK * self._rated / WATER_WEIGHT)
        self._own_speed = np.nonzero(self.pumps[:, None] == self.settings)
        self._always = np.array(
            [not any(d.base for d in j.demands) for j in model.network.junctions]
        )
        self.min_head = model.elevation[model.junctions] + min_pressure

    def values(self, given: Conditions, solution: Solution, price: Array) -> Array:
        """The outputs up to the pressure deficit."""
        return self._values(
            given,
            solution,
            self.model.power(given, solution)[0],
            price,
            self._margins(given, solution),
        )

    def linearised(
        self, given: Conditions, around: Solution, tangents: Tangents, price: Array, point: Array
    ) -> tuple[Solution, Array, Array, Indices]:
        """Solve the monomials: the solution, its outputs, their slopes, the junctions at risk."""
        width = max(20 * CHUNK // (len(around.head) * (point.shape[1] + len(self.settings) + 2)), 1)
        if len(point) > width:  # a large network's responses are too big to hold all at once
            parts = [
                self.linearised(
                    given.take(s), around.take(s), tangents.take(s), price[:, s], point[s]
                )
                for s in (slice(first, first + width) for first in range(0, len(point), width))
            ]
            solutions, values, slopes, risks = zip(*parts, strict=True)
            return Solution.join(solutions), np.vstack(values), np.vstack(slopes), np.vstack(risks)

        model, tanks, columns = self.model, point.shape[1], np.arange(len(point))
        solution, response = model.step(given, around, tangents, self.settings, self.watched)
        assert response is not None
        flow = response.flow * (solution.status[self.watched, None] != CLOSED)
        gain = response.head[model.end[self.pumps]] - response.head[model.start[self.pumps]]
        power, by_flow, by_gain, by_speed = model.power(given, solution)
        kilowatts = by_flow[:, None] * flow[self._pumps] + by_gain[:, None] * gain
        pump, setting = self._own_speed
        kilowatts[pump, tanks + setting] += by_speed[pump]

        # At risk: the junction with least to spare now, if the tanks fall, and if pumps slow.
        margins = self._margins(given, solution)
        swing = np.abs(response.head[model.junctions])
        risks = (0, swing[:, :tanks].sum(axis=1), 0.1 * swing[:, tanks:-1].sum(axis=1))
        at_risk = np.array([(margins - risk).argmin(axis=0) for risk in risks])
        margin = np.minimum(margins[at_risk, columns], 1e3)
        pressure = response.head[at_risk, :, columns] * (np.abs(margin) < CUT_OFF)[..., None]

        slope = np.concatenate(
            [
                (self.filling @ flow.reshape(len(flow), -1)).reshape(tanks, *flow.shape[1:]),
                (price[:, None] * kilowatts).sum(axis=0, keepdims=True),
                flow[self._controls],
                np.zeros((1, *flow.shape[1:])),
                pressure.transpose(0, 2, 1),
            ]
        ).transpose(2, 0, 1)
        slope[:, :, :tanks] *= self.storage.depth(point)[1][:, None]
        value = np.hstack([self._values(given, solution, power, price, margins), margin.T])
        return solution, value, slope, at_risk.T

    def _margins(self, given: Conditions, solution: Solution) -> Array:
        """Each junction's pressure above its limit. A consumer's limit lapses with its demand."""
        spare = np.maximum(solution.head[self.model.junctions] - self.min_head[:, None], -CUT_OFF)
        return np.where((given.demand > 0) | self._always[:, None], spare, np.inf)

    def _values(
        self, given: Conditions, solution: Solution, power: Array, price: Array, margins: Array
    ) -> Array:
        flow = solution.flow[self.watched] * (solution.status[self.watched] != CLOSED)
        # EPANET lets a constant-power pump run dry for nothing, and may then never prime it again.
        # It is charged in full here, so that plans switch it off.
        dry = given.open[self.pumps] & (flow[self._pumps] < self._dry_flow)
        cost = price * power + np.abs(price) * self._rated * dry
        deficit = -margins.min(axis=0, initial=0.0)
        return np.vstack([self.filling @ flow, cost.sum(axis=0), flow[self._controls], deficit]).T
