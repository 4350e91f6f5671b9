"""One slot of the program: the constraints (22b) to (22g) of the CSP-MPC paper's Problem 2."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np

from wdnlab.control.nlp.ipopt import Block, Symbol, Vector
from wdnlab.control.nlp.modes import Modes, Snapshots
from wdnlab.control.nlp.power import power
from wdnlab.hydraulics.window import Window
from wdnlab.network.elements import Pump
from wdnlab.network.topology import components
from wdnlab.network.units import HOUR, Array

#: How many junctions have their pressure watched in each slot.
WATCHED = 6
#: The charge on a metre of water turned away by a tank that is a metre short of full.
FALSE_SPILL = 10.0
#: The charge on a metre by which a tank leaves the band in which the file's rules do as expected.
ASTRAY = 30.0
NEARLY_FULL = 0.3  #: metres from the top


@dataclass(frozen=True)
class Terms:
    """What an objective may weigh in a slot. Each is a column of casadi expressions."""

    money: Symbol  #: the cost of pumping
    levels: Symbol  #: at the slot's end
    below: Symbol  #: ξ: the metres by which each tank ends below its floor
    dry: Symbol  #: and below its bottom
    flow_change: Symbol  #: Δu, of each control's mean flow in m³/s
    starts: Symbol  #: a smooth count for each pump
    lack: Symbol  #: ζ: the metres of pressure lacking at the worst junction, as a mean over time


class Slot:
    """A slot's variables and equations. Its last few variables are the first of the next slot.

    Heads and pipe flows are not variables: they are solved at each point that IPOPT tries.

    Args:
        modes: The sets of pumps that may run.
        floor: The level below which each tank's shortfall is counted.
        unit: A typical flow, to scale the variables.
    """

    def __init__(self, modes: Modes, floor: Array, unit: float) -> None:
        self.modes, self.floor, self.unit = modes, floor, unit
        self.predictor, (count, pumps) = modes.predictor, modes.flips.shape
        layout = self.predictor.layout
        tanks, controls, adjustable = layout.tanks, layout.controls, layout.adjustable
        #: The tanks by whose levels the file's rules switch other links.
        self.triggers = sorted({t.tank for t in self.predictor.follower.thresholds})
        self.carried = tanks + controls + pumps
        self.variables = Vector(
            start=tanks, last_flows=controls, last_run_fraction=pumps,
            shares=count - 1, settings=adjustable,
            worst=1, lack=1, spill=tanks, below=tanks, dry=tanks, astray=len(self.triggers),
            levels=tanks, flows=controls, run_fraction=pumps,
        )  # fmt: skip
        outputs = count * layout.deficit
        self.data = Vector(
            point=self.variables.size, value=outputs, slope=outputs * (tanks + adjustable),
            bend=count * adjustable, price=pumps, base=pumps, theta=1, relief=tanks * tanks,
            drift=tanks, spill_price=tanks, settings=adjustable, proximal_weight=1,
            band=2 * len(self.triggers), worst=1, lacks=count,
            margins=WATCHED * (1 + tanks + adjustable),
        )  # fmt: skip

    def block(self, objective: Callable[[Terms], Symbol]) -> Block:
        v, data, modes, storage = self.variables, self.data, self.modes, self.predictor.storage
        layout, hours = self.predictor.layout, modes.problem.step / HOUR

        outputs = ca.horzcat(*(self._outputs(mode) for mode in range(len(modes.flips))))
        away: Symbol = ca.sum1(v["shares"])
        weights = ca.vertcat(1 - away, v["shares"])
        mean = outputs @ weights
        if layout.adjustable:  # keep the value and gradient, but drop the saddle of share × speed
            mean -= (outputs - self._here(outputs)) @ (weights - self._here(weights))
        spilt = ca.reshape(data["relief"], layout.tanks, layout.tanks).T @ v["spill"]
        rise = hours * mean[layout.rise, 0] + spilt + data["drift"]
        flipped = ca.DM(1.0 * modes.flips.T) @ weights
        unflipped = 1 - ca.DM(1.0 * modes.members) @ v["shares"]
        zero = ca.vertcat(
            v["start"] + rise - v["levels"],  # (22b)
            mean[layout.flows, 0] / self.unit - v["flows"],
            data["base"] + (1 - 2 * data["base"]) * flipped - v["run_fraction"],
        )
        positive = ca.vertcat(
            unflipped,
            v["levels"] + v["below"] - self.floor,
            v["levels"] + v["dry"] - storage.bottom,
        )
        for i, tank in enumerate(self.triggers):
            low, high, level = data["band"][2 * i], data["band"][2 * i + 1], v["levels"][tank]
            positive = ca.vertcat(positive, ca.vertcat(level - low, high - level) + v["astray"][i])
        # ζ has two parts: what each mode lacks at the anchor, for as long as the mode lasts,
        # and how the worst lack changes with the levels and settings. Their exact product would
        # be a saddle, along which IPOPT crawls.
        tangent = ca.reshape(data["margins"], -1, WATCHED).T
        margins = ca.vertcat(
            *(tangent @ ca.vertcat(1, v[x], v["settings"]) for x in ("start", "levels"))
        )
        lack = ca.dot(weights, data["lacks"]) + v["worst"] - data["worst"]
        positive = ca.vertcat(positive, margins + v["worst"], v["lack"] - lack)
        terms = Terms(
            money=hours * mean[layout.cost],
            levels=v["levels"],
            below=v["below"],
            dry=v["dry"],
            flow_change=self.unit * (v["flows"] - v["last_flows"]),
            starts=v["run_fraction"] * (1 - v["last_run_fraction"]),
            lack=v["lack"],
        )
        running: Symbol = ca.sum1(v["run_fraction"])
        astray: Symbol = ca.sum1(v["astray"])
        # An idle pump's speed and the worst lack may cost nothing, and must not roam.
        roaming = 0.01 * (ca.sumsqr(v["settings"] - data["settings"]) + v["worst"])
        roaming += 0.002 * hours * running  # nor the run fraction of a pump that lifts nothing
        # This has no value and no gradient. It covers the error in the estimated curvature.
        turned, raised = (ca.sumsqr(v[x] - self._here(v[x])) for x in ("settings", "levels"))
        damping = (
            10 * data["proximal_weight"] * turned + 0.01 * (data["proximal_weight"] - 1) * raised
        )
        cost = objective(terms) + ca.dot(data["spill_price"], v["spill"]) + roaming + damping
        cost += ASTRAY * astray
        return Block(v.symbol, data.symbol, cost, zero, positive)

    def _here(self, expression: Symbol) -> Symbol:
        """An expression's value at the current iterate, as a constant."""
        return ca.substitute(expression, self.variables.symbol, self.data["point"])

    def _outputs(self, mode: int) -> Symbol:
        """A mode's rise of each tank, hourly cost, and controlled flows.

        They are written as an expansion about the iterate, and only ever evaluated there.
        """
        v, data = self.variables, self.data
        layout, problem = self.predictor.layout, self.modes.problem
        value, slope, bend = (
            data[name].reshape((-1, len(self.modes.flips)))[:, mode]
            for name in ("value", "slope", "bend")
        )
        inside = v["start"] + data["theta"] * (v["levels"] - v["start"])
        raised, turned = (x - self._here(x) for x in (inside, v["settings"]))
        causes = ca.vertcat(raised, turned + bend * turned**2 / 2)
        outputs: Symbol = value + ca.reshape(slope, causes.numel(), value.numel()).T @ causes
        for i, pump in enumerate(np.flatnonzero(problem.variable).tolist()):
            drawn = power(problem.pumps[pump], outputs[layout.flows.start + pump], v["settings"][i])
            outputs[layout.cost] += data["price"][pump] * problem.network.specific_gravity * drawn
        return outputs

    def hydraulics(self, snapshots: Snapshots, theta: Array, point: Array) -> dict[str, Array]:
        """The data that depend on the iterate, a table of slots × variables: (22c) to (22e)."""
        layout, slots = self.predictor.layout, len(point)
        start, end, settings = (
            point[:, self.variables.parts[x]] for x in ("start", "levels", "settings")
        )
        value, slope = snapshots.at(start + theta * (end - start), settings)
        value, slope = value[:, :, : layout.deficit], slope[:, :, : layout.deficit, :-1]
        # With quadratic pump and pipe laws, q² is linear in s², so that q″/q′ = 1/s − q′/q.
        # Steps that are too short do less harm than steps too long, so half as much is added.
        bend = (
            1.5
            * (1 / settings[:, None] - self.sensitivity(value, slope))
            * (self.predictor.adjustable < len(self.modes.pumps))
        )
        solved = {"point": point, "value": value, "slope": slope, "bend": bend}
        return {name: table.reshape(slots, -1) for name, table in solved.items()}

    def sensitivity(self, value: Array, slope: Array) -> Array:
        """q′/q, each adjustable control's relative change of flow with its setting; 0 at rest."""
        layout = self.predictor.layout
        rows, causes = layout.flows.start + self.predictor.adjustable, np.r_[layout.settings]
        flow = value[:, :, rows]
        return np.asarray(
            slope[:, :, rows, causes] / np.where(flow > 1e-3 * self.unit, flow, np.inf)
        )

    def _relief(self, coupling: Array, levels: Array) -> Array:
        """How all levels change when a full tank turns away a metre: slots × tanks × tanks.

        The water stays in the tanks that would have given it by gravity. If there are none it is
        lost, since an optimiser would use any other route to move water for nothing.
        """
        model, area = self.predictor.model, self.predictor.storage.area
        head = model.elevation[model.tanks] + levels
        piped = [not isinstance(link, Pump) for link in model.network.links]
        zone = components(model.network, np.array(piped))[model.tanks]
        feeds = (head[:, :, None] > head[:, None]) & (zone[:, None] == zone)
        gives = np.maximum(coupling, 0) * area[:, None] * feeds
        share = 0.98 * gives / np.maximum(gives.sum(axis=1, keepdims=True), 0.01)
        return np.asarray(share * area / area[:, None] - np.eye(len(area)))

    def start(
        self,
        snapshots: Snapshots,
        levels: Array,
        run_fraction: Array,
        settings: Array,
        mixture: Array,
    ) -> tuple[Array, Array]:
        """For each slot, the variables' first values, and the settings at which pumps stall."""
        layout, hours = self.predictor.layout, self.modes.problem.step / HOUR
        value, slope = snapshots.at(levels[:-1], settings)
        shares = self.modes.shares(mixture, snapshots.base) * snapshots.possible[:, 1:]
        mean = np.einsum("sm,smo->so", np.c_[1 - shares.sum(axis=1), shares], value)
        flows, brim = mean[:, layout.flows] / self.unit, self.predictor.storage.top
        start = self.variables.pack(
            len(run_fraction),
            start=levels[:-1], last_flows=flows, last_run_fraction=run_fraction, levels=levels[1:], flows=flows,
            run_fraction=run_fraction, shares=shares, settings=settings,
            spill=np.maximum(levels[:-1] + hours * mean[:, layout.rise] - brim, 0),
            below=np.maximum(self.floor - levels[1:], 0),
        )  # fmt: skip
        # A pump's flow falls as the square root of its speed above the stall, which is kept clear.
        steep = self.sensitivity(value, slope) * snapshots.possible[..., None]
        return start, settings - 0.45 / np.maximum(steep.max(axis=1), 0.1)

    def numbers(
        self, window: Window, snapshots: Snapshots, levels: Array, settings: Array
    ) -> dict[str, Array]:
        """For each slot, the data that stay fixed, taken at the anchor's levels and settings."""
        storage, layout, hours = self.predictor.storage, self.predictor.layout, window.step / HOUR
        problem = self.modes.problem
        lacks, tangent = snapshots.pressure(WATCHED)
        tangent[..., 0] -= np.einsum("sjc,sc->sj", tangent[..., 1:], np.c_[levels[:-1], settings])
        # As in ``Linear``: where in the slot the heads are taken, and where turned-away water goes.
        coupling = snapshots.slope[:, :, layout.rise, layout.rise]
        own = np.einsum("smii->smi", coupling).min(axis=(1, 2), initial=0)
        stepping = max(1 - problem.network.times.hydraulic_step / window.step, 0) / 2
        # Only a tank that is full can turn water away, and the anchor says which will be.
        room = np.maximum(storage.top - levels[1:], 0)
        relief = self._relief(coupling.mean(axis=1) * (room < NEARLY_FULL)[:, None], levels[1:])
        returns = relief.max(axis=1, initial=0) > 0
        inflow = hours * snapshots.value[..., layout.rise].max(axis=1, initial=0)
        band = snapshots.band.clip(storage.bottom - 100, storage.top + 1)
        return {
            "price": problem.network.prices(window.edges)[:, problem.driven],
            "base": 1.0 * snapshots.base,
            "theta": np.maximum(stepping, 1 - 1 / np.maximum(-2 * hours * own, 1))[:, None],
            "relief": relief.reshape(window.slots, -1),
            "margins": tangent.reshape(window.slots, -1),
            "lacks": lacks,
            "band": band[..., self.triggers].transpose(1, 2, 0).reshape(window.slots, -1),
            "worst": (lacks * snapshots.used).max(axis=1, keepdims=True),
            "drift": snapshots.drift,
            "spill_price": FALSE_SPILL * (np.where(returns, room, 1) + 0.002),
            "most_spill": np.where(returns, 1.5 * inflow + 0.01, np.inf),
            "settings": settings,
        }
