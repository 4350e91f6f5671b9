"""The linear flow model (10): tank levels against the time that each station spends in each mode.

The paper's inputs are flows with one price a cubic metre. Here a pump's mean flow is linear in
those times, and so is its cost, which lets a second pump in a station deliver less for more.
The coefficients are read from the hydraulic model along the last plan.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wdnlab.control.csp.intervals import Interval
from wdnlab.control.csp.zones import Modes
from wdnlab.control.protocol import Problem
from wdnlab.hydraulics.outputs import CUT_OFF
from wdnlab.hydraulics.predictor import Predictor
from wdnlab.hydraulics.storage import Trajectory
from wdnlab.hydraulics.warm import WarmStarts
from wdnlab.hydraulics.window import Schedule, Switching, Window
from wdnlab.network.units import HOUR, Array, Mask


@dataclass(frozen=True)
class Course:
    """A plan over a window."""

    shares: Array  #: slots × modes: the share of the slot spent in each
    path: Trajectory

    def shifted(self, edges: Array) -> Course:
        """The same plan in a later window, its last slot repeated."""
        slots = np.searchsorted(self.path.time, edges[:-1] + 0.5) - 1
        shares = self.shares[np.minimum(slots, len(self.shares) - 1)]
        return Course(shares, Trajectory(edges, self.path.at(edges)))


@dataclass(frozen=True)
class FlowModel:
    """x′ = x + drift + rise · shares + exchange · (x̃ − point), with slots on the first axis.

    x̃ = x + θ (x′ − x). ``exchange`` is A − I: tanks in one zone drain into one another.
    """

    window: Window
    modes: Modes
    last: Course  #: the plan along which the coefficients were read
    hold: Interval | None  #: levels to stay within, if ruled links are taken not to switch
    drift: Array
    rise: Array  #: slots × tanks × modes
    exchange: Array  #: slots × tanks × tanks
    point: Array
    theta: Array
    bill: float  #: the cost with each station in its main mode of the last plan
    cost: Array  #: slots × modes: what a whole slot in that mode adds to it
    cost_by_level: Array
    flow: Array  #: slots × controls × modes
    possible: Mask  #: slots × modes: False in an outage
    lacking: Array  #: slots × modes: metres of pressure, beyond what the station's best mode lacks
    cut_off: Mask  #: slots × modes: some demand has no supply, so that (13c) fails


class Identifier:
    """Reads the flow model's coefficients from one snapshot for each mode and slot."""

    def __init__(self, problem: Problem, predictor: Predictor, modes: Modes) -> None:
        self.problem, self.predictor, self.modes = problem, predictor, modes
        self._warm = WarmStarts(predictor.model)

    def nearest(self, run_fraction: Array, path: Trajectory) -> Course:
        """The modes most like these run fractions at full speed, as a plan to start from."""
        modes, problem = self.modes, self.problem
        wanted = np.hstack(
            [run_fraction * problem.full_speed, np.ones((len(run_fraction), len(problem.valves)))]
        )
        distance = (np.abs(wanted[:, None] - modes.setting) * modes.owns).sum(axis=2)
        return Course(self._leading(-distance).astype(float), path)

    def _leading(self, score: Array) -> Mask:
        """Slots × modes: in each station, the one that scores highest."""
        best = np.where(self.modes.members, score[:, None], -np.inf).argmax(axis=2)
        return np.asarray(best[:, self.modes.station] == np.arange(score.shape[1]))

    def identify(self, window: Window, last: Course, hold: Interval | None = None) -> FlowModel:
        """Try each mode while the other stations stay in their main mode of the last plan."""
        predictor, modes, slots = self.predictor, self.modes, window.slots
        model, layout, storage = predictor.model, predictor.layout, predictor.storage
        network, hours, pumps = model.network, window.step / HOUR, len(self.problem.pumps)
        out = ~self.problem.available(window.edges)
        possible = out @ (modes.setting[:, :pumps].T > 0) == 0
        main = self._leading(np.where(possible, last.shares, -1))
        usual = main @ modes.setting

        ends = np.clip(last.path.levels, storage.bottom, storage.top)
        ends[0] = storage.level(window.levels)
        stepping = max(1 - network.times.hydraulic_step / window.step, 0) / 2
        point = ends[:-1] + stepping * np.diff(ends, axis=0)
        base = model.conditions(
            network.demands(window.edges).T,
            storage.depth(point)[0].T,
            network.source_heads(window.edges).T,
        )
        driven, ruled = np.split(predictor.switched, [len(predictor.controls)])
        base.open[driven], base.setting[driven] = usual.T > 0, usual.T
        # A link left to the rules is in the state that it is expected to hold for longest.
        run_fraction = last.shares @ (modes.setting[:, :pumps] > 0)
        schedule = Schedule(run_fraction, np.zeros(run_fraction.shape, dtype=bool), usual)
        rules = predictor.expect_rules(window, schedule, Trajectory(window.edges, ends))
        if hold is not None:
            now = (np.broadcast_to(x[0, 0], x.shape) for x in (rules.open, rules.setting))
            rules = Switching(np.ones(rules.at.shape), *now)
        early = rules.at >= 0.5
        states = np.where(early, rules.open, rules.open[::-1])
        settings = np.where(early, rules.setting, rules.setting[::-1])
        base.open[ruled], base.setting[ruled] = states[0].T, settings[0].T

        slot, mode = np.nonzero(possible & ~main)
        when, link = np.nonzero(np.minimum(rules.at, 1 - rules.at) > 0)
        columns = np.concatenate([np.arange(slots), slot, when])
        tried, flipped = slots + np.arange(len(slot)), slots + len(slot) + np.arange(len(when))
        given = base.take(columns)
        setting = np.where(modes.owns[mode], modes.setting[mode], usual[slot]).T
        given.open[driven[:, None], tried] = setting > 0
        given.setting[driven[:, None], tried] = setting
        given.open[ruled[link], flipped] = states[1, when, link]
        given.setting[ruled[link], flipped] = settings[1, when, link]
        solved = self._warm.solve(given, window.edges[columns], predictor.switched)
        self.problem.report(None)
        price = network.prices(window.edges).T
        values = predictor.outputs.values(given, solved, price[:, columns])
        around = solved.take(slice(0, slots))
        laws = model.laws.tangent(around.flow, base.setting)
        slope = hours * predictor.outputs.linearised(base, around, laws, price, point)[2]

        table = np.repeat(values[:slots, None], len(modes.station), axis=1)
        table[slot, mode] = values[tried]
        possible[slot, mode] &= solved.converged[tried]
        change = hours * (table - values[:slots, None])
        drift = hours * values[:slots, layout.rise]
        briefly = hours * np.minimum(rules.at, 1 - rules.at)[when, link, None]
        np.add.at(drift, when, briefly * (values[flipped] - values[when])[:, layout.rise])
        deficit = np.where(possible, table[..., layout.deficit], CUT_OFF)
        least = np.where(modes.members, deficit[:, None], np.inf).min(axis=2)[:, modes.station]
        exchange = slope[:, layout.rise, layout.rise]
        # Closely coupled tanks would make (1) oscillate, unless it is taken more implicitly.
        stiffness = np.maximum(-2 * np.einsum("sii->si", exchange).min(axis=1, initial=0), 1)
        return FlowModel(
            window=window,
            modes=modes,
            last=Course(last.shares, Trajectory(window.edges, ends)),
            hold=hold,
            drift=drift,
            rise=change[..., layout.rise].transpose(0, 2, 1),
            exchange=exchange,
            point=point,
            theta=np.maximum(stepping, 1 - 1 / stiffness),
            bill=float(hours * values[:slots, layout.cost].sum()),
            cost=change[..., layout.cost],
            cost_by_level=slope[:, layout.cost, layout.rise],
            flow=(table[..., layout.flows] * modes.owns).transpose(0, 2, 1),
            possible=possible,
            lacking=deficit - least,
            cut_off=(deficit >= CUT_OFF) & (least < CUT_OFF),
        )
