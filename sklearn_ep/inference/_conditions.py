"""Any problem as conditions that can be differentiated."""

from abc import abstractmethod
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from .._inputs import Array, Matrix
from ..engine._base_solver import BaseSolver
from ..kkt._system import KKT
from ..linalg._basics import EPS
from ..linalg._memory import require_fit
from ..problems._base import Problem, data_of
from ..problems.differences._differences import QUOTIENT_NOISE, central_jacobian
from ..problems.interfaces._oracle import new_work
from ..problems.interfaces._problem_data import SUBPROBLEM_ACCURACY, VIData
from ..problems.interfaces._scaling import Scaling
from ..sets._multipliers import multipliers_of_rows
from ..sets._rows import Rows
from ._solving import FAILURES, solved
from .derivative._conditions import Conditions, KKTConditions

_CENTRAL_SIZE = 500  # variables, up to which a missing Jacobian is worth twice the values for twice the digits
_ASIDE = 1e-3  # a relative move of a parameter that single precision resolves


class ProblemConditions(Conditions):
    """The conditions of a problem, whose first unknowns are its x."""

    def __init__(self, problem: Problem, solver: BaseSolver) -> None:
        self.problem = problem
        self.solver = solver
        self.dim = problem.dim

    def outputs(self, z: Array) -> Array:
        return z[: self.dim]

    def solve(self, z: Array) -> Array | None:
        fit = solved(self.solver, self.problem, z[: self.dim])[0]
        return self.lifted(fit.solution_, getattr(fit, "multipliers_", None)) if fit.converged_ else None

    def lifted(self, x: Array, multipliers: Any) -> Array:
        """Return z, given a solution and its fit's multipliers or ``None``."""
        return x

    def sample(self, z: Array, J: Matrix) -> Array:
        """Return G at z and the finite bounds, as one vector. Where a bound has passed z, G goes on in a line."""
        inside = self.clip(z)
        data = np.concatenate([self.value(inside) + J @ (z - inside), self.lower, self.upper])
        data[np.isinf(data)] = 0.0
        return data

    @abstractmethod
    def near(self, problem: Problem) -> "ProblemConditions":
        """Return the conditions of a problem at nearby parameters, in the same unknowns and units."""


class _OnPolyhedron(KKTConditions, ProblemConditions):
    """G(x, ν) = (F(x) + Aᵀν, b − Ax), with the rows in the user's units, which move smoothly with θ."""

    def __init__(self, problem: Problem, solver: BaseSolver, data: VIData, rows: Rows, rough: bool) -> None:
        ProblemConditions.__init__(self, problem, solver)
        self.data = data
        self.rows = rows
        self._rough = rough
        operator = data.operator
        if not operator.has_jacobian:
            is_central = not rough and self.dim <= _CENTRAL_SIZE
            precision = operator.precision
            self.cutoff = QUOTIENT_NOISE * precision ** (2 / 3 if is_central else 1 / 2)
            if is_central:
                derivative = partial(central_jacobian, operator.evaluate, lower=rows.lower, upper=rows.upper)
                operator = operator._replace(derivative=partial(derivative, precision=precision))
        system = KKT(operator, new_work())
        if rows.b.size:
            scales = np.concatenate([np.ones(self.dim), rows.lengths])
            system = system.scaled(Scaling(scales, 1 / scales))
        super().__init__(system)

    def lifted(self, x: Array, multipliers: Any) -> Array:
        rows = self.rows
        of_rows = np.zeros(self.rows.b.size)
        if multipliers is not None:
            of_rows[~rows.equal], of_rows[rows.equal] = multipliers.ub, multipliers.eq
        elif of_rows.size:
            Fx = self.data.operator.evaluate(x)
            slope = self.data.slope(x, new_work())
            of_rows = multipliers_of_rows(self.data.geometry, rows, x, Fx, slope) / rows.lengths
        return np.concatenate([x, of_rows])

    def near(self, problem: Problem) -> ProblemConditions:
        data = data_of(problem).as_vi()
        rows = None if data is None else data.geometry.rows()
        if data is None or rows is None or data.dim != self.dim or rows.equal.tobytes() != self.rows.equal.tobytes():
            raise ValueError("make_problem must give the same variables and constraints at nearby parameters.")
        return _OnPolyhedron(problem, self.solver, data, rows, self._rough)


class _BySubproblems(ProblemConditions):
    """G(x) = x − prox(x, x, step), for a curved set or a penalty. The kinks of prox stand for the constraints."""

    def __init__(self, problem: Problem, solver: BaseSolver, step: float) -> None:
        super().__init__(problem, solver)
        self._problem_data = data_of(problem).as_vi() or data_of(problem)
        self._step = step
        self.lower, self.upper = np.full(self.dim, -np.inf), np.full(self.dim, np.inf)
        self.is_multiplier = np.zeros(self.dim, bool)
        self.precision = (
            SUBPROBLEM_ACCURACY / 100
            if self._problem_data.inexact
            else max(self._problem_data.precision, self._problem_data.geometry.accuracy)
        )
        self.cutoff = QUOTIENT_NOISE * self.precision ** (2 / 3)

    def value(self, z: Array) -> Array:
        return z - self._problem_data.oracle(new_work()).prox(self._problem_data.geometry.clip(z), z, self._step)

    def jacobian(self, z: Array) -> Matrix:
        require_fit(self.dim, self.dim, "A derivative on a curved set", "State the problem as a Model.")
        return central_jacobian(self.value, z, self.lower, self.upper, self.precision)

    def near(self, problem: Problem) -> ProblemConditions:
        if problem.dim != self.dim:
            raise ValueError("make_problem must give the same variables at nearby parameters.")
        return _BySubproblems(problem, self.solver, self._step)


def conditions_of(problem: Problem, solver: BaseSolver, x: Array, rough: bool = False) -> ProblemConditions:
    """Return the conditions of a problem around its solution x. Rough ones take the cheapest Jacobian."""
    data = data_of(problem)
    vi = data.as_vi()
    rows = data.geometry.rows()
    if vi is not None and rows is not None:
        return _OnPolyhedron(problem, solver, vi, rows, rough)
    if not data.single_valued:
        raise ValueError(f"A {data.name} has no derivative, since its operator is a set.")
    view = vi or data
    return _BySubproblems(problem, solver, 1 / (view.slope(x, new_work()) or view.scale(x, new_work()) or 1.0))


def passes_through_single(sample: Callable[[Array], Array], theta: Array) -> bool:
    """Tell whether some data ignore a move of θ that float32 would lose, though their slope says they must not."""
    for place, unit in enumerate(np.where(theta != 0, np.abs(theta), 1.0)):
        rounded = float(np.float32(theta[place] + _ASIDE * unit))
        nudge = float(np.spacing(np.float32(rounded))) / 4
        with suppress(*FAILURES):
            here, near = (
                sample(np.where(np.arange(theta.size) == place, at, theta)) for at in (rounded, rounded + nudge)
            )
            expected = np.abs(here - sample(theta)) / (_ASIDE * unit) * abs(nudge)
            if ((near == here) & (expected > QUOTIENT_NOISE * EPS * np.abs(here).max())).any():
                return True
    return False
