"""The nearest solution of a monotone affine problem on a polyhedron, from any one solution."""

import numpy as np
import scipy.linalg

from ..._inputs import Array
from ..._jit import plain
from ...kkt._system import KKT
from ...linalg._active_set import load_rows, nearest_point, new_active_set
from ...linalg._basics import EPS, dense, largest_by_row, norm, times

_MULTIPLIER_WEIGHT = 1e-3  # small enough to decay in a few rounds, and large enough to keep the QP well posed
_ON_BOUND = 1e-9  # the least relative slack that a solution good to 1e-11 can tell from zero
_POSITIVE_MULTIPLIER = 1e-10  # the least such multiplier
_NEGLIGIBLE = 1e-11  # a relative normal or move that is only the error of that solution
_ROOM = 1e-13  # added to each slack, so that rounding cannot empty the set
_AMPLIFIED = 4  # how much further the projection may move than the set does
_MOST_ROUNDS = 50


def _null_space(matrix: Array) -> tuple[Array, float]:
    """Return a basis, and the least singular value that is not taken for zero."""
    square = scipy.linalg.qr(matrix, mode="r")[0][: matrix.shape[1]]
    _, values, directions = scipy.linalg.svd(square)
    kept = values > 8 * EPS * np.sqrt(len(matrix)) * max(values[0], 1.0)
    return directions[kept.sum() :].T, values[kept].min(initial=np.inf)


def nearest_solution(system: KKT, z: Array, x0: Array) -> tuple[Array, float] | None:
    """Project x0 onto the solution set that the KKT point z describes, and estimate the error that rounding leaves.

    Only the leading variables, as many as x0 has, count in the distance.

    For a monotone J, z + d is a solution exactly when (J + Jᵀ)d = 0 and the two points are
    complementary crosswise: z + d keeps every bound that has a multiplier in G(z), and G(z + d) has no
    multiplier on a bound that z is clear of. Those are linear conditions.
    """
    J = dense(system.matrix)
    G = system.value(z)
    n = system.n
    size = max(norm(z), norm(x0), np.finfo(float).tiny)
    own = x0.size
    peaks = np.maximum(largest_by_row(J), largest_by_row(J.T))
    peaks[peaks == 0] = 1.0
    low, high = z - system.lower <= _ON_BOUND * size, system.upper - z <= _ON_BOUND * size
    with_multiplier = np.abs(G) > _POSITIVE_MULTIPLIER * size * largest_by_row(J)
    moving = np.flatnonzero(~((low | high) & with_multiplier) & (system.lower < system.upper))
    if not moving.size:
        return z[:n], 0.0
    leveled = J[:, moving] / peaks[:, None]
    basis, least = _null_space(np.vstack([(leveled + J.T[:, moving] / peaks[:, None])[:n], leveled[~low & ~high]]))
    if not basis.size:
        return z[:n], 0.0
    error = (np.abs(system.natural(z, G / peaks)).max() + EPS * np.abs(z).max()) / least

    # Multipliers and auxiliary variables get a small weight, whose pull decays as it is re-centred.
    weights = np.where(moving < own, 1.0, _MULTIPLIER_WEIGHT)
    axes, triangle = scipy.linalg.qr(weights[:, None] * basis, mode="economic")
    normals = np.vstack([-basis, basis, times(-leveled[low & ~high], basis), times(leveled[high & ~low], basis)])
    slack = np.concatenate(
        [
            (z - system.lower)[moving],
            (system.upper - z)[moving],
            (G / peaks)[low & ~high],
            -(G / peaks)[high & ~low],
        ]
    )
    real = np.isfinite(slack) & (np.linalg.norm(normals, axis=1) > _NEGLIGIBLE)
    workspace = new_active_set(int(real.sum()), basis.shape[1])
    stretched = scipy.linalg.solve_triangular(triangle, normals[real].T, trans="T").T
    load_rows(workspace, plain(stretched), np.maximum(slack[real], 0.0) + _ROOM * size)
    target = np.zeros(system.size)
    move = np.zeros(system.size)
    for _ in range(_MOST_ROUNDS):
        target[:own] = x0 - z[:own]
        target[own:] = move[own:]
        before = move[:own].copy()
        move[moving] = times(axes, nearest_point(workspace, times(axes.T, weights * target[moving]))) / weights
        if norm(move[:own] - before) <= _NEGLIGIBLE * size:
            return z[:n] + move[:n], _AMPLIFIED * error
    return None
