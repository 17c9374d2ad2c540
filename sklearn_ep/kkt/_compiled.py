"""The backward error of :class:`KKT`, compiled for a batch of small affine problems.

It knows no units, so it passes only what the termination criterion would pass without them, and leaves it the rest.
"""

import numpy as np

from .._inputs import Array
from .._jit import kernel, vectorised
from ..linalg._basics import EPS
from ._system import ROUNDING

FEASIBLE = 1e-10  # the backward error of a constraint at a point that counts as in the set
RESIDUAL_WAIVER = 1e4  # the residual may exceed tol if the backward error is below tol/RESIDUAL_WAIVER
CLEAR_GAIN = 1e-9  # of the constants: the least conflict that a certificate of infeasibility can show


@vectorised
def _sum_and_sizes(a: Array, x: Array, sizes: Array) -> tuple[float, float, float]:
    """Return Σ aᵢxᵢ, Σ |aᵢxᵢ| and Σ |aᵢ|·sizesᵢ."""
    total = 0.0
    magnitude = 0.0
    terms = 0.0
    for i in range(a.size):
        total += a[i] * x[i]
        magnitude += abs(a[i] * x[i])
        terms += abs(a[i]) * sizes[i]
    return total, magnitude, terms


@kernel
def _round(z: Array, lower: Array, upper: Array) -> None:
    """Put on a bound, or at zero, each entry that is past the bound or differs from it only by rounding."""
    near = 0.0
    for entry in z:
        near = max(near, ROUNDING * abs(entry))
    for i in range(z.size):
        z[i] = 0.0 if abs(z[i]) <= near else z[i]
        z[i] = lower[i] if z[i] <= lower[i] + near else upper[i] if z[i] >= upper[i] - near else z[i]


@kernel
def assess_batch(
    M: Array, q: Array, A: Array, b: Array, bounds: Array, tol: float, z: Array, G: Array, residuals: Array
) -> None:
    """For each row of z whose residual is NaN, fill in G; and the residual too, if the row passes.

    Each of M, A, b and ``bounds`` has one entry for all the problems, or one for each.
    """
    n = q.shape[1]
    size = z.shape[1]
    sizes = np.empty(size)
    magnitudes = np.empty(size)
    terms = np.empty(size)
    for p in range(len(q)):
        if residuals[p] == residuals[p]:
            continue
        matrix = M[p % len(M)]
        rows = A[p % len(A)]
        sides = b[p % len(b)]
        box = bounds[p % len(bounds)]
        x = z[p, :n]
        value = G[p]
        _round(x, box[0, :n], box[1, :n])
        _round(z[p, n:], box[0, n:], box[1, n:])
        for i in range(size):
            sizes[i] = abs(z[p, i] - min(max(0.0, box[0, i]), box[1, i]))
        for i in range(size):
            total, magnitudes[i], terms[i] = _sum_and_sizes(matrix[i] if i < n else rows[i - n], x, sizes)
            value[i] = q[p, i] + total if i < n else sides[i - n] - total
        for k in range(size - n):
            if z[p, n + k] != 0:
                for i in range(n):
                    term = rows[k, i] * z[p, n + k]
                    value[i] += term
                    magnitudes[i] += abs(term)
                    terms[i] += abs(term)
        square = 0.0
        backward = 0.0
        sound = True
        for i in range(size):
            held = z[p, i] <= box[0, i] if value[i] > 0 else z[p, i] >= box[1, i]
            violation = 0.0 if held else abs(value[i])
            excess = violation - ROUNDING * magnitudes[i]
            constant = abs(q[p, i] if i < n else sides[i - n])
            square += violation * violation
            if excess > 0:
                backward = max(backward, excess / terms[i])
            sound &= abs(value[i]) < np.inf and (i < n or excess <= FEASIBLE * terms[i])
            sound &= constant == 0 or violation + EPS * magnitudes[i] <= CLEAR_GAIN * constant  # or z may have diverged
        if sound and max(backward, min(np.sqrt(square), max(RESIDUAL_WAIVER * backward, EPS))) <= tol:
            residuals[p] = np.sqrt(square)
