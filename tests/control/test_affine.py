"""Affine expressions against numpy, and the programs made of them against cvxpy."""

import cvxpy as cp
import numpy as np
import pytest

from wdnlab.control.quadratic import QuadraticProgram
from wdnlab.hydraulics.linear import BlockDiagonal


@pytest.mark.parametrize("seed", range(5))
def test_an_expression_has_the_value_that_numpy_gives(seed):
    rng = np.random.default_rng(seed)
    program = QuadraticProgram()
    x, y = program.variable((5, 3)), program.variable((3,))
    point = rng.normal(size=program.size)
    matrix, scale = BlockDiagonal(rng.normal(size=(4, 2, 3))), rng.normal(size=(4, 1))

    def formula(x, y):
        return 2 - scale * (matrix @ (x[1:] - x[[0, 0, 3, 1]] + y + 1)) + x.sum(axis=0)[None, :2]

    expected = formula(x.value(point), y.value(point))
    assert formula(x, y).value(point) == pytest.approx(expected)
    grouped = formula(x, y).sum_by(np.array([2, 0, 2, 2]), 3).value(point)
    assert grouped == pytest.approx(np.array([expected[1], [0, 0], expected[[0, 2, 3]].sum(0)]))


@pytest.mark.parametrize("seed", range(5))
def test_a_program_has_the_solution_that_cvxpy_finds(seed):
    rng = np.random.default_rng(seed)
    price, aim = rng.normal(size=6), rng.normal(size=6)
    program = QuadraticProgram()
    x = program.variable((6,), low=-1, high=2)
    program.require(x.sum() == 1, x[0] <= x[1], x[2] >= 0.5)
    program.add_cost(price * x + 3 * program.positive_part(aim - x))
    program.add_squares(0.1, x)
    program.add_squares(0.5, x[1:] - x[:-1] + 0.2)

    z = cp.Variable(6, bounds=[-1, 2])
    goal = price @ z + 3 * cp.sum(cp.pos(aim - z))
    goal += 0.1 * cp.sum_squares(z) + 0.5 * cp.sum_squares(cp.diff(z) + 0.2)
    cp.Problem(cp.Minimize(goal), [cp.sum(z) == 1, z[0] <= z[1], z[2] >= 0.5]).solve(cp.CLARABEL)
    assert x.value(program.solve()) == pytest.approx(z.value, abs=1e-3)
