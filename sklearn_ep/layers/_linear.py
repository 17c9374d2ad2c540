"""Affine conditions G(z) = (Mx + q + Aᵀν, b − Ax) for a batch, with their rows in the user's units."""

import numpy as np

from .._inputs import Array
from .._jit import plain
from ..solvers.auto._compiled_batch import Batch, solve_batch

LARGEST = 600  # variables and rows, up to which dense compiled methods beat the route


def solve_rows(batch: Batch, start: Array, tol: float) -> tuple[Array, Array]:
    """Return z, and which rows the compiled methods have solved."""
    M, q, A, b, bounds = batch
    count, n = q.shape
    if bounds.shape[2] > LARGEST:
        return np.zeros((count, bounds.shape[2])), np.zeros(count, bool)
    lengths = np.sqrt(np.einsum("pkj,pkj->pk", A, A))
    lengths[lengths == 0] = 1.0
    idle = b == np.inf
    if idle.any():
        idle = idle[:1] if (idle == idle[0]).all() else idle
        A, b = A * ~idle[..., None], np.where(idle, 1.0, b)
    unit_rows = Batch(*map(plain, (M, q, A / lengths[..., None], b / lengths, bounds)))
    z, _, residuals, _, _ = solve_batch(unit_rows, plain(start), tol)
    z[:, n:] /= lengths
    return z, ~np.isnan(residuals) & (bounds[:, 0] <= bounds[:, 1]).all(axis=1)


def rows_of(array: Array, rows: Array) -> Array:
    """Return some rows of an array that has one for each problem, or one for all."""
    return array if len(array) in (1, rows.size) else array[rows]
