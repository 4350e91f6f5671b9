"""Warm starts: solved snapshots are remembered, so that Newton's method can begin near the answer.

The next iterate of a controller, and its next window, ask for nearly the same snapshots again.
"""

from __future__ import annotations

import numpy as np

from wdnlab.hydraulics.model import Conditions, Model, Solution
from wdnlab.network.units import Array, Indices

#: The most flows remembered. Each takes five bytes with its status, so this is 60 MB.
CAPACITY = 12_000_000
#: The most snapshots remembered. This is enough for several windows.
MAX_SNAPSHOTS = 4000
#: ``tolerance`` and ``metres`` of ``Model.solve``. They can be loose, because linearising about the
#: answer takes one more Newton step.
TOLERANCE, METRES = 5e-3, 0.1
#: Stands in for the status of a link that was switched off, which says nothing of it once it is on.
UNKNOWN = -1


class WarmStarts:
    """Solves a model's snapshots, each from the most similar one that it has solved before."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._size = min(CAPACITY // len(model.start), MAX_SNAPSHOTS)
        self._flow = np.zeros((self._size, len(model.start)), dtype=np.float32)
        self._status = np.zeros(self._flow.shape, dtype=np.int8)
        #: (time, open links) → its row in those two arrays. The least recently used comes first.
        self._rows: dict[tuple[float, bytes], int] = {}
        #: A time alone, or the open links alone → the row that was last stored with it.
        self._latest: dict[bytes | float, int] = {}

    def solve(self, given: Conditions, times: Array, switched: Indices) -> Solution:
        """Solve the snapshots, and remember those that converge.

        The best start has the same links open at the same time. The next best has the same links
        open, and the next the same time. Failing all three, the start is ``Model.guess``.

        Args:
            given: The snapshots.
            times: (snapshots,) the time whose demand each has, in seconds.
            switched: The links that may be open in one snapshot and closed in another.
        """
        keys = list(zip(times.tolist(), map(bytes, given.open[switched].T), strict=True))
        rows = np.full(len(keys), -1)
        for i, (time, links) in enumerate(keys):
            similar = self._latest.get(links, self._latest.get(time, -1))
            rows[i] = self._rows.get((time, links), similar)
        known = np.flatnonzero(rows >= 0)
        start = self.model.guess(given)
        start.flow[:, known] = self._flow[rows[known]].T
        status = self._status[rows[known]].T
        start.status[:, known] = np.where(status == UNKNOWN, start.status[:, known], status)
        solution = self.model.solve(given, start, TOLERANCE, METRES)

        # The first snapshots are remembered last, so that they are the ones in ``_latest``.
        solved = np.flatnonzero(solution.converged)[: self._size]
        places = [self._remember(keys[i]) for i in solved[::-1].tolist()][::-1]
        self._flow[places] = solution.flow[:, solved].T
        self._status[places] = np.where(given.open, solution.status, UNKNOWN)[:, solved].T
        return solution

    def _remember(self, key: tuple[float, bytes]) -> int:
        """The row in which to store a snapshot: its own, a new one or the least recently used."""
        row = self._rows.pop(key, len(self._rows))
        if row == self._size:
            oldest = next(iter(self._rows))
            row = self._rows.pop(oldest)
            for part in oldest:
                if self._latest.get(part) == row:
                    del self._latest[part]
        time, links = key
        self._rows[key] = self._latest[time] = self._latest[links] = row
        return row
