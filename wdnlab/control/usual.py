"""Scales taken from the rules' run, without the moments in which EPANET failed to balance it.

In such a moment, which may last only seconds, a pump's flow or power can be a million times too
large. A plain maximum or mean would then set a scale that spoils every plan.
"""

from __future__ import annotations

import numpy as np

from wdnlab.epanet.record import Record
from wdnlab.network.units import Array

#: The share of the time that is kept. What is left out is under two hours of a week.
KEPT = 0.99


def highest(history: Record, values: Array) -> Array:
    """The highest of some values but for a few moments. They have a row for each EPANET step."""
    return np.asarray(
        np.quantile(values, KEPT, axis=0, weights=history.hours, method="inverted_cdf")
    )


def hourly_bill(history: Record) -> float:
    """The mean cost of an hour's pumping; 1 if it is free, since it serves as a unit."""
    bill = np.abs(history.power * history.price).sum(axis=1)
    return float(np.average(np.minimum(bill, highest(history, bill)), weights=history.hours)) or 1.0
