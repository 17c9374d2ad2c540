"""Affine conditions G(z) = (Mx + q + Aᵀν, b − Ax) for a batch, with their rows in the user's units."""

import numpy as np

from .._inputs import Array
from .._jit import kernel, plain
from ..inference.derivative._active_set import block
from ..inference.derivative._conditions import EXACT
from ..linalg._basics import SINGLE
from ..linalg._elimination import eliminate
from ..linalg._pseudoinverse import Pseudoinverse
from ..solvers.auto._compiled_batch import Batch, solve_batch

LARGEST = 600  # variables and rows, up to which dense compiled methods beat the route
FAILED, FREE, LOWER, UPPER = -1, 0, 1, 2  # where each entry of z lies
_RIGHT_SIDE_ULPS = 8  # units in the last place of single precision by which a right-hand side may be off
_REGULAR = 1e-10  # the least pivot, beside the largest, with which an adjoint keeps its digits


def solve_rows(batch: Batch, start: Array, tol: float) -> tuple[Array, Array]:
    """Return z and where each entry lies. The rows that the compiled methods do not settle are ``FAILED``."""
    M, q, A, b, bounds = batch
    count, n = q.shape
    if bounds.shape[2] > LARGEST or not count:
        return np.zeros((count, bounds.shape[2])), np.full((count, bounds.shape[2]), FAILED, np.int8)
    lengths = np.sqrt(np.einsum("pkj,pkj->pk", A, A))
    lengths[lengths == 0] = 1.0
    idle = b == np.inf
    if idle.any():
        idle = idle[:1] if (idle == idle[0]).all() else idle
        A, b = A * ~idle[..., None], np.where(idle, 1.0, b)
    unit_rows = Batch(*map(plain, (M, q, A / lengths[..., None], b / lengths, bounds)))
    z, G, residuals, _, _ = solve_batch(unit_rows, plain(start), tol)
    z[:, n:] /= lengths
    on_lower = z <= bounds[:, 0]
    on_upper = z >= bounds[:, 1]
    places = np.where(on_upper & ~(on_lower & (G > 0)), UPPER, on_lower * LOWER).astype(np.int8)
    places[np.isnan(residuals) | (bounds[:, 0] > bounds[:, 1]).any(axis=1)] = FAILED
    return z, places


@kernel
def _adjoints(M: Array, A: Array, places: Array, g: Array, u: Array, on_bounds: Array, regular: Array) -> None:
    n = M.shape[1]
    size = g.shape[1]
    free = np.empty(size, np.int64)
    for p in range(len(g)):
        matrix = M[p % len(M)]
        rows = A[p % len(A)]
        count = 0
        variables = 0
        for i in range(size):
            free[count] = i
            count += places[p, i] == FREE
            variables = count if i < n else variables
        system = np.zeros((count, count + 1))
        solution = np.zeros(count)
        for i in range(variables):
            for j in range(variables):
                system[i, j] = matrix[free[j], free[i]]
            for j in range(variables, count):
                system[j, i] = rows[free[j] - n, free[i]]
                system[i, j] = -system[j, i]
        for i in range(count):
            system[i, count] = g[p, free[i]]
        regular[p] = eliminate(system, solution) > _REGULAR
        for j in range(n):
            on_bounds[p, j] = g[p, j]
        for i in range(count):
            u[p, free[i]] = solution[i]
            effects, weight = (matrix[free[i]], solution[i]) if i < variables else (rows[free[i] - n], -solution[i])
            for j in range(n):
                on_bounds[p, j] -= weight * effects[j]


def adjoint_rows(M: Array, A: Array, places: Array, g: Array) -> tuple[Array, Array]:
    """Do for a batch what ``ActiveSet.adjoint`` does. A row whose system is singular takes its least squares too."""
    u = np.zeros(g.shape)
    on_bounds = np.zeros(g.shape)
    regular = np.zeros(len(g), bool)
    if g.shape[1] <= LARGEST:
        _adjoints(plain(M), plain(A), plain(places, np.int8), plain(g), u, on_bounds, regular)
    for row in np.flatnonzero(~regular & (places[:, 0] != FAILED)):
        rows = A[row % len(A)]
        free = places[row] == FREE
        J = np.block([[M[row % len(M)], rows.T], [-rows, np.zeros((len(rows), len(rows)))]])
        u[row, free] = Pseudoinverse(block(J, free, free), EXACT, np.ones(free.sum())).solve(g[row, free], True)
        on_bounds[row] = g[row] - u[row] @ J
    return u, on_bounds * (places > FREE)


def reconciled(batch: Batch) -> Batch:
    """Remove a conflict between redundant equalities that is only rounding, as when two softmax vectors add up to 1."""
    equal = batch.bounds[0, 0, batch.q.shape[1] :] < 0 if len(batch.bounds) else np.zeros(0, bool)
    if equal.sum() < 2 or not np.isfinite(batch.A).all():
        return batch
    A, b = batch.A[:, equal], batch.b[:, equal, None]
    lengths = np.linalg.norm(A, axis=2, keepdims=True) + np.finfo(float).tiny
    axes, values, _ = np.linalg.svd(A / lengths)
    ranks = (values > EXACT * values[:, :1]).sum(axis=1)
    null = axes * (np.arange(equal.sum()) >= ranks[:, None, None])
    conflict = null @ (null.mT @ (b / lengths))
    is_rounding = np.abs(conflict).max(axis=1) <= _RIGHT_SIDE_ULPS * SINGLE * np.abs(b / lengths).max(axis=1)
    sides = np.array(np.broadcast_to(batch.b, (len(conflict), equal.size)))
    sides[:, equal] -= is_rounding * (lengths * conflict)[..., 0]
    return batch._replace(b=sides)
