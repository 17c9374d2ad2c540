"""The linear systems of Newton's method: (J + diag(d)) v = r, for one J and many d."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spl
from scipy.linalg import lapack

from .._inputs import Array, Matrix
from .._linalg import add_diagonal, dense, fits, largest_by_row, norm

Solve = Callable[[Array], Array]

_REGULARISATION = 1e-11  # of each row's size: it covers singular Jacobians and redundant equalities


def _failed(r: Array) -> Array:
    return np.full(r.shape, np.nan)


def _dense_lu(matrix: Array) -> Solve:
    """Factorise in place. Rows are levelled first, since partial pivoting is blind to their scale."""
    level = 1 / largest_by_row(matrix)
    matrix *= level[:, None]
    lu, pivots, info = lapack.dgetrf(matrix.T, overwrite_a=True)
    return _failed if info else lambda r: lapack.dgetrs(lu, pivots, level * r, trans=1)[0]


def _sparse_lu(matrix: Matrix, pivoting: bool) -> Solve:
    try:
        if pivoting:
            return spl.splu(matrix.tocsc()).solve
        # A monotone matrix needs no pivoting in theory, and a symmetric ordering halves the fill.
        return spl.splu(
            matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, relax=4, panel_size=4, options={"SymmetricMode": True}
        ).solve
    except RuntimeError:  # exactly singular
        return _failed


def _leading_diagonal(J: Array) -> int:
    """Return the size of the largest leading block that is diagonal."""
    filled = J != 0
    np.fill_diagonal(filled, False)
    first = np.where(filled.any(axis=1), filled.argmax(axis=1), len(J))
    return int(np.maximum(first, np.arange(len(J))).min())


class Shifted:
    """Factorises J + diag(d) by the cheapest route that its structure allows, and checks each answer.

    The cheap route splits off a core, which is diagonal (as for a matrix game) or sparse, and solves for
    the dense border by its Schur complement. If an answer is poor, a pivoted LU takes over for good.
    """

    def __init__(self, J: Matrix) -> None:
        self.J, size = J, J.shape[0]
        peaks = largest_by_row(J)
        self.floor = _REGULARISATION * np.where(peaks > 0, peaks, 1.0)
        core = np.zeros(size, bool)
        if sp.issparse(J):
            core = np.diff(J.indptr) + np.bincount(J.indices, minlength=size) <= 20 * np.sqrt(size)
            if not fits(size, int((~core).sum()), 8):
                core[:] = True
        elif size > 200 and (count := _leading_diagonal(J)) > size / 4:
            core[:count] = True
        self.quick = bool(core.any())
        self.core, self.border = np.flatnonzero(core), np.flatnonzero(~core)
        if self.quick and self.border.size:
            top, bottom = J[self.core], J[self.border]
            self.inner = top[:, self.core] if sp.issparse(J) else J.diagonal()[self.core]
            self.right, self.below, self.corner = (
                np.ascontiguousarray(dense(block))
                for block in (top[:, self.border], bottom[:, self.core], bottom[:, self.border])
            )
            self.skew = np.array_equal(self.below, -self.right.T)

    def factor(self, d: Array) -> Solve:
        """Return a solver for J + diag(d), slightly regularised. It answers NaN if that is singular."""
        d = d + self.floor
        solve = self._quick(d) if self.quick else self._pivoted(d)

        def checked(r: Array) -> Array:
            nonlocal solve
            v, weights = solve(r), 1 / (1 + np.abs(d))
            if not self.quick:
                return v
            for _ in range(4):
                miss = r - self.J @ v - d * v
                if norm(weights * miss) <= 1e-9 * norm(weights * r):
                    return v
                v = v + solve(miss)
            if norm(weights * miss) <= 1e-4 * norm(weights * r):
                return v
            self.quick, solve = False, self._pivoted(d)
            return solve(r)

        return checked

    def _pivoted(self, d: Array) -> Solve:
        matrix = add_diagonal(self.J, d)
        return _sparse_lu(matrix, pivoting=True) if sp.issparse(matrix) else _dense_lu(matrix)

    def _quick(self, d: Array) -> Solve:
        core, border = self.core, self.border
        if not border.size:
            return _sparse_lu(add_diagonal(self.J, d), pivoting=False)
        if sp.issparse(self.inner):
            inner = _sparse_lu(add_diagonal(self.inner, d[core]), pivoting=False)
            schur = self.corner - self.below @ inner(self.right)
        else:
            pivots = self.inner + d[core]

            def inner(r: Array) -> Array:
                return r / pivots

            if self.skew and (pivots > 0).all():
                half = self.right / np.sqrt(pivots)[:, None]
                schur = self.corner + half.T @ half  # BLAS sees the symmetry, and does half the work
            else:
                schur = self.corner - self.below @ (self.right / pivots[:, None])
        schur.flat[:: border.size + 1] += d[border]
        outer = _dense_lu(schur)

        def solve(r: Array) -> Array:
            v = np.empty(r.size)
            v[border] = outer(r[border] - self.below @ inner(r[core]))
            v[core] = inner(r[core] - self.right @ v[border])
            return v

        return solve


def active_set_step(J: Matrix, z: Array, G: Array, lower: Array, upper: Array, trial: Array) -> Array:
    """Return the Newton point that holds on its bound each variable which ``trial`` puts past it."""
    target = np.where(trial <= lower, lower, np.where(trial >= upper, upper, z))
    free = np.flatnonzero((lower < trial) & (trial < upper))
    if free.size:
        block = J[free][:, free] if sp.issparse(J) else J.take(free, 0).take(free, 1)
        target[free] -= Shifted(block).factor(np.zeros(free.size))((G + J @ (target - z))[free])
    return target
