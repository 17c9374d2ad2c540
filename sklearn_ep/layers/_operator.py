"""A batch of variational inequalities on one set, whose F is evaluated for all rows at once.

Extragradient steps, each row with its own length, come near the solutions. Newton's method on r(x) = x − P(x − γF(x))
finishes them, and a row is solved when Newton's step is negligible. Any row that is left takes the usual route.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._errors import UnsupportedProblemError
from .._inputs import Array
from ..inference._solving import FAILURES, solved, starting
from ..linalg._basics import EPS
from ..linalg._memory import require_fit
from ..linalg._pseudoinverse import Pseudoinverse
from ..problems._variational import VariationalInequality
from ..problems.interfaces._problem_data import box_residual
from ..sets import ConvexSet
from ..sets._base import geometry_of
from ..sets._slopes import projection_slopes
from ._batches import Options, Shape

_ROUNDS = 4  # of extragradient steps and then Newton's; each has three times as many of the first
_FIRST_STEPS = 15  # and one more for each four variables, since a Jacobian takes a backward pass for each
_SAFE = 0.7  # λ times the slope that the last step met
_NEAR = 1e-5  # of x: an extragradient step this short leaves the rest to Newton's method
_NEWTON_STEPS = 12  # in one round; a row that needs more is far from its solution
_HALVINGS = 6  # of one step, each of which costs a value of F for the whole batch
_CHORD = 0.05  # a Jacobian is kept while each step is at most this part of the last, and x moves less than its square
_SOLVED = 1e-10  # of x: a Newton step that is negligible
_RESIDUAL_ULPS = 16  # units in the last place of F that a residual may be, where the step is down to noise


class BatchOperator(NamedTuple):
    """F and its Jacobians, for an array with a row for each problem, and the type in which F is computed."""

    value: Callable[[Array], Array]
    jacobians: Callable[[Array], Array]
    dtype: type


class _Linearised(NamedTuple):
    """At one row's x: γ, the projection's derivative D, the factors of r′ = I − D(I − γF′), and the terms of r."""

    x: Array
    gamma: float
    slopes: Array
    inverse: Pseudoinverse
    matrix: Array
    terms: float


def _largest(rows: Array) -> Any:
    return np.abs(rows).max(axis=-1)


class OperatorLayer:
    """One call of ``solve_vi``."""

    def __init__(self, operator: BatchOperator, feasible_set: ConvexSet, options: Options, shape: Shape) -> None:
        self._operator = operator
        self._set = feasible_set
        self._options = options
        self._shape = shape
        self._geometry = geometry = geometry_of(feasible_set)
        smooth = geometry.smooth()
        if smooth is None:
            raise UnsupportedProblemError(
                f"solve_vi needs a set of linear constraints, balls and cones, unlike this {geometry.name}."
            )
        self._smooth = smooth
        self._projection = geometry.projector()
        self._precision = float(np.finfo(operator.dtype).eps)

    def project(self, x: Array) -> Array:
        if self._geometry.separable:
            return self._geometry.clip(x)
        return np.array([self._projection(row) for row in np.nan_to_num(x)]).reshape(x.shape)

    def _residual(self, x: Array, Fx: Array) -> Array:
        if self._geometry.separable:
            return box_residual(self._geometry, x, Fx)
        return x - self._projection(x - Fx) if np.isfinite(Fx).all() else Fx

    def _linearised(self, x: Array, value: Array, J: Array) -> _Linearised:
        J = np.nan_to_num(J, posinf=0.0, neginf=0.0)
        sizes = np.abs(J)
        gamma = 1 / (sizes.sum(axis=1).max() or _largest(value) / (_largest(x) or 1.0) or 1.0)
        pushed = x - gamma * value
        slopes = projection_slopes(self._smooth, pushed, self._projection(pushed))
        moved = slopes.diagonal()[:, None] * J if self._geometry.separable else slopes @ J
        matrix = np.eye(x.size) - slopes + gamma * moved
        inverse = Pseudoinverse(matrix, max(self._precision, 1e3 * EPS), np.ones(x.size))
        return _Linearised(
            x.copy(), gamma, slopes, inverse, matrix, _largest(np.abs(x) + gamma * (sizes @ np.abs(x) + abs(value)))
        )

    def _extragradient(self, x: Array, lam: Array, moving: Array, steps: int) -> None:
        """Take steps in place. A row shortens its λ, and stays, if F is steeper than λ allows or is not finite."""
        F = self._operator.value
        moving = moving.copy()
        for _ in range(steps):
            if not moving.any():
                return
            here = np.nan_to_num(F(x))
            y = self.project(x - lam * here)
            there = F(y)
            distance = np.linalg.norm(x - y, axis=1, keepdims=True)
            allowed = _SAFE * distance / np.linalg.norm(here - there, axis=1, keepdims=True)
            safe = moving & (lam <= allowed / _SAFE)[:, 0]
            x[safe] = self.project((x - lam * there)[safe])
            moving &= ~(distance[:, 0] <= _NEAR * _largest(x)) | (lam < allowed / 4)[:, 0]
            lam[:] = np.where(np.isnan(allowed) | (allowed == 0), lam / 4, np.minimum(4 * lam, allowed))

    def _newton(self, x: Array, unsolved: Array, floor: Array) -> None:
        """Take damped steps in place, and mark the rows that are solved."""
        F = self._operator.value
        trying = unsolved.copy()
        models: dict[int, _Linearised] = {}
        lengths = np.full(len(x), np.inf)
        values = F(x)
        for _ in range(_NEWTON_STEPS):
            trying &= np.isfinite(values).all(axis=1)
            if stale := [row for row in np.flatnonzero(trying).tolist() if row not in models]:
                J = self._operator.jacobians(x)
                models |= {row: self._linearised(x[row], values[row], J[row]) for row in stale}
            steps = np.zeros(x.shape)
            merits = np.zeros(len(x))
            for row in np.flatnonzero(trying).tolist():
                residual = self._residual(x[row], models[row].gamma * values[row])
                steps[row] = -models[row].inverse.solve(residual)
                merits[row] = np.linalg.norm(residual)
                if self._is_solved(models[row], residual, steps[row], max(_largest(x[row]), floor[row])):
                    x[row] = self._projection(x[row] + steps[row])
                    unsolved[row] = trying[row] = False
            if not trying.any():
                return
            pending = trying.copy()
            for halving in range(_HALVINGS):
                trial = x.copy()
                trial[pending] = self.project((x + steps / 2**halving)[pending])
                new = F(trial)
                for row in np.flatnonzero(pending).tolist():
                    merit = np.linalg.norm(self._residual(trial[row], models[row].gamma * new[row]))
                    if merit < merits[row]:
                        x[row] = trial[row]
                        values[row] = new[row]
                        pending[row] = False
                        lengths[row] = merit / merits[row]
                if not pending.any():
                    break
            trying[stale] &= ~pending[stale]
            for row in list(models):
                is_far = _largest(x[row] - models[row].x) > _CHORD**2 * _largest(x[row])
                if pending[row] or lengths[row] > _CHORD or is_far:
                    del models[row]

    def _is_solved(self, model: _Linearised, residual: Array, step: Array, size: float) -> bool:
        """Tell whether Newton's step removes the residual, and is negligible or is only the noise in F."""
        if not model.matrix.any(axis=1).all():  # F is flat or has underflowed, which the usual criterion can tell apart
            return False
        noise = _RESIDUAL_ULPS * self._precision * model.terms
        if _largest(model.matrix @ step + residual) > max(noise, _largest(residual) / 2):
            return False
        at_rounding = _largest(residual) <= noise and _largest(step) <= np.sqrt(self._precision) * size
        return bool(at_rounding or _largest(step) <= _SOLVED * size)

    def forward(self, x0: Array) -> tuple[Array, Array]:
        """Return the solutions, and which rows failed. Those hold their start."""
        count, dim = x0.shape
        require_fit(count * dim, dim, "solve_vi", "Use a smaller batch.")
        start = self.project(x0)
        x = start.copy()
        unsolved = np.ones(count, bool)
        lam = np.ones((count, 1))
        with np.errstate(all="ignore"):
            if self._options.is_default:
                for attempt in range(_ROUNDS):
                    self._extragradient(x, lam, unsolved, (_FIRST_STEPS + dim // 4) * 3**attempt)
                    self._newton(x, unsolved, floor=_NEAR * _largest(start))
                    if not unsolved.any():
                        break
        x[unsolved] = start[unsolved]
        failures: dict[int, str] = {}
        for row in np.flatnonzero(unsolved).tolist():
            if warning := self._solve_row(x, row, x0[row]):
                self._options.note(failures, row, warning, self._shape)
        self._options.warn(failures, self._shape)
        return x, np.isin(np.arange(count), list(failures))

    def _solve_row(self, x: Array, row: int, x0: Array) -> str:
        """Solve one row in place by the usual route, and return why that failed, or ""."""

        def with_row(point: Array) -> Array:
            return np.where(np.arange(len(x))[:, None] == row, point, x)

        operator = self._operator
        options = self._options
        problem = VariationalInequality(
            lambda point: operator.value(with_row(point))[row].astype(operator.dtype),
            self._set,
            jacobian=lambda point: np.nan_to_num(operator.jacobians(with_row(point))[row], posinf=0.0, neginf=0.0),
        )
        try:
            fit, warning = solved(starting(options.solver, x0) if x0.any() else options.solver, problem)
        except FAILURES as error:
            return str(error)
        if fit.converged_:
            x[row] = fit.solution_
        return "" if fit.converged_ else warning or "The solver's callback stopped it."

    def backward(self, x: Array, failed: Array, gradient: Array) -> Array:
        """Return the gradient in F's value at the solutions, given that in the solutions."""
        found = np.zeros(x.shape)
        with np.errstate(all="ignore"):
            values = self._operator.value(x)
            J = self._operator.jacobians(x)
            for row in np.flatnonzero(~failed):
                model = self._linearised(x[row], values[row], J[row])
                found[row] = -model.gamma * model.inverse.solve(gradient[row], transposed=True) @ model.slopes
        return found
