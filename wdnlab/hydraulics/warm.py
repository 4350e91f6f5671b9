"""Warm starts: solved snapshots are remembered, so that Newton's method can begin near the answer.

The next iterate of a controller, and its next window, ask for nearly the same snapshots again. Each
snapshot is described by a few numbers, its *features*, and it starts from the remembered snapshot
whose features are nearest to its own.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from wdnlab.hydraulics.model import Conditions, Model, Solution
from wdnlab.hydraulics.status import OPEN
from wdnlab.network.units import DAY, Indices

#: The most flows remembered. Each takes five bytes with its status, so this is 60 MB.
CAPACITY = 12_000_000
#: How many snapshots are remembered for each link that can switch. More would take longer to
#: search than they would save.
SNAPSHOTS_PER_LINK = 200
#: ``tolerance`` and ``metres`` of ``Model.solve``. They can be loose, because linearising about the
#: answer takes one more Newton step.
TOLERANCE, METRES = 5e-3, 0.15
#: The distance between two snapshots is 1 if they differ by one link being switched. These are the
#: distances for a unit of a setting, for the day's mean demand, and for a metre of a known head.
SETTING, DEMAND, HEAD = 3.0, 0.7, 0.1
#: A snapshot replaces the one that it started from if the square of their distance is below this.
SAME = 0.003
#: Below this square of a distance, two snapshots have the same links open and much the same heads.
ALIKE = 0.5
#: A square of a distance that no two snapshots reach. It marks a place that holds none yet.
EMPTY = 1e30


class WarmStarts:
    """Solves a model's snapshots, each from the most similar one that it has solved before.

    Args:
        model: The network's equations.
        switched: The links that may be open in one snapshot and closed in another.
        adjustable: The links that have a continuous setting.
    """

    def __init__(self, model: Model, switched: Indices, adjustable: Indices) -> None:
        self.model, self._switched, self._adjustable = model, switched, adjustable
        network, links = model.network, len(model.start)
        self._per_demand = DEMAND / max(np.abs(network.demands([0, DAY])).sum(), 1e-6)
        self._datum = model.elevation[model.junctions.stop : len(network.nodes), None]

        size = min(CAPACITY // links, SNAPSHOTS_PER_LINK * max(len(switched), 1))
        features = len(switched) + len(adjustable) + len(self._datum) + len(network.tanks) + 2
        #: A column for each remembered snapshot: −2 times its features, and then their square sum.
        self._table = np.zeros((features, size), dtype=np.float32)
        self._table[-1] = EMPTY
        self._flow = np.zeros((size, links), dtype=np.float32)
        self._status = np.zeros((size, links), dtype=np.int8)
        self._last_used, self._calls = np.arange(-size, 0), 0

    def solve(self, given: Conditions) -> Solution:
        """Solve the snapshots, and remember those that converge."""
        features = self._features(given)
        # |a − b|² is |b|² − 2 a·b + |a|², and the last term is the same for every remembered b.
        square_sum = np.square(features[:-1]).sum(axis=0)
        scores = features.T @ self._table
        rows = scores.argmin(axis=1)
        distance = scores[np.arange(len(rows)), rows] + square_sum

        start = self._recall(rows) if self._calls else None
        solution = self.model.solve(given, start, TOLERANCE, METRES, resumed=distance < ALIKE)

        solved = solution.converged.nonzero()[0][: len(self._flow)]
        if len(solved):
            rows = self._places(rows[solved], distance[solved] > SAME)
            self._table[:-1, rows], self._table[-1, rows] = (
                -2 * features[:-1, solved],
                square_sum[solved],
            )
            self._flow[rows] = solution.flow.T[solved]
            # That a link was switched off says nothing of its status once it is on.
            self._status[rows] = np.where(given.open, solution.status, OPEN).T[solved]
        return solution

    def _features(self, given: Conditions) -> NDArray[np.float32]:
        """(features, snapshots). The last is always 1, to pick the table's square sums."""
        adjustable = self._adjustable
        parts = (
            given.open[self._switched],
            SETTING * given.setting[adjustable] * given.open[adjustable],
            HEAD * (given.fixed_head - self._datum),
            given.full | given.empty,
            self._per_demand * given.demand.sum(axis=0, keepdims=True),
            np.ones((1, given.open.shape[1])),
        )
        return np.concatenate(parts, dtype=np.float32)

    def _recall(self, rows: Indices) -> Solution:
        """Some remembered snapshots. Their heads are not needed for a start."""
        head = np.empty((len(self.model.elevation), len(rows)))
        flow = self._flow.take(rows, 0).T.astype(float, order="C")
        status = self._status.take(rows, 0).T.copy()
        return Solution(head, flow, status, np.zeros(len(rows), dtype=bool))

    def _places(self, nearest: Indices, is_new: NDArray[np.bool_]) -> Indices:
        """Where to remember snapshots: over the nearest, or if new over the least recently used."""
        self._calls += 1
        self._last_used[nearest] = self._calls
        places = nearest.copy()
        if count := np.count_nonzero(is_new):
            places[is_new] = self._last_used.argsort(kind="stable")[:count]
            self._last_used[places] = self._calls
        return places
