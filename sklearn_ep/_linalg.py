"""Norms, definiteness and size limits of dense and sparse matrices."""

import os
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as spl
from scipy.linalg import blas

from ._errors import UnsupportedProblemError
from ._inputs import Array, Matrix
from ._jit import jitable, vectorised

EPS = float(np.finfo(np.float64).eps)


@jitable
def norm(v: Array) -> Any:
    """Return the Euclidean norm, at a fraction of the call cost of ``np.linalg.norm``."""
    return np.sqrt(v @ v)


@vectorised
def dot(a: Array, b: Array) -> float:
    """Return a @ b inside a kernel, where the call to BLAS would cost more than a short sum."""
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


def times(matrix: Matrix, x: Array) -> Array:
    """Return matrix @ x, in SciPy's BLAS if it is large.

    NumPy and SciPy each bring a BLAS whose idle threads spin, so alternating NumPy's products with
    SciPy's factorisations makes two cores slower than one.
    """
    if isinstance(matrix, np.ndarray) and matrix.size > 50_000 and matrix.flags.forc:
        stored, flipped = (matrix, False) if matrix.flags.f_contiguous else (matrix.T, True)
        if x.ndim == 1:
            return blas.dgemv(1.0, stored, x, trans=flipped)
        return blas.dgemm(1.0, stored, x, trans_a=flipped)
    return matrix @ x


def dense(matrix: Matrix) -> Array:
    """Return a matrix as a dense array."""
    return matrix.toarray() if sp.issparse(matrix) else matrix


def largest_entry(matrix: Matrix) -> float:
    """Return the largest absolute entry, without a temporary of the matrix's size."""
    entries = matrix.data if sp.issparse(matrix) else matrix
    return float(max(entries.max(initial=0.0), -entries.min(initial=0.0)))


def largest_by_row(matrix: Matrix) -> Array:
    """Return the largest absolute entry of each row."""
    if sp.issparse(matrix):
        return abs(matrix).max(axis=1).toarray().ravel() if matrix.nnz else np.zeros(matrix.shape[0])
    return np.maximum(matrix.max(axis=1, initial=0.0), -matrix.min(axis=1, initial=0.0))


def scale_rows(matrix: Matrix, factors: Array) -> Matrix:
    """Return diag(factors) @ matrix."""
    return sp.csr_array(sp.diags_array(factors) @ matrix) if sp.issparse(matrix) else factors[:, None] * matrix


def add_diagonal(matrix: Matrix, diagonal: Any) -> Matrix:
    """Return matrix + diag(diagonal)."""
    if sp.issparse(matrix):
        return sp.csr_array(matrix + sp.diags_array(np.broadcast_to(diagonal, matrix.shape[0])))
    result = matrix.copy()
    result.flat[:: len(result) + 1] += diagonal
    return result


def spectral_norm(matrix: Any) -> float | None:
    """Return the 2-norm, or ``None`` for a ``LinearOperator`` that has no transpose.

    Past 5,000 columns the result is an upper estimate, within 1%.
    """
    size = matrix.shape[1]
    explicit = not isinstance(matrix, spl.LinearOperator)
    if size <= 120:
        return float(np.linalg.norm(dense(matrix) if explicit else matrix @ np.eye(size), 2))
    start = np.random.default_rng(0).standard_normal(size)
    image = times(matrix, start)
    unit = norm(image) / norm(start)  # ARPACK's tolerance is absolute for tiny eigenvalues
    if unit == 0:
        return 0.0
    transpose = matrix.T
    try:
        times(transpose, image)
    except NotImplementedError:
        return None
    gram = spl.LinearOperator((size, size), lambda v: times(transpose, times(matrix, v) / unit) / unit, dtype=float)
    tol, margin, vectors = (1e-7, 1.0, 30) if size <= 5000 else (1e-2, 1.01, 10)
    top = spl.eigsh(gram, 1, v0=start, tol=tol, ncv=vectors, return_eigenvectors=False)[0]
    estimate = float(np.sqrt(top) * unit * margin)
    if sp.issparse(matrix):
        estimate = min(estimate, float(np.sqrt(spl.norm(matrix, 1) * spl.norm(matrix, np.inf))))
    return estimate


def negative_direction(matrix: Matrix, rtol: float = 1e-11, unit: float | None = None) -> Array | None:
    """Return a d with dᵀ·matrix·d < 0 beyond rounding, or ``None`` if the matrix is semidefinite."""
    size = matrix.shape[0]
    unit = largest_entry(matrix) if unit is None else unit
    if unit == 0:
        return None
    shifted = add_diagonal((matrix + matrix.T) / (2 * unit), rtol * np.sqrt(size))
    if sp.issparse(matrix) and size > 500:
        if (2 * shifted.diagonal() >= abs(shifted).sum(axis=1)).all():
            return None
        # Without pivoting this is L·D·Lᵀ, and D has the signs of the eigenvalues.
        lu = spl.splu(shifted.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        negative = np.flatnonzero(lu.U.diagonal() < 0)
        if not negative.size:
            return None
        target = np.zeros(size)
        target[negative[0]] = 1.0
        direction = spl.spsolve_triangular(lu.U.tocsr(), target, lower=False)[lu.perm_c]
        return direction / norm(direction)
    shifted = dense(shifted)
    if scipy.linalg.lapack.dpotrf(shifted)[1] == 0:
        return None
    return scipy.linalg.eigh(shifted, subset_by_index=[0, 0])[1][:, 0]


@cache
def _memory() -> float:
    try:
        total = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):  # Windows has no sysconf
        total = 16e9
    try:
        return min(total, float(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def fits(rows: int, columns: int, copies: int = 4) -> bool:
    """Tell whether that many copies of a dense matrix fit in half of the machine's memory."""
    return 8.0 * rows * columns * copies <= _memory() / 2


def require_fit(rows: int, columns: int, who: str, advice: str, copies: int = 4) -> None:
    """Refuse a dense matrix that cannot fit, before anything is allocated."""
    if not fits(rows, columns, copies):
        raise UnsupportedProblemError(
            f"{who} would need a dense {rows} x {columns} matrix ({8e-9 * rows * columns:,.1f} GB, and "
            f"working copies of it), too large for this machine's {1e-9 * _memory():.0f} GB of memory. {advice}"
        )
