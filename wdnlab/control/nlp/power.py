"""A pump's power in casadi: the laws of ``hydraulics.laws``, with their corners rounded.

A variable-speed pump runs best at the peak of its efficiency curve, which EPANET draws as a
corner. IPOPT needs a derivative there.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from wdnlab.control.nlp.ipopt import Symbol
from wdnlab.hydraulics.laws import SMALL_FLOW, power_curve
from wdnlab.network.elements import Curve, Pump
from wdnlab.network.units import WATER_WEIGHT

#: A curve's corner is rounded over this share of the shorter piece beside it. The power then stays
#: within 1% of EPANET's.
ROUNDING = 0.05
#: EPANET takes no efficiency to be lower than this.
LEAST_EFFICIENCY = 0.01


def power(pump: Pump, flow: Symbol, speed: Symbol) -> Symbol:
    """The kW drawn to lift plain water: ρ g q h / η, at a flow in m³/s and a relative speed."""
    gain = speed**2 * _pump_head(pump, flow / speed)
    return WATER_WEIGHT * flow * _size(gain, 0.1) / _efficiency(pump, flow, speed)


def _pump_head(pump: Pump, flow: Symbol) -> Symbol:
    if (coefficients := power_curve(pump)) is None:
        return _polyline(pump.curve, flow)
    shutoff, r, exponent = coefficients
    return shutoff - r * flow * _size(flow, SMALL_FLOW) ** (exponent - 1)


def _efficiency(pump: Pump, flow: Symbol, speed: Symbol) -> Symbol:
    if len(points := pump.efficiency) == 1:
        return max(points[0][1], LEAST_EFFICIENCY)
    span = points[-1][0] - points[0][0]
    # Beyond its ends the curve is level.
    level = ((points[0][0] - span, points[0][1]), *points, (points[-1][0] + span, points[-1][1]))
    efficiency = 1 - (1 - _polyline(level, flow / speed)) * speed**-0.1  # as in EPANET
    return LEAST_EFFICIENCY + _ramp(efficiency - LEAST_EFFICIENCY, LEAST_EFFICIENCY / 2)


def _polyline(curve: Curve, x: Symbol) -> Symbol:
    """A curve through points, as its first piece plus a ramp at each corner."""
    xs, ys = np.array(curve).T
    gaps = np.diff(xs)
    slopes, widths = np.diff(ys) / gaps, ROUNDING * np.minimum(gaps[1:], gaps[:-1])
    corners = zip(xs[1:-1], np.diff(slopes), widths, strict=True)
    return ys[0] + slopes[0] * (x - xs[0]) + sum(b * _ramp(x - at, w) for at, b, w in corners)


def _size(x: Symbol, rounding: float) -> Symbol:
    """|x|, rounded."""
    return ca.sqrt(x**2 + rounding**2)


def _ramp(x: Symbol, rounding: float) -> Symbol:
    """max(x, 0), rounded."""
    return (x + _size(x, rounding)) / 2
