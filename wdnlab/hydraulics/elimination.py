"""One sparse factorisation for many snapshots of one network.

Once its laws are linearised, a network is like a circuit of conductances. A junction can be removed
from it if its neighbours are joined to each other by new conductances. This is the star-mesh
transform, and it is one step of Gaussian elimination.

The order of removal depends on the graph alone, so it is worked out once. It is arranged in rounds
of junctions that do not touch, and a round is then a few array operations over every snapshot at
once. A general sparse solver would treat each snapshot on its own.

Nothing is updated in place, since that is slow in numpy. Each round appends what it adds to a table
of *terms*, and a later round sums the terms that it needs with one matrix product.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from wdnlab.network.units import Array, Indices

#: A round is worth its fixed cost if the junctions that it removes, times those that there are,
#: come to this. Otherwise they are quicker to solve as part of a dense matrix.
WORTH_A_ROUND = 50
#: A matrix with fewer entries than this, zeros included, multiplies faster when it is dense.
SMALL_MATRIX = 4000
#: Removing a junction with n neighbours adds up to n (n − 1) / 2 edges. So a round takes only those
#: with at most this many, or with at most twice as many as the junction that has fewest.
FEW_NEIGHBOURS = 5


def compact(matrix: Any) -> Any:
    """A sparse matrix in the form that multiplies fastest: dense if it is small."""
    rows, columns = matrix.shape
    return matrix.toarray() if rows * columns < SMALL_MATRIX else sp.csr_array(matrix)


def _summing(sums: Sequence[Collection[int]], terms: int, signs: Array | float = 1.0) -> Any:
    """The matrix whose row i adds up the terms that ``sums[i]`` lists, times that row's sign."""
    lengths = [len(each) for each in sums]
    columns = np.fromiter(itertools.chain.from_iterable(sums), dtype=np.intp)
    entries = np.repeat(signs * np.ones(len(sums)), lengths), columns, np.cumsum([0, *lengths])
    return compact(sp.csr_array(entries, shape=(len(sums), terms)))


@dataclass(frozen=True)
class _Round:
    """The junctions that are removed together.

    Each is the *centre* of a star, whose *arms* are the edges to its neighbours. Each pair of arms
    of one star is replaced by a *mesh* edge between the two neighbours.
    """

    centres: Indices
    star: Indices  #: (arms,) the place of each one's centre among ``centres``
    neighbour: Indices  #: (arms,) its other end
    first: Indices  #: (pairs,) one arm of each pair
    second: Indices  #: (pairs,) the other arm
    meshes: slice  #: the terms of conductance that the round adds: one for each pair
    passed: slice  #: the terms of supply that it adds: one for each arm
    conductance: Any  #: sums the earlier terms into each arm's conductance, and then each star's
    supply: Any  #: sums the earlier terms into each centre's supply
    by_centre: Any  #: sums over the arms of each star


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
        #: Node → neighbour → the terms of the conductance between them. The first are the links.
        self._edges: dict[int, dict[int, list[int]]] = {node: {} for node in range(size + 1)}
        #: Node → the terms of its supply. The first are the junctions' own supplies.
        self._supplies = {node: [node] for node in range(size + 1)}  # the ground's is never used
        self._edge_terms, self.supply_terms = 0, size
        for a, b in pairs:
            self._join(a, b)
        self.size, self.rounds = size, []
        while centres := self._pick({*keep, size}):
            self.rounds.append(self._remove(centres))

        # The core's matrix has Σⱼ cᵢⱼ on its diagonal, and −cᵢⱼ off it.
        core = sorted(self._edges)[:-1]
        self.core = np.array(core, dtype=np.intp)
        entries = [
            self._star(a) if a == b else self._edges[a].get(b, []) for a in core for b in core
        ]
        self._matrix = _summing(entries, self._edge_terms, 2 * np.eye(len(core)).ravel() - 1)
        self.core_supply = _summing([self._supplies[node] for node in core], self.supply_terms)

    def factor(self, conductance: Array) -> Factors:
        """Remove all junctions but the core, for the links' (links, snapshots) conductances."""
        edges, size, count = conductance, len(self.core), conductance.shape[1]
        if self.rounds:
            edges = np.empty((self._edge_terms, count))
            edges[: len(conductance)] = conductance
        stars = []
        for step in self.rounds:
            sums = step.conductance @ edges[: step.meshes.start]
            arms, total = sums[: len(step.star)], sums[len(step.star) :]
            share = arms / total.take(step.star, 0)
            # Arms a and b leave a mesh edge of conductance c_a c_b / Σ c.
            np.multiply(share.take(step.first, 0), arms.take(step.second, 0), edges[step.meshes])
            stars.append((step, share[:, None], total[:, None]))
        matrix = (self._matrix @ edges).reshape(size, size, count).transpose(2, 0, 1)
        return Factors(self, stars, matrix)

    def _join(self, a: int, b: int) -> None:
        """Add the next term of conductance, between two nodes."""
        if a != b:  # both nodes hold the same list
            self._edges[b][a] = terms = self._edges[a].setdefault(b, [])
            terms.append(self._edge_terms)
        self._edge_terms += 1

    def _star(self, node: int) -> list[int]:
        """The terms of all the edges at a node."""
        return [term for terms in self._edges[node].values() for term in terms]

    def _pick(self, blocked: set[int]) -> list[int]:
        """The next round's centres: junctions with few neighbours, and no two of them adjacent."""
        degrees = sorted((len(near), n) for n, near in self._edges.items() if n not in blocked)
        limit = max(2 * degrees[0][0], FEW_NEIGHBOURS) if degrees else 0
        centres = []
        for degree, node in degrees:
            if node not in blocked and degree <= limit:
                centres.append(node)
                blocked.update(self._edges[node])
        return sorted(centres) if len(centres) * len(self._edges) >= WORTH_A_ROUND else []

    def _remove(self, centres: list[int]) -> _Round:
        """Take the centres out of the graph, and join the neighbours of each to each other."""
        edge_terms, supply_terms = self._edge_terms, self.supply_terms
        sums = [terms for node in centres for terms in self._edges[node].values()]
        conductance = _summing(sums + [self._star(node) for node in centres], edge_terms)
        supply = _summing([self._supplies.pop(node) for node in centres], supply_terms)

        arms: list[tuple[int, int]] = []
        pairs: list[tuple[int, int]] = []
        stars = []
        for place, node in enumerate(centres):
            near = dict(enumerate(self._edges.pop(node), len(arms)))  # arm → neighbour
            stars.append(near.keys())
            for arm, other in near.items():
                arms.append((place, other))
                self._supplies[other].append(supply_terms + arm)
                del self._edges[other][node]
            for i, j in itertools.combinations(near, 2):
                pairs.append((i, j))
                self._join(near[i], near[j])
        self.supply_terms += len(arms)
        star, neighbour = np.array(arms, dtype=np.intp).reshape(-1, 2).T.copy()
        first, second = np.array(pairs, dtype=np.intp).reshape(-1, 2).T.copy()
        return _Round(
            centres=np.array(centres, dtype=np.intp),
            star=star,
            neighbour=neighbour,
            first=first,
            second=second,
            meshes=slice(edge_terms, self._edge_terms),
            passed=slice(supply_terms, self.supply_terms),
            conductance=conductance,
            supply=supply,
            by_centre=_summing(stars, len(arms)),
        )


@dataclass(frozen=True)
class Factors:
    """A network reduced to its core. Supplies and heads are (junctions, sides, snapshots).

    To find the heads, ``gather`` the supplies, solve ``matrix`` for the core's heads, and
    ``spread`` those. Each *side* is one right-hand side of the equations.
    """

    system: Elimination
    #: For each round: each arm's share of its star's conductance, and each star's conductance.
    stars: list[tuple[_Round, Array, Array]]
    matrix: Array  #: (snapshots, core, core)

    def gather(self, supply: Array) -> tuple[Array, list[Array]]:
        """The supplies of the core, and of each round's centres at the time of their removal."""
        if not self.stars:
            return supply, []
        terms = np.empty((self.system.supply_terms, *supply.shape[1:]))
        terms[: len(supply)] = supply
        supplies = []
        for step, share, _ in self.stars:  # a centre's supply passes along its arms, in shares
            supplies.append(times(step.supply, terms[: step.passed.start]))
            np.multiply(share, supplies[-1].take(step.star, 0), terms[step.passed])
        return times(self.system.core_supply, terms), supplies

    def spread(self, core_head: Array, supplies: list[Array]) -> Array:
        """All the heads, from the core's.

        ``supplies`` are the centres', from ``gather``. If they have fewer sides than the heads,
        they are the last sides, and the others have no supply outside the core.
        """
        if not self.stars:
            return core_head
        head = np.empty((self.system.size + 1, *core_head.shape[1:]))
        head[self.system.core], head[-1] = core_head, 0
        # Put the centres back, the last first. Each has the weighted mean of its neighbours' heads,
        # plus the head that drives its own supply through its arms.
        for (step, share, total), supply in zip(self.stars[::-1], supplies[::-1], strict=True):
            weighted = head.take(step.neighbour, 0)
            weighted *= share
            mean = times(step.by_centre, weighted)
            mean[:, -supply.shape[1] :] += supply / total
            head[step.centres] = mean
        return head[:-1]


def times(matrix: Any, values: Array) -> Any:
    """A matrix times the first axis of (rows, sides, snapshots)."""
    rows, sides, count = values.shape
    return (matrix @ values.reshape(rows, sides * count)).reshape(matrix.shape[0], sides, count)
