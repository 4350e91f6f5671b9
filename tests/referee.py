"""Plain EPANET, run through wntr's own wrapper: outside truth that shares no code with wdnlab."""

import contextlib
import ctypes
import re
import tempfile
from pathlib import Path

import numpy as np

FOOT = 0.3048
PER_CFS = (1, 448.831, 0.64632, 0.5382, 1.9837, 28.317, 1699.0, 2.4466, 101.94, 2446.6)
ELEVATION, DEMAND, HEAD, VOLUME = 0, 9, 10, 24
FLOW, ENERGY, PRICE, PRICE_PATTERN = 8, 13, 21, 22


class _Epanet:
    def __init__(self, engine):
        self.engine = engine
        units = engine.ENgetflowunits()
        self.metre, self.flow = FOOT if units < 5 else 1.0, FOOT**3 / PER_CFS[units]
        self.nodes = {self.name("node", i): i for i in range(1, engine.ENgetcount(0) + 1)}
        self.links = {self.name("link", i): i for i in range(1, engine.ENgetcount(2) + 1)}
        self.junctions, self.tanks = (
            {name: i for name, i in self.nodes.items() if engine.ENgetnodetype(i) == kind}
            for kind in (0, 2)
        )
        self.pumps = {name: i for name, i in self.links.items() if engine.ENgetlinktype(i) == 2}

    def get(self, name, *args, kind=ctypes.c_double):
        out = kind()
        getattr(self.engine.ENlib, f"EN_get{name}")(self.engine._project, *args, ctypes.byref(out))
        return out.value

    def name(self, what, index):
        return self.get(f"{what}id", index, kind=lambda: ctypes.create_string_buffer(64)).decode()

    def at_nodes(self, nodes, code, unit):
        return {name: self.get("nodevalue", i, code) * unit for name, i in nodes.items()}

    def depths(self, nodes):
        head, floor = (self.at_nodes(nodes, code, self.metre) for code in (HEAD, ELEVATION))
        return {name: head[name] - floor[name] for name in nodes}

    def price(self, pump, time):
        price = self.get("linkvalue", pump, PRICE) or self.get("option", 9)
        pattern = int(self.get("linkvalue", pump, PRICE_PATTERN) or self.get("option", 10))
        if not pattern:
            return price
        step, start = (self.get("timeparam", code, kind=ctypes.c_long) for code in (3, 4))
        period = (time + start) // step % self.get("patternlen", pattern, kind=ctypes.c_int)
        return price * self.get("patternvalue", pattern, period + 1)


@contextlib.contextmanager
def _running(text):
    from wntr.epanet.toolkit import ENepanet

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "plain.inp"
        path.write_bytes(text.encode())
        engine = ENepanet(version=2.2)
        engine.ENopen(str(path), str(path.with_suffix(".rpt")), "")
        try:
            engine.ENopenH()
            engine.ENinitH(0)
            yield _Epanet(engine)
        finally:
            engine.ENclose()


def snapshot(text):
    """Heads, demands, flows and pump power at time 0, by ID, in SI."""
    with _running(text) as en:
        en.engine.ENrunH()
        return {
            "head": en.at_nodes(en.nodes, HEAD, en.metre),
            "demand": en.at_nodes(en.junctions, DEMAND, en.flow),
            "flow": {name: en.get("linkvalue", i, FLOW) * en.flow for name, i in en.links.items()},
            "power": {name: en.get("linkvalue", i, ENERGY) for name, i in en.pumps.items()},
        }


def energy_report(text):
    """The last two lines of EPANET's own energy report, by their names."""
    from wntr.epanet.toolkit import runepanet

    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder) / f"plain.{ending}" for ending in ("inp", "rpt", "bin")]
        paths[0].write_text(text.replace("[END]", "") + "\n[REPORT]\nEnergy Yes\n[END]\n")
        runepanet(*map(str, paths))
        found = re.findall(r"(Demand Charge|Total Cost): +(\S+)", paths[1].read_text())
    return {name: float(value) for name, value in found}


def replay(text):
    """Cost, energy, volumes, lowest served pressure and tank levels over the file's duration."""
    totals = dict.fromkeys(("cost", "energy_kwh", "demand_m3"), 0.0)
    times, levels, stored, lowest = [], [], [], np.inf
    with _running(text) as en:
        while True:
            times.append(en.engine.ENrunH())
            levels.append(en.depths(en.tanks))
            stored.append(sum(en.at_nodes(en.tanks, VOLUME, en.metre**3).values()))
            served = {n: q for n, q in en.at_nodes(en.junctions, DEMAND, en.flow).items() if q > 0}
            pressures = en.depths({name: en.nodes[name] for name in served})
            power = {i: en.get("linkvalue", i, ENERGY) for i in en.pumps.values()}
            if not (step := en.engine.ENnextH()):
                break
            lowest = min([lowest, *pressures.values()])
            totals["cost"] += (
                sum(kw * en.price(i, times[-1]) for i, kw in power.items()) * step / 3600
            )
            totals["energy_kwh"] += sum(power.values()) * step / 3600
            totals["demand_m3"] += sum(served.values()) * step
    series = {tank: np.array([row[tank] for row in levels]) for tank in levels[0]}
    return totals | {
        "hours": times[-1] / 3600,
        "stored_change_m3": stored[-1] - stored[0],
        "min_pressure_m": lowest,
        "time": np.array(times),
        "levels": series,
        "tanks": {
            tank: {"start_m": x[0], "min_m": x.min(), "max_m": x.max(), "end_m": x[-1]}
            for tank, x in series.items()
        },
    }
