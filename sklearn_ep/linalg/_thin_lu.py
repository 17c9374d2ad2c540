"""LU factors of J + diag(d) for many J and d with one sparse pattern, where the factors are thin.

SuperLU analyses the pattern again for each matrix, which on a thin one takes several times as long as the arithmetic.
Here it is analysed once. There is no pivoting, so the caller checks each answer.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from .._inputs import Array, Matrix
from .._jit import kernel

_INDEX = np.uint32  # unsigned, so that kernels need no test for a negative index


@kernel
def _row_patterns(starts: Array, columns: Array, row_starts: Array, found: Array) -> None:
    """Find the non-zeros in each row of L by climbing the elimination tree. With no room, only count them."""
    size = starts.size - 1
    parent = np.full(size, -1)
    mark = np.full(size, -1)
    count = 0
    for k in range(size):
        mark[k] = k
        for place in range(starts[k], starts[k + 1]):
            i = np.int64(columns[place])
            while mark[i] != k:
                if found.size:
                    found[count] = i
                if parent[i] < 0:
                    parent[i] = k
                mark[i] = k
                count += 1
                i = parent[i]
        row_starts[k + 1] = count


@kernel
def _factor(given: tuple[Array, Array, Array], rows: tuple[Array, Array], factors: tuple[Array, ...]) -> None:
    """Compute L·D·U a row of L and a column of U at a time. Their entries are stored side by side."""
    starts, columns, values = given
    row_starts, row_columns = rows
    column_starts, column_rows, entries, pivots = factors
    filled = column_starts[:-1].copy()
    work = np.zeros((pivots.size, 2))
    for k in range(pivots.size):
        for place in range(starts[k], starts[k + 1]):
            work[columns[place], 0] = values[place, 0]
            work[columns[place], 1] = values[place, 1]
        for place in range(row_starts[k], row_starts[k + 1]):
            i = row_columns[place]
            lower, upper = work[i, 0], work[i, 1]
            work[i, 0] = work[i, 1] = 0.0
            for other in range(column_starts[i], filled[i]):
                work[column_rows[other], 0] -= entries[other, 1] * lower
                work[column_rows[other], 1] -= entries[other, 0] * upper
            entries[filled[i], 0] = lower / pivots[i]
            entries[filled[i], 1] = upper / pivots[i]
            pivots[k] -= entries[filled[i], 0] * upper
            filled[i] += 1


@kernel
def _solve(factors: tuple[Array, ...], order: Array, r: Array) -> Array:
    column_starts, column_rows, entries, pivots = factors
    v = np.empty(r.size)
    result = np.empty(r.size)
    for i in range(r.size):
        v[i] = r[order[i]]
    for i in range(r.size):
        known = v[i]
        for place in range(column_starts[i], column_starts[i + 1]):
            v[column_rows[place]] -= entries[place, 0] * known
    for i in range(r.size - 1, -1, -1):
        total = v[i] / pivots[i]
        for place in range(column_starts[i], column_starts[i + 1]):
            total -= entries[place, 1] * v[column_rows[place]]
        v[i] = result[order[i]] = total
    return result


class ThinLU:
    """The analysis of the pattern of a CSR matrix J, with its rows and columns taken in ``order``."""

    def __init__(self, J: Matrix, order: Array) -> None:
        self._order = order.astype(_INDEX)
        ordered = sp.csr_array((1.0 + np.arange(J.nnz), J.indices, J.indptr), J.shape)[order][:, order]
        # One complex number holds the places of an entry below the diagonal and of its mirror image, or 0 for none.
        both = sp.csr_array(sp.tril(ordered, -1) + 1j * sp.tril(ordered.T, -1))
        self._places = np.column_stack([both.data.real, both.data.imag]).astype(np.intp)
        self._given = both.indptr.astype(_INDEX), both.indices.astype(_INDEX)
        row_starts = np.zeros(order.size + 1, _INDEX)
        _row_patterns(*self._given, row_starts, np.empty(0, _INDEX))
        found = np.empty(row_starts[-1], _INDEX)
        _row_patterns(*self._given, row_starts, found)
        by_columns = sp.csr_array((np.ones(found.size, bool), found, row_starts), J.shape).tocsc()
        self._rows = row_starts, by_columns.tocsr().indices.astype(_INDEX)  # now sorted
        self._columns = by_columns.indptr.astype(_INDEX), by_columns.indices.astype(_INDEX)

    def factor(self, J: Matrix, d: Array) -> Callable[[Array], Array]:
        """Return the solver for J + diag(d), which takes one right-hand side or a column for each."""
        factors = *self._columns, np.empty((self._columns[1].size, 2)), (J.diagonal() + d)[self._order]
        _factor((*self._given, np.append(0.0, J.data)[self._places]), self._rows, factors)

        def solve(r: Array) -> Array:
            if r.ndim == 2:
                return np.array([solve(column) for column in r.T]).T
            return _solve(factors, self._order, np.ascontiguousarray(r))

        return solve
