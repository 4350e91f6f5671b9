"""Arrays of affine expressions, with which a program is stated as equations.

This is a very small part of what cvxpy does. The fast controllers solve hundreds of small programs
for each day, and cvxpy takes longer to read each one than the solver takes to solve it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wdnlab.network.units import Array, Indices

#: Smaller coefficients are left out. Variables are of order 1, so the solvers cannot see these.
NEGLIGIBLE = 1e-6


class Affine:
    """An array in which each entry is a constant plus a weighted sum of variables.

    It can be added, multiplied by numbers, indexed and summed like a numpy array. Comparing it
    with ``==``, ``<=`` or ``>=`` gives a ``Constraint``.

    Args:
        constant: The constant of each entry. Its shape is the expression's.
        weights: The coefficients, with one more axis that runs over an entry's terms.
        columns: The number of the variable that each coefficient multiplies.
    """

    __slots__ = ("columns", "constant", "weights")
    __array_ufunc__ = None  # so that numpy leaves ``array * expression`` to this class

    def __init__(self, constant: Array, weights: Array, columns: Indices) -> None:
        self.constant, self.weights, self.columns = constant, weights, columns

    @property
    def shape(self) -> tuple[int, ...]:
        return self.constant.shape

    def __getitem__(self, key: Any) -> Affine:
        if isinstance(key, np.ndarray) and key.dtype != bool:  # ``take`` is twice as quick
            constant = self.constant.take(key, 0)
            return Affine(constant, self.weights.take(key, 0), self.columns.take(key, 0))
        all_terms = (*key, slice(None)) if isinstance(key, tuple) else (key, slice(None))
        return Affine(self.constant[key], self.weights[all_terms], self.columns[all_terms])

    def __add__(self, other: Affine | ArrayLike) -> Affine:
        if not isinstance(other, Affine):
            return self._with(np.add(self.constant, other))
        constant = self.constant + other.constant
        left, right = self, other
        if left.constant.shape != right.constant.shape:
            left, right = self._with(constant), other._with(constant)
        weights = np.concatenate((left.weights, right.weights), -1)
        return Affine(constant, weights, np.concatenate((left.columns, right.columns), -1))

    def __mul__(self, factor: ArrayLike) -> Affine:
        factor = np.asarray(factor, dtype=float)
        weights = self.weights * factor[..., None]
        return Affine(self.constant * factor, weights, _spread(self.columns, weights.shape))

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Affine:
        return Affine(-self.constant, -self.weights, self.columns)

    def __sub__(self, other: Affine | ArrayLike) -> Affine:
        if isinstance(other, Affine):
            return self + -other
        return self._with(np.subtract(self.constant, other))

    def __rsub__(self, other: ArrayLike) -> Affine:
        return -self + other

    def __eq__(self, other: Affine | ArrayLike) -> Constraint:  # type: ignore[override]
        return Constraint(self - other, is_equality=True)

    def __ge__(self, other: Affine | ArrayLike) -> Constraint:
        return Constraint(self - other, is_equality=False)

    def __le__(self, other: Affine | ArrayLike) -> Constraint:
        return Constraint(-self + other, is_equality=False)

    def sum(self, axis: int = -1) -> Affine:
        """The sum along one axis."""
        constant, weights, columns = self.constant.sum(axis), self.weights, self.columns
        axis %= self.constant.ndim
        shape = (*constant.shape, weights.shape[axis] * weights.shape[-1])
        if axis < constant.ndim:
            weights, columns = np.moveaxis(weights, axis, -2), np.moveaxis(columns, axis, -2)
        return Affine(constant, weights.reshape(shape), columns.reshape(shape))

    def sum_by(self, group: Indices, groups: int) -> Affine:
        """Sums along the first axis: row g of the result adds the rows whose ``group`` is g."""
        width = math.prod(self.shape[1:])
        target = (width * group[:, None] + np.arange(width)).ravel()
        sums = np.bincount(target, self.constant.ravel(), groups * width)
        constant = np.asarray(sums, dtype=float).reshape(groups, *self.shape[1:])
        entry, column, weight = self.triplets()
        row = target[entry]
        order = row.argsort(kind="stable")
        row = row[order]
        term = np.arange(len(row)) - row.searchsorted(row)
        weights = np.zeros((constant.size, term.max(initial=0) + 1))
        columns = np.zeros(weights.shape, dtype=np.intp)
        weights[row, term], columns[row, term] = weight[order], column[order]
        shape = (*constant.shape, weights.shape[1])
        return Affine(constant, weights.reshape(shape), columns.reshape(shape))

    def value(self, solution: Array) -> Array:
        """The expression's value, given the value of every variable of its program."""
        return np.asarray(self.constant + (self.weights * solution[self.columns]).sum(axis=-1))

    def triplets(self) -> tuple[Indices, Indices, Array]:
        """For each coefficient that matters: its entry's number, its variable and its value."""
        weights = self.weights.ravel()
        kept = (np.abs(weights) > NEGLIGIBLE).nonzero()[0]
        return kept // max(self.weights.shape[-1], 1), self.columns.ravel()[kept], weights[kept]

    def _with(self, constant: Array) -> Affine:
        """The same terms with another constant, to whose shape they are broadcast."""
        if constant.shape == self.constant.shape:
            return Affine(constant, self.weights, self.columns)
        shape = (*constant.shape, self.weights.shape[-1])
        return Affine(constant, _spread(self.weights, shape), _spread(self.columns, shape))


def _spread(array: Any, shape: tuple[int, ...]) -> Any:
    """Broadcast an array. For small arrays a copy is quicker than ``np.broadcast_to``."""
    if array.shape == shape:
        return array
    spread = np.empty(shape, array.dtype)
    spread[...] = array
    return spread


@dataclass(frozen=True, eq=False)
class Constraint:
    """Every entry of an expression is zero, or else is at least zero."""

    expression: Affine
    is_equality: bool


class LinearProgram:
    """Variables with bounds, constraints and a linear cost. A subclass hands them to a solver."""

    def __init__(self) -> None:
        self.size = 0  #: the number of variables
        self.constraints: list[Constraint] = []
        self._bounds: list[Array] = []
        self._costs: list[Affine] = []

    def variable(
        self, shape: tuple[int, ...], low: ArrayLike = -np.inf, high: ArrayLike = np.inf
    ) -> Affine:
        """A new array of variables, between ``low`` and ``high``."""
        count = math.prod(shape)
        bounds = np.empty((2, *shape))
        bounds[0], bounds[1] = low, high
        self._bounds.append(bounds.reshape(2, count))
        columns = np.arange(self.size, self.size + count).reshape(*shape, 1)
        self.size += count
        constant = np.zeros(shape)
        return Affine(constant, constant[..., None] + 1, columns)

    def require(self, *constraints: Constraint) -> None:
        """Add constraints."""
        self.constraints += constraints

    def positive_part(self, expression: Affine) -> Affine:
        """max(expression, 0), for use in a cost that pushes it down."""
        part = self.variable(expression.shape, low=0)
        if expression.constant.size:
            self.require(part >= expression)
        return part

    def add_cost(self, expression: Affine) -> None:
        """Add the sum of an expression's entries to what is minimised."""
        self._costs.append(expression)

    def bounds(self) -> Array:
        """(2, variables): the lower and the upper bounds."""
        return np.concatenate(self._bounds, axis=1)

    def gradient(self) -> Array:
        """The cost of one unit of each variable."""
        columns = np.concatenate([cost.columns for cost in self._costs], axis=None)
        weights = np.concatenate([cost.weights for cost in self._costs], axis=None)
        return np.asarray(np.bincount(columns, weights, self.size), dtype=float)

    def rows(self, *, equalities: bool) -> tuple[Indices, Indices, Array, Array]:
        """One kind of constraint as A x + b: the rows, columns and values of A, and then b."""
        nothing = np.zeros(0, dtype=np.intp)
        parts, count = [(nothing, nothing, np.zeros(0), np.zeros(0))], 0
        for constraint in self.constraints:
            if constraint.is_equality == equalities:
                row, column, value = constraint.expression.triplets()
                constant = constraint.expression.constant.ravel()
                parts.append((count + row, column, value, constant))
                count += len(constant)
        row, column, value, constant = map(np.concatenate, zip(*parts, strict=True))
        return row, column, value, constant
