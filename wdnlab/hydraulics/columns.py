"""Bundles of arrays that share their last axis, most often with a column for each snapshot."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Self

import numpy as np

from wdnlab.network.units import Indices


class Columns:
    """A base for dataclasses of such arrays, whose columns are picked and joined all together."""

    def take(self, columns: Indices | slice) -> Self:
        """Some of the columns: a view for a slice, otherwise a copy."""
        if isinstance(columns, slice):
            return type(self)(*[value[..., columns] for value in vars(self).values()])
        return type(self)(*[value.take(columns, -1) for value in vars(self).values()])

    def put(self, columns: Indices | slice, part: Self) -> None:
        """Overwrite some of the columns with those of ``part``."""
        for key, value in vars(self).items():
            value[..., columns] = getattr(part, key)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """The columns of all the parts, side by side."""
        if len(parts) == 1:
            return parts[0]
        keys = vars(parts[0])
        return cls(**{k: np.concatenate([getattr(part, k) for part in parts], -1) for k in keys})
