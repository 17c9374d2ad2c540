"""A batch of variational inequalities on one set, whose F is evaluated for all rows at once.

Extragradient steps, each row with its own length, come near the solutions, and Newton's method finishes them. On a box
it works on F itself. On any other set it works on Robinson's normal map, F(P(y)) + (y − P(y))/γ.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._errors import UnsupportedProblemError
from .._inputs import Array
from ..inference._solving import FAILURES, starting
from ..linalg._block_diagonal import BlockDiagonal
from ..linalg._memory import require_fit
from ..problems._variational import VariationalInequality
from ..sets import ConvexSet
from ..sets._base import geometry_of
from ..sets._slopes import projection_slopes
from ._batches import Failures, Options, Shape, converged_fit
from ._conditions import BatchActiveSet, BatchConditions
from ._layer import Layer
from ._linear import rows_of
from ._newton import accepted, newton

_ROUNDS = 4  # of extragradient steps and then Newton's; each has three times as many of the first
_FIRST_STEPS = 15  # and one more for each four variables, since a Jacobian takes a backward pass for each
_SAFE = 0.7  # λ times the slope that the last step met
_NEAR = 1e-5  # of x: an extragradient step this short leaves the rest to Newton's method


class BatchOperator(NamedTuple):
    """F and its Jacobians, for an array with a row for each problem, and the type in which F is computed."""

    value: Callable[[Array], Array]
    jacobians: Callable[[Array], Array]
    dtype: type


def _largest(rows: Array) -> Any:
    return np.abs(rows).max(axis=-1)


class OperatorLayer(Layer):
    """One call of ``solve_vi``. The solutions depend on the tensors in F only through its value, the one argument."""

    x: Array  # the solutions, and its start in a row that has none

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
        self._last: tuple[Array, Array] | None = None
        self.own = [(geometry.dim,)]
        self.widths = geometry.dim, 1, geometry.dim

    def _project(self, x: Array) -> Array:
        if self._geometry.separable:
            return self._geometry.clip(x)
        return np.array([self._projection(row) for row in np.nan_to_num(x)]).reshape(x.shape)

    def _with_rows(self, x: Array, rows: Any) -> Array:
        whole = self.x.copy()
        whole[rows] = x
        return whole

    def _jacobians(self, x: Array, rows: Array) -> Array:
        """Return F′ in some rows. The last are kept, since each takes a backward pass for every variable."""
        if self._last is None or not np.array_equal(self._last[0][rows], x):
            if self._last is not None:  # so that rows which have come to rest are known at their last points
                self._last[0][rows] = x
            whole = self._with_rows(x, rows) if self._last is None else self._last[0]
            self._last = whole, np.nan_to_num(self._operator.jacobians(whole), copy=False, posinf=0.0, neginf=0.0)
        return rows_of(self._last[1], rows)

    def _projection_slopes(self, y: Array, x: Array) -> Array:
        return np.array([projection_slopes(self._smooth, *pair) for pair in zip(np.nan_to_num(y), x)])

    def _conditions(self, rows: Array) -> tuple[BatchConditions, Callable[[Array], Array]]:
        """Return the conditions of some rows around their present x, and the map from an x to their unknowns."""
        geometry = self._geometry
        precision = float(np.finfo(self._operator.dtype).eps)
        none = np.zeros(geometry.dim, bool)

        def F(x: Array, rows: Array) -> Array:
            return self._operator.value(self._with_rows(x, rows))[rows]

        if geometry.separable:
            bounds = np.array([[geometry.lower, geometry.upper]])
            slopes = lambda x, rows: BlockDiagonal(self._jacobians(x, rows))  # noqa: E731
            return BatchConditions(F, slopes, bounds, none, rows, None, precision), np.copy
        x = self.x[rows]
        steepness = np.abs(self._jacobians(x, rows)).sum(axis=2).max(axis=1)
        steepness = np.where(steepness > 0, steepness, _largest(F(x, rows)) / np.maximum(_largest(x), 1.0))
        weights = np.ones((len(self.x), 1))  # 1/γ
        weights[rows, 0] = np.where(steepness > 0, steepness, 1.0)

        def values(y: Array, rows: Array) -> Array:
            x = self._project(y)
            return F(x, rows) + weights[rows] * (y - x)

        def jacobians(y: Array, rows: Array) -> BlockDiagonal:
            x = self._project(y)
            slopes = self._projection_slopes(y, x)
            normal = weights[rows, None] * (np.eye(geometry.dim) - slopes)
            return BlockDiagonal(self._jacobians(x, rows) @ slopes + normal)

        bounds = np.full((1, 2, geometry.dim), np.inf) * [[-1], [1]]
        conditions = BatchConditions(values, jacobians, bounds, none, rows, None, max(precision, geometry.accuracy))
        return conditions, lambda x: x - F(x, rows) / weights[rows]

    def _extragradient(self, lam: Array, moving: Array, steps: int) -> None:
        """Take steps in place. A row shortens its λ, and stays, if F is steeper than λ allows or is not finite."""
        F = self._operator.value
        x = self.x
        moving = moving.copy()
        for _ in range(steps):
            if not moving.any():
                return
            here = np.nan_to_num(F(x))
            y = self._project(x - lam * here)
            there = F(y)
            distance = np.linalg.norm(x - y, axis=1, keepdims=True)
            allowed = _SAFE * distance / np.linalg.norm(here - there, axis=1, keepdims=True)
            safe = moving & (lam <= allowed / _SAFE)[:, 0]
            x[safe] = self._project((x - lam * there)[safe])
            moving &= ~(distance[:, 0] <= _NEAR * _largest(x)) | (lam < allowed / 4)[:, 0]
            lam[:] = np.where(np.isnan(allowed) | (allowed == 0), lam / 4, np.minimum(4 * lam, allowed))

    def solve(self, x0: Array) -> None:
        """Find ``x``."""
        count, dim = x0.shape
        require_fit(count * dim, dim, "solve_vi", "Use a smaller batch.")
        start = self._project(x0)
        self.x = start.copy()
        self._solved = solved = np.zeros(count, bool)
        lam = np.ones((count, 1))
        with Failures(self._options, self._shape) as failures:
            for attempt in range(_ROUNDS if self._options.is_default else 0):
                if solved.all():
                    break
                self._extragradient(lam, ~solved, (_FIRST_STEPS + dim // 4) * 3**attempt)
                rows = np.flatnonzero(~solved)
                conditions, unknowns = self._conditions(rows)
                z = newton(conditions, unknowns(self.x[rows]))
                solved[rows] = accepted(conditions, z, start[rows], self._options.solver.tol)
                self.x[rows] = self._project(z)
            self.x[~solved] = start[~solved]
            for row in np.flatnonzero(~solved).tolist():
                try:
                    self.x[row] = self._solve_row(row, x0[row])
                    solved[row] = True
                except FAILURES as error:
                    failures.note(row, str(error))

    def _solve_row(self, row: int, x0: Array) -> Array:
        operator = self._operator
        problem = VariationalInequality(
            lambda x: operator.value(self._with_rows(x, row))[row].astype(operator.dtype),
            self._set,
            jacobian=lambda x: self._jacobians(x[None], np.array([row]))[0],
        )
        solver = self._options.solver
        return converged_fit(starting(solver, x0) if x0.any() else solver, problem).solution_

    def forward(self, precision: float, *arrays: Array) -> tuple[Array, Array]:
        x = np.where(self._solved[:, None], self.x, np.nan)
        return x.reshape(*self._shape, x.shape[1]), np.zeros((*self._shape, 1))

    def _backward(self, needed: tuple[bool, ...], state: Array, gradient: Array, *arrays: Array) -> Array:
        """F may move in any direction, so the constraints that are tight give the derivative on some side."""
        found = np.zeros(gradient.shape)
        if not (rows := np.flatnonzero(self._solved)).size:
            return found
        conditions, unknowns = self._conditions(rows)
        z = unknowns(self.x[rows])
        active_set = BatchActiveSet(conditions, z)
        active_set.held = active_set.tight
        slopes = None if self._geometry.separable else self._projection_slopes(z, self._project(z))
        for weights, result in zip(*(each.reshape(-1, *self.x.shape) for each in (gradient, found))):
            in_z = weights[rows] if slopes is None else (weights[rows, None] @ slopes)[:, 0]
            result[rows] = -active_set.by_row(active_set.solve_free(in_z.ravel(), transposed=True))
        return found

    def gradient(self, place: int, shape: Shape, flat: Any) -> Any:
        return flat
