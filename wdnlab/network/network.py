"""A water network as EPANET reads it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from wdnlab.network.elements import Junction, Pipe, Pump, Reservoir, Rule, Tank, Times, Valve
from wdnlab.network.units import Array, Indices, Units


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """The contents of an ``.inp`` file, in SI, and the text they were read from.

    Arrays over nodes run junctions, tanks, reservoirs; over links, pipes, pumps, valves.
    """

    text: str
    units: Units
    times: Times
    junctions: tuple[Junction, ...]
    tanks: tuple[Tank, ...]
    reservoirs: tuple[Reservoir, ...]
    pipes: tuple[Pipe, ...]
    pumps: tuple[Pump, ...]
    valves: tuple[Valve, ...]
    patterns: Mapping[str, tuple[float, ...]]
    controls: tuple[Rule, ...]
    rules: tuple[Rule, ...]
    coordinates: Mapping[str, tuple[float, float]]
    headloss: Literal["H-W", "D-W", "C-M"]
    viscosity: float  #: m²/s
    specific_gravity: float
    emitter_exponent: float
    demand_multiplier: float  #: already included in each demand
    pressure_driven: bool
    required_head: float  #: the pressure head at which pressure-driven demand is met in full
    pressure_unit: float  #: metres of head in one of the file's pressure units
    #: The file's Demand Charge, for each kW of the peak. EPANET adds it to the cost of one day.
    daily_peak_price: float

    def __repr__(self) -> str:
        kinds = ("junctions", "tanks", "reservoirs", "pipes", "pumps", "valves")
        return f"Network({', '.join(f'{kind}={len(getattr(self, kind))}' for kind in kinds)})"

    @cached_property
    def nodes(self) -> tuple[Junction | Tank | Reservoir, ...]:
        return (*self.junctions, *self.tanks, *self.reservoirs)

    @cached_property
    def links(self) -> tuple[Pipe | Pump | Valve, ...]:
        return (*self.pipes, *self.pumps, *self.valves)

    @cached_property
    def sources(self) -> tuple[Reservoir | Junction, ...]:
        """Where water can enter: the reservoirs, and junctions whose demand can be negative."""
        spans = {name: (min(values), max(values)) for name, values in self.patterns.items()}

        def can_inject(junction: Junction) -> bool:
            ends = ((d.base, spans[d.pattern] if d.pattern else (1.0,)) for d in junction.demands)
            return any(base * factor < 0 for base, factors in ends for factor in factors)

        return (*self.reservoirs, *filter(can_inject, self.junctions))

    @cached_property
    def node_index(self) -> dict[str, int]:
        return {node.id: i for i, node in enumerate(self.nodes)}

    @cached_property
    def link_index(self) -> dict[str, int]:
        return {link.id: i for i, link in enumerate(self.links)}

    @cached_property
    def ends(self) -> tuple[Indices, Indices]:
        """The index of each link's start node, and of its end node."""
        pairs = [(self.node_index[link.start], self.node_index[link.end]) for link in self.links]
        start, end = np.array(pairs, dtype=np.intp).reshape(-1, 2).T.copy()
        return start, end

    @cached_property
    def ruled_links(self) -> frozenset[str]:
        """The links on which a control, a rule or a speed pattern acts."""
        actions = (a for rule in self.controls + self.rules for a in rule.then + rule.otherwise)
        return frozenset({a.link for a in actions} | {p.id for p in self.pumps if p.pattern})

    def multipliers(self, patterns: Sequence[str | None], edges: ArrayLike) -> Array:
        """Each pattern's mean between successive times in seconds: intervals × patterns."""
        step = self.times.pattern_step
        periods = (np.asarray(edges, dtype=float) + self.times.pattern_start) / step
        means = {None: np.ones(len(periods) - 1)} | {
            name: cyclic_means(self.patterns[name], periods) for name in set(patterns) if name
        }
        return np.array([means[name] for name in patterns]).reshape(-1, len(periods) - 1).T

    def demands(self, edges: ArrayLike) -> Array:
        """Mean demand between successive times: intervals × junctions."""
        patterns, base = self._demand_table
        return np.asarray((base @ self.multipliers(patterns, edges).T).T)

    def prices(self, edges: ArrayLike) -> Array:
        """Mean price of a kWh between successive times: intervals × pumps."""
        patterns = [pump.price_pattern for pump in self.pumps]
        return np.asarray(self.multipliers(patterns, edges) * [pump.price for pump in self.pumps])

    def source_heads(self, edges: ArrayLike) -> Array:
        """Mean head between successive times: intervals × reservoirs."""
        patterns = [source.pattern for source in self.reservoirs]
        heads = [source.elevation for source in self.reservoirs]
        return np.asarray(self.multipliers(patterns, edges) * heads)

    @cached_property
    def _demand_table(self) -> tuple[list[str | None], sp.csr_array]:
        """The demand patterns in use, and each junction's base demand on each."""
        patterns = list(dict.fromkeys(d.pattern for j in self.junctions for d in j.demands))
        column = {name: i for i, name in enumerate(patterns)}
        base = sp.dok_array((len(self.junctions), len(patterns)))
        for i, junction in enumerate(self.junctions):
            for demand in junction.demands:
                if demand.base:
                    base[i, column[demand.pattern]] += demand.base
        return patterns, sp.csr_array(base)


def cyclic_means(values: Sequence[float], edges: Array) -> Array:
    """Means of a repeating staircase between edges that are counted in its own periods."""
    steps = np.asarray(values, dtype=float)
    first = np.floor(edges + 1e-9).astype(int)
    cycles, period = np.divmod(first, len(steps))
    area = cycles * steps.sum() + (np.cumsum(steps) - steps)[period]
    area += (edges - first) * steps[period]
    within = edges[1:] <= first[:-1] + 1 + 1e-9  # exact, so that equal prices tie
    return np.where(within, steps[period[:-1]], np.diff(area) / np.maximum(np.diff(edges), 1e-12))
