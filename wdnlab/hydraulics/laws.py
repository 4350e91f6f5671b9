"""The link laws of the paper's Table II, with EPANET's constants: head loss against flow.

Arrays have a row for each link and a column for each snapshot. Heads are in metres and flows in
m³/s. The valves that hold a head or a flow, (11) and (13), obey a law here only while fully open.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from wdnlab.hydraulics.columns import Columns
from wdnlab.hydraulics.curves import Polylines, polyline
from wdnlab.network.elements import Pipe, Pump, Valve, minor_resistance
from wdnlab.network.network import Network
from wdnlab.network.units import FOOT, WATER_WEIGHT, Array

#: Below this flow in m³/s a law is continued as a straight line, since its slope would vanish.
SMALL_FLOW = 1e-6
#: The least slope of a law in m per m³/s, so that a link without loss has a finite conductance.
SMALL_SLOPE = 1e-4
#: The least relative speed put into a pump's law, which divides by the speed.
SMALL_SPEED = 0.01
#: EPANET's conductance of a closed link, in m³/s per m. It keeps a zone that is cut off solvable.
LEAK = 1e-8 * FOOT**2
#: EPANET keeps a pump's efficiency between this and 1.
MIN_EFFICIENCY = 0.01
#: EPANET multiplies the losses of a pump with an efficiency curve by its speed to minus this power.
SLOW_PUMP_LOSS = 0.1
#: A common lift in metres. It gives a design flow to a constant-power pump, which has no curve.
USUAL_LIFT = 50
#: The Reynolds numbers below which flow is laminar, and above which it is turbulent.
LAMINAR, TURBULENT = 2000, 4000


@dataclass(frozen=True)
class Tangents(Columns):
    """Each link's law as a line through the last iterate (q₀, s₀):

        hᵢ − hⱼ = loss + slope (q − q₀) + by_setting (s − s₀)

    With x̂ = bˣ of (23) this is a monomial equality like (6), (8) and (10), whose exponents are the
    two slopes. The setting s is a pump's speed or a GPV's openness.
    """

    loss: Array  #: (links, snapshots) m; negative for a pump that adds head
    slope: Array  #: (links, snapshots) m per m³/s
    by_setting: Array  #: (links, snapshots) m


def pipe_resistance(pipe: Pipe, formula: str) -> tuple[float, float]:
    """R and μ of (5), h = R q |q|^(μ−1), in SI.

    The formulas are written in feet with EPANET's coefficients, so that they round as it does.

    Args:
        pipe: The pipe.
        formula: "H-W" for Hazen-Williams, "C-M" for Chezy-Manning, or "D-W" for Darcy-Weisbach,
            whose R must still be multiplied by the ``friction_factor``.
    """
    length, diameter = pipe.length / FOOT, pipe.diameter / FOOT
    area = math.pi * diameter**2 / 4
    exponent = 1.852 if formula == "H-W" else 2.0
    if formula == "H-W":
        in_feet = 4.727 * length / pipe.roughness**exponent / diameter**4.871
    elif formula == "D-W":
        in_feet = length / (2 * 32.2 * diameter * area**2)  # g is 32.2 ft/s²
    else:  # a full pipe's hydraulic radius is a quarter of its diameter
        in_feet = (pipe.roughness / (1.49 * area)) ** 2 * (diameter / 4) ** -1.333 * length
    return in_feet * FOOT ** (1 - 3 * exponent), exponent


def friction_factor(reynolds: Array, roughness: Array) -> tuple[Array, Array]:
    """Darcy's friction factor f, and its slope in the form Re df/dRe.

    Args:
        reynolds: (pipes, snapshots) the Reynolds number, Re.
        roughness: (pipes, 1) the height of the wall's roughness over the diameter.
    """
    laminar = 64 / reynolds
    # Turbulent flow follows the formula of Swamee and Jain.
    viscous = 5.74 / np.maximum(reynolds, TURBULENT) ** 0.9
    total = roughness / 3.7 + viscous
    turbulent = 0.25 / np.log10(total) ** 2
    turbulent_slope = 1.8 * turbulent * viscous / (total * np.log(total))
    # Between the two, as t goes from 0 to 1, a cubic meets each in value f and in slope d = df/dt.
    t = reynolds / LAMINAR - 1
    f0, d0 = 64 / LAMINAR, -64 / LAMINAR
    f1, d1 = turbulent, turbulent_slope / 2
    a, b = 3 * (f1 - f0) - 2 * d0 - d1, 2 * (f0 - f1) + d0 + d1
    cubic = f0 + t * (d0 + t * (a + t * b))
    cubic_slope = (t + 1) * (d0 + t * (2 * a + 3 * t * b))

    regimes = [reynolds <= LAMINAR, reynolds < TURBULENT]
    factor = np.select(regimes, [laminar, cubic], turbulent)
    return factor, np.select(regimes, [-laminar, cubic_slope], turbulent_slope)


def power_curve(pump: Pump) -> tuple[float, float, float] | None:
    """h₀, r and ν of (7), in which a pump at full speed adds the head h₀ − r q^ν.

    As in EPANET, these are fitted to a curve of one point, or of three that begin at zero flow.
    Any other curve is followed point by point, and the result is None.
    """
    points = pump.curve
    if not points:  # constant power P adds the head P / (ρ g q)
        return 0.0, -pump.power / WATER_WEIGHT, -1.0
    if len(points) == 1:  # EPANET adds a third more head at no flow, and no head at twice the flow
        flow, head = points[0]
        points = ((0.0, 1.33334 * head), (flow, head), (2 * flow, 0.0))
    if len(points) != 3 or points[0][0] != 0:
        return None
    (_, h0), (q1, h1), (q2, h2) = points
    exponent = math.log((h0 - h2) / (h0 - h1)) / math.log(q2 / q1)
    return h0, (h0 - h1) / q1**exponent, exponent


def design_flow(pump: Pump) -> float:
    """A flow in m³/s that is typical of the pump at full speed: the middle of its curve."""
    if not pump.curve:
        return pump.power / WATER_WEIGHT / USUAL_LIFT
    if power_curve(pump) is None:
        return (pump.curve[0][0] + pump.curve[-1][0]) / 2
    return pump.curve[len(pump.curve) // 2][0]


def pump_gain(pump: Pump, flow: Any, speed: Any) -> tuple[Array, Array]:
    """The head gain (7), s² H(q/s) for the full-speed curve H, and its slope in q.

    ``flow`` q and the relative ``speed`` s, which must be positive, are numbers or arrays.
    """
    if (coefficients := power_curve(pump)) is None:
        head, slope = polyline(pump.curve, flow / speed)
    else:
        least = -np.inf if pump.curve else SMALL_FLOW
        head, slope = _power_law(*coefficients, np.maximum(flow / speed, least))
    return speed**2 * head, speed * slope


def _power_law(h0: Any, r: Any, exponent: Any, flow: Any) -> tuple[Array, Array]:
    """H(q) = h₀ − r q^ν and its slope. At constant power, h₀ is 0 and q must be positive."""
    secant = r * np.maximum(np.abs(flow), SMALL_FLOW) ** (exponent - 1)
    return h0 - secant * flow, -exponent * secant


def pump_efficiency(pump: Pump, flow: Any, speed: Any) -> tuple[Array, Array, Array]:
    """η of (21) as a fraction, ∂η/∂q and ∂η/∂s, at a ``flow`` q and a relative ``speed`` s.

    EPANET reads an efficiency curve at q/s. It then multiplies the losses, 1 − η, by s^−0.1, so a
    slow pump is a little less efficient. A constant efficiency gets no such correction.
    """
    rated, slope = polyline(pump.efficiency, flow / speed, extend=False)
    return _at_speed(rated, slope, flow, speed, SLOW_PUMP_LOSS * (len(pump.efficiency) > 1))


def _at_speed(
    rated: Array, slope: Array, flow: Any, speed: Any, exponent: Any
) -> tuple[Array, Array, Array]:
    """``pump_efficiency``, from the curve's value and slope. Losses grow as s^−``exponent``."""
    correction = speed**-exponent
    loss = (1 - rated) * correction
    by_flow = slope * correction / speed * (loss < 1 - MIN_EFFICIENCY)
    by_speed = (exponent * loss - by_flow * flow) / speed
    return np.minimum(np.maximum(1 - loss, MIN_EFFICIENCY), 1), by_flow, by_speed


def valve_loss(valve: Valve, flow: Array, setting: Array) -> tuple[Array, Array, Array | float]:
    """The head loss of a GPV, TCV or PBV, with its slopes in the flow and in a GPV's openness.

    A general purpose valve (GPV) loses the head of its curve, and more as it closes: see
    ``Valve.throttle``. This replaces (9), by which closing the valve would lower its loss. A
    throttle control valve (TCV) has a minor loss, K v²/2g. A pressure breaker valve (PBV) loses a
    set head, unless its minor loss is more.

    Args:
        valve: The valve.
        flow: (snapshots,) m³/s.
        setting: (snapshots,) the openness, K, or the head in m. NaN means fully open.
    """
    size, resistance = np.abs(flow), minor_resistance(valve.diameter)
    if valve.kind == "GPV":
        openness = np.where(np.isnan(setting), 1.0, setting)
        points = valve.curve if len(valve.curve) > 1 else ((0.0, 0.0), *valve.curve)
        open_loss, open_slope = polyline(points, size)
        throttle = valve.throttle * resistance * size
        extra = throttle * (1 / openness**2 - 1)
        loss = np.sign(flow) * open_loss + extra * flow
        return loss, open_slope + 2 * extra, -2 * throttle * flow / openness**3
    throttled = (valve.kind == "TCV") & ~np.isnan(setting)
    secant = np.where(throttled, setting, valve.minor_loss) * resistance * size
    loss, slope = secant * flow, 2 * secant
    if valve.kind == "PBV":
        breaks = (setting > 0) & (np.abs(loss) <= setting)
        loss, slope = np.where(breaks, setting, loss), np.where(breaks, 0, slope)
    return loss, slope, 0.0


class Laws:
    """The laws of all links at once. Each emitter is one more link, to the open air.

    Attributes:
        pipes, pumps, valves: Their rows among the links.
        emitters: The junctions that have an emitter, in the order of their links.
        resistance, exponent: (links, 1) R and μ of (5). R is 0 for a pump or a valve.
        minor: (links, 1) m of the minor loss m q |q|.
        shutoff: (pumps,) the most head that each can add at full speed, h₀ of (7).
        powered: The links that are constant-power pumps, whose ``shutoff`` is infinite.
        design_flow: (pumps,) see the function of that name.
        typical_flow: (links, 1) the flows from which Newton's method starts.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        self.pipes = slice(0, len(network.pipes))
        self.pumps = slice(self.pipes.stop, self.pipes.stop + len(network.pumps))
        self.valves = slice(self.pumps.stop, len(network.links))
        self.emitters = [i for i, junction in enumerate(network.junctions) if junction.emitter]

        laws = [pipe_resistance(pipe, network.headloss) for pipe in network.pipes]
        laws += [(0.0, 2.0)] * (len(network.pumps) + len(network.valves))
        exponent = 1 / network.emitter_exponent  # an emitter's q = C h^γ, solved for h, is (5)
        laws += [(network.junctions[i].emitter ** -exponent, exponent) for i in self.emitters]
        self.resistance, self.exponent = np.array(laws).reshape(-1, 2).T[:, :, None].copy()
        self.minor = np.zeros_like(self.resistance)
        self.typical_flow = np.full_like(self.resistance, 1e-3)  # an emitter starts at 1 L/s
        for i, link in enumerate(network.links):
            if not isinstance(link, Pump):
                self.minor[i] = link.minor_loss * minor_resistance(link.diameter)
                self.typical_flow[i] = FOOT * np.pi / 4 * link.diameter**2  # EPANET's 1 ft/s
        self._has_minor = bool(self.minor.any())
        # numpy raises to one power faster than to many, and only an emitter has a μ of its own.
        self._mu = self.exponent if self.emitters else self.exponent[:1].max(initial=1)
        diameter = np.array([pipe.diameter for pipe in network.pipes])[:, None]
        self.reynolds_per_flow = 4 / (math.pi * diameter * network.viscosity)
        self.roughness = np.array([pipe.roughness for pipe in network.pipes])[:, None] / diameter

        # A curve that is followed point by point gets a dummy fit, whose result is overwritten.
        curves = [power_curve(pump) for pump in network.pumps]
        fitted = np.array([curve or (1.0, 0.0, 1.0) for curve in curves]).reshape(-1, 3)
        self._fitted = (fitted[:, :1], fitted[:, 1:2], fitted[:, 2:])
        self._least_flow = np.where(fitted[:, :1] > 0, -np.inf, SMALL_FLOW)  # see ``_power_law``
        self._pointwise = np.flatnonzero([curve is None for curve in curves])
        self._head_curves = Polylines([network.pumps[i].curve for i in self._pointwise])
        self.shutoff = np.where(fitted[:, 0] > 0, fitted[:, 0], np.inf)
        self.shutoff[self._pointwise] = [network.pumps[i].curve[0][1] for i in self._pointwise]
        self.powered = self.pumps.start + np.flatnonzero(np.isinf(self.shutoff))
        self.design_flow = np.array([design_flow(pump) for pump in network.pumps])
        self.typical_flow[self.pumps, 0] = self.design_flow
        self.typical_flow[self.powered] = FOOT**3  # EPANET's 1 ft³/s

        efficiencies = [pump.efficiency for pump in network.pumps]
        self._efficiency = Polylines(efficiencies, extend=False)
        self._slow_loss = SLOW_PUMP_LOSS * np.array([len(c) > 1 for c in efficiencies])[:, None]

        valves = enumerate(network.valves, self.valves.start)
        self._special = [(i, valve) for i, valve in valves if valve.kind in ("PBV", "TCV", "GPV")]

    def tangent(self, flow: Array, setting: Array) -> Tangents:
        """Every law and its derivatives. Iterating on these is Newton's method.

        Args:
            flow: (links, snapshots) q₀ in m³/s.
            setting: (links, snapshots) s₀, as in ``Conditions.setting``.
        """
        # Pipes (5), emitters and fully open valves lose (R |q|^(μ−1) + m |q|) q.
        size = np.maximum(np.abs(flow), SMALL_FLOW)
        friction = self.resistance * size ** (self._mu - 1)
        slope = self._mu * friction
        if self.network.headloss == "D-W":
            f, f_slope = friction_factor(self.reynolds_per_flow * size[self.pipes], self.roughness)
            slope[self.pipes] = friction[self.pipes] * (2 * f + f_slope)
            friction[self.pipes] *= f
        if self._has_minor:
            minor = self.minor * size
            friction += minor
            slope += 2 * minor
        loss, by_setting = friction * flow, np.zeros(flow.shape)

        # Pumps (7) lose −s² H(q/s), where H is the curve at full speed.
        pumps = self.pumps
        speed = np.maximum(setting[pumps], SMALL_SPEED)
        scaled_flow = np.maximum(flow[pumps] / speed, self._least_flow)
        head, head_slope = _power_law(*self._fitted, scaled_flow)
        if len(rows := self._pointwise):
            head[rows], head_slope[rows] = self._head_curves(scaled_flow[rows])
        loss[pumps] = -(speed**2) * head
        slope[pumps] = -speed * head_slope
        by_setting[pumps] = flow[pumps] * head_slope - 2 * speed * head
        if len(rows := self.powered):
            # At constant power the head grows without limit as the flow stops. Once the law is
            # steeper than a closed link's, the pump is given that law instead.
            blocked = slope[rows] > 1 / LEAK
            loss[rows] = np.where(blocked, flow[rows] / LEAK, loss[rows])
            slope[rows] = np.minimum(slope[rows], 1 / LEAK)
            by_setting[rows] *= ~blocked

        for i, valve in self._special:
            loss[i], slope[i], by_setting[i] = valve_loss(valve, flow[i], setting[i])
        return Tangents(loss, np.maximum(slope, SMALL_SLOPE, out=slope), by_setting)

    def power(self, flow: Array, gain: Array, speed: Array) -> tuple[Array, Array, Array, Array]:
        """Each pump's power, ρ g q h / η of (21).

        Args:
            flow: (pumps, snapshots) q in m³/s.
            gain: (pumps, snapshots) the head h that the pump adds, in m.
            speed: (pumps, snapshots) the relative speed s.

        Returns:
            The power in kW, and its partial derivatives in q, h and s, each (pumps, snapshots).
        """
        speed, flow = np.maximum(speed, SMALL_SPEED), np.maximum(flow, 0)
        rated, slope = self._efficiency(flow / speed)
        eta, eta_by_flow, eta_by_speed = _at_speed(rated, slope, flow, speed, self._slow_loss)
        weight = WATER_WEIGHT * self.network.specific_gravity / eta
        per_flow = weight * np.abs(gain)
        power = per_flow * flow
        by_eta = -power / eta
        by_flow = per_flow * (flow > 0) + by_eta * eta_by_flow
        return power, by_flow, weight * flow * np.sign(gain), by_eta * eta_by_speed
