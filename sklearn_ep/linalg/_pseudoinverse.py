"""One factorisation of a square matrix that may be singular."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spl
from scipy.linalg import lapack
from scipy.sparse.csgraph import structural_rank

from .._inputs import Array, Matrix
from ._basics import column_peaks, dense, norm

_DENSE_SIZE = 200  # up to this, LAPACK is quicker even on a sparse matrix
_LEVELLINGS = 3  # each takes the square root of what is left of the units
_DAMPING = 1e-9  # the least singular value that a sparse least-squares solve can keep in double precision
_REFINEMENTS = 3  # each squares the damping's effect on what is kept

_Solve = Callable[[Array, bool], Array]


def _levels(K: Matrix, columns: Array) -> tuple[Array, Array]:
    """Return the r and c with which the rows and columns of diag(r) @ K @ diag(c) have peaks near one (Ruiz)."""
    flipped = K.T.tocsr() if sp.issparse(K) else K.T
    peaks = column_peaks(flipped, columns)
    rows = 1 / (peaks + (peaks == 0))
    for _ in range(_LEVELLINGS):
        by_row = rows * column_peaks(flipped, columns)
        by_column = columns * column_peaks(K, rows)
        rows = rows / np.sqrt(by_row + (by_row == 0))
        columns = columns / np.sqrt(by_column + (by_column == 0))
    return rows, columns


def _scaled(K: Matrix, rows: Array, columns: Array) -> Matrix:
    if not sp.issparse(K):
        return rows[:, None] * K * columns
    data = K.data * np.repeat(rows, np.diff(K.indptr)) * columns[K.indices]
    return sp.csr_array((data, K.indices.copy(), K.indptr.copy()), shape=K.shape)


def _dense_solver(A: Array, cutoff: float) -> tuple[_Solve, bool]:
    lu, pivots, info = lapack.dgetrf(A)
    if not info and lapack.dgecon(lu, np.abs(A).sum(axis=0).max())[0] > cutoff:
        return lambda B, transposed: lapack.dgetrs(lu, pivots, B, trans=int(transposed))[0], False
    U, values, Vt = np.linalg.svd(A)
    kept = values > cutoff * values[0]
    inverse = Vt[kept].T / values[kept] @ U[:, kept].T
    return lambda B, transposed: (inverse.T if transposed else inverse) @ B, not kept.all()


def _sparse_solver(A: Matrix, cutoff: float) -> tuple[_Solve, bool]:
    size = A.shape[0]
    A.eliminate_zeros()
    if structural_rank(sp.csr_matrix(A)) == size:
        try:
            lu = spl.splu(sp.csc_array(A))
        except RuntimeError:  # exactly singular
            pass
        else:
            probe = lu.solve(np.random.default_rng(0).standard_normal(size))
            if norm(lu.solve(probe / norm(probe), "T")) < 1 / cutoff:
                return lambda B, transposed: lu.solve(B, "T" if transposed else "N"), False
    # Tikhonov's least squares, in a form that does not square the condition number.
    damping = max(_DAMPING, cutoff) * sp.eye_array(size)
    augmented = spl.splu(sp.block_array([[damping, A], [A.T, -damping]], format="csc"))

    def solve(B: Array, transposed: bool) -> Array:
        X = np.zeros(B.shape)
        for _ in range(_REFINEMENTS):
            if transposed:
                X += augmented.solve(np.concatenate([np.zeros(B.shape), B - A.T @ X]))[:size]
            else:
                X += augmented.solve(np.concatenate([B - A @ X, np.zeros(B.shape)]))[size:]
        return X

    return solve, True


class Pseudoinverse:
    """Solves K·X = B, for a dense or a CSR matrix, by least squares and least norm if K is singular.

    Rows and columns are levelled first, so that units play no part. Then a singular value below ``cutoff`` is zero.
    Levelling starts from the ``scaling`` of X, since it cannot find those that are many orders apart.
    """

    def __init__(self, K: Matrix, cutoff: float, scaling: Array) -> None:
        size = K.shape[0]
        self._cutoff = cutoff
        K = dense(K) if size <= _DENSE_SIZE else K
        self._rows, self._columns = _levels(K, scaling)
        A = _scaled(K, self._rows, self._columns)
        self._levelled = A
        self.singular = False
        self._solve: _Solve = lambda B, transposed: B
        if size:
            self._solve, self.singular = (_sparse_solver if sp.issparse(A) else _dense_solver)(A, cutoff)

    def solve(self, B: Array, transposed: bool = False) -> Array:
        """Return K⁺·B, or its transpose's product, for a vector or a matrix."""
        first, last = (self._columns, self._rows) if transposed else (self._rows, self._columns)
        return (last * self._solve((first * B.T).T, transposed).T).T

    def null_vector(self) -> Array:
        """Return a random v with K·v = 0. It is exactly zero in the entries that no such vector can move."""
        vector = np.random.default_rng(0).standard_normal(self._rows.size) * self.singular
        for _ in range(2 * self.singular):  # the second round removes the error of the first
            vector = vector - self._solve(self._levelled @ vector, False)
        return self._columns * np.where(np.abs(vector) > np.sqrt(self._cutoff), vector, 0.0)
