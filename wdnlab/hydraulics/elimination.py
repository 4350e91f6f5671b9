"""One sparse factorisation for many snapshots of one network.

Once its laws are linearised, a network is like a circuit of conductances. A junction can be removed
from it if its neighbours are joined to each other by new conductances. This is the star-mesh
transform, and it is one step of Gaussian elimination.

The order of removal depends on the graph alone, so it is worked out once. It is arranged in rounds
of junctions that do not touch, and a round is then a few array operations over every snapshot at
once. A general sparse solver would treat each snapshot on its own.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from wdnlab.network.units import Array, Indices

#: So few junctions are quicker to solve as a dense matrix than by further rounds.
DENSE = 10
#: A matrix with fewer entries than this, zeros included, multiplies faster when it is dense.
SMALL_MATRIX = 2500
#: Removing a junction with n neighbours adds up to n (n − 1) / 2 edges. So a round takes only those
#: with at most ``FEW_NEIGHBOURS``, or with at most ``EXTRA_NEIGHBOURS`` more than the least.
FEW_NEIGHBOURS, EXTRA_NEIGHBOURS = 5, 3


def compact(matrix: Any) -> Any:
    """A sparse matrix in the form that multiplies fastest: dense if it is small."""
    rows, columns = matrix.shape
    return matrix.toarray() if rows * columns < SMALL_MATRIX else sp.csr_array(matrix)


class Summation:
    """Adds up the rows of an array that share a target, as one matrix product.

    Args:
        targets: The target of each row. The result has a row for each distinct target, and
            ``rows`` lists these in ascending order.
    """

    def __init__(self, targets: Sequence[int] | Indices) -> None:
        self.rows, place = np.unique(np.asarray(targets, dtype=np.intp), return_inverse=True)
        entries = (np.ones(len(place)), (place, np.arange(len(place))))
        self.matrix = compact(sp.coo_array(entries, shape=(len(self.rows), len(place))))

    def __call__(self, values: Array) -> Any:
        if values.ndim == 2:
            return self.matrix @ values
        _, sides, count = values.shape
        return (self.matrix @ values.reshape(-1, sides * count)).reshape(-1, sides, count)


@dataclass(frozen=True)
class _Round:
    """The junctions that are removed together.

    Each is the *centre* of a star, whose *arms* are the edges to its neighbours. Each pair of arms
    of one star is replaced by a *mesh* edge between the two neighbours.
    """

    edge: Indices  #: (arms,) the arm's number among all edges
    centre: Indices  #: (arms,) its centre
    star: Indices  #: (arms,) that centre's place among this round's
    neighbour: Indices  #: (arms,) its other end
    first: Indices  #: (pairs,) one arm of each pair
    second: Indices  #: (pairs,) the other arm
    by_centre: Summation  #: over arms
    by_neighbour: Summation  #: over arms
    by_mesh: Summation  #: over pairs


class Elimination:
    """Solves Σⱼ cᵢⱼ (hᵢ − hⱼ) = supplyᵢ for the heads h, on a fixed graph of conductances c.

    Args:
        size: The number of junctions. Node ``size`` is the ground, whose head is 0.
        pairs: The two nodes of each link.
        keep: Junctions that must not be removed, because the caller adds equations about them.

    Attributes:
        core: The junctions that are left after the last round, in ascending order.
    """

    def __init__(self, size: int, pairs: Sequence[tuple[int, int]], keep: Collection[int]) -> None:
        self._edges: dict[tuple[int, int], int] = {}
        self._around: dict[int, set[int]] = {node: set() for node in range(size + 1)}
        self._by_edge = Summation([self._join(*pair) for pair in pairs])  # parallel links add up
        self._rounds = []
        while len(self._around) > DENSE + 1 and (centres := self._pick({*keep, size})):
            self._rounds.append(self._remove(centres))
        # Where each remaining edge goes in the dense matrix, whose last row is the ground's.
        place = {node: i for i, node in enumerate(sorted(self._around))}
        self.core = np.array(list(place)[:-1], dtype=np.intp)
        left = [(place[a], place[b], self._join(a, b)) for a in place for b in self._around[a]]
        self._row, self._column, self._edge = np.array(left, dtype=np.intp).reshape(-1, 3).T

    def solve(
        self, conductance: Array, supply: Array, solve_core: Callable[[Array, Array], Array]
    ) -> Array:
        """The heads, in the shape of ``supply``.

        Args:
            conductance: (links, snapshots).
            supply: (junctions, right-hand sides, snapshots).
            solve_core: Solves the core's equations as ``numpy.linalg.solve`` does. It takes the
                matrices (snapshots, core, core) and the supplies (snapshots, core, sides).
        """
        count, size = conductance.shape[1], len(self.core)
        edges = np.zeros((len(self._edges), count))
        edges[self._by_edge.rows] = self._by_edge(conductance)
        # A node's row holds its supply until its head is found. The last row is the ground's.
        head = np.concatenate([supply, np.zeros((1, *supply.shape[1:]))])

        # Remove each centre. Its supply passes to its neighbours, by each arm's share of the star's
        # conductance, and arms a and b leave a mesh edge of conductance c_a c_b / Σ c.
        factors = []
        for step in self._rounds:
            arms = edges.take(step.edge, 0)
            total = step.by_centre(arms)
            share = arms / total.take(step.star, 0)
            meshes = share.take(step.first, 0) * arms.take(step.second, 0)
            edges[step.by_mesh.rows] += step.by_mesh(meshes)
            passed = share[:, None] * head.take(step.centre, 0)
            head[step.by_neighbour.rows] += step.by_neighbour(passed)
            factors.append((share[:, None], total[:, None]))

        # Solve the core. Its matrix has −cᵢⱼ off the diagonal, and Σⱼ cᵢⱼ on it.
        matrix = np.zeros((count, size + 1, size + 1))
        matrix[:, self._row, self._column] = -edges[self._edge].T
        np.einsum("sii->si", matrix)[:] = -matrix.sum(axis=2)
        solved = solve_core(matrix[:, :size, :size], head[self.core].transpose(2, 0, 1))
        head[self.core] = solved.transpose(1, 2, 0)
        head[-1] = 0

        # Put the centres back, the last first. Each has the weighted mean of its neighbours' heads,
        # plus the head that drives its own supply through its arms.
        for step, (share, total) in zip(self._rounds[::-1], factors[::-1], strict=True):
            centres = step.by_centre.rows
            mean = step.by_centre(share * head.take(step.neighbour, 0))
            head[centres] = mean + head.take(centres, 0) / total
        return head[:-1]

    def _join(self, a: int, b: int) -> int:
        """The number of the edge between two nodes. It is added to the graph if it is new."""
        if a != b:
            self._around[a].add(b)
            self._around[b].add(a)
        return self._edges.setdefault((min(a, b), max(a, b)), len(self._edges))

    def _pick(self, blocked: set[int]) -> list[int]:
        """The next round's centres: junctions with few neighbours, and no two of them adjacent."""
        degrees = sorted((len(near), n) for n, near in self._around.items() if n not in blocked)
        centres = []
        for degree, node in degrees:
            limit = max(degrees[0][0] + EXTRA_NEIGHBOURS, FEW_NEIGHBOURS)
            if node not in blocked and degree <= limit:
                centres.append(node)
                blocked |= self._around[node]
        # A round takes the same time however few it removes, so near the end one is not worth it.
        return sorted(centres) if len(centres) > 1 or len(degrees) > DENSE / 2 else []

    def _remove(self, centres: list[int]) -> _Round:
        """Take the centres out of the graph, and join the neighbours of each to each other."""
        arms: list[tuple[int, int, int, int]] = []
        pairs: list[tuple[int, int, int]] = []
        for place, node in enumerate(centres):
            near = list(enumerate(sorted(self._around[node]), len(arms)))  # (arm, neighbour)
            arms += [(self._join(node, other), node, place, other) for _, other in near]
            for (i, a), (j, b) in itertools.combinations(near, 2):
                pairs.append((i, j, self._join(a, b)))
            for other in self._around.pop(node):
                self._around[other].remove(node)
        edge, centre, star, neighbour = np.array(arms, dtype=np.intp).reshape(-1, 4).T.copy()
        first, second, mesh = np.array(pairs, dtype=np.intp).reshape(-1, 3).T.copy()
        sums = map(Summation, (centre, neighbour, mesh))
        return _Round(edge, centre, star, neighbour, first, second, *sums)
