"""Algorithm 2's binary search for the number of slots in which the pumps can rest."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from wdnlab.network.units import Array, Mask


def bisect(right: int, passes: Callable[[int, list[int]], bool]) -> None:
    """Probe m = 0, then halve the bracket [left, right]. ``right`` itself is never probed."""
    left = m = 0
    while True:
        left, right = (m, right) if passes(m, [left, right]) or m == 0 else (left, m)
        if left >= right - 1:
            return
        m = (left + right + 1) // 2


def switched_on(m: int, price: Array, safe: Mask, fills: Mask) -> Array:
    """Table V: each pump is off in its m most expensive slots, of those in which its tanks are safe.

    Args:
        m: The most slots in which a pump is off.
        price: Slots × pumps.
        safe: Slots × tanks: whether the tank is at or above its safety level.
        fills: Pumps × tanks: the pairs. A pump that fills no tank is never switched off.
    """
    candidate = ~(~safe @ fills.T) & fills.any(axis=1)
    dearest_first = np.argsort(np.where(candidate, -price, np.inf), axis=0, kind="stable")
    return np.asarray(1.0 - (candidate & (np.argsort(dearest_first, axis=0) < m)))
