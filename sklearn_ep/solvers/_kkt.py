"""A variational inequality on a polyhedron, as a complementarity problem on a box."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._inputs import Array, Matrix
from .._linalg import EPS, dense, norm
from ..problems._variational import VariationalInequality
from ..sets._rows import Rows
from ._runs import Iterate


class KKT:
    """Find z = (x, ν) in a box at which G(z) = (F(x)/unit + Aᵀν, b − Ax) points into it.

    The Jacobian [[F′/unit, Aᵀ], [−A, 0]] has entries of order one, and is monotone whenever F is.
    """

    def __init__(self, problem: VariationalInequality, rows: Rows, unit: float, work: Array) -> None:
        self.problem, self.rows, self.unit, self.work = problem, rows, unit, work
        self.n, self.size = problem.dim, problem.dim + rows.b.size
        self.lower, self.upper = rows.lower, rows.upper
        if rows.b.size:
            self.lower = np.concatenate([rows.lower, np.where(rows.equal, -np.inf, 0.0)])
            self.upper = np.concatenate([rows.upper, np.full(rows.b.size, np.inf)])
        self.affine = problem._affine() is not None
        self._last: tuple[Array, Array] | None = None

    def lift(self, x: Array) -> Array:
        return np.concatenate([x, np.zeros(self.size - self.n)])

    def clip(self, z: Array) -> Array:
        return np.minimum(np.maximum(z, self.lower), self.upper)

    def _operator(self, x: Array) -> Array:
        if self.affine:
            return self.problem._value(x, self.work)
        if self._last is None or not np.array_equal(x, self._last[0]):
            self._last = x.copy(), self.problem._value(x, self.work)
        return self._last[1]

    def _inside(self, z: Array) -> Array:
        return z[: self.n] if self.affine else self.problem.feasible_set._clip(z[: self.n])

    def value(self, z: Array) -> Array:
        """Return G(z)."""
        x, A = self._inside(z), self.rows.A
        scaled = self._operator(x) / self.unit
        if self.size == self.n:
            return scaled
        return np.concatenate([scaled + A.T @ z[self.n :], self.rows.b - A @ z[: self.n]])

    def jacobian(self, z: Array) -> Matrix:
        """Return G′(z), dense or sparse as suits its size and fill."""
        if self.affine:
            return self.matrix
        x = self._inside(z)
        return self._assemble(self.problem._jacobian(x, self._operator(x), self.work))

    @cached_property
    def matrix(self) -> Matrix:
        """The constant Jacobian of an affine problem."""
        return self._assemble(self.problem._jacobian(np.empty(0), np.empty(0), self.work))

    def _assemble(self, J: Matrix) -> Matrix:
        A, n = self.rows.A, self.n
        if self.size > 200 and _entries(J) + 2 * _entries(A) < 0.15 * self.size**2:
            J, A = sp.csr_array(J) / self.unit, sp.csr_array(A)
            return sp.block_array([[J, A.T], [-A, None]], format="csr") if self.size > n else J
        matrix = np.empty((self.size, self.size))
        np.divide(dense(J), self.unit, out=matrix[:n, :n])
        if self.size > n:
            matrix[:n, n:], matrix[n:, :n], matrix[n:, n:] = dense(A).T, -dense(A), 0.0
        return matrix

    def natural(self, z: Array, G: Array) -> Array:
        """Return z − clip(z − G), which is zero just at the solutions."""
        return np.minimum(np.maximum(G, z - self.upper), z - self.lower)

    def at_rounding(self, z: Array, G: Array) -> bool:
        """Tell whether the residual is down to the noise in G, so that there is nothing left to gain."""
        return norm(self.natural(z, G)) <= 100 * max(EPS, self.problem._precision) * norm(z)

    @cached_property
    def _weights(self) -> Any:
        return np.where(np.arange(self.size) < self.n, max(self.unit, 1.0), 1.0)

    def report(self, z: Array, G: Array) -> Iterate:
        """Return the iterate for the driver, with the residual of these conditions as its estimate."""
        return Iterate(z[: self.n], None, norm(self.natural(z, self._weights * G)))


def _entries(matrix: Matrix) -> int:
    return matrix.nnz if sp.issparse(matrix) else np.count_nonzero(matrix)
