"""A convex quadratic program, solved by PIQP."""

from __future__ import annotations

import functools

import numpy as np
import piqp
import scipy.sparse as sp
from numpy.typing import ArrayLike

from wdnlab.control.affine import Affine, LinearProgram
from wdnlab.errors import SolveError
from wdnlab.network.units import Array, Indices, Mask

#: In a large network every pump affects every tank a little, and the solver would crawl. There the
#: weakest coefficients are left out until a row has about this many. The next iterate corrects it.
TERMS_IN_A_ROW = 6
#: A matrix with no more coefficients than this is quick to solve as it is.
SMALL_MATRIX = 20_000
#: A coefficient above this, such as a centimetre of level for a whole step, is never left out.
SIGNIFICANT = 0.01
#: The solver stops when no constraint is broken by more than this: a hundredth of a millimetre.
FEASIBLE = 1e-5
#: It must also be this near the least cost, whose unit is about an hour's bill. The solver often
#: stalls on its way to a smaller gap.
OPTIMAL = 3e-5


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
        diagonal = np.arange(size + 1)
        hessian = _by_columns(curvature[free], diagonal[:-1], diagonal, (size, size))
        equal, offset = self._matrix(free, equalities=True)
        above, slack = self._matrix(free, equalities=False)

        solver = _solver()
        gradient = self.gradient()[free]
        solver.setup(hessian, gradient, equal, -offset, above, -slack, None, low[free], high[free])
        status = solver.solve()
        # A solution short of optimal is still a step, and the true model will judge it.
        usable = status in (piqp.PIQP_SOLVED, piqp.PIQP_MAX_ITER_REACHED)
        found = solver.result.x
        if not usable or not np.isfinite(found).all():
            raise SolveError(f"The convex program could not be solved ({status.name}).")
        solution = np.zeros(self.size)
        solution[free] = found
        return np.asarray(np.minimum(np.maximum(solution, low), high))

    def _matrix(self, free: Mask, *, equalities: bool) -> tuple[sp.csc_matrix, Array]:
        """One kind of constraint as A x + b, with a column of A for each free variable."""
        row, column, value, constant = self.rows(equalities=equalities)
        magnitude = np.abs(value) * free[column]
        most, weakest = max(TERMS_IN_A_ROW * len(constant), SMALL_MATRIX), 0.0
        if len(magnitude) > most:
            weakest = min(np.partition(magnitude, -most)[-most], SIGNIFICANT)
        kept = magnitude > weakest
        counted = free.cumsum()  # a free variable's column is its count, less one
        shape = (len(constant), int(counted[-1]))
        return _compressed(row[kept], counted[column[kept]] - 1, value[kept], shape), constant


def _compressed(
    row: Indices, column: Indices, value: Array, shape: tuple[int, int]
) -> sp.csc_matrix:
    """The matrix with these entries, in which repeats add up. scipy's own way is far slower."""
    rows, columns = shape
    place = column * rows + row
    order = place.argsort(kind="stable")
    place = place[order]
    is_first = np.ones(len(place), dtype=bool)
    is_first[1:] = place[1:] != place[:-1]
    first = is_first.nonzero()[0]
    place, total = place[first], np.add.reduceat(value[order], first)
    column_starts = place.searchsorted(rows * np.arange(columns + 1))
    return _by_columns(total, place % max(rows, 1), column_starts, shape)


def _by_columns(
    value: Array, row: Indices, column_starts: Indices, shape: tuple[int, int]
) -> sp.csc_matrix:
    """A matrix from entries that are in order already, without scipy's slow checks."""
    matrix = object.__new__(sp.csc_matrix)
    vars(matrix).update(vars(_blank(shape)))
    matrix.data, matrix.indices = value, row.astype(np.int32)
    matrix.indptr = column_starts.astype(np.int32)
    return matrix


@functools.lru_cache(maxsize=256)
def _blank(shape: tuple[int, int]) -> sp.csc_matrix:
    return sp.csc_matrix(shape)


def _solver() -> piqp.SparseSolver:
    """PIQP, with the settings that suit these programs."""
    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs, settings.eps_duality_gap_abs = FEASIBLE, OPTIMAL
    settings.eps_rel = settings.eps_duality_gap_rel = 1e-8
    settings.max_iter = 80  # they need 10 to 30
    # Variables and constraints are of order 1 already, and more scaling makes the solver stall.
    settings.preconditioner_iter = 0
    # It also stalls where its regularisation cannot shrink any further.
    settings.reg_lower_limit = 1e-12
    settings.tau = 0.999  # steps go this share of the way to a bound, which saves one or two
    # Every limit has a slack, so a program that looks infeasible is only badly scaled.
    settings.eps_dual_inf = settings.eps_primal_inf = 1e-10
    return solver
