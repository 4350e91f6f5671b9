"""A convex quadratic program, solved by PIQP."""

from __future__ import annotations

import numpy as np
import piqp
import scipy.sparse as sp
from numpy.typing import ArrayLike

from wdnlab.control.affine import Affine, LinearProgram
from wdnlab.errors import SolveError
from wdnlab.network.units import Array, Mask

#: In a large network every pump affects every tank a little, and the solver would crawl. There the
#: weakest coefficients are left out until a row has about this many. The next iterate corrects it.
TERMS_IN_A_ROW = 6
#: A matrix with no more coefficients than this is quick to solve as it is.
SMALL_MATRIX = 20_000
#: A coefficient above this, such as a centimetre of level for a whole step, is never left out.
SIGNIFICANT = 0.01


class QuadraticProgram(LinearProgram):
    """A linear program with weighted squares added to its cost."""

    def __init__(self) -> None:
        super().__init__()
        self._squares: list[tuple[Affine, Array]] = []

    def add_squares(self, weight: ArrayLike, expression: Affine) -> None:
        """Add Σ weight · expression² to what is minimised."""
        if expression.weights.shape[-1] > 1 or expression.constant.any():
            # A variable of its own keeps the Hessian diagonal.
            variable = self.variable(expression.shape)
            self.require(variable == expression)
            expression = variable
        curvature = 2 * np.asarray(weight) * expression.weights[..., 0] ** 2
        self._squares.append((expression, curvature))

    def solve(self) -> Array:
        """The best value of every variable, to pass to ``Affine.value``."""
        low, high = self.bounds()
        free = (low != 0) | (high != 0)  # a variable that is held at zero is left out
        size = int(free.sum())
        curvature = np.zeros(self.size)
        for variable, weight in self._squares:
            curvature += np.bincount(variable.columns.ravel(), weight.ravel(), self.size)
        diagonal = np.arange(size + 1, dtype=np.int32)
        hessian = sp.csc_matrix((curvature[free], diagonal[:-1], diagonal), shape=(size, size))
        equal, offset = self._matrix(free, equalities=True)
        above, slack = self._matrix(free, equalities=False)

        solver = piqp.SparseSolver()
        # A micrometre is exact enough, and these programs need about 15 iterations.
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-6
        solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-8
        solver.settings.max_iter = 80
        # Every limit has a slack, so a program that looks infeasible is only badly scaled.
        solver.settings.eps_dual_inf = solver.settings.eps_primal_inf = 1e-10
        gradient = self.gradient()[free]
        solver.setup(hessian, gradient, equal, -offset, above, -slack, None, low[free], high[free])
        status = solver.solve()
        # A solution short of optimal is still a step, and the true model will judge it.
        usable = status in (piqp.PIQP_SOLVED, piqp.PIQP_MAX_ITER_REACHED)
        if not usable or not np.isfinite(solver.result.x).all():
            raise SolveError(f"The convex program could not be solved ({status.name}).")
        solution = np.zeros(self.size)
        solution[free] = solver.result.x
        return np.asarray(np.clip(solution, low, high))

    def _matrix(self, free: Mask, *, equalities: bool) -> tuple[sp.csc_matrix, Array]:
        """One kind of constraint as A x + b, with a column of A for each free variable."""
        row, column, value, constant = self.rows(equalities=equalities)
        magnitude = np.abs(value) * free[column]
        most, weakest = max(TERMS_IN_A_ROW * len(constant), SMALL_MATRIX), 0.0
        if len(magnitude) > most:
            weakest = min(np.partition(magnitude, -most)[-most], SIGNIFICANT)
        kept = magnitude > weakest
        place = np.cumsum(free) - 1
        entries = value[kept], (row[kept], place[column[kept]])
        return sp.csc_matrix(entries, shape=(len(constant), int(free.sum()))), constant
