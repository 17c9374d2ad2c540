"""Projection onto a large polyhedron, by Newton's method on the multipliers of its rows."""

from collections import deque
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from .._errors import SubproblemError
from .._inputs import Array
from .._jit import kernel
from ..linalg._basics import EPS, add_diagonal, dense, norm
from ..linalg._budget import TooCostly, check_time
from ..linalg._convex_solvers import Program, by_clarabel
from ..linalg._krylov import Krylov
from ..linalg._sparse_lu import SparseLU
from ._rows import Rows

_STEPS_BEFORE = 8  # Newton steps before Clarabel is asked; a warm start seldom needs more
_STEPS_AFTER = 40  # those that finish Clarabel's answer
_STEPS_ALONE = 300  # those allowed when Newton's method is the better way or the only one
_LEAST_DAMPING = 1e-10  # it covers redundant rows, and rows whose variables are all on their bounds
_MOST_DAMPING = 1e-5  # it falls from this with the error
_SUFFICIENT = 1e-4  # Armijo's share of the predicted gain
_MOST_SHORTENINGS = 60  # of one step, after which it is below rounding
_MOST_FLOPS = 2e9  # for a factorisation in a Newton step; beyond half a second, conjugate gradients are tried
_FORCING = 1e-3  # the share of the residual at which they stop
_PRODUCTS = 500  # the most that they take for one step
_PRODUCT_GROWTH = 50  # AAᵀ is not formed if it may have this many times the entries of A
_CLARABEL_TOLERANCE = 1e-12  # tight enough to show the active set


class _Trial(NamedTuple):
    """Multipliers, the point less their pull, its clipped x, A @ x − b, and the size of the terms in that."""

    multipliers: Array
    shifted: Array
    x: Array
    excess: Array
    size: float


@kernel
def _respond(
    data: Array,
    indices: Array,
    indptr: Array,
    bounds: Array,
    point: Array,
    multipliers: Array,
    by_variable: Array,
    sums: Array,
) -> None:
    """Fill in the shifted point and x, and add A @ x to ``sums``, with Kahan's correction and the terms' size."""
    for j in range(point.size):
        shifted = point[j]
        terms = abs(point[j])
        for place in range(indptr[j], indptr[j + 1]):
            pull = data[place] * multipliers[indices[place]]
            shifted = shifted - pull
            terms = terms + abs(pull)
        x = min(max(shifted, bounds[0, j]), bounds[1, j])
        by_variable[0, j] = shifted
        by_variable[1, j] = x
        terms = abs(x) + (terms if x == shifted else 0.0)
        for place in range(indptr[j], indptr[j + 1]):
            i = indices[place]
            term = data[place] * x - sums[1, i]
            total = sums[0, i] + term
            sums[0, i], sums[1, i] = total, (total - sums[0, i]) - term
            sums[2, i] += abs(data[place]) * terms


class LargeProjection:
    """A callable that projects onto ``rows``, and starts each call from the multipliers of a recent one.

    With few rows, each step is one pass over the variables. With many, which may be degenerate, Clarabel provides a
    start if a few steps do not succeed, unless its factorisations would be too costly.
    """

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        self.multipliers = np.zeros(rows.b.size)
        self._factorises = True
        # A method often alternates between points near the set and far from it, whose multipliers have little in
        # common.
        self._recent: deque[tuple[Array, Array]] = deque(maxlen=2)

    def __call__(self, point: Array) -> Array:
        """Return the projection, or NaN if the polyhedron is empty."""
        point = np.array(point, float)
        if self._recent:
            self.multipliers = min(self._recent, key=lambda pair: norm(pair[0] - point))[1]
        x = self._project(point)
        self._recent.append((point, self.multipliers))
        return x

    def _project(self, point: Array) -> Array:
        if (exact := self._newton(point, _STEPS_ALONE if self.rows.few else _STEPS_BEFORE)) is not None:
            return exact
        if not self._factorises and (exact := self._newton(point, _STEPS_ALONE)) is not None:
            return exact
        try:
            rough, self.multipliers = self._by_clarabel(point)
        except TooCostly as refusal:
            if not self._factorises or (exact := self._newton(point, _STEPS_ALONE)) is None:
                raise SubproblemError(
                    f"The projection onto the polyhedron failed, and {refusal}. It may be empty."
                ) from None
            return exact
        if rough is None:  # redundant rows can stall Clarabel, but its multipliers are still a good start
            if (exact := self._newton(point, _STEPS_ALONE)) is None:
                raise SubproblemError("Neither Clarabel nor Newton's method could project onto the polyhedron.")
            return exact
        exact = self._newton(point, _STEPS_AFTER) if np.isfinite(rough).all() else None
        return rough if exact is None else exact

    def _trial(self, point: Array, multipliers: Array) -> _Trial:
        rows = self.rows
        by_variable = np.empty((2, point.size))
        sums = np.zeros((3, multipliers.size))
        sums[0] = -rows.b
        _respond(*rows.columns, rows.bounds, point, multipliers, by_variable, sums)
        return _Trial(multipliers, by_variable[0], by_variable[1], sums[0], sums[2].max())

    def _newton(self, point: Array, steps: int) -> Array | None:
        """Climb the dual from the last multipliers, and return x if the rows come to hold to rounding."""
        equal = self.rows.equal
        trial = self._trial(point, self.multipliers)
        for _ in range(steps):
            error = np.abs(np.where(equal, trial.excess, np.maximum(trial.excess, -trial.multipliers))).max()
            if error <= 8 * EPS * trial.size:
                self.multipliers = trial.multipliers
                return trial.x
            check_time()
            active = equal | (trial.multipliers + trial.excess > 0)
            direction = -trial.multipliers
            if active.any():
                damping = np.clip(1e-3 * np.sqrt(error / max(trial.size, error)), _LEAST_DAMPING, _MOST_DAMPING)
                direction[active] = self._solve_normal(active, trial.x == trial.shifted, trial.excess[active], damping)
            if (better := self._search(point, trial, direction)) is None:
                break
            trial = better
        return None

    def _search(self, point: Array, trial: _Trial, direction: Array) -> _Trial | None:
        """Cut the step until the dual rises. That rise is a slope less a curvature, which is free of cancellation."""
        step = 1.0
        floor = np.where(self.rows.equal, -np.inf, 0.0)
        for _ in range(_MOST_SHORTENINGS):
            new = self._trial(point, np.maximum(trial.multipliers + step * direction, floor))
            gain = trial.excess @ (new.multipliers - trial.multipliers)
            loss = (new.x - trial.x) @ (new.shifted - (new.x + trial.x) / 2)
            if loss < (1 - _SUFFICIENT) * gain:
                return new
            step *= min(max(gain / loss / 2, 0.01), 0.5) if 0 < gain <= loss else 0.5
        return None

    def _solve_normal(self, active: Array, free: Array, target: Array, damping: float) -> Array:
        """Solve (B @ B.T + damping·I) v = target, where B has the active rows and the free columns."""
        A = self.rows.A if active.all() else self.rows.A[active]
        if self.rows.few:
            gram = dense((A[:, free] @ A[:, free].T) if sp.issparse(A) else (A * free) @ A.T)
            return lapack.dgesv(add_diagonal(gram, damping), target)[2]
        block = sp.csr_array(A)[:, free]
        m, n = block.shape
        if self._factorises:
            if (np.bincount(block.indices, minlength=1).astype(float) ** 2).sum() <= _PRODUCT_GROWTH * block.nnz:
                system = add_diagonal(block @ block.T, damping)
            else:
                system = sp.block_array([[damping * sp.eye_array(m), block], [block.T, -sp.eye_array(n)]], format="csr")
            with suppress(TooCostly):
                if factors := SparseLU(system, most_flops=_MOST_FLOPS).factor(system):
                    return factors.solve(np.append(target, np.zeros(system.shape[0] - m)))[:m]
            self._factorises = False
        transpose = block.T
        diagonal = (block * block).sum(axis=1) + damping
        return Krylov().solve(
            lambda v: block @ (transpose @ v) + damping * v,
            target,
            _FORCING * norm(target),
            _PRODUCTS,
            lambda r: r / diagonal,
        )

    def _by_clarabel(self, point: Array) -> tuple[Array | None, Array]:
        rows = self.rows
        identity = sp.eye_array(point.size, format="csr")
        A = sp.csr_array(rows.A)
        SparseLU(sp.block_array([[identity, A.T], [A, None]], format="csr"))  # it refuses what Clarabel cannot afford
        forced = np.concatenate([point, rows.b[rows.equal | (rows.b < 0)], np.clip(0.0, rows.lower, rows.upper)])
        unit = np.abs(forced).max() or 1.0
        subproblem = Program(
            identity, -point / unit, A, rows.b / unit, rows.equal, rows.lower / unit, rows.upper / unit
        )
        status, x, multipliers = by_clarabel(subproblem, _CLARABEL_TOLERANCE)
        if status == "infeasible":
            return np.full(point.size, np.nan), np.zeros(multipliers.size)
        return np.clip(unit * x, rows.lower, rows.upper) if status == "solved" else None, unit * np.nan_to_num(
            multipliers
        )
