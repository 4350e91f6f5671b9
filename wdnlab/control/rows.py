"""A sparse quadratic program, put together from arrays of indices and handed straight to PIQP.

Going through cvxpy would take many times longer than the solve itself.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import piqp
import scipy.sparse as sp
from numpy.typing import ArrayLike

from wdnlab.errors import SolveError
from wdnlab.network.units import Array, Indices

#: Coefficients smaller than this are dropped. Variables are changes of order 1.
NEGLIGIBLE = 1e-6
#: In a large network everything touches everything a little. There, the weakest coefficients are
#: dropped until rows have about this many, and the next iterate corrects for them.
DENSEST = 6


class Rows:
    """Linear constraints, each a sum of terms and a constant."""

    def __init__(self) -> None:
        self.constants: list[Array] = []
        self.entries: list[list[Any]] = []
        self.count = 0

    def new(self, constant: Array) -> Indices:
        """One row for each constant."""
        self.constants.append(constant.ravel())
        self.count += constant.size
        return np.arange(self.count - constant.size, self.count).reshape(constant.shape)

    def add(self, rows: Indices, coefficients: Array | float, variables: Indices) -> None:
        """Add coefficient × variable to each row. The three are broadcast together."""
        zeros = 0 * rows + 0 * variables
        values = (zeros + coefficients).ravel()
        keep = np.flatnonzero(np.abs(values) > NEGLIGIBLE)
        self.entries.append(
            [(zeros + rows).take(keep), values[keep], (zeros + variables).take(keep)]
        )

    def add_product(self, rows: Indices, matrices: Array, variables: Indices) -> None:
        """Add a stack of matrix-vector products to a stack of rows."""
        self.add(rows[..., None], matrices, variables[..., None, :])

    def matrix(self, column: Indices, width: int) -> tuple[sp.csc_matrix, Array]:
        rows, values, variables = (np.concatenate(part) for part in zip(*self.entries, strict=True))
        columns = column[variables]
        size = np.abs(values) * (columns >= 0)
        most = max(DENSEST * self.count, 20_000)
        keep = size > (min(np.partition(size, -most)[-most], 0.01) if len(size) > most else 0)
        entries = (values[keep], (rows[keep], columns[keep]))
        return sp.csc_matrix(entries, shape=(self.count, width)), np.concatenate(self.constants)


class QuadraticProgram:
    """Minimise Σ (linear·x + ½ curvature·x²) with ``zero`` rows = 0 and ``positive`` rows ≥ 0."""

    def __init__(self) -> None:
        self.zero, self.positive = Rows(), Rows()
        self._blocks: list[Array] = []
        self._count = 0

    def variables(
        self,
        shape: tuple[int, ...],
        low: ArrayLike = -np.inf,
        high: ArrayLike = np.inf,
        linear: ArrayLike = 0.0,
        curvature: ArrayLike = 0.0,
    ) -> Indices:
        """New variables. One whose bounds are both 0 is left out of the program."""
        block = np.empty((4, *shape))
        block[0], block[1], block[2], block[3] = low, high, linear, curvature
        size = math.prod(shape)
        self._blocks.append(block.reshape(4, size))
        self._count += size
        return np.arange(self._count - size, self._count).reshape(shape)

    def solve(self) -> Array:
        table = np.hstack(self._blocks)
        free = (table[0] != 0) | (table[1] != 0)
        column, width = np.where(free, np.cumsum(free) - 1, -1), int(free.sum())
        low, high, linear, curvature = np.ascontiguousarray(table[:, free])
        steps = np.arange(width + 1, dtype=np.int32)
        hessian = sp.csc_matrix((curvature, steps[:-1], steps), shape=(width, width))
        equal, offset = self.zero.matrix(column, width)
        above, slack = self.positive.matrix(column, width)
        solver = piqp.SparseSolver()
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-6
        solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-8
        solver.settings.max_iter = 80
        solver.settings.eps_dual_inf = solver.settings.eps_primal_inf = 1e-10
        solver.setup(hessian, linear, equal, -offset, above, -slack, None, low, high)
        status = solver.solve()
        # A solution short of optimal is still a step, and the true model will judge it.
        usable = status in (piqp.PIQP_SOLVED, piqp.PIQP_MAX_ITER_REACHED)
        if not usable or not np.isfinite(solver.result.x).all():
            raise SolveError(f"The convex program could not be solved ({status.name}).")
        solution = np.zeros(len(free))
        solution[free] = np.clip(solver.result.x, low, high)
        return solution
