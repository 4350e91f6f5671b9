"""Table II: the law of each pipe, pump and valve as a monomial.

The paper replaces each head h, flow q and setting s by a positive number: ĥ = bʰ, and so on, (23).
A setting is a pump's speed or a valve's openness. The law of a link from node i to node j becomes

    ĥᵢ / ĥⱼ = C · q̂ᵃ · ŝᵉ                                        (6), (8), (10)

The right side is a monomial, a product of powers. Its logarithm to the base b is a straight line:

    hᵢ − hⱼ = constant + a · q + e · s

The true laws are curves, so a monomial can only stand in for one near a chosen point. That point
is the last iterate (q₀, s₀). Every line through it is a monomial, and the choice of slope decides
how fast the iterates converge.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wdnlab.hydraulics.laws import SMALL_FLOW, SMALL_SLOPE, Laws, valve_loss
from wdnlab.network.units import FOOT, Array, Units

BASE = 1.005  #: b of (23). The paper has heads in feet and flows in US gallons a minute (GPM).
GPM = Units("GPM").flow.size  #: one GPM in m³/s


@dataclass(frozen=True)
class Monomials:
    """The monomial of every link in every time slot. Arrays are (links, slots)."""

    constant: Array  #: the logarithm of C, in metres
    flow_exponent: Array  #: a, in metres per m³/s
    setting_exponent: Array  #: e, in metres; 0 for a link that has no setting

    def at(self, flow: Array, setting: Array) -> Array:
        """The head loss in metres that the monomials give at some flows and settings."""
        by_setting = self.setting_exponent * np.nan_to_num(setting)
        return np.asarray(self.constant + self.flow_exponent * flow + by_setting)


def tangent(laws: Laws, flow: Array, setting: Array) -> Monomials:
    """The monomials that touch the true laws. Iterating on them is Newton's method.

    For a pipe with the law (5), loss = R q |q|^(μ−1), the exponent is a = μ R |q₀|^(μ−1).

    Args:
        laws: The network's true laws.
        flow: (links, slots): q₀ in m³/s.
        setting: (links, slots): s₀, or NaN for a link that has none.
    """
    law = laws.tangent(flow, setting)
    constant = law.loss - law.slope * flow - law.by_setting * np.nan_to_num(setting)
    return Monomials(constant, law.slope, law.by_setting)


def printed(laws: Laws, flow: Array, setting: Array) -> Monomials:
    """The monomials as the paper prints them. The arguments are those of ``tangent``."""
    law = laws.tangent(flow, setting)
    loss, flow_exponent, setting_exponent = law.loss, law.slope, law.by_setting

    # (6): q̂ has the exponent 1, a slope of 1 ft per GPM. No real pipe is nearly so steep.
    flow_exponent[laws.pipes] = FOOT / GPM

    # (8): the exponents are C₁ = −s₀ h₀ and C₂ = r q₀^(ν−1) s₀^(2−ν).
    # By (7) the loss is C₁ s₀ + C₂ q₀, which gives C₂ for any shape of pump curve.
    has_curve = np.isfinite(laws.shutoff)
    pumps = laws.pumps.start + np.flatnonzero(has_curve)
    setting_exponent[pumps] = -setting[pumps] * laws.shutoff[has_curve, None]
    internal_loss = np.abs(loss[pumps] - setting_exponent[pumps] * setting[pumps])  # C₂ q₀
    secant = internal_loss / np.maximum(np.abs(flow[pumps]), SMALL_FLOW)
    flow_exponent[pumps] = np.maximum(secant, SMALL_SLOPE)

    # (9), (10): a general purpose valve loses the head on its curve, times its openness.
    for link, valve in enumerate(laws.network.valves, laws.valves.start):
        if valve.kind == "GPV":
            fully_open = valve_loss(valve, flow[link], np.ones(1))[0]
            loss[link] = fully_open * np.nan_to_num(setting[link], nan=1.0)
            flow_exponent[link] = FOOT / GPM
            setting_exponent[link] = np.where(np.isnan(setting[link]), 0, fully_open)

    constant = loss - flow_exponent * flow - setting_exponent * np.nan_to_num(setting)
    return Monomials(constant, flow_exponent, setting_exponent)
