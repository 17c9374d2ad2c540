"""The Jacobian of a batch of problems: a block-diagonal matrix, and the solution of its blocks."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._inputs import Array, Matrix
from .._jit import kernel, plain
from ._elimination import eliminate
from ._pseudoinverse import Pseudoinverse


@kernel
def _column_peaks(blocks: Array, weights: Array, peaks: Array) -> None:
    for p in range(len(weights)):
        block = blocks[p % len(blocks)]
        found = peaks[p]
        for i in range(len(block)):
            weight = weights[p, i]
            row = block[i]
            for j in range(row.size):
                found[j] = max(found[j], weight * abs(row[j]))


class BlockDiagonal:
    """Dense square blocks: one for each problem, or one that all share. It acts on their vectors, end to end."""

    def __init__(self, blocks: Array) -> None:
        self.blocks = blocks

    @classmethod
    def of(cls, matrix: Matrix, size: int) -> "BlockDiagonal":
        """Return a block-diagonal CSR matrix in this form."""
        rows = np.zeros((matrix.shape[0], size))
        rows[np.repeat(np.arange(len(rows)), np.diff(matrix.indptr)), matrix.indices % size] = matrix.data
        return cls(rows.reshape(-1, size, size))

    @cached_property
    def _magnitudes(self) -> "BlockDiagonal":
        return BlockDiagonal(np.abs(self.blocks))

    def __abs__(self) -> "BlockDiagonal":
        return self._magnitudes

    @property
    def T(self) -> "BlockDiagonal":
        return BlockDiagonal(self.blocks.mT)

    def __matmul__(self, x: Array) -> Array:
        if x.ndim == 2:
            return np.column_stack([self @ column for column in x.T])
        rows = x.reshape(-1, self.blocks.shape[1])
        return (rows @ self.blocks[0].T if len(self.blocks) == 1 else self.blocks @ rows[..., None]).ravel()

    def diagonal(self) -> Array:
        return self.blocks.diagonal(0, 1, 2).ravel()

    def tocsr(self) -> Matrix:
        count, size, _ = self.blocks.shape
        matrix = sp.bsr_array((self.blocks, np.arange(count), np.arange(count + 1)), (count * size,) * 2).tocsr()
        matrix.eliminate_zeros()
        return matrix

    def column_peaks(self, weights: Array) -> Array:
        peaks = np.zeros(weights.size)
        size = self.blocks.shape[1]
        _column_peaks(plain(self.blocks), plain(weights.reshape(-1, size)), peaks.reshape(-1, size))
        return peaks


@kernel
def _solve_blocks(blocks: Array, free: Array, scaling: Array, cutoff: float, transposed: bool, X: Array) -> Array:
    is_singular = np.zeros(len(X), np.bool_)
    chosen = np.empty(X.shape[1], np.int64)
    for p in range(len(X)):
        block = blocks[p % len(blocks)]
        count = 0
        for i in range(chosen.size):
            chosen[count] = i
            count += free[p, i]
        # Each row, and then each column, gets a peak of one, so that the cutoff has no units.
        levelled = np.empty((count, count))
        rows = np.empty(count)
        columns = np.zeros(count)
        for i in range(count):
            peak = 0.0
            for j in range(count):
                levelled[i, j] = block[chosen[i], chosen[j]] * scaling[p, chosen[j]]
                peak = max(peak, abs(levelled[i, j]))
            rows[i] = 1 / peak if peak > 0 else 1.0
            for j in range(count):
                levelled[i, j] *= rows[i]
                columns[j] = max(columns[j], abs(levelled[i, j]))
        for j in range(count):
            columns[j] = 1 / columns[j] if columns[j] > 0 else 1.0
        system = np.empty((count, count + 1))
        for i in range(count):
            for j in range(count):
                system[i, j] = levelled[j, i] * columns[i] if transposed else levelled[i, j] * columns[j]
        for j in range(count):
            columns[j] *= scaling[p, chosen[j]]
            system[j, count] = X[p, chosen[j]] * (columns[j] if transposed else rows[j])
        solution = np.empty(count)
        is_singular[p] = eliminate(system, solution, cutoff) == 0
        for j in range(count):
            X[p, chosen[j]] = solution[j] * (rows[j] if transposed else columns[j])
    return is_singular


def solve_blocks(
    J: Matrix, free: Array, scaling: Array, B: Array, cutoff: float, transposed: bool = False
) -> tuple[Array, Array]:
    """Solve each block on its ``free`` rows and columns. Return the solutions, and which blocks are singular.

    J is a :class:`BlockDiagonal`, or a CSR matrix of large blocks. The arrays have a row for each block, and
    ``scaling`` has the sizes of the unknowns. A singular block gets one of its solutions, if it has any.
    """
    X = np.where(free, B, 0.0)
    if isinstance(J, BlockDiagonal):
        return X, _solve_blocks(plain(J.blocks), plain(free, bool), plain(scaling), cutoff, transposed, X)
    is_singular = np.zeros(len(X), bool)
    for row in np.flatnonzero(free.any(axis=1)):
        chosen = np.flatnonzero(free[row])
        places = row * X.shape[1] + chosen
        inverse = Pseudoinverse(J[places][:, places], cutoff, scaling[row, chosen])
        X[row, chosen] = inverse.solve(X[row, chosen], transposed)
        is_singular[row] = inverse.singular
    return X, is_singular
