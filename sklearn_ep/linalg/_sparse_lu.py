"""Sparse LU factorisations, none of which starts before its cost is known."""

from collections.abc import Callable
from hashlib import blake2b
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spl

from .._inputs import Array, Matrix
from ._basics import add_diagonal
from ._budget import BRIEF, ESTIMATE_ERROR, SPARSE_RATE, Computed, TooCostly, check_time, require_affordable, time_left
from ._memory import memory
from ._ordering import Elimination, dense_elimination, minimum_degree
from ._thin_lu import ThinLU

ALWAYS_CHEAP = 1500  # up to this size even a full matrix is factorised in half a second
_THIN = 50  # operations for each entry of the factors, up to which SuperLU's dense blocks gain nothing
_BYTES_PER_ENTRY = 24  # SuperLU grows its arrays by half and copies them
_SECONDS_PER_ENTRY = 2e-8  # its bookkeeping, which outweighs the arithmetic on a thin matrix
_MOST_ENTRIES = 2**31  # its indices have 32 bits
_PRODUCT_GROWTH = 50  # AᵀA is not formed if it may have this many times the entries of A
_PATTERNS = 4  # whose analyses are kept
_ANALYSED: dict[tuple[Any, ...], "_Analysis"] = {}
_COLUMNS_AT_ONCE = 32  # right-hand sides between two looks at the clock
# No pivoting, since a monotone matrix needs none in theory. Narrow panels suit the thin factors of a symmetric order.
_ON_THE_DIAGONAL: dict[str, Any] = dict(diag_pivot_thresh=0.0, relax=4, panel_size=4, options={"SymmetricMode": True})


class Factors:
    """L and U of a matrix whose rows and columns were taken in ``order``."""

    def __init__(self, computed: Computed[Any], order: Array | None) -> None:
        self._computed = computed
        self._order = order

    def solve(self, r: Array) -> Array:
        if r.ndim == 2 and r.shape[1] > _COLUMNS_AT_ONCE:
            return np.hstack(
                [self.solve(r[:, k : k + _COLUMNS_AT_ONCE]) for k in range(0, r.shape[1], _COLUMNS_AT_ONCE)]
            )
        check_time()
        return self._restored(self._computed.result.solve(r if self._order is None else r[self._order]))

    def _restored(self, v: Array) -> Array:
        if self._order is None:
            return v
        result = np.empty_like(v)
        result[self._order] = v
        return result

    def negative_direction(self) -> Array | None:
        """For a symmetric matrix, factorised without pivoting as L·D·Lᵀ, return the direction of a negative pivot."""
        U = self._computed.result.U
        places = self._computed.result.perm_c
        negative = np.flatnonzero(U.diagonal() < 0)
        if not negative.size:
            return None
        target = 1.0 * (np.arange(places.size) == negative[0])
        return self._restored(spl.spsolve_triangular(U.tocsr(), target, lower=False)[places])


def _with_any_pivots(pattern: Matrix, most_flops: float) -> Elimination:
    """Bound the cost under partial pivoting, whose factors lie within those of AᵀA."""
    if (np.diff(pattern.indptr).astype(float) ** 2).sum() > _PRODUCT_GROWTH * pattern.nnz:
        return dense_elimination(pattern.shape[0])
    marks = sp.csr_array(pattern != 0)
    return minimum_degree(sp.csr_array(marks.T @ marks), most_flops)._replace(order=None)


class _Analysis:
    """What is known of one pattern."""

    def __init__(self, elimination: Elimination) -> None:
        self.elimination = elimination
        self.thin: ThinLU | None = None


def _analysed(pattern: Matrix, pivoting: bool, most_flops: float) -> _Analysis:
    """Analyse a pattern. The last few are kept, for later steps and later fits."""
    key = pivoting, pattern.format, blake2b(pattern.indptr.tobytes() + pattern.indices.tobytes()).digest()
    found = _ANALYSED.pop(key, None) or _Analysis(
        (_with_any_pivots if pivoting else minimum_degree)(pattern, most_flops)
    )
    if found.elimination.flops <= most_flops:  # or else it may have been cut short
        for old in list(_ANALYSED)[: 1 - _PATTERNS]:
            _ANALYSED.pop(old, None)
        _ANALYSED[key] = found
    return found


class SparseLU:
    """Factorises the matrices that have one pattern, apart from their diagonals.

    It raises ``TooCostly`` if that would take more than ``most_flops``, the memory or the time that is left. A small
    pattern is analysed only if it will be factorised ``often``.
    """

    def __init__(
        self, pattern: Matrix, pivoting: bool = False, most_flops: float = np.inf, often: bool = False
    ) -> None:
        self.pivoting = pivoting
        self.order = None
        self.seconds = 0.0
        self.is_thin = False
        if pattern.shape[0] <= ALWAYS_CHEAP and (pivoting or not often):
            return
        in_memory = dense_elimination(np.sqrt(min(memory() / 2 / _BYTES_PER_ENTRY, _MOST_ENTRIES))).flops
        limit = min(most_flops, in_memory, ESTIMATE_ERROR * SPARSE_RATE * max(time_left(), BRIEF))
        self._analysis = _analysed(pattern, pivoting, limit)
        flops, entries, self.order = self._analysis.elimination
        self.seconds = flops / SPARSE_RATE + _SECONDS_PER_ENTRY * entries
        self.is_thin = not pivoting and flops <= _THIN * entries and self.seconds < BRIEF
        require_affordable(self.seconds, _BYTES_PER_ENTRY * entries)
        if flops > limit or entries > _MOST_ENTRIES:
            raise TooCostly(f"a factorisation would take {flops:.0e} operations or more")

    def solver(self, J: Matrix, d: Array) -> Callable[[Array], Array] | None:
        """Return the solver for J + diag(d), for a CSR matrix J with the pattern; or ``None`` if it is singular."""
        if self.is_thin and self.order is not None:
            self._analysis.thin = thin = self._analysis.thin or ThinLU(J, self.order)
            return thin.factor(J, d)
        factors = self.factor(add_diagonal(J, d))
        return None if factors is None else factors.solve

    def factor(self, matrix: Matrix) -> Factors | None:
        """Return the factors, or ``None`` if the matrix is exactly singular."""
        columns = sp.csc_array(matrix if self.order is None else matrix[self.order][:, self.order])
        ordering = "COLAMD" if self.pivoting else "MMD_AT_PLUS_A" if self.order is None else "NATURAL"
        options = {} if self.pivoting else _ON_THE_DIAGONAL
        try:
            return Factors(Computed(lambda: spl.splu(columns, ordering, **options), self.seconds), self.order)
        except RuntimeError:
            return None
        except MemoryError:
            raise TooCostly("a factorisation ran out of memory") from None
