"""The link laws of the paper's Table II, with EPANET's constants: head loss against flow.

Arrays have a row for each link and a column for each snapshot.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from wdnlab.hydraulics.columns import Columns
from wdnlab.network.elements import Curve, Pipe, Pump, Valve, minor_resistance
from wdnlab.network.network import Network
from wdnlab.network.units import FOOT, WATER_WEIGHT, Array

#: Below this flow in m³/s a law is continued as a straight line.
SMALL_FLOW = 1e-6
#: The least slope given to a law, so that a link without loss still has a finite conductance.
SMALL_SLOPE = 1e-4
#: EPANET's conductance of a closed link. It keeps a zone that is cut off solvable.
LEAK = 1e-8 * FOOT**2


@dataclass(frozen=True)
class Tangents(Columns):
    """Each link's law as a line through the last iterate (q₀, s₀):

        hᵢ − hⱼ = loss + slope (q − q₀) + by_setting (s − s₀)

    With x̂ = bˣ this is a monomial equality, whose exponents are the two slopes.
    The setting s is a pump's speed or a GPV's openness.
    """

    loss: Array
    slope: Array
    by_setting: Array


def pipe_resistance(pipe: Pipe, formula: str) -> tuple[float, float]:
    """R and μ of (5), h = R q |q|^(μ−1). Darcy-Weisbach's R is to be multiplied by f."""
    length, diameter = pipe.length / FOOT, pipe.diameter / FOOT
    area = math.pi * diameter**2 / 4
    if formula == "H-W":
        in_feet, exponent = 4.727 * length / pipe.roughness**1.852 / diameter**4.871, 1.852
    elif formula == "D-W":
        in_feet, exponent = length / (2 * 32.2 * diameter * area**2), 2.0
    else:
        in_feet = (pipe.roughness / (1.49 * area)) ** 2 * (diameter / 4) ** -1.333 * length
        exponent = 2.0
    return in_feet * FOOT ** (1 - 3 * exponent), exponent


def friction_factor(reynolds: Array, roughness: Array) -> tuple[Array, Array]:
    """Darcy's f and Re·df/dRe: laminar, Swamee-Jain above Re = 4000, and a cubic between."""

    def turbulent(re: Any) -> tuple[Array, Array]:
        smooth = 5.74 / re**0.9
        total = roughness / 3.7 + smooth
        f = 0.25 / np.log10(total) ** 2
        return f, 1.8 * f * smooth / (total * np.log(total))

    f, slope = turbulent(np.maximum(reynolds, 4000))
    t, f0, d0, d1 = reynolds / 2000 - 1, 0.032, -0.032, slope / 2
    a, b = 3 * (f - f0) - 2 * d0 - d1, 2 * (f0 - f) + d0 + d1
    regimes = [reynolds <= 2000, reynolds < 4000]
    cubic, cubic_slope = f0 + t * (d0 + t * (a + t * b)), (t + 1) * (d0 + t * (2 * a + 3 * t * b))
    return (
        np.select(regimes, [64 / reynolds, cubic], f),
        np.select(regimes, [-64 / reynolds, cubic_slope], slope),
    )


def power_curve(pump: Pump) -> tuple[float, float, float] | None:
    """h₀, r and ν of (7), gain = h₀ − r q^ν; None if EPANET follows it point by point."""
    points = pump.curve
    if not points:
        return 0.0, -pump.power / WATER_WEIGHT, -1.0
    if len(points) == 1:
        flow, head = points[0]
        points = ((0.0, 1.33334 * head), points[0], (2 * flow, 0.0))
    if len(points) != 3 or points[0][0] != 0:
        return None
    (_, h0), (q1, h1), (q2, h2) = points
    exponent = math.log((h0 - h2) / (h0 - h1)) / math.log(q2 / q1)
    return h0, (h0 - h1) / q1**exponent, exponent


def design_flow(pump: Pump) -> float:
    """A flow typical of the pump at full speed."""
    if power_curve(pump) is None:
        return (pump.curve[0][0] + pump.curve[-1][0]) / 2
    return pump.curve[len(pump.curve) // 2][0] if pump.curve else pump.power / WATER_WEIGHT / 50


def polyline(curve: Curve, x: Any, *, extend: bool = True) -> tuple[Array, Array]:
    """A curve's value and slope. Past its ends it is extended, or else held level."""
    xs, ys = np.array(curve).T
    if len(xs) == 1:
        return np.full_like(x, ys[0]), np.zeros_like(x)
    piece = np.searchsorted(xs[1:-1], x)
    slope = (np.diff(ys) / np.diff(xs))[piece]
    inside = x if extend else np.minimum(np.maximum(x, xs[0]), xs[-1])
    return ys[piece] + slope * (inside - xs[piece]), slope * (inside == x)


def pump_gain(pump: Pump, flow: Any, speed: Any) -> tuple[Array, Array]:
    """The head gain (7), s² H(q/s) for the full-speed curve H, and its slope in q."""
    scaled = flow / speed
    if (coefficients := power_curve(pump)) is None:
        head, slope = polyline(pump.curve, scaled)
    else:
        head, slope = _power_law(*coefficients, scaled)
    return speed**2 * head, speed * slope


def _power_law(h0: Any, r: Any, exponent: Any, flow: Any) -> tuple[Array, Array]:
    # A constant-power pump has no shut-off head, and no meaning at negative flow.
    flow = np.where(h0 > 0, flow, np.maximum(flow, SMALL_FLOW))
    secant = r * np.maximum(np.abs(flow), SMALL_FLOW) ** (exponent - 1)
    return h0 - secant * flow, -exponent * secant


def pump_efficiency(pump: Pump, flow: Any, speed: Any) -> tuple[Array, Array, Array]:
    """η, ∂η/∂q and ∂η/∂s. EPANET reads the curve at q/s, and lowers it a little at low speed."""
    rated, slope = polyline(pump.efficiency, flow / speed, extend=False)
    if len(pump.efficiency) == 1:
        return np.minimum(np.maximum(rated, 0.01), 1), slope, slope
    worse = speed**-0.1
    efficiency = 1 - (1 - rated) * worse
    by_flow = slope * worse / speed * (efficiency > 0.01)
    by_speed = (0.1 * (1 - efficiency) - by_flow * flow) / speed
    return np.minimum(np.maximum(efficiency, 0.01), 1), by_flow, by_speed


def valve_loss(valve: Valve, flow: Array, setting: Array) -> tuple[Array, Array, Array | float]:
    """A PBV's, TCV's or GPV's head loss, with its slopes in flow and in a GPV's openness."""
    size, unit = np.abs(flow), minor_resistance(valve.diameter)
    if valve.kind == "GPV":
        openness = np.where(np.isnan(setting), 1.0, setting)
        curve, slope = polyline(((0.0, 0.0), *valve.curve)[len(valve.curve) > 1 :], size)
        throttle = valve.throttle * unit * size
        extra = throttle * (1 / openness**2 - 1)
        loss = np.sign(flow) * curve + extra * flow
        return loss, slope + 2 * extra, -2 * throttle * flow / openness**3
    coefficient: Any = valve.minor_loss
    if valve.kind == "TCV":
        coefficient = np.where(np.isnan(setting), valve.minor_loss, setting)
    loss, slope = coefficient * unit * size * flow, 2 * coefficient * unit * size
    if valve.kind == "PBV":
        breaks = (setting > 0) & (np.abs(loss) <= setting)
        loss, slope = np.where(breaks, setting, loss), np.where(breaks, 0, slope)
    return loss, slope, 0.0


class Laws:
    """The laws of all links at once. Each emitter is one more link, to the open air."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.pipes = slice(0, len(network.pipes))
        self.pumps = slice(self.pipes.stop, self.pipes.stop + len(network.pumps))
        self.valves = slice(self.pumps.stop, len(network.links))
        self.emitters = [i for i, junction in enumerate(network.junctions) if junction.emitter]
        power = 1 / network.emitter_exponent
        laws = [pipe_resistance(pipe, network.headloss) for pipe in network.pipes]
        laws += [(0.0, 2.0)] * (len(network.pumps) + len(network.valves))
        laws += [(network.junctions[i].emitter ** -power, power) for i in self.emitters]
        self.resistance, self.exponent = np.array(laws).reshape(-1, 2).T[:, :, None].copy()
        self.minor = np.zeros_like(self.resistance)
        for i, link in enumerate(network.links):
            if not isinstance(link, Pump):
                self.minor[i] = link.minor_loss * minor_resistance(link.diameter)
        diameter = np.array([pipe.diameter for pipe in network.pipes])[:, None]
        self.reynolds_per_flow = 4 / (math.pi * diameter * network.viscosity)
        self.roughness = np.array([pipe.roughness for pipe in network.pipes])[:, None] / diameter

        curves = [power_curve(pump) for pump in network.pumps]
        fitted = np.array([curve or (1.0, 0.0, 1.0) for curve in curves]).reshape(-1, 3)
        self._fitted = fitted.T[:, :, None]
        self._pointwise = [i for i, curve in enumerate(curves) if curve is None]
        #: The most head that each pump can add at full speed.
        self.shutoff = np.where(fitted[:, 0] > 0, fitted[:, 0], np.inf)
        self.shutoff[self._pointwise] = [network.pumps[i].curve[0][1] for i in self._pointwise]
        #: The links that are constant-power pumps.
        self.powered = self.pumps.start + np.flatnonzero(np.isinf(self.shutoff))
        self.design_flow = np.array([design_flow(pump) for pump in network.pumps])
        self._special = [
            (i, valve)
            for i, valve in enumerate(network.valves, self.valves.start)
            if valve.kind in ("PBV", "TCV", "GPV")
        ]

    def tangent(self, flow: Array, setting: Array) -> Tangents:
        """Every law and its derivatives. Iterating on these is Newton's method."""
        size = np.maximum(np.abs(flow), SMALL_FLOW)
        friction = self.resistance * size ** (self.exponent - 1)
        slope = self.exponent * friction
        if self.network.headloss == "D-W":
            f, f_slope = friction_factor(self.reynolds_per_flow * size[self.pipes], self.roughness)
            slope[self.pipes] = friction[self.pipes] * (2 * f + f_slope)
            friction[self.pipes] *= f
        minor = self.minor * size
        loss = (friction + minor) * flow
        slope += 2 * minor
        by_setting = np.zeros(flow.shape)

        pumped, speed = flow[self.pumps], np.maximum(setting[self.pumps], 0.01)
        head, head_slope = _power_law(
            self._fitted[0], self._fitted[1], self._fitted[2], pumped / speed
        )
        for i in self._pointwise:
            head[i], head_slope[i] = pump_gain(self.network.pumps[i], pumped[i] / speed[i], 1.0)
        loss[self.pumps], slope[self.pumps] = -(speed**2) * head, -speed * head_slope
        by_setting[self.pumps] = pumped * head_slope - 2 * speed * head
        if len(rows := self.powered):  # with nowhere to send its water, such a pump is closed
            dead = slope[rows] > 1 / LEAK
            loss[rows] = np.where(dead, flow[rows] / LEAK, loss[rows])
            slope[rows], by_setting[rows] = (
                np.minimum(slope[rows], 1 / LEAK),
                by_setting[rows] * ~dead,
            )
        for i, valve in self._special:
            loss[i], slope[i], by_setting[i] = valve_loss(valve, flow[i], setting[i])
        return Tangents(loss, np.maximum(slope, SMALL_SLOPE, out=slope), by_setting)

    def published(self, flow: Array, setting: Array) -> Tangents:
        """The monomials (6), (8) and (10) as printed, whose pipes all slope by 1 ft per GPM."""
        lines = self.tangent(flow, setting)
        foot_per_gpm = FOOT / (FOOT**3 / 448.831)
        lines.slope[self.pipes] = foot_per_gpm
        for i in np.flatnonzero(np.isfinite(self.shutoff)).tolist():
            row = self.pumps.start + i
            shutoff = self.shutoff[i] * setting[row]
            drop = lines.loss[row] + shutoff * setting[row]
            secant = np.abs(drop) / np.maximum(np.abs(flow[row]), SMALL_FLOW)
            lines.slope[row], lines.by_setting[row] = np.maximum(secant, SMALL_SLOPE), -shutoff
        for i, valve in self._special:
            if valve.kind == "GPV":  # (9): the curve's loss times the openness
                curve = valve_loss(valve, flow[i], np.ones(1))[0]
                lines.loss[i] = curve * np.where(np.isnan(setting[i]), 1.0, setting[i])
                lines.slope[i], lines.by_setting[i] = foot_per_gpm, curve
        return lines

    def power(self, flow: Array, gain: Array, speed: Array) -> tuple[Array, Array, Array, Array]:
        """Each pump's kW, ρ g q h / η of (21), and its derivatives in flow, gain and speed."""
        speed, flow = np.maximum(speed, 0.01), np.maximum(flow, 0)
        efficiency, by_flow, by_speed = np.empty((3, *flow.shape))
        for i, pump in enumerate(self.network.pumps):
            efficiency[i], by_flow[i], by_speed[i] = pump_efficiency(pump, flow[i], speed[i])
        weight = WATER_WEIGHT * self.network.specific_gravity / efficiency
        power = weight * flow * np.abs(gain)
        return (
            power,
            weight * np.abs(gain) * (flow > 0) - power * by_flow / efficiency,
            weight * flow * np.sign(gain),
            -power * by_speed / efficiency,
        )
