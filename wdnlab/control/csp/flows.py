"""The linear flow model (10): tank levels against the time spent in each combination of pumps.

The paper's inputs are flows with one price for a cubic metre. Here a pump's mean flow is linear in
those times, and so is its cost, which lets a second pump in a station deliver less for more.
The coefficients are read from the hydraulic model along the last plan.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wdnlab.control.baseline import LEAST_OPENNESS, LEAST_SPEED
from wdnlab.control.mixture import Mixer, Option
from wdnlab.control.protocol import Problem
from wdnlab.hydraulics.combinations import Combinations
from wdnlab.hydraulics.linear import BlockDiagonal, TankBalance
from wdnlab.hydraulics.outputs import CUT_OFF
from wdnlab.hydraulics.predictor import Predictor
from wdnlab.hydraulics.window import Window
from wdnlab.network.units import HOUR, Array, Indices, Mask

#: The speeds of a variable drive, as shares of the way from its most economical to its highest.
#: They lie closest together near the first, where it runs for most of the time.
SPEED_STEPS = np.array([-0.15, 0, 0.15, 0.35, 0.65, 1])
#: How many openings a throttled valve has. Each is about half of the one before.
OPENINGS = 5


def find_combinations(problem: Problem, predictor: Predictor, resting: Array) -> Combinations:
    """The ways to run the controls. ``resting`` begins with the pumps' most economical speeds."""
    settings = []
    for economical, top in zip(resting, problem.full_speed, strict=False):
        speeds = economical + SPEED_STEPS * (top - economical)
        settings.append(np.unique(np.clip(speeds, LEAST_SPEED, top)).tolist())
    settings += [np.geomspace(1, LEAST_OPENNESS, OPENINGS).tolist()] * len(problem.valves)
    return predictor.stations.combine(settings, together=problem.peak_rate > 0)


@dataclass(frozen=True)
class FlowModel:
    """The coefficients of (10) for one window. Levels are in metres, and cost is in money.

    With x̃ the levels within a slot, a slot's inflow and cost are

        inflow + rise · shares + exchange · x̃    and    bill + cost · shares + cost_by_level · x̃

    ``exchange`` is in ``balance``. It is the paper's A − I: tanks in a zone drain into one another.
    """

    window: Window
    option: Option  #: its plan is the one along which the coefficients were read
    balance: TankBalance
    inflow: Array  #: (slots, tanks)
    rise: BlockDiagonal  #: (slots, tanks, combinations)
    bill: Array  #: (slots,)
    cost: Array  #: (slots, combinations)
    cost_by_level: Array  #: (slots, tanks)
    flow: BlockDiagonal  #: (slots, controls, combinations), in m³/s
    runs: Mask  #: (slots, combinations, pumps)
    works: Mask  #: (slots, combinations)
    lacking: Array  #: (slots, combinations): metres of pressure, beyond the least in the group
    cut_off: Mask  #: (slots, combinations): some demand has no supply, so that (13c) fails


def identify(mixer: Mixer, zone: Indices, window: Window, option: Option) -> FlowModel:
    """Read the flow model from one snapshot for each slot and combination.

    ``zone`` is each node's, from ``zones.zones``.
    """
    predictor, combinations = mixer.predictor, mixer.combinations
    layout, hours = predictor.layout, window.step / HOUR
    tables = mixer.tabulate(window, option)
    table, base = tables.table, slice(0, window.slots)

    given, solved = table.given.take(base), table.solution.take(base)
    tangents = predictor.model.laws.tangent(solved.flow, given.setting)
    price = tables.price[:, base]
    slope = predictor.outputs.linearised(given, solved, tangents, price, tables.point)[2]
    by_level = hours * slope[:, :, layout.rise]
    balance = TankBalance(predictor.storage, by_level[:, layout.rise], tables.theta)
    # What a full tank turns away stays in its zone. Otherwise the program would send it through a
    # pump that runs in the last plan, and then switch that pump off.
    tank_zone = zone[predictor.model.tanks]
    balance.relief = BlockDiagonal(balance.relief.blocks * (tank_zone[:, None] == tank_zone))
    at_zero_level = hours * tables.base[:, : layout.deficit]
    at_zero_level -= BlockDiagonal(by_level[:, : layout.deficit]) @ tables.point

    change = hours * (tables.values - tables.base[:, None])
    flow = tables.values[..., layout.flows] * combinations.owns
    deficit = np.where(table.works, tables.values[..., layout.deficit], CUT_OFF)
    lacking = combinations.beyond_least(deficit)
    return FlowModel(
        window=window,
        option=option,
        balance=balance,
        inflow=at_zero_level[:, layout.rise] + tables.drift,
        rise=BlockDiagonal(change[..., layout.rise].transpose(0, 2, 1)),
        bill=at_zero_level[:, layout.cost],
        cost=change[..., layout.cost],
        cost_by_level=by_level[:, layout.cost],
        flow=BlockDiagonal(flow.transpose(0, 2, 1)),
        runs=table.setting[..., : len(mixer.problem.pumps)] > 0,
        works=table.works,
        lacking=lacking,
        cut_off=(deficit >= CUT_OFF) & (lacking > 0),
    )
