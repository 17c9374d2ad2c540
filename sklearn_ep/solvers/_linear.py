"""The linear systems of Newton's method: (J + diag(d)) v = r, for one J and many d."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spl
from scipy.linalg import blas, lapack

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


def _bordered(inner: Solve, right: Array, below: Array, outer: Solve, core: Any, border: Any) -> Solve:
    """Combine solvers for a core block and for its Schur complement."""

    def solve(r: Array) -> Array:
        v = np.empty(r.size)
        v[border] = outer(r[border] - below @ inner(r[core]))
        v[core] = inner(r[core] - right @ v[border])
        return v

    return solve


class _NormalEquations:
    """Cholesky factors of corner + diag(d) + Bᵀ·diag(w)·B, where the leading k × k of corner is diagonal.

    They start in single precision, which is twice as fast and serves until the last few steps.
    """

    def __init__(self, B: Array, corner: Array, k: int) -> None:
        self.B, self.corner, self.k = B, corner, k
        self.use(np.float32)

    def use(self, dtype: Any) -> None:
        self.single, self.columns = dtype == np.float32, self.B[:, : self.k].astype(dtype)
        # Fresh arrays of this size would cost a fifth of each step in page faults.
        self.half, self.gram = np.empty_like(self.columns), np.empty((self.k, self.k), dtype, order="F")

    def factor(self, w: Array, d: Array) -> Solve | None:
        B, corner, k, dtype = self.B, self.corner, self.k, self.gram.dtype
        syrk, trsv = blas.get_blas_funcs(("syrk", "trsv"), dtype=dtype)
        np.multiply(self.columns, np.sqrt(w).astype(dtype)[:, None], out=self.half)
        gram = syrk(1.0, self.half.T, c=self.gram, lower=True, overwrite_c=True)
        gram[np.diag_indices(k)] += corner.diagonal()[:k] + d[:k]
        factor, info = lapack.get_lapack_funcs("potrf", dtype=dtype)(gram, lower=True, overwrite_a=True, clean=False)
        if info:
            return None

        def inner(r: Array) -> Array:
            return trsv(factor, trsv(factor, r.astype(dtype), lower=True), lower=True, trans=1).astype(float)

        if k == len(corner):
            return inner
        rest = (w * B[:, k:].T) @ B
        right, below = corner[:k, k:] + rest[:, :k].T, corner[k:, :k] + rest[:, :k]
        schur = add_diagonal(corner[k:, k:] + rest[:, k:] - below @ np.apply_along_axis(inner, 0, right), d[k:])
        return _bordered(inner, right, below, _dense_lu(schur), slice(k), slice(k, None))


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
        self.normal: _NormalEquations | None = None
        self.core, self.border = np.flatnonzero(core), np.flatnonzero(~core)
        if self.quick and self.border.size:
            # Slices of a dense J are views, where index arrays would copy.
            first, second = (self.core, self.border) if sp.issparse(J) else (slice(count), slice(count, None))
            top, bottom = J[first], J[second]
            self.inner = top[:, first] if sp.issparse(J) else J.diagonal()[first]
            blocks = top[:, second], bottom[:, first], bottom[:, second]
            self.right, self.below, self.corner = (dense(block) for block in blocks)
            skew = not sp.issparse(J) and np.array_equal(self.below, -self.right.T)
            if skew and (k := _leading_diagonal(self.corner)) > self.border.size / 2:
                self.right = np.ascontiguousarray(self.right)
                self.normal = _NormalEquations(self.right, self.corner, k)

    def factor(self, d: Array) -> Callable[..., Array]:
        """Return ``solve(r, check=True)`` for J + diag(d), slightly regularised. It gives NaN if that is singular."""
        d = d + self.floor
        solve = self._quick(d) if self.quick else self._pivoted(d)

        def checked(r: Array, check: bool = True) -> Array:
            nonlocal solve
            v, weights = solve(r), 1 / (1 + np.abs(d))
            if not (self.quick and check):
                return v
            single = self.normal is not None and self.normal.single
            for _ in range(2 if single else 4):
                miss = r - self.J @ v - d * v
                error = norm(weights * miss) / (norm(weights * r) or 1.0)
                if error <= (1e-4 if single else 1e-9):
                    return v
                v = v + solve(miss)
            if error <= (1e-3 if single else 1e-4):
                return v
            if single and self.normal is not None:
                self.normal.use(np.float64)
                solve = self._quick(d)
                return checked(r)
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
        outer = None
        if sp.issparse(self.inner):
            inner = _sparse_lu(add_diagonal(self.inner, d[core]), pivoting=False)
        else:
            pivots = self.inner + d[core]

            def inner(r: Array) -> Array:
                return (r.T / pivots).T

            if self.normal is not None and (pivots > 0).all():
                outer = self.normal.factor(1 / pivots, d[border])
                if outer is None and self.normal.single:
                    self.normal.use(np.float64)
                    return self._quick(d)
        outer = outer or _dense_lu(add_diagonal(self.corner - self.below @ inner(self.right), d[border]))
        return _bordered(inner, self.right, self.below, outer, core, border)


def active_set_step(J: Matrix, z: Array, G: Array, lower: Array, upper: Array, trial: Array) -> Array:
    """Return the Newton point that holds on its bound each variable which ``trial`` puts past it."""
    target = np.where(trial <= lower, lower, np.where(trial >= upper, upper, z))
    free = np.flatnonzero((lower < trial) & (trial < upper))
    if free.size:
        block = J[free][:, free] if sp.issparse(J) else J.take(free, 0).take(free, 1)
        target[free] -= Shifted(block).factor(np.zeros(free.size))((G + J @ (target - z))[free])
    return target
