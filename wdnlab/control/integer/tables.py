"""The paper's Table 2 for any network: what each combination of pumps does, slot by slot."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wdnlab.control.integer.stations import Combinations
from wdnlab.hydraulics.linear import Linear
from wdnlab.hydraulics.outputs import CUT_OFF
from wdnlab.hydraulics.predictor import Predictor
from wdnlab.hydraulics.status import OPEN
from wdnlab.hydraulics.warm import TOLERANCE
from wdnlab.network.units import HOUR, Array, Indices, Mask

#: The most junctions whose pressure is watched in a slot.
WATCHED = 4
#: A tank is small if one pump would fill this share of its working range in a step.
SMALL = 0.4


@dataclass(frozen=True)
class Tables:
    """Slots × combinations × …, with the other zones running as in the reference schedule."""

    flow: Array  #: φ of (2), for each station
    power: Array  #: ψ of (7) in kW, for each station
    rise: Array  #: of each tank over the slot
    cost: Array  #: ℓₑ of (8) over the slot
    works: Mask  #: False if the hydraulics have no solution, or a running pump moves no water
    margin: Array  #: the pressure to spare at each watched junction
    # The rest have no axis of combinations.
    watched: Indices  #: slots × junctions, those most at risk
    point: Array  #: slots × tanks: the levels at which all this was found
    usual_margin: Array  #: slots × junctions, under the reference schedule
    margin_by_level: Array  #: slots × junctions × tanks
    last_step: float  #: how far into a slot EPANET solves the network for the last time


def tabulate(predictor: Predictor, ways: Combinations, reference: Linear) -> Tables:
    """Solve one snapshot for each slot and combination, at the reference's levels and demand."""
    model, window, steps = predictor.model, reference.window, reference.steps
    slots, size, hours = window.slots, len(ways.zone), window.step / HOUR
    pumps = predictor.switched[: ways.speed.shape[1]]
    # A slot's longest hydraulic step stands for it, and says how the undriven links are set.
    longest = np.lexsort((reference.hours, steps.slot))[steps.first[1:] - 1]
    columns = longest.repeat(size)
    given, start = reference.given.take(columns), reference.around.take(columns)
    sets, speed = np.tile(ways.sets.T, slots), np.tile(ways.speed.T, slots)
    given.open[pumps] = np.where(sets, speed > 0, given.open[pumps])
    given.setting[pumps] = np.where(speed > 0, speed, given.setting[pumps])
    solved = model.solve(given, start, TOLERANCE)
    power = model.power(given, solved)[0][pumps - model.laws.pumps.start]
    flow = solved.flow[pumps] * (solved.status[pumps] == OPEN)
    values = predictor.outputs.values(given, solved, window.price[:, steps.pattern_step[columns]])
    idle = ((speed > 0) & (flow < 1e-5)).any(axis=0)

    def table(rows: Array) -> Array:
        return rows.T.reshape(slots, size, -1)

    def margins(head: Array, demand: Array) -> Array:
        spare = head[model.junctions] - predictor.outputs.min_head[:, None]
        served = (demand > 0) | ~(window.demand > 0).any(axis=1, keepdims=True)
        return np.where(served, np.clip(spare, -CUT_OFF, CUT_OFF), CUT_OFF)

    margin = table(margins(solved.head, given.demand))
    usual, around = reference.given.take(longest), reference.around.take(longest)
    none = np.zeros(0, dtype=np.intp)
    solution, response = model.step(usual, around, reference.tangents.take(longest), none, none)
    assert response is not None
    # The junctions to watch are those that are the worst under some combination.
    worst = margin == margin.min(axis=2, keepdims=True)
    risk = np.where(worst, margin, CUT_OFF + margin).min(axis=1)
    watched, slot = np.argsort(risk, axis=1)[:, :WATCHED], np.arange(slots)[:, None]
    return Tables(
        flow=table(ways.member @ (flow * sets)),
        power=table(ways.member @ (power * sets)),
        rise=hours * values.reshape(slots, size, -1)[..., predictor.layout.rise],
        cost=hours * values[:, predictor.layout.cost].reshape(slots, size),
        works=(solved.converged & ~idle).reshape(slots, size) | ~ways.count.any(axis=1),
        margin=np.take_along_axis(margin, watched[:, None], axis=2),
        watched=watched,
        point=reference.point[longest],
        usual_margin=margins(solution.head, usual.demand)[watched, slot],
        margin_by_level=response.head[watched, : predictor.layout.tanks, slot],
        last_step=max(1 - model.network.times.hydraulic_step / window.step, 0),
    )


def small_stations(ways: Combinations, tables: Tables, floor: Array, top: Array) -> Mask:
    """The stations that fill or drain a small tank, which whole steps could not keep in range.

    A junction whose pressure follows a tank's level narrows that range from below.
    """
    follows = tables.margin_by_level > 0.8
    needed = tables.point[:, None] - tables.margin.max(axis=1)[..., None]
    room = top - np.maximum(floor, np.where(follows, needed, -np.inf).max(axis=(0, 1)))
    small = []
    for first in np.eye(len(ways.stations)):
        alone = (ways.count == first).all(axis=1).argmax()
        resting = ways.within[ways.zone[alone]].argmax()
        swing = np.abs(tables.rise[:, alone] - tables.rise[:, resting]).mean(axis=0)
        small.append((swing > SMALL * np.maximum(room, 0.25)).any())
    return np.array(small)
