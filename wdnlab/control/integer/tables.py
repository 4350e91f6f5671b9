"""The paper's Table 2 for any network: what each combination of pumps does, slot by slot."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wdnlab.control.protocol import Problem
from wdnlab.hydraulics.combinations import Combinations
from wdnlab.hydraulics.linear import Linear
from wdnlab.hydraulics.outputs import CUT_OFF
from wdnlab.hydraulics.predictor import Predictor
from wdnlab.hydraulics.status import OPEN
from wdnlab.network.units import HOUR, Array, Mask

#: A variable drive runs at its most economical speed, at its highest, or midway. Each more speed
#: would be another binary in every slot.
SPEEDS = 3
#: The most junctions whose pressure is watched in a slot. Each is two more rows of the program.
WATCHED = 4
#: A tank is small if one pump would fill this share of its working range in a step. Whole steps
#: then leave so little room that the pump cannot wait for a cheap hour.
SMALL = 0.4
#: A working range counts as at least this many metres, so that a very weak pump is never "large".
LEAST_RANGE = 0.25
#: A junction's pressure follows a tank if it rises by this share of the tank's level.
FOLLOWS = 0.8


def find_combinations(problem: Problem, predictor: Predictor, economical: Array) -> Combinations:
    """The values that u of (11) may take. ``economical`` is each pump's most economical speed."""
    ranges = zip(economical, problem.full_speed, strict=True)
    speeds = [np.unique(np.linspace(least, top, SPEEDS)).tolist() for least, top in ranges]
    return predictor.stations.combine(speeds, together=problem.peak_rate > 0)


@dataclass(frozen=True)
class Tables:
    """What each combination does, with the other groups running as in the reference schedule."""

    flow: Array  #: (slots, combinations, stations): φ of (2), in m³/s
    power: Array  #: (slots, combinations, stations): ψ of (7), in kW
    rise: Array  #: (slots, combinations, tanks): over the slot, in metres
    cost: Array  #: (slots, combinations): ℓₑ of (8) over the slot
    works: Mask  #: (slots, combinations): see ``combinations.Table``
    margin: Array  #: (slots, combinations, watched junctions): the metres of pressure to spare
    usual_margin: Array  #: (slots, watched junctions): the same under the reference schedule
    margin_by_level: Array  #: (slots, watched junctions, tanks)
    point: Array  #: (slots, tanks): the levels at which all this was found
    theta: float  #: θ of ``TankBalance`` for a whole slot


def tabulate(
    predictor: Predictor, combinations: Combinations, reference: Linear, available: Mask
) -> Tables:
    """Solve one snapshot for each slot and combination, at the reference's levels and demand.

    ``available`` is (slots, pumps), and False during an outage.
    """
    model, layout, links = predictor.model, predictor.layout, combinations.links
    window, steps = reference.window, reference.steps
    # A slot's longest hydraulic step stands for it, and says how the other links are set.
    longest = np.lexsort((reference.hours, steps.slot))[steps.first[1:] - 1]
    base, setting = reference.given.take(longest), combinations.settings(available)
    table = combinations.tabulate(base, setting, reference.around.take(longest))
    given, solved = table.given, table.solution
    price = window.price[:, steps.pattern_step[longest[table.slot]]]
    totals = predictor.outputs.values(given, solved, price)[table.column] * window.step / HOUR

    def by_station(by_pump: Array) -> Array:
        return np.asarray((by_pump.T[table.column] * combinations.owns) @ combinations.member.T)

    # The junctions to watch are those that are the worst under some combination.
    spare = predictor.pressure_to_spare(given, solved).clip(-CUT_OFF, CUT_OFF).T
    margin = spare[table.column]
    is_worst = margin == margin.min(axis=2, keepdims=True)
    risk = np.where(is_worst, margin, CUT_OFF + margin).min(axis=1)
    watched, slot = np.argsort(risk, axis=1)[:, :WATCHED], np.arange(window.slots)[:, None]
    usual, nothing = solved.take(slice(0, window.slots)), np.zeros(0, dtype=np.intp)
    tangents = model.laws.tangent(usual.flow, base.setting)
    response = model.step(base, usual, tangents, nothing, nothing)[1]
    assert response is not None
    return Tables(
        flow=by_station(solved.flow[links] * (solved.status[links] == OPEN)),
        power=by_station(model.power(given, solved)[0][links - model.laws.pumps.start]),
        rise=totals[..., layout.rise],
        cost=totals[..., layout.cost],
        works=table.works,
        margin=np.take_along_axis(margin, watched[:, None], axis=2),
        usual_margin=spare[slot, watched],
        margin_by_level=response.head[watched, : layout.tanks, slot],
        point=reference.point[longest],
        theta=float(predictor.stepping(np.array(window.step))),
    )


def small_stations(combinations: Combinations, tables: Tables, floor: Array, top: Array) -> Mask:
    """The stations that fill or drain a small tank, which whole steps could not keep in range.

    A tank's range is from ``floor`` to ``top``. A junction whose pressure follows its level may
    narrow that from below.
    """
    follows = tables.margin_by_level > FOLLOWS
    needed = tables.point[:, None] - tables.margin.max(axis=1)[..., None]
    lowest = np.maximum(floor, np.where(follows, needed, -np.inf).max(axis=(0, 1)))
    working_range = np.maximum(top - lowest, LEAST_RANGE)
    at_rest = np.flatnonzero(combinations.first)[combinations.group]
    small = []
    for one_pump in np.eye(len(combinations.stations)):
        alone = (combinations.count == one_pump).all(axis=1).argmax()
        swing = np.abs(tables.rise[:, alone] - tables.rise[:, at_rest[alone]]).mean(axis=0)
        small.append((swing > SMALL * working_range).any())
    return np.array(small)
