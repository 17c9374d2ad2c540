"""Compiled pivoting on a small dense tableau, whose rows give the basic variables in terms of the others."""

from collections.abc import Generator
from typing import Any

import numpy as np

from .._inputs import Array
from .._jit import inlined, kernel
from ._basics import EPS, dot

NEGLIGIBLE = 1e-11  # an entry of a tableau of order one that may be rounding, and so is no pivot
_SOUND_DIAGONAL = 0.1  # the least diagonal pivot, beside the best pair off the diagonal
_RISING = 1e-3  # the least diagonal pivot that is taken merely to save time
_TIE = 1e-14  # of the first t: so near the end of a path counts as there
_FLAT = 1e-13  # a slope along an edge that may be rounding
GOLDEN = 0.6180339887498949  # its multiples modulo 1 never repeat, so perturbing by them breaks ties
PERTURBATION = 1e-10  # of the right-hand side: above rounding, and below what would change the answer
_MODERATE_MULTIPLIER = 1e4  # in the units of M and x. Where one is larger, others may be valid and far smaller.
_VECTOR = 16  # entries that one turn of a vectorised loop takes; rows are padded, since a remainder is slow
_BALANCED = 1e-10  # of its terms: what the rounding of a path may leave of an equation
_PIVOTS_PER_ROW = 20  # paths take one to three; more means cycling

LABEL, PLACE = range(2)  # the variable at each place, rows first and then columns, and the place of each variable
_VALUE, _LOW, _HIGH = range(3)  # what is known of each variable


@inlined
def new_tableau(height: int, width: int) -> Array:
    return np.zeros((height, -(-width // _VECTOR) * _VECTOR))


@kernel
def exchange(T: Array, labels: Array, row: Any, column: Any) -> None:
    """Let the variables of a row and of a column change places."""
    place = len(T) + column
    row = np.uint64(row)
    column = np.uint64(column)  # so that no index is tested for wrapping
    inverse = 1 / T[row, column]
    pivot_row = np.empty(T.shape[1])  # a copy, or the loop below is not vectorised
    for j in range(pivot_row.size):
        pivot_row[j] = -inverse * T[row, j]
        T[row, j] = 0.0
    T[row, column] = 1.0
    for i in range(len(T)):
        factor = T[i, column]
        if factor != 0:
            for j in range(T.shape[1]):
                T[i, j] += factor * pivot_row[j]
            T[i, column] = factor * inverse  # afterwards, since a store just before would stall the vector loads
    leaving = labels[LABEL, row]
    entering = labels[LABEL, place]
    labels[LABEL, row], labels[LABEL, place] = entering, leaving
    labels[PLACE, entering], labels[PLACE, leaving] = row, place


@kernel
def _conditions(M: Array, q: Array, A: Array, b: Array, unit: float, value: Array) -> None:
    """Given z = (x, ν) at the head of ``value``, put w = ((Mx + q)/unit + Aᵀν, b − Ax) after it."""
    n = q.size
    size = q.size + b.size
    for i in range(n):
        value[size + i] = (q[i] + dot(M[i], value)) / unit
    for k in range(b.size):
        value[size + n + k] = b[k] - dot(A[k], value)
        for j in range(n):
            value[size + j] += A[k, j] * value[n + k]


@kernel
def _start(M: Array, A: Array, unit: float, bounds: Array, start: Array) -> tuple[Array, Array, Array]:
    """Return the tableau, labels and state in which every w is basic, and z is on the corner nearest ``start``."""
    n = len(M)
    size = n + len(A)
    T = new_tableau(size, size + 1)
    labels = np.empty((2, 2 * size + 1), np.int64)
    state = np.zeros((3, 2 * size + 1))
    for i in range(size):
        if i < n:
            for j in range(n):
                T[i, j] = M[i, j] / unit
        else:
            for j in range(n):
                T[i, j], T[j, i] = -A[i - n, j], A[i - n, j]
        labels[LABEL, i], labels[LABEL, size + i] = size + i, i
        labels[PLACE, i], labels[PLACE, size + i] = size + i, i
        low = bounds[0, i]
        high = bounds[1, i]
        here = start[i] if i < n else 0.0
        here = here if low == -np.inf and high == np.inf else low if here - low <= high - here else high
        state[_VALUE, i], state[_LOW, i], state[_HIGH, i] = here, low, high
        state[_LOW, size + i] = 0.0 if here == low and low < high else -np.inf
        state[_HIGH, size + i] = 0.0 if here == high and low < high else np.inf
    labels[LABEL, 2 * size], labels[PLACE, 2 * size] = 2 * size, 2 * size
    state[_HIGH, 2 * size] = np.inf
    return T, labels, state


@inlined
def _enter_free(T: Array, labels: Array, state: Array) -> None:
    """Make each variable without bounds basic, by a principal pivot. One whose row is redundant stays out."""
    size = len(T)
    for i in range(size):
        row = labels[PLACE, size + i]
        column = labels[PLACE, i] - size
        if state[_LOW, i] > -np.inf or state[_HIGH, i] < np.inf or column < 0:
            continue
        best = NEGLIGIBLE
        other_row = row
        other_column = column
        for j in range(size):
            here = labels[PLACE, j]
            there = labels[PLACE, size + j]
            width = state[_HIGH, j] - state[_LOW, j]
            settled = here < size and state[_LOW, j] == -np.inf and state[_HIGH, j] == np.inf
            j_row = min(here, there)
            j_column = max(here, there) - size
            weaker = min(abs(T[row, j_column]), abs(T[j_row, column]))
            if j != i and width > 0 and not settled and weaker > best:
                best = weaker
                other_row = j_row
                other_column = j_column
        if abs(T[row, column]) > max(_SOUND_DIAGONAL * best, NEGLIGIBLE):
            exchange(T, labels, row, column)
        elif other_row != row:
            exchange(T, labels, row, other_column)
            exchange(T, labels, other_row, column)


@inlined
def _enter_inside(T: Array, labels: Array, state: Array, start: Array) -> None:
    """Make basic each variable that starts inside its bounds, if its equation rises with it. That shortens the path."""
    for i in range(start.size):
        row = labels[PLACE, len(T) + i]
        column = labels[PLACE, i] - len(T)
        if state[_LOW, i] < start[i] < state[_HIGH, i] and row < len(T) and column >= 0 and T[row, column] > _RISING:
            exchange(T, labels, row, column)


@inlined
def _cover(T: Array, labels: Array, state: Array) -> None:
    """Choose t, and a last column of order one, so that every basic variable is within its bounds."""
    size = len(T)
    t = 0.0
    for i in range(size):
        k = labels[LABEL, i]
        t = max(t, max(state[_LOW, k] - state[_VALUE, k], state[_VALUE, k] - state[_HIGH, k]))
    state[_VALUE, 2 * size] = t
    if t:
        for i in range(size):
            k = labels[LABEL, i]
            jitter = 0.2 * (i * GOLDEN % 1)
            low, high = state[_LOW, k], state[_HIGH, k]
            if low > -np.inf or high < np.inf:
                middle = (0.6 - jitter) * low + (0.4 + jitter) * high
                T[i, size] = min(max((middle - state[_VALUE, k]) / t, -2 - jitter), 2 + jitter)
                state[_VALUE, k] += t * T[i, size]


@kernel
def _settle(T: Array, labels: Array, state: Array) -> None:
    """Move the basic variables so that each w outside the basis becomes zero."""
    size = len(T)
    for j in range(size + 1):
        k = labels[LABEL, size + j]
        if size <= k < 2 * size:
            for i in range(size):
                state[_VALUE, labels[LABEL, i]] -= T[i, j] * state[_VALUE, k]
            state[_VALUE, k] = 0.0


@kernel
def _pivot(T: Array, labels: Array, state: Array, entering: int, sign: float, end: float) -> tuple[int, float]:
    """Move a variable in the direction of ``sign`` until one is blocked. Return that one's complement and direction.

    The direction is 0 once the path has ended: on a ray, or with t at most ``end``.
    """
    size = len(T)
    column = np.uint64(labels[PLACE, entering] - size)
    row = size
    largest = 1.0
    step = abs(state[_HIGH if sign > 0 else _LOW, entering] - state[_VALUE, entering])
    for i in range(size):
        largest = max(largest, abs(T[i, column]))
    for i in range(size):
        k = np.uint64(labels[LABEL, i])
        rate = sign * T[i, column]
        room = max((state[np.uint64(_LOW + (rate > 0)), k] - state[_VALUE, k]) / rate, 0.0)  # with no branch
        if room < step and abs(rate) > NEGLIGIBLE * largest:
            row = i
            step = room
    if step == np.inf:
        return entering, 0.0
    for i in range(size):
        state[_VALUE, np.uint64(labels[LABEL, i])] += sign * step * T[i, column]
    state[_VALUE, entering] += sign * step
    if state[_VALUE, 2 * size] <= end:
        row = labels[PLACE, 2 * size]
        if row >= size or abs(T[row, column]) <= NEGLIGIBLE:
            return entering, 0.0
    blocked = entering
    if row < size:
        blocked = labels[LABEL, row]
        sign = sign if T[row, column] > 0 else -sign
        exchange(T, labels, row, np.int64(column))
    if blocked == 2 * size:
        return entering, 0.0
    state[_VALUE, blocked] = state[_HIGH if sign > 0 else _LOW, blocked]
    entering = (blocked + size) % (2 * size)
    if blocked < size:
        state[_LOW, entering], state[_HIGH, entering] = (0.0, np.inf) if sign < 0 else (-np.inf, 0.0)
    return entering, -sign


@inlined
def _balances(M: Array, q: Array, A: Array, b: Array, bounds: Array, unit: float, x: Array, multipliers: Array) -> bool:
    """Tell whether x and the multipliers meet each condition beside its own terms. A path may end on x without them."""
    n = x.size
    size = np.sqrt(dot(x, x))
    balanced = True
    floor = _TIE * max(unit * size, np.sqrt(dot(multipliers, multipliers)))
    for i in range(n):
        dual_term = q[i]
        terms = abs(q[i])
        for j in range(n):
            dual_term = dual_term + M[i, j] * x[j]
            terms = terms + abs(M[i, j] * x[j])
        for k in range(b.size):
            multiplier = max(multipliers[k], bounds[0, n + k])
            dual_term = dual_term + A[k, i] * multiplier
            terms = terms + abs(A[k, i] * multiplier)
        room = x[i] - bounds[0, i] if dual_term > 0 else bounds[1, i] - x[i]
        balanced &= abs(dual_term) <= _BALANCED * terms + floor or room <= _TIE * size
    for k in range(b.size):
        balanced &= abs(multipliers[k]) <= floor or abs(dot(A[k], x) - b[k]) <= _BALANCED * size
    return balanced


@inlined
def _read(z: Array, A: Array, b: Array, bounds: Array, unit: float, x: Array, multipliers: Array) -> tuple[bool, float]:
    n = x.size
    largest = 0.0
    holds = True
    for i in range(n + b.size):
        largest = max(largest, abs(z[i])) if z[i] == z[i] else np.inf
        if i < n:
            x[i] = min(max(z[i], bounds[0, i]), bounds[1, i])
        else:
            multipliers[i - n] = unit * z[i]
    rounding = 4 * EPS * np.sqrt(dot(x, x))
    for k in range(b.size):
        excess = dot(A[k], x) - b[k]
        holds = holds and (excess if bounds[0, n + k] == 0 else abs(excess)) <= rounding
    return holds, largest


@kernel
def _whole_path(
    M: Array, q: Array, A: Array, b: Array, bounds: Array, start: Array, inside: bool, x: Array, multipliers: Array
) -> tuple[bool, bool, float]:
    """Follow a path to its end. Return whether x meets the rows, whether the multipliers suit it, and ‖z‖∞.

    With ``inside``, the path begins with the variables free that ``start`` has off their bounds. It is then shorter,
    but no longer sure to end at a solution.
    """
    size = q.size + b.size
    unit = 0.0
    for entries in M.ravel(), q:
        if not unit:
            for entry in entries:
                unit = max(unit, abs(entry))
    unit = unit if unit else 1.0
    T, labels, state = _start(M, A, unit, bounds, start)
    value = state[_VALUE]
    _conditions(M, q, A, b, unit, value)
    _enter_free(T, labels, state)
    if inside:
        _enter_inside(T, labels, state, start)
    _settle(T, labels, state)
    _cover(T, labels, state)
    entering = 2 * size
    sign = -1.0
    end = _TIE * value[2 * size]
    for _ in range(_PIVOTS_PER_ROW * (size + 2)):
        entering, sign = _pivot(T, labels, state, entering, sign, end)
        if not sign:
            break
    _conditions(M, q, A, b, unit, value)
    _settle(T, labels, state)  # pivots gather rounding, and the tableau holds the inverse that removes it
    holds, largest = _read(value, A, b, bounds, unit, x, multipliers)
    return holds, _balances(M, q, A, b, bounds, unit, x, multipliers), largest


@kernel
def solve_by_pivoting(
    M: Array, q: Array, A: Array, b: Array, bounds: Array, start: Array, x: Array, multipliers: Array
) -> tuple[bool, bool]:
    """Find z = (x, ν) at which w = ((Mx + q)/unit + Aᵀν, b − Ax) points into the box between the rows of ``bounds``.

    w is perturbed by t times a vector that makes the corner nearest ``start`` a solution, and that solution is followed
    to t = 0. For a monotone M the path gets there whenever there is a solution; otherwise z is where it ended. The
    variables are numbered z, then w, then t. The unit is the largest entry of M or q.

    Fill in x and the multipliers unit·ν. Return whether x meets the rows to rounding, and whether the multipliers can
    be trusted.
    """
    for inside in True, False:
        holds, balanced, largest = _whole_path(M, q, A, b, bounds, start, inside, x, multipliers)
        if holds and balanced:
            break
    return holds, balanced and largest <= _MODERATE_MULTIPLIER


def path_by_pivots(M: Array, q: Array, cover: Array) -> Generator[Array, None, Array | None]:
    """Yield u after each pivot on u ≥ 0, w = Mu + q + t·cover ≥ 0, uᵀw = 0. Return it at t = 0, or None on a ray.

    On the way q is perturbed, so that degenerate pivots cannot cycle.
    """
    size = q.size
    if q.min(initial=0.0) >= 0:
        return np.zeros(size)
    orthant = np.repeat([[0.0], [np.inf]], size, axis=1)
    T, labels, state = _start(M, np.empty((0, size)), 1.0, orthant, np.zeros(size))
    u, w, t = np.split(state[_VALUE], [size, 2 * size])
    w[:] = q - PERTURBATION * q.min() * (1 + np.arange(size) * GOLDEN % 1)
    t[:] = (-w[w < 0] / cover[w < 0]).max()
    w += t * cover
    T[:, size] = cover
    entering = 2 * size
    sign = -1.0
    end = _TIE * t[0]
    for _ in range(_PIVOTS_PER_ROW * (size + 2)):
        entering, sign = _pivot(T, labels, state, entering, sign, end)
        if not sign:
            break
        yield u.copy()
    if t[0] > end:
        return None
    w[:] = M @ u + q
    _settle(T, labels, state)
    return u


@kernel
def solve_game(A: Array, x: Array) -> bool:
    """Put both players' optimal strategies in x, and tell whether that succeeded.

    With the payoffs moved into [1, 2], the game is max Σc under Ac ≤ 1, c ≥ 0, whose multipliers are the row player's
    strategy. This is the simplex method with the steepest edge. After the payoffs, two columns are the right-hand side,
    perturbed and exact.
    """
    m, n = A.shape
    least = np.inf
    most = -np.inf
    for i in range(m):
        for j in range(n):
            least = min(least, A[i, j])
            most = max(most, A[i, j])
    T = new_tableau(m + 1, n + 2)
    labels = np.empty((2, m + n + 1), np.int64)
    lengths = np.empty(T.shape[1])
    factor = 1 / (most - least) if most > least else 0.0
    for i in range(m + 1):
        for j in range(n):
            T[i, j] = -1 - factor * (A[i, j] - least) if i < m else 1.0
        T[i, n], T[i, n + 1] = 1 + PERTURBATION * (i * GOLDEN % 1), 1.0 if i < m else 0.0
    for k in range(m + n + 1):
        labels[LABEL, k], labels[PLACE, k] = k, k
    for _ in range(_PIVOTS_PER_ROW * (m + n)):
        for j in range(lengths.size):
            lengths[j] = 1.0
        for i in range(m):
            for j in range(lengths.size):
                lengths[j] += np.square(T[i, j])
        column = n
        row = m
        steepest = 0.0
        step = np.inf
        for j in range(n):
            if T[m, j] > _FLAT * np.sqrt(lengths[j]) and np.square(T[m, j]) > steepest * lengths[j]:
                column = j
                steepest = np.square(T[m, j]) / lengths[j]
        if column == n:
            for i in range(m):
                place = labels[PLACE, i]
                x[i] = -T[m, place - m - 1] / T[m, n + 1] if place > m else 0.0
            for j in range(n):
                place = labels[PLACE, m + 1 + j]
                x[m + j] = T[place, n + 1] / T[m, n + 1] if place < m else 0.0
            return True
        for i in range(m):
            if T[i, column] < -NEGLIGIBLE and max(T[i, n], 0.0) < -step * T[i, column]:
                row = i
                step = -max(T[i, n], 0.0) / T[i, column]
        if row == m:
            break
        exchange(T, labels, row, column)
    return False
