"""A batch of small affine problems on polyhedra, solved and assessed in compiled code."""

from typing import Any, NamedTuple

import numpy as np

from ..._inputs import Array
from ..._jit import kernel
from ...kkt._compiled import assess_batch
from ...linalg._dual_active_set import shared_factors, solve_shared
from ...linalg._tableau import solve_by_pivoting
from ...verify._monotonicity import DEFINITE
from ..newton._block_pivoting import solve_on_box

METHODS = "BlockPivoting", "Lemke", "dual active set"
_LEAST_SHARING = 4  # problems, which then repay the inverse that they share


class Batch(NamedTuple):
    """Problems of one size, with rows of unit length. Each array but q has one entry for them all, or one for each.

    ``bounds`` has the lower bounds above the upper ones, for x and then for the multipliers.
    """

    M: Array
    q: Array
    A: Array
    b: Array
    bounds: Array


class Solutions(NamedTuple):
    """For each problem z = (x, multipliers), G(z), the residual, the place in ``METHODS``, and the products with M.

    The residual is NaN for a problem that is left to the route.
    """

    z: Array
    G: Array
    residuals: Array
    methods: Array
    products: Array


@kernel
def _on_boxes(M: Array, q: Array, bounds: Array, start: Array, rows: Array, z: Array, products: Array) -> None:
    for p in rows:
        box = bounds[p % len(bounds)]
        x, products[p] = solve_on_box(M[p % len(M)], q[p], box[0], box[1], start[p % len(start)])
        for i in range(x.size):
            z[p, i] = x[i] if products[p] else np.nan


@kernel
def _by_paths(M: Array, q: Array, A: Array, b: Array, bounds: Array, start: Array, rows: Array, z: Array) -> None:
    n = q.shape[1]
    for p in rows:
        problem = M[p % len(M)], q[p], A[p % len(A)], b[p % len(b)], bounds[p % len(bounds)]
        if not solve_by_pivoting(*problem, start[p % len(start)], z[p, :n], z[p, n:])[1]:
            z[p, 0] = np.nan


def is_definite(M: Array) -> Any:
    """Tell for a matrix, or each of a stack, whether it is positive definite, so that there is only one solution."""
    roots = np.sqrt(np.abs(M.diagonal(0, -2, -1))) + np.finfo(float).tiny ** 0.25
    return np.linalg.eigvalsh((M + M.mT) / roots[..., None] / roots[..., None, :])[..., 0] > DEFINITE


def solve_batch(batch: Batch, start: Array, tol: float) -> Solutions:
    """Solve what the quickest methods can. ``start`` has one point for all the problems, or one for each."""
    M, q, A, b, bounds = batch
    count = len(q)
    shape = (len(q), bounds.shape[2])
    z = np.zeros(shape)
    G = np.empty(shape)
    residuals = np.full(count, np.nan)
    methods, products = np.zeros((2, count), np.int64)
    z[:, : q.shape[1]] = start
    assess_batch(*batch, tol, z, G, residuals)  # a start that is a solution is kept
    left = np.flatnonzero(np.isnan(residuals))
    if (
        left.size == count >= _LEAST_SHARING
        and len(M) == len(A) == 1
        and (factors := shared_factors(M[0], A[0])) is not None
    ):
        solve_shared(factors, M[0], q, A[0], b, bounds, z)
        assess_batch(*batch, tol, z, G, residuals)
        methods[:] = 2
        left = np.flatnonzero(np.isnan(residuals))
    if left.size:
        if b.size:
            _by_paths(*batch, start, left, z)
        else:
            _on_boxes(M, q, bounds, start, left, z, products)
        methods[left] = b.size > 0
        assess_batch(*batch, tol, z, G, residuals)
    return Solutions(z, G, residuals, methods, products)
