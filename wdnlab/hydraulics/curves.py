"""Curves that are given point by point, and followed along the straight pieces between them."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from wdnlab.network.elements import Curve
from wdnlab.network.units import Array


def polyline(curve: Curve, x: Any, *, extend: bool = True) -> tuple[Array, Array]:
    """The value and slope at ``x`` of the straight pieces that join a curve's points.

    Past its ends the curve goes on straight if ``extend`` is set, and otherwise stays level.
    """
    corners, intercepts, slopes = _pieces(curve, extend)
    piece = corners.searchsorted(x)
    return intercepts[piece] + slopes[piece] * x, slopes[piece]


class Polylines:
    """``polyline`` for several curves at once, which is much quicker than one after another."""

    def __init__(self, curves: Sequence[Curve], *, extend: bool = True) -> None:
        pieces = [_pieces(curve, extend) for curve in curves]
        most = max((len(slopes) for _, _, slopes in pieces), default=1)
        self._corners = np.full((most - 1, len(curves), 1), np.inf)
        self._intercepts, self._slopes = np.zeros((2, len(curves), most))
        for i, (corners, intercepts, slopes) in enumerate(pieces):
            self._corners[: len(corners), i, 0] = corners
            self._intercepts[i, : len(slopes)], self._slopes[i, : len(slopes)] = intercepts, slopes
        self._first = most * np.arange(len(curves))[:, None]

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """The values and the slopes at ``x``. All three have a row for each curve."""
        piece = self._first + (x > self._corners).sum(axis=0)
        slope = self._slopes.take(piece)
        return self._intercepts.take(piece) + slope * x, slope


@functools.lru_cache(maxsize=1024)
def _pieces(curve: Curve, extend: bool) -> tuple[Array, Array, Array]:
    """The x at which a curve bends, and the lines before, between and after those corners.

    Each line is y = intercept + slope x.
    """
    xs, ys = np.array(curve, dtype=float).T
    slopes = np.diff(ys) / np.diff(xs)
    intercepts = ys[:-1] - slopes * xs[:-1]
    if extend and len(slopes):
        return xs[1:-1].copy(), intercepts, slopes
    return xs.copy(), np.r_[ys[0], intercepts, ys[-1]], np.r_[0, slopes, 0]
