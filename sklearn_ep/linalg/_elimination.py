"""Gauss's elimination inside a kernel, where a call to LAPACK would cost more than a small system does."""

import numpy as np

from .._inputs import Array
from .._jit import kernel
from ._basics import dot


@kernel
def eliminate(system: Array, solution: Array, cutoff: float) -> float:
    """Solve a system whose last column is its right-hand side, in place. Return its least pivot over its largest.

    An unknown with no pivot above ``cutoff`` is zero, which gives a basic solution of a singular system.
    """
    count = len(system)
    pivot_row = np.empty(count + 1)
    columns = np.empty(count, np.int64)
    least = np.inf
    largest = 0.0
    rank = 0
    for k in range(count):
        solution[k] = 0.0
        best = rank
        for i in range(rank, count):
            best = i if abs(system[i, k]) > abs(system[best, k]) else best
        if not abs(system[best, k]) > cutoff:
            continue
        for j in range(k, count + 1):
            pivot_row[j] = system[best, j]
            system[best, j] = system[rank, j]
            system[rank, j] = pivot_row[j]
        least = min(least, abs(pivot_row[k]))
        largest = max(largest, abs(pivot_row[k]))
        for i in range(rank + 1, count):
            factor = system[i, k] / pivot_row[k]
            row = system[i]
            if factor != 0:
                for j in range(np.uint64(k), np.uint64(count + 1)):  # unsigned, so that the loop is vectorised
                    row[j] -= factor * pivot_row[j]
        columns[rank] = k
        rank += 1
    for i in range(rank - 1, -1, -1):
        k = columns[i]
        solution[k] = (system[i, count] - dot(system[i, k + 1 : count], solution[k + 1 : count])) / system[i, k]
    return 0.0 if rank < count else least / largest if count else 1.0
