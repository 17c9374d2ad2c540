"""Solving cvxpy programs with Clarabel: quietly, accurately, in any units and from any thread."""

import math
import threading
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._errors import SubproblemError
from .._inputs import Array
from ..linalg._basics import EPS
from ._conic_scaling import Constraints, Scaled

# cvxpy keeps values in its variables, and global state while it canonicalises.
LOCK = threading.RLock()

# A point is only good to about the square root of the gap, so Clarabel's default of 1e-8 is far too loose.
_GAP = 1e-14
# (gap, step fraction), tried in turn. Short steps stay central, which gains three digits on curved sets.
_ATTEMPTS = (_GAP, 0.7), (1e-12, 0.99), (1e-9, 0.9)
_FLAT_ATTEMPT = _GAP, 0.99  # linear constraints lose nothing by long steps
_FEASIBLE = 1e-12  # the least violation that Clarabel reliably reaches
_ALMOST_FEASIBLE = 1e-7  # the violation that is accepted of a solve that rounding ends early
_ALMOST_GAP = 1e-9  # the duality gap that is accepted then

_UNIT_STEP = 8.0  # units are its powers, so that scaling is exact and a fit meets only a few of them
_SLACK = 64.0  # a solution this much smaller than expected has lost digits, and is found again in its own units
_UNEQUAL = 1e3  # entries this far below the largest would keep too few digits, and are solved for again
_CORRECTION = 1e-6  # the most by which a solution is off, relatively
_PASSES = 4  # each gains at least seven digits of the solution's size
_OTHER_SIZES = 1.0, 1e4, 1e-4, 1e8, 1e-8  # tried before a program is given up
_STEEPEST = 1e4  # the largest linear term that Clarabel's own scaling absorbs


class InfeasibleError(SubproblemError):
    """Clarabel found that a program has no feasible point."""


def _rounded(size: float) -> float:
    return _UNIT_STEP ** round(math.log(size, _UNIT_STEP))


def _answer(x: Array, z: Array) -> Any:
    """Return primal and dual values in the form of Clarabel's own answer, which cvxpy reads."""
    return SimpleNamespace(x=x, z=z, status="Solved", obj_val=0.0, solve_time=0.0, iterations=0)


class _Conic:
    """A program in y, as the cones and the constraints that Clarabel takes. Its objective may change."""

    def __init__(self, subproblem: Any, y: Any) -> None:
        self.subproblem = subproblem
        self.data, self.chain, self.inverse = subproblem.get_problem_data("CLARABEL", solver_opts={})
        A, b = self.data["A"], self.data["b"]
        labelled = self.chain.invert(_answer(np.arange(A.shape[1], dtype=float), np.zeros(b.size)), self.inverse)
        self.columns = np.ravel(labelled.primal_vars[y.id]).astype(int)
        self._constraints = Constraints(A, b, self.data["dims"], self.columns)
        self._least, self._needed = self._constraints.size_range()
        self._scaled: dict[float, Scaled] = {}

    def objective(self) -> tuple[Any, Array]:
        """Return the P and c of ½zᵀPz + cᵀz at the present values of the parameters."""
        data = self.subproblem.get_problem_data("CLARABEL", solver_opts={})[0]
        return sp.csc_array(data.get("P", (data["c"].size,) * 2), dtype=float, copy=True), data["c"].copy()

    def minimise(self, P: Any, c: Array, expected: float) -> tuple[Array, Array]:
        """Return the primal and dual solutions, where y is expected to be of about this size."""
        # A y of zero has no size to be found, so it is located as finely as the data that decide it.
        least = max(min(1.0, expected or 1.0, self._least), EPS * expected)
        first = max(expected, self._needed, least)
        failure = None
        # A small set is lost in the units of a far point, and a curved one may be of any size.
        for size in dict.fromkeys(map(_rounded, (first, max(self._needed, least), *_OTHER_SIZES))):
            try:
                for _ in range(_PASSES):
                    found = self._in_units(P, c, size, self._scaled_to(size))
                    actual = max(np.abs(found[0][self.columns]).max(), least)
                    if size / _SLACK <= actual <= size * _SLACK:
                        break
                    size = _rounded(actual)
                return self._corrected(P, c, found)
            except SubproblemError as error:
                failure = failure or error
        assert failure is not None
        raise failure

    def _scaled_to(self, size: float) -> Scaled:
        if size not in self._scaled:
            self._scaled[size] = self._constraints.scaled(size)
        return self._scaled[size]

    def _corrected(self, P: Any, c: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        """Solve for the error of a solution, in the units of its small entries, if it has far larger ones."""
        z = found[0]
        sizes = np.maximum(1.0, np.abs(found[0][self.columns]))
        if sizes.max() <= _UNEQUAL * sizes.min():
            return found
        A = self.data["A"]
        size = sizes.max()
        while size > sizes.min():
            size = max(sizes.min(), _CORRECTION * size)
            around = Constraints(A, self.data["b"] - A @ z, self.data["dims"], self.columns)
            try:
                step, multipliers = self._in_units(P, c + P @ z, size, around.scaled(size))
            except SubproblemError:  # rounding in the large entries may leave no feasible step
                break
            z = z + step
            found = z, multipliers
        return found

    def _in_units(self, P: Any, c: Array, size: float, scaled: Scaled) -> tuple[Array, Array]:
        A, b, rows, variables = scaled
        # The objective is kept large, since the gap is absolute where it is under one. A far center may not allow it.
        slope = np.abs(c * variables).max()
        unit = (size / _UNIT_STEP) ** 2 if P.nnz else slope or 1.0
        curvatures = P.data * variables[P.indices] * np.repeat(variables, np.diff(P.indptr))
        while True:
            matrix = sp.csc_array((curvatures / unit, P.indices, P.indptr), shape=P.shape)
            try:
                answer = self._run(self.data | {"P": matrix, "c": c * variables / unit, "A": A, "b": b})
                return np.array(answer.x) * variables, rows.T @ np.array(answer.z) * unit
            except SubproblemError:
                if slope <= _STEEPEST * unit:
                    raise
                unit = slope

    def _run(self, data: dict[str, Any]) -> Any:
        """Call Clarabel as ``Problem.solve`` does, less its warnings and its history-dependent warm start."""
        for gap, step in (_FLAT_ATTEMPT,) * self._constraints.flat + _ATTEMPTS:
            options = {"max_step_fraction": step, "tol_feas": max(gap, _FEASIBLE), "reduced_tol_feas": _ALMOST_FEASIBLE}
            for name in "tol_gap_abs", "tol_gap_rel":
                options[name], options[f"reduced_{name}"] = gap, max(_ALMOST_GAP, 10 * gap)
            answer = self.chain.solve_via_data(
                self.subproblem, data, warm_start=False, verbose=False, solver_opts=options
            )
            status = str(answer.status)
            if status in ("Solved", "AlmostSolved"):
                return answer
        raise (InfeasibleError if status.endswith("PrimalInfeasible") else SubproblemError)(
            f"Clarabel could not solve a program over the feasible set: its status is {status}."
        )


def solve(subproblem: Any, y: Any, near: Array) -> None:
    """Solve in place a program whose y is about as large as ``near``, or raise. The caller holds ``LOCK``."""
    conic = _Conic(subproblem, y)
    solution = conic.minimise(*conic.objective(), np.abs(near).max())
    subproblem.unpack(conic.chain.invert(_answer(*solution), conic.inverse))


class ProximalSubproblem:
    """argmin of weight * penalty + ½‖y − center‖² under constraints.

    cvxpy canonicalises it once. The center and the weight enter the objective alone, and linearly, so
    a solve costs little more than Clarabel itself.
    """

    def __init__(self, y: Any, constraints: list[Any], penalty: Any = None) -> None:
        import cvxpy as cp

        weight = cp.Parameter(nonneg=True, value=0.0)
        objective = cp.sum_squares(y) / 2 + (0 if penalty is None else weight * penalty)
        self.y = y
        self.subproblem = cp.Problem(cp.Minimize(objective), constraints)
        self._conic = _Conic(self.subproblem, y)
        self._P, self._c = self._conic.objective()
        weight.value = 1.0
        P, c = self._conic.objective()
        self._penalty_P = P - self._P
        self._penalty_c = c - self._c

    def __call__(self, center: Array, weight: float = 0.0) -> Array:
        if not np.isfinite(center).all():
            return np.full(center.size, np.nan)
        P = self._P + weight * self._penalty_P if self._penalty_P.nnz else self._P
        c = self._c + weight * self._penalty_c
        c[self._conic.columns] -= center
        return self._conic.minimise(P, c, np.abs(center).max())[0][self._conic.columns]


def objective_error(center: Array, y: Array) -> float:
    """Return how far from its minimum the objective of a solved proximal program may be."""
    return 10 * _GAP * (1 + max(center @ center, y @ y))
