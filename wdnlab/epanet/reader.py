"""From ``.inp`` text to a Network. EPANET's own parser defines what a file means."""

from __future__ import annotations

import functools
import math
from typing import Any

from wdnlab.epanet.toolkit import Count, EpanetError, Link, Node, Option, Project
from wdnlab.errors import InputError
from wdnlab.network.elements import (
    Action,
    Condition,
    Curve,
    Demand,
    Junction,
    Pipe,
    Pump,
    Reservoir,
    Rule,
    Tank,
    Times,
    Valve,
)
from wdnlab.network.inp import Inp, Row, starts
from wdnlab.network.network import Network
from wdnlab.network.units import FLOW_UNITS, FOOT, KPA_PER_PSI, KW_PER_HP, PSI_PER_FOOT, Units

# The meanings of EPANET's codes, in its order.
_LINK_KINDS: Any = ("CV", "PIPE", "PUMP", "PRV", "PSV", "PBV", "FCV", "TCV", "GPV")
_RELATIONS: Any = ("=", "<>", "<=", ">=", "<", ">", "=", "<>", "<", ">")
_VARIABLES = (
    *("demand", "head", "head", "level", "pressure", "flow", "status", "setting", "power"),
    *("time", "clock", "fill_time", "drain_time"),
)
_FORMULAS: Any = ("H-W", "D-W", "C-M")
_ACTIVE = 4  # the state of a valve that follows its setting
_MISSING = -1e7  # a setting below this is EPANET's mark for none, in any unit


@functools.lru_cache(maxsize=8)
def read_network(text: str) -> Network:
    """Open the text in EPANET and copy out what it understood, in SI."""
    with Project(text) as project:
        project.start()
        try:
            network = _Reader(project, text).network()
        finally:
            project.call("closeH")
    _check_finite(network)
    return network


def _check_finite(network: Network) -> None:
    """EPANET takes "nan" and "inf" for numbers, and then computes nonsense without a word."""

    def finite(value: object) -> bool:
        if isinstance(value, float):
            return math.isfinite(value)
        if isinstance(value, tuple):
            return all(map(finite, value))
        return not isinstance(value, Demand) or math.isfinite(value.base)

    for element in (*network.nodes, *network.links):
        for name, value in vars(element).items():
            if not finite(value) and name != "setting":
                kind = type(element).__name__
                raise InputError(f"{kind} {element.id} has no finite number for its {name}.")
    for name, value in vars(network).items():
        if isinstance(value, float) and not finite(value):
            raise InputError(f"The {name.replace('_', ' ')} is not a finite number.")
    for name, values in network.patterns.items():
        if not finite(values):
            raise InputError(f"Pattern {name} holds a value that is not a finite number.")


class _Reader:
    def __init__(self, project: Project, text: str) -> None:
        self.en, self.text, self.inp = project, text, Inp(text)
        self.units = Units(list(FLOW_UNITS)[project.integer("flowunits")])
        self.metre, self.flow = self.units.length.size, self.units.flow.size
        self.nodes = ["", *project.ids("node", Count.NODES)]
        self.links = ["", *project.ids("link", Count.LINKS)]
        self.patterns: list[Any] = [None, *project.ids("pattern", Count.PATTERNS)]
        self.headloss = _FORMULAS[int(self.option(Option.HEADLOSS))]
        self.pressure = self.units.pressure.size / self.option(Option.SPECIFIC_GRAVITY)
        in_kpa = any(starts(row, "PRES", "KPA") for row in self.inp.rows("OPTIONS"))
        if self.units.metric and in_kpa:
            self.pressure *= FOOT / PSI_PER_FOOT / KPA_PER_PSI

    def network(self) -> Network:
        nodes = [self.node(i) for i in range(1, len(self.nodes))]
        links = [self.link(i) for i in range(1, len(self.links))]
        controls = enumerate(self.inp.rows("CONTROLS"), 1)
        pressure_driven, _, required, _ = self.en.get("demandmodel", out="iddd")
        return Network(
            text=self.text,
            units=self.units,
            times=Times(*(self.en.get("timeparam", i, out="l")[0] for i in (0, 1, 3, 4, 5, 7, 10))),
            junctions=tuple(node for node in nodes if isinstance(node, Junction)),
            tanks=tuple(node for node in nodes if isinstance(node, Tank)),
            reservoirs=tuple(node for node in nodes if isinstance(node, Reservoir)),
            pipes=tuple(link for link in links if isinstance(link, Pipe)),
            pumps=tuple(link for link in links if isinstance(link, Pump)),
            valves=tuple(link for link in links if isinstance(link, Valve)),
            patterns={name: self.pattern(i) for i, name in enumerate(self.patterns) if i},
            controls=tuple(self.control(i, row) for i, row in controls),
            rules=tuple(self.rule(i + 1) for i in range(self.en.integer("count", Count.RULES))),
            coordinates=self.coordinates(),
            headloss=self.headloss,
            viscosity=self.option(Option.VISCOSITY) * 1.1e-5 * FOOT**2,
            specific_gravity=self.option(Option.SPECIFIC_GRAVITY),
            emitter_exponent=self.option(Option.EMITTER_EXPONENT),
            demand_multiplier=self.option(Option.DEMAND_MULTIPLIER),
            pressure_driven=bool(pressure_driven),
            required_head=required * self.pressure,
            pressure_unit=self.pressure,
            daily_peak_price=self.option(Option.DEMAND_CHARGE),
        )

    def option(self, code: Option) -> float:
        return self.en.number("option", code)

    def pattern(self, index: int) -> tuple[float, ...]:
        periods = range(1, self.en.integer("patternlen", index) + 1)
        return tuple(self.en.number("patternvalue", index, i) for i in periods) or (1.0,)

    def curve(self, index: float, x_unit: float, y_unit: float) -> Curve:
        count = self.en.integer("curvelen", int(index)) if index else 0
        points = (self.en.get("curvevalue", int(index), i + 1, out="dd") for i in range(count))
        return tuple((x * x_unit, y * y_unit) for x, y in points)

    def coordinates(self) -> dict[str, tuple[float, float]]:
        found = {}
        for i, name in enumerate(self.nodes[1:], 1):
            try:
                x, y = self.en.get("coord", i, out="dd")
            except EpanetError:  # this node has none
                continue
            if math.isfinite(x + y):
                found[name] = (x, y)
        # wntr writes (0, 0) for every node that has none.
        return found if len(set(found.values())) > 1 else {}

    def node(self, i: int) -> Junction | Reservoir | Tank:
        value = functools.partial(self.en.number, "nodevalue", i)
        name, elevation = self.nodes[i], value(Node.ELEVATION) * self.metre
        kind = self.en.integer("nodetype", i)
        if kind == 0:
            scale = self.flow * self.option(Option.DEMAND_MULTIPLIER)
            demands = tuple(
                Demand(
                    self.en.number("basedemand", i, k + 1) * scale,
                    self.patterns[self.en.integer("demandpattern", i, k + 1)],
                )
                for k in range(self.en.integer("numdemands", i))
            )
            per_metre = self.flow / self.pressure ** self.option(Option.EMITTER_EXPONENT)
            return Junction(name, elevation, demands, value(Node.EMITTER) * per_metre)
        level, low, high = (
            value(code) * self.metre for code in (Node.LEVEL, Node.MIN_LEVEL, Node.MAX_LEVEL)
        )
        if kind == 1:
            return Reservoir(name, elevation + level, self.patterns[int(value(Node.PATTERN))])
        area = math.pi * (value(Node.DIAMETER) * self.metre) ** 2 / 4
        least = value(Node.MIN_VOLUME) * self.metre**3
        shape = self.curve(value(Node.VOLUME_CURVE), self.metre, self.metre**3) or tuple(
            (x, least + area * (x - low)) for x in (low - 1, high + 1)
        )
        return Tank(name, elevation, level, low, high, shape, bool(value(Node.OVERFLOWS)))

    def kind(self, link: int) -> Any:
        return _LINK_KINDS[self.en.integer("linktype", link)]

    def link(self, i: int) -> Pipe | Pump | Valve:
        value = functools.partial(self.en.number, "linkvalue", i)
        start, end = (self.nodes[node] for node in self.en.get("linknodes", i, out="ii"))
        common = (self.links[i], start, end, bool(value(Link.INITIAL_STATUS)))
        kind, setting = self.kind(i), value(Link.INITIAL_SETTING)
        if kind == "PUMP":
            efficiency = self.curve(value(Link.EFFICIENCY_CURVE), self.flow, 0.01)
            price_pattern = value(Link.PRICE_PATTERN) or self.option(Option.PRICE_PATTERN)
            return Pump(
                *common,
                setting=setting,
                curve=self.curve(value(Link.HEAD_CURVE), self.flow, self.metre),
                power=value(Link.POWER) * (1.0 if self.units.metric else KW_PER_HP),
                efficiency=efficiency or ((0.0, self.option(Option.EFFICIENCY) / 100),),
                pattern=self.patterns[int(value(Link.PATTERN))],
                price=value(Link.PRICE) or self.option(Option.PRICE),
                price_pattern=self.patterns[int(price_pattern)],
            )
        diameter, minor = value(Link.DIAMETER) * self.units.diameter.size, value(Link.MINOR_LOSS)
        if kind in ("CV", "PIPE"):
            roughness = value(Link.ROUGHNESS) * (self.metre / 1000 if self.headloss == "D-W" else 1)
            length = value(Link.LENGTH) * self.metre
            return Pipe(*common, length, diameter, roughness, minor, kind == "CV")
        curve = self.curve(setting, self.flow, self.metre) if kind == "GPV" else ()
        # The toolkit gives a valve that is fixed open or closed a setting of 0.
        setting = self.setting(i, setting) if setting or value(Link.STATE) == _ACTIVE else math.nan
        return Valve(*common, kind, setting, diameter, minor, curve)

    def setting(self, link: int, value: float) -> float:
        kind = self.kind(link)
        if value < _MISSING or kind in ("CV", "PIPE", "GPV"):
            return math.nan
        return value * {"PUMP": 1.0, "TCV": 1.0, "FCV": self.flow}.get(kind, self.pressure)

    def action(self, link: int, opens: bool | None, setting: float) -> Action:
        """An order to open or close, or with ``opens`` None, to take a setting."""
        pump = self.kind(link) == "PUMP"
        if opens is not None:
            return Action(self.links[link], opens, float(opens) if pump else math.nan)
        regulates = self.kind(link) not in ("PUMP", "PIPE")
        return Action(self.links[link], regulates or setting > 0, self.setting(link, setting))

    def control(self, i: int, row: Row) -> Rule:
        kind, link, setting, node, level = self.en.get("control", i, out="iidid")
        if kind >= 2:
            condition = Condition("and", "time" if kind == 2 else "clock", None, "=", level)
        else:
            junction = self.en.integer("nodetype", node) == 0
            variable, unit = ("pressure", self.pressure) if junction else ("level", self.metre)
            relation = _RELATIONS[2 + kind]
            condition = Condition("and", variable, self.nodes[node], relation, level * unit)
        # The toolkit reports a valve's OPEN as a setting of 1, so the word is read from the text.
        opens = True if starts(row[2:], "OPEN") else False if starts(row[2:], "CLOSED") else None
        return Rule((condition,), (self.action(link, opens, setting),))

    def rule(self, i: int) -> Rule:
        clauses, thens, elses, priority = self.en.get("rule", i, out="iiid")

        def actions(branch: str, count: int) -> tuple[Action, ...]:
            found = (self.en.get(branch, i, k + 1, out="iid") for k in range(count))
            return tuple(
                self.action(link, {1: True, 2: False}.get(status), setting)
                for link, status, setting in found
                if status in (1, 2) or setting > _MISSING
            )

        conditions = tuple(self.condition(i, k + 1) for k in range(clauses))
        return Rule(
            conditions, actions("thenaction", thens), actions("elseaction", elses), priority
        )

    def condition(self, rule: int, k: int) -> Condition:
        join, owner, index, code, relation, status, value = self.en.get(
            "premise", rule, k, out="iiiiiid"
        )
        variable = _VARIABLES[code]
        if variable == "status":
            value = {1: 1.0, 2: 0.0}.get(status, 2.0)
        elif variable == "setting":
            value = self.setting(index, value)
        else:
            lengths = {"head": self.metre, "level": self.metre, "pressure": self.pressure}
            value *= (lengths | {"demand": self.flow, "flow": self.flow}).get(variable, 1.0)
        element = self.nodes[index] if owner == 6 else self.links[index] if owner == 7 else None
        return Condition(
            "or" if join == 3 else "and", variable, element, _RELATIONS[relation], value
        )
