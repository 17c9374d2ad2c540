"""A dual active-set method for many small problems that share a positive definite M and their rows A.

Treat the bounds as rows too, C = [I; A]. Then x = −M⁻¹(q + Cᵀλ), and Cx = Cx̄ − Sλ with S = C·M⁻¹·Cᵀ, which is formed
once. Each problem raises the multiplier of its most violated row, while the active rows stay tight, and releases any
whose multiplier reaches zero. For a symmetric M this is the method of Goldfarb and Idnani. For any other it may cycle,
so the steps are limited and every answer is assessed.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._inputs import Array
from .._jit import kernel, plain
from ._basics import EPS, dot

_DEFINITE = 1e-8  # of its diagonal: M must stay definite without this, or its inverse has too few digits
_DEPENDENT = 1e-11  # of its diagonal in S: a row with a smaller Schur complement depends on the active ones
_STEPS_PER_ROW = 4  # a problem takes about one for each row that is active


class SharedFactors(NamedTuple):
    """M⁻¹, the rows of C·M⁻¹ and of C·M⁻ᵀ, and Sᵀ."""

    inverse: Array
    responses: Array
    moves: Array
    coupling: Array


def shared_factors(M: Array, A: Array) -> SharedFactors | None:
    """Return what the problems share, or ``None`` unless M is positive definite, so that each has one solution."""
    if lapack.dpotrf(M + M.T - _DEFINITE * np.diag(M.diagonal()))[1]:
        return None
    inverse = np.linalg.inv(M)
    C = np.vstack([np.eye(len(M)), A])
    moves = C @ inverse.T
    return SharedFactors(plain(inverse), C @ inverse, moves, moves @ C.T)


@kernel
def _release(inverse: Array, active: Array, multipliers: Array, signs: Array, place: int, count: int) -> None:
    """Take a row out of the inverse of the active block, and put the last row in its place."""
    last = count - 1
    for i in range(count):
        factor = inverse[i, place] / inverse[place, place]
        if i != place:
            for j in range(count):
                inverse[i, j] -= factor * inverse[place, j]
    for j in range(count):
        inverse[place, j] = inverse[last, j]
    for i in range(count):
        inverse[i, place] = inverse[i, last]
    signs[active[place]] = np.nan
    active[place] = active[last]
    multipliers[place] = multipliers[last]


@kernel
def _find_active(coupling: Array, values: Array, limits: Array, state: tuple[Array, ...]) -> int:
    """Bring ``values``, which is Cx, within its limits. Return the number of active rows, or −1 on failure.

    A row's sign is 1 on its upper limit, −1 on its lower, 0 if the two are equal, and NaN if it is not active.
    """
    inverse, active, multipliers, signs, rates, column = state
    count = 0
    row = -1
    sign = 0.0
    raised = 0.0
    for _ in range(_STEPS_PER_ROW * values.size + 2):
        if row < 0:
            worst = 0.0
            raised = 0.0
            for i in range(values.size):
                excess = max(values[i] - limits[1, i], limits[0, i] - values[i])
                if (
                    excess > 4 * EPS * abs(values[i])
                    and signs[i] != signs[i]
                    and excess * excess > worst * coupling[i, i]
                ):
                    row = i
                    worst = excess * excess / coupling[i, i]
            if row < 0:
                return count
            sign = 1.0 if values[row] > limits[1, row] else -1.0
        schur = coupling[row, row]
        for j in range(count):
            column[j] = coupling[row, active[j]]
        for j in range(count):
            rates[j] = dot(inverse[j, :count], column[:count])
            schur -= coupling[active[j], row] * rates[j]
        excess = sign * (values[row] - limits[1 if sign > 0 else 0, row])
        step = excess / schur if schur > _DEPENDENT * coupling[row, row] and count < len(inverse) else np.inf
        blocking = -1
        for j in range(count):
            falls = signs[active[j]] * sign * rates[j]
            if falls > 0 and signs[active[j]] * multipliers[j] < step * falls:
                blocking = j
                step = signs[active[j]] * multipliers[j] / falls
        if step == np.inf:
            return -1
        raised += sign * step
        for i in range(values.size):
            values[i] -= sign * step * coupling[row, i]
        for j in range(count):
            change = sign * step * rates[j]
            effects = coupling[active[j]]
            multipliers[j] -= change
            for i in range(values.size):
                values[i] += change * effects[i]
        if blocking >= 0:
            _release(inverse, active, multipliers, signs, blocking, count)
            count -= 1
            continue
        for j in range(count):
            inverse[count, j] = 0.0
        for i in range(count):
            factor = coupling[active[i], row] / schur
            for j in range(count):
                inverse[count, j] -= factor * inverse[i, j]
        inverse[count, count] = 1 / schur
        for i in range(count):
            inverse[i, count] = 0.0
            for j in range(count + 1):
                inverse[i, j] -= rates[i] * inverse[count, j]
        active[count] = row
        multipliers[count] = raised
        signs[row] = sign if limits[0, row] < limits[1, row] else 0.0
        count = count + 1
        row = -1
    return -1


@kernel
def solve_shared(factors: SharedFactors, M: Array, q: Array, A: Array, b: Array, bounds: Array, z: Array) -> None:
    """Put in each row of z the x and the multipliers for that row of q, or NaN.

    b and ``bounds`` have one row, or as many as q.
    """
    n = q.shape[1]
    size = z.shape[1]
    values = np.empty(size)
    limits = np.empty((2, size))
    dual_term = np.empty(n)
    inverse = np.empty((n, n))
    active = np.empty(n, np.int64)
    multipliers = np.empty(n)
    signs = np.empty(size)
    violations = np.empty(n)
    state = inverse, active, multipliers, signs, np.empty(n), np.empty(n)
    for p in range(len(q)):
        x = z[p, :n]
        box = bounds[p % len(bounds)]
        sides = b[p % len(b)]
        for i in range(size):
            values[i] = -dot(factors.responses[i], q[p])
            limits[0, i] = box[0, i] if i < n else sides[i - n] if box[0, i] < 0 else -np.inf
            limits[1, i] = box[1, i] if i < n else sides[i - n]
            signs[i] = np.nan
        count = _find_active(factors.coupling, values, limits, state)
        for i in range(size):
            z[p, i] = np.nan if count < 0 else values[i] if i < n else 0.0
        if count < 0:
            continue
        # One step of refinement removes the rounding of the updates.
        for i in range(n):
            dual_term[i] = q[p, i] + dot(M[i], x)
        for j in range(count):
            if active[j] < n:
                dual_term[active[j]] += multipliers[j]
            if active[j] >= n:
                for i in range(n):
                    dual_term[i] += multipliers[j] * A[active[j] - n, i]
        for i in range(n):
            x[i] -= dot(factors.inverse[i], dual_term)
        for j in range(count):
            row = active[j]
            violations[j] = (x[row] if row < n else dot(A[row - n], x)) - limits[0 if signs[row] < 0 else 1, row]
        for j in range(count):
            change = dot(inverse[j, :count], violations[:count])
            multipliers[j] += change
            for i in range(n):
                x[i] -= change * factors.moves[active[j], i]
        for j in range(count):
            z[p, active[j]] = limits[0 if signs[active[j]] < 0 else 1, active[j]] if active[j] < n else multipliers[j]
