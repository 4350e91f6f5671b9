"""Interval arithmetic on arrays: just what the head equations need."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wdnlab.network.units import Array, Mask


@dataclass(frozen=True)
class Interval:
    """Every number from ``low`` to ``high``, element by element. Empty where low > high."""

    low: Array
    high: Array

    @staticmethod
    def between(low: ArrayLike, high: ArrayLike) -> Interval:
        """An interval from two numbers or arrays, broadcast to one shape."""
        return Interval(*(np.array(end, dtype=float) for end in np.broadcast_arrays(low, high)))

    @property
    def empty(self) -> Mask:
        """Where it holds no number."""
        return self.low > self.high

    def holds(self, values: ArrayLike) -> Mask:
        """Where the values lie within it."""
        return np.asarray((self.low <= np.asarray(values)) & (np.asarray(values) <= self.high))

    def widened(self, by: Array | float) -> Interval:
        """The interval with each end moved outwards."""
        return Interval(self.low - by, self.high + by)

    def where(self, chosen: Mask, other: Interval) -> Interval:
        """This interval where ``chosen``, and the other elsewhere."""
        return Interval(
            np.where(chosen, self.low, other.low), np.where(chosen, self.high, other.high)
        )

    def __getitem__(self, index: Any) -> Interval:
        return Interval(self.low[index], self.high[index])

    def __neg__(self) -> Interval:
        return Interval(-self.high, -self.low)

    def __add__(self, other: Interval) -> Interval:
        return Interval(self.low + other.low, self.high + other.high)

    def __sub__(self, other: Interval) -> Interval:
        return Interval(self.low - other.high, self.high - other.low)

    def __and__(self, other: Interval) -> Interval:
        """The intersection."""
        return Interval(np.maximum(self.low, other.low), np.minimum(self.high, other.high))

    def __or__(self, other: Interval) -> Interval:
        """The smallest interval that holds both."""
        return Interval(np.minimum(self.low, other.low), np.maximum(self.high, other.high))
