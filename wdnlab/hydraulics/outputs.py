"""What a controller needs of a snapshot, and how that responds to levels, settings and demand.

A snapshot has a head for every node and a flow for every link. A controller needs far fewer
numbers. These *outputs* are, in the order of ``linear.Layout``:

- each tank's rise in m/h, for (1);
- the cost of an hour's pumping, Γ₃ of (21);
- each control's flow in m³/s, for Γ₂ of (20b);
- the pressure in m that the worst junction lacks;
- the power in kW of all pumps together, for a charge on its peak;
- the pressure in m to spare at the few junctions most at risk, for the limits (19).
"""

from __future__ import annotations

import numpy as np

from wdnlab.hydraulics.laws import LEAK, Tangents
from wdnlab.hydraulics.linear import Layout
from wdnlab.hydraulics.model import Conditions, Model, Response, Solution
from wdnlab.hydraulics.ports import PortResponse, Ports
from wdnlab.hydraulics.status import CLOSED
from wdnlab.hydraulics.storage import Storage
from wdnlab.network.units import HOUR, WATER_WEIGHT, Array, Indices, Mask

#: The head of a junction that is cut off means nothing. It counts as this many metres short.
CUT_OFF = 50.0
#: The metres to spare at a junction that has no limit. A solver needs a finite number.
NO_LIMIT = 1e3
#: How many junctions' pressures are watched in each snapshot. They have the least to spare now,
#: after every tank moves by a metre, and after every setting moves by ``SETTING_CHANGE``.
AT_RISK = 3
#: A large change of a relative speed or an openness from one iterate to the next.
SETTING_CHANGE = 0.1
#: The most derivatives of heads that are held at once. With more, each is slower to find.
MAX_DERIVATIVES = 500_000
#: With this many tanks and junctions, the derivatives are quicker to find at the ``Ports``.
MANY_TANKS, MANY_JUNCTIONS = 8, 300


class Outputs:
    """Reduces snapshots to their outputs. Its results have the snapshots on their first axis.

    Args:
        model: The network's equations.
        storage: Its tanks.
        controls: The links that the controller drives.
        adjustable: (controls,) which of them have a continuous setting.
        min_pressure: (junctions,) each one's limit in m.

    Attributes:
        layout: Where each output and each cause lies.
        settings: The links that are adjustable controls.
        watched: The links whose flow an output needs: those at a tank, the pumps and the controls.
        filling: (tanks, watched) the rise in m/h that 1 m³/s in each of them causes.
        min_head: (junctions,) the pressure limits as heads.
    """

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
        self.layout = Layout(len(storage.area), len(controls), len(self.settings))
        first_pump = int(self.watched.searchsorted(model.laws.pumps.start))
        self._pump_rows = slice(first_pump, first_pump + len(self.pumps))
        pump, own = np.nonzero(self.pumps[:, None] == self.settings)
        #: The pumps whose speed is a cause, and the places of those causes.
        self._own_speed = pump, self.layout.settings.start + own
        self._control_rows = np.searchsorted(self.watched, controls)
        is_large = len(storage.area) >= MANY_TANKS and model.junctions.stop >= MANY_JUNCTIONS
        self._ports = Ports(model, self.settings, self.watched) if is_large else None
        self.filling = model.incidence[model.tanks][:, self.watched].toarray()
        self.filling *= HOUR / storage.area[:, None]
        self.min_head = model.elevation[model.junctions] + min_pressure
        consumers = [any(demand.base for demand in j.demands) for j in model.network.junctions]
        self._no_consumer = ~np.array(consumers)[:, None]
        #: (pumps, 1) the kW of a constant-power pump, and 0 for any other.
        self._rated = np.array([pump.power for pump in model.network.pumps])[:, None]
        #: Twice the flow below which ``Laws.tangent`` takes such a pump to be blocked.
        self._dry_flow = 2 * np.sqrt(LEAK * self._rated / WATER_WEIGHT)

    def values(self, given: Conditions, solution: Solution, price: Array) -> Array:
        """(snapshots, outputs) of solved snapshots, without the junctions at risk.

        ``price`` is (pumps, snapshots), for a kWh.
        """
        power = self.model.power(given, solution)[0]
        margin = self._margins(given, solution).min(axis=0, initial=0.0)
        return self._values(given, solution, power, price, margin).T

    def linearised(
        self, given: Conditions, around: Solution, tangents: Tangents, price: Array, point: Array
    ) -> tuple[Solution, Array, Array, Indices]:
        """Solve the linearised snapshots, and find their outputs with the derivatives.

        Args:
            given: The snapshots.
            around: The iterate through which the links' lines pass.
            tangents: Those lines.
            price: (pumps, snapshots) of a kWh.
            point: (snapshots, tanks) the levels in ``given``, as ``Storage.level`` measures them.

        Returns:
            The solution, the outputs (snapshots, outputs), their derivatives (snapshots, outputs,
            causes), and the junctions at risk (snapshots, ``AT_RISK``). The causes are each tank's
            level, each of ``settings``, and a factor on all demand.
        """
        model, (count, tanks) = self.model, point.shape
        causes = tanks + len(self.settings) + 1
        sides = causes - tanks + AT_RISK if self._ports else causes + 1  # at every node
        width = max(MAX_DERIVATIVES // (len(around.head) * sides), 1)
        if count > width:  # a large network is taken a few snapshots at a time
            groups = [slice(first, first + width) for first in range(0, count, width)]
            parts = [
                self.linearised(
                    given.take(s), around.take(s), tangents.take(s), price[:, s], point[s]
                )
                for s in groups
            ]
            solutions, values, slopes, risks = zip(*parts, strict=True)
            return Solution.join(solutions), np.vstack(values), np.vstack(slopes), np.vstack(risks)

        # Each d_ array below holds derivatives, as (rows, causes, snapshots).
        solution, response = self._step(given, around, tangents)
        layout = self.layout
        value = np.empty((layout.margins.start + AT_RISK, count))
        slope = np.zeros((len(value), causes, count))  # the margins' stand in for the deficit's
        d_flow = response.flow * (solution.status[self.watched, None] != CLOSED)
        d_rise = self.filling @ d_flow.reshape(len(d_flow), causes * count)
        slope[layout.rise] = d_rise.reshape(tanks, causes, count)
        slope[layout.flows] = d_flow.take(self._control_rows, 0)

        # The cost (21), by the chain rule through each pump's flow, head gain and own speed.
        power, by_flow, by_gain, by_speed = model.power(given, solution)
        d_power = by_flow[:, None] * d_flow[self._pump_rows]
        d_power -= by_gain[:, None] * response.drop[self._pump_rows]
        d_power[self._own_speed] += by_speed[self._own_speed[0]]
        slope[layout.cost] = (price[:, None] * d_power).sum(axis=0)
        slope[layout.power] = d_power.sum(axis=0)

        # The pressures at risk. One that is cut off, or far above its limit, gets no derivative.
        margins, snapshots = self._margins(given, solution), np.arange(count)
        at_risk = np.empty((AT_RISK, count), dtype=np.intp)
        at_risk[:] = margins.argmin(axis=0)
        by_levels, by_setting = response.summary(tanks)  # a higher tank lowers no head
        at_risk[1] = (margins - by_levels[model.junctions]).argmin(axis=0)
        if len(self.settings):
            by_settings = np.abs(by_setting[model.junctions]).sum(axis=1)
            at_risk[2] = (margins - SETTING_CHANGE * by_settings).argmin(axis=0)
        value[layout.margins] = margin = np.minimum(margins[at_risk, snapshots], NO_LIMIT)
        slope[layout.margins] = response.at(at_risk) * (np.abs(margin) < CUT_OFF)[:, None]

        value[: layout.margins.start] = self._values(given, solution, power, price, margin[0])
        if self.storage.has_curves:  # from heads to levels
            slope[:, :tanks] *= self.storage.depth(point)[1].T
        return solution, value.T, np.ascontiguousarray(slope.transpose(2, 0, 1)), at_risk.T

    def _step(
        self, given: Conditions, around: Solution, tangents: Tangents
    ) -> tuple[Solution, Response | PortResponse]:
        """``Model.step`` with its response, by whichever way is quicker for this network."""
        if self._ports:
            solution, _ = self.model.step(given, around, tangents)
            return solution, PortResponse(self._ports, given, around, tangents)
        solution, response = self.model.step(given, around, tangents, self.settings, self.watched)
        assert response is not None
        return solution, response

    def _margins(self, given: Conditions, solution: Solution) -> Array:
        """(junctions, snapshots) the pressure above each limit, in m.

        The limit of a junction with consumers applies only while they draw water.
        """
        spare = np.maximum(solution.head[self.model.junctions] - self.min_head[:, None], -CUT_OFF)
        return np.where((given.demand > 0) | self._no_consumer, spare, np.inf)

    def _values(
        self, given: Conditions, solution: Solution, power: Array, price: Array, margin: Array
    ) -> Array:
        """(outputs, snapshots) for ``values``, from the pumps' power and the least margin."""
        layout, watched = self.layout, self.watched
        flow = solution.flow.take(watched, 0) * (solution.status.take(watched, 0) != CLOSED)
        cost = price * power
        if len(self.model.laws.powered):
            # EPANET lets a constant-power pump run dry for nothing, and may then never prime it
            # again. It is charged in full here, so that plans switch it off.
            dry = given.open[self.pumps] & (flow[self._pump_rows] < self._dry_flow)
            cost += np.abs(price) * self._rated * dry
        value = np.empty((layout.margins.start, flow.shape[1]))
        value[layout.rise] = self.filling @ flow
        value[layout.cost] = cost.sum(axis=0)
        value[layout.flows] = flow.take(self._control_rows, 0)
        value[layout.deficit] = np.maximum(-margin, 0)
        value[layout.power] = power.sum(axis=0)
        return value
