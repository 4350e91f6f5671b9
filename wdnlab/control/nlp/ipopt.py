"""Running IPOPT on a program made of many copies of a few small blocks.

Each block is differentiated once, however long the horizon, and the copies' derivatives are put
together as sparse matrices. A block's data may depend on the iterate, which is how the solved
hydraulics reach it: as a tangent at the very point where it is evaluated.
"""

from __future__ import annotations

import functools
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

from wdnlab.network.units import Array, Indices

Symbol = Any  #: a casadi expression

#: The status of a solve that the time limit cut short.
OUT_OF_TIME = "out of time"

OPTIONS = {
    "print_level": 0,
    "sb": "yes",  # no banner
    "max_iter": 150,  # the limit on work; a solve usually takes 10 to 40
    "tol": 1e-4,  # a tenth of a millimetre of level
    # Valves that open and shut leave kinks, at which the gradient never vanishes. It is enough
    # that the constraints hold and the objective has settled.
    "acceptable_tol": 1.0,
    "acceptable_iter": 4,
    "acceptable_obj_change_tol": 2e-4,
    "acceptable_compl_inf_tol": 2e-4,
    "acceptable_constr_viol_tol": 1e-3,
    # Each solve starts near its answer, so the barrier starts small and pushes the start little.
    "mu_strategy": "adaptive",
    "mu_init": 1e-3,
    "mu_max": 1e-2,
    "bound_push": 1e-3,
    "bound_frac": 1e-3,
    "bound_mult_init_method": "mu-based",
    # The program is already scaled, and is so small that a plain factorisation is the quickest.
    "nlp_scaling_method": "none",
    "mumps_pivot_order": 0,
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
}


class Vector:
    """Named symbols laid end to end, and numbers laid out alike with a row for each copy."""

    def __init__(self, **sizes: int) -> None:
        ends = np.cumsum([0, *sizes.values()]).tolist()
        self.parts = {name: slice(*ends[i : i + 2]) for i, name in enumerate(sizes)}
        self.size = ends[-1]
        self.symbol = ca.SX.sym("v", self.size)

    def __getitem__(self, name: str) -> Symbol:
        return self.symbol[self.parts[name], 0]

    def pack(self, rows: int, default: float = 0.0, /, **values: Any) -> Array:
        """A (rows, size) table. A value with more than two axes is flattened after its first."""
        table = np.full((rows, self.size), default)
        for name, value in values.items():
            if np.ndim(value) > 2:
                value = value.reshape(rows, -1)
            table[:, self.parts[name]] = value
        return table


class Block:
    """A cost, with expressions that must be zero and others that must not be negative."""

    def __init__(
        self, variables: Symbol, data: Symbol, cost: Symbol, zero: Symbol, positive: Symbol
    ) -> None:
        limits, inputs = ca.vertcat(zero, positive), [variables, data]
        self.upper = np.r_[np.zeros(zero.numel()), np.full(positive.numel(), np.inf)]
        weight, multipliers = ca.SX.sym("weight"), ca.SX.sym("multipliers", limits.numel())
        hessian = ca.hessian(weight * cost + ca.dot(multipliers, limits), variables)[0]
        self.values = ca.Function("values", inputs, [cost, limits])
        self.gradient = ca.Function("gradient", inputs, [ca.gradient(cost, variables)])
        self.jacobian = ca.Function("jacobian", inputs, [ca.jacobian(limits, variables)])
        self.hessian = ca.Function("hessian", [*inputs, weight, multipliers], [hessian])


@dataclass(frozen=True)
class Result:
    """Where IPOPT stopped, and why."""

    point: Array
    objective: float
    violation: float  #: the largest error in a constraint
    converged: bool
    status: str


class Ipopt:
    """A solver for blocks, each with a table of copies × the positions of their variables."""

    def __init__(self, blocks: Sequence[tuple[Block, Indices]]) -> None:
        size = max(int(places.max(initial=0)) for _, places in blocks) + 1
        self.upper = np.concatenate([np.tile(block.upper, len(at)) for block, at in blocks])
        lengths = [block.values.size1_in(1) * len(at) for block, at in blocks]
        self._data = _Python([size], sum(lengths))
        self._watcher = _Python([size, 1, len(self.upper), 0, 0, 0], 1)

        x, p, weight = ca.MX.sym("x", size), ca.MX.sym("p", 0), ca.MX.sym("weight")
        data = ca.vertsplit(self._data(x), np.cumsum([0, *lengths]).tolist())
        multipliers, limits, jacobian = [], [], []
        f, gradient, hessian = ca.MX(0), ca.MX(size, 1), ca.MX(size, size)
        for (block, places), numbers in zip(blocks, data, strict=True):
            copies = len(places)
            pick = ca.DM(sp.eye(size, format="csr")[places.ravel()].tocsc())
            multipliers.append(ca.MX.sym("multipliers", len(block.upper), copies))
            inputs = ca.reshape(pick @ x, -1, copies), ca.reshape(numbers, -1, copies)
            costs, values = block.values.map(copies)(*inputs)
            slopes = block.jacobian.map(copies)(*inputs)
            curvature = block.hessian.map(copies)(*inputs, weight, multipliers[-1])
            f += ca.sum2(costs)
            gradient += pick.T @ ca.vec(block.gradient.map(copies)(*inputs))
            limits.append(ca.vec(values))
            jacobian.append(ca.diagcat(*ca.horzsplit_n(slopes, copies)) @ pick)
            hessian += pick.T @ ca.diagcat(*ca.horzsplit_n(curvature, copies)) @ pick
        g, duals = ca.vertcat(*limits), ca.veccat(*multipliers)
        options: dict[str, Any] = {
            "grad_f": ca.Function("grad_f", [x, p], [f, ca.densify(gradient)]),
            "jac_g": ca.Function("jac_g", [x, p], [g, ca.vertcat(*jacobian)]),
            "hess_lag": ca.Function("hess_lag", [x, p, weight, duals], [ca.triu(hessian)]),
            "iteration_callback": self._watcher,
            "no_nlp_grad": True,
            "ipopt": OPTIONS,
        } | dict.fromkeys(["print_time", "show_eval_warnings", "calc_lam_p"], False)
        program: dict[str, Any] = {"x": x, "f": f, "g": g}
        self._solver = ca.nlpsol("nlp", "ipopt", program, options)

    def solve(
        self,
        start: Array,
        bounds: tuple[Array, Array],
        data: Callable[[Array], Array],
        deadline: float,
        watch: Callable[[Array, float, float], None],
    ) -> Result:
        """Solve until ``deadline``, by ``time.monotonic``, at the latest.

        ``data`` gives all the blocks' data at a point. ``watch`` sees each iterate's point,
        objective and violation. Whatever either raises ends the solve, and is raised here.
        """
        cached = functools.lru_cache(1)(lambda point: data(np.frombuffer(point)))

        def violation(limits: Array) -> float:
            return float(np.maximum(-limits, limits - self.upper).max(initial=0))

        def should_end(point: Array, objective: Array, limits: Array) -> bool:
            watch(point.copy(), float(objective[0]), violation(limits))
            return time.monotonic() > deadline

        raised: list[BaseException] = []
        self._data.use(lambda point: cached(point.tobytes()), raised)
        self._watcher.use(should_end, raised)
        found = self._solver(x0=start, lbx=bounds[0], ubx=bounds[1], lbg=0, ubg=self.upper)
        if raised:
            raise raised[0]
        stats = self._solver.stats()
        status = stats["return_status"].replace("_", " ").lower()
        status = OUT_OF_TIME if status == "user requested stop" else status
        point, limits = (found[name].full().ravel() for name in "xg")
        return Result(point, float(found["f"]), violation(limits), bool(stats["success"]), status)


class _Python(ca.Callback):
    """A Python function of vectors that casadi can call. Inputs of size 0 are left out."""

    def __init__(self, inputs: list[int], output: int) -> None:
        super().__init__()
        self.inputs, self.output = inputs, output
        self.construct("python", {})

    def use(self, function: Callable[..., Any], raised: list[BaseException]) -> None:
        self.function, self.raised = function, raised

    def get_n_in(self) -> int:
        return len(self.inputs)

    def get_sparsity_in(self, i: int) -> Any:
        return ca.Sparsity.dense(self.inputs[i], min(self.inputs[i], 1))

    def get_sparsity_out(self, i: int) -> Any:
        return ca.Sparsity.dense(self.output)

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Sequence[Any], results: Sequence[Any]) -> int:
        result = np.frombuffer(results[0])
        try:
            given = (np.frombuffer(a) for a, n in zip(arguments, self.inputs, strict=True) if n)
            result[:] = 1 if self.raised else self.function(*given)  # 1 tells IPOPT to stop
        except BaseException as error:  # it cannot pass through IPOPT
            self.raised.append(error)
            result[:] = 1
        return 0
