"""Tanks over time: equation (1), for any shape of tank, and what happens when one is full."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wdnlab.hydraulics.laws import polyline
from wdnlab.network.network import Network
from wdnlab.network.units import Array


class Storage:
    """Each tank as a cylinder of its mean cross-section, in which (1) is exact.

    The prediction's levels are levels in these cylinders. For a tank with a volume curve they
    differ from the true depth. Arrays have the tanks on their last axis.
    """

    def __init__(self, network: Network) -> None:
        tanks = network.tanks
        self.area = np.array([tank.area for tank in tanks])
        self.bottom = np.array([tank.min_level for tank in tanks])
        self.top = np.array([tank.max_level for tank in tanks])
        self.overflows = np.array([tank.overflows for tank in tanks], dtype=bool)
        self._curves = {
            i: tuple(
                (depth, t.min_level + float(volume - t.volume(t.min_level)) / t.area)
                for depth, volume in t.shape
            )
            for i, t in enumerate(tanks)
            if len(t.shape) > 2
        }

    def level(self, depth: Array) -> Array:
        level = depth.copy()
        for i, curve in self._curves.items():
            level[..., i] = polyline(curve, depth[..., i])[0]
        return level

    def depth(self, level: Array) -> tuple[Array, Array]:
        """The true depth, and its derivative in the level."""
        depth, slope = level.copy(), np.ones(level.shape)
        for i, curve in self._curves.items():
            inverse = tuple({y: x for x, y in curve}.items())
            depth[..., i], slope[..., i] = polyline(inverse, level[..., i])
        return depth, slope

    def relief(self, coupling: Array) -> Array:
        """How all levels change when a tank turns away a metre: hydraulic steps × tanks × tanks.

        Shutting a tank's inlet acts like raising its head, so the water goes where ``coupling``,
        the derivative of each tank's rise in each tank's level, says that it would.
        """
        own = np.einsum("sii->si", coupling)
        shared = (own < -1e-7) & ~self.overflows
        moved = -0.98 * coupling / np.where(shared, own, -np.inf)[:, None]
        np.einsum("sii->si", moved)[:] = -1
        return np.asarray(moved)


@dataclass(frozen=True)
class Trajectory:
    """Tank levels through time."""

    time: Array
    levels: Array

    def at(self, times: Array) -> Array:
        place = np.interp(times, self.time, np.arange(len(self.time)))
        row = np.minimum(place.astype(np.intp), len(self.time) - 2)
        return np.asarray(
            self.levels[row] + (place - row)[:, None] * (self.levels[row + 1] - self.levels[row])
        )


def advance(
    start: Array, carry: Array, gain: Array, relief: Array, top: Array
) -> tuple[Array, Array]:
    """Levels by x′ = carry·x + gain + relief·spill, where spill is what a full tank turns away."""
    levels, spill = np.empty((len(gain) + 1, len(start))), np.zeros(gain.shape)
    levels[0] = level = start
    for j in range(len(gain)):
        level = free = carry[j] @ level + gain[j]
        full = free > top
        while full.any():  # water turned away by one tank may fill another
            spill[j, full] = np.linalg.solve(-relief[j][full][:, full], (free - top)[full])
            level = free + relief[j] @ spill[j]
            if not (more := ~full & (level > top)).any():
                break
            full |= more
        levels[j + 1] = level
    return levels, spill
