"""Norms and products that treat dense and sparse matrices alike."""

from functools import lru_cache, reduce
from operator import add, mul
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas

from .._inputs import Array, Matrix
from .._jit import SHORT_SUM, jitable, kernel, python_form, vectorised

EPS = float(np.finfo(np.float64).eps)
SINGLE = float(np.finfo(np.float32).eps)
_CACHED_DIM = 1000  # longer directions are not worth their memory
_CACHED_ENTRIES = 8192  # of a block that stays in the processor's cache, and for which BLAS starts no threads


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


@python_form(dot)
def _dot(a: Array, b: Array) -> float:
    return np.float64(reduce(add, map(mul, a.tolist(), b.tolist()), 0.0))


@kernel
def row_products(matrix: Array, x: Array, result: Array) -> None:
    """Put matrix @ x in ``result``, where a call to BLAS would cost more than the product."""
    for i in range(len(matrix)):
        result[i] = dot(matrix[i], x)


@python_form(row_products)
def _row_products(matrix: Array, x: Array, result: Array) -> None:
    if 0 < x.size <= SHORT_SUM:
        result[:] = np.add.accumulate(matrix * x, 1)[:, -1]  # unlike a sum, it keeps the order
    else:
        result[:] = [dot(row, x) for row in matrix]


def beyond(values: Array, limit: Any) -> Array:
    """Return the part of each value that lies outside ±limit."""
    return values - np.minimum(np.maximum(values, -limit), limit)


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


def absolute_times(matrix: Matrix, x: Array) -> Array:
    """Return |matrix| @ x. A dense matrix goes by blocks, since a whole copy would cost more than the product."""
    if sp.issparse(matrix) and matrix.format == "csr":  # the indices need no copy
        return sp.csr_array((np.abs(matrix.data), matrix.indices, matrix.indptr), matrix.shape) @ x
    if not isinstance(matrix, np.ndarray) or matrix.size <= _CACHED_ENTRIES:
        return abs(matrix) @ x
    rows = max(1, _CACHED_ENTRIES // matrix.shape[1])
    return np.concatenate([np.abs(matrix[first : first + rows]) @ x for first in range(0, len(matrix), rows)])


def dense(matrix: Matrix) -> Array:
    """Return a matrix as a dense array."""
    return matrix if type(matrix) is np.ndarray or not sp.issparse(matrix) else matrix.toarray()


def largest_entry(matrix: Matrix) -> float:
    """Return the largest absolute entry, without a temporary of the matrix's size."""
    entries = matrix.data if sp.issparse(matrix) else matrix
    return float(max(entries.max(initial=0.0), -entries.min(initial=0.0)))


def largest_by_row(matrix: Matrix) -> Array:
    """Return the largest absolute entry of each row."""
    if sp.issparse(matrix):
        matrix = matrix if matrix.format == "csr" else matrix.tocsr()
        peaks = np.zeros(matrix.shape[0])
        filled = np.flatnonzero(np.diff(matrix.indptr))
        peaks[filled] = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[filled])
        return peaks
    return np.maximum(matrix.max(axis=1, initial=0.0), -matrix.min(axis=1, initial=0.0))


def column_peaks(matrix: Matrix, weights: Array) -> Array:
    """Return the largest entry in each column of diag(weights) @ |matrix|, which is dense, CSR or block-diagonal."""
    if hasattr(matrix, "blocks"):
        return matrix.column_peaks(weights)
    if not sp.issparse(matrix):
        return (weights[:, None] * np.abs(matrix)).max(axis=0, initial=0.0)
    peaks = np.zeros(matrix.shape[1])
    np.maximum.at(peaks, matrix.indices, np.abs(matrix.data) * np.repeat(weights, np.diff(matrix.indptr)))
    return peaks


def scale_rows(matrix: Matrix, factors: Array) -> Matrix:
    """Return diag(factors) @ matrix."""
    if not sp.issparse(matrix):
        return factors[:, None] * matrix
    scaled = sp.csr_array(matrix, dtype=float, copy=True)
    scaled.data *= np.repeat(factors, np.diff(scaled.indptr))
    scaled.eliminate_zeros()
    return scaled


def add_diagonal(matrix: Matrix, diagonal: Any) -> Matrix:
    """Return matrix + diag(diagonal)."""
    if sp.issparse(matrix):
        return sp.csr_array(matrix + sp.diags_array(np.broadcast_to(diagonal, matrix.shape[0])))
    result = matrix.copy()
    result.flat[:: len(result) + 1] += diagonal
    return result


def _new_direction(dim: int, seed: int) -> Array:
    rng = np.random.default_rng(seed)
    return rng.uniform(0.5, 1.0, dim) * rng.choice([-1.0, 1.0], dim)


_small_direction = lru_cache(maxsize=64)(_new_direction)


def fixed_direction(dim: int, seed: int) -> Array:
    """Return a fixed random vector with no entry near zero. Seeding would cost a small fit more than F does."""
    return (_small_direction if dim <= _CACHED_DIM else _new_direction)(dim, seed)
