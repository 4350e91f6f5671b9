"""Tariffs and demand patterns: values that follow the clock and repeat."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from wdnlab.errors import InputError
from wdnlab.network.network import cyclic_means
from wdnlab.network.units import Array


@dataclass(frozen=True)
class Profile:
    """Values from midnight of the first day, each held for ``minutes``, repeating at the end."""

    values: tuple[float, ...]
    minutes: int = 60
    name: str = "custom"

    def __post_init__(self) -> None:
        kind = type(self).__name__
        try:
            object.__setattr__(self, "values", tuple(map(float, self.values)))
        except (TypeError, ValueError) as error:
            raise InputError(f"A {kind} takes a list of numbers: {error}.") from None
        if not self.values or not all(map(math.isfinite, self.values)):
            raise InputError(f"A {kind} needs at least one value, and every value must be finite.")
        if not isinstance(self.minutes, int) or self.minutes < 1:
            raise InputError(f"A {kind}'s step must be whole minutes, not {self.minutes!r}.")

    def means(self, clock: ArrayLike) -> Array:
        """The mean between successive times, in seconds since the first midnight."""
        return cyclic_means(self.values, np.asarray(clock, dtype=float) / (60 * self.minutes))


@dataclass(frozen=True)
class Tariff(Profile):
    """The price of a kWh through the day, or through many days. Prices may be negative.

    Attributes:
        note: For a tariff read from a file, the column, zone, unit, clock and first day that were
            taken, and the range of the prices. Printing the tariff shows it.
    """

    note: str = field(default="", compare=False)

    def __str__(self) -> str:
        return self.note or repr(self)


@dataclass(frozen=True)
class DemandPattern(Profile):
    """Multipliers of every junction's base demand, used in place of the file's patterns."""
