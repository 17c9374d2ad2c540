"""The linear systems of Newton's method: (J + diag(d)) v = r, for one J and many d."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from .._inputs import Array, Matrix
from .._jit import plain
from ._basics import add_diagonal, dense, largest_by_row, norm, times
from ._budget import TooCostly, dense_job
from ._memory import fits
from ._saddle import Saddle, leading_diagonal
from ._sparse_lu import SparseLU

Solve = Callable[[Array], Array]

_REGULARISATION = 1e-11  # of each row's size: it covers singular Jacobians and redundant equalities
# The regularisation and whether to pivot. Without pivoting the factors err by about ε over the regularisation.
_SPARSE_ATTEMPTS = (_REGULARISATION, False), (1e-8, False), (_REGULARISATION, True)
_DENSE_ROW = 20  # a row and column with this many times √n entries go to the border
_STRUCTURED_SIZE = 200  # a smaller dense matrix is not worth searching for structure
# By whether the factors are rough: the rounds of refinement, the error that ends them, and the one that is accepted.
_REFINEMENT = {False: (4, 1e-9, 1e-4), True: (3, 1e-4, 1e-3)}


def _failed(r: Array) -> Array:
    return np.full(r.shape, np.nan)


def dense_lu(matrix: Array) -> tuple[Array, Array, int]:
    """Call LAPACK's LU factorisation, in place if the matrix is stored by columns."""
    return dense_job(lambda: lapack.dgetrf(matrix, overwrite_a=True), 2 * len(matrix) ** 3 / 3, matrix.size)


def _levelled_lu(matrix: Array) -> Solve:
    """Factorise in place. Rows are levelled first, since partial pivoting is blind to their scale."""
    level = 1 / largest_by_row(matrix)
    matrix *= level[:, None]
    lu, pivots, info = dense_lu(matrix.T)
    return _failed if info else lambda r: lapack.dgetrs(lu, pivots, level * r, trans=1)[0]


class Shifted:
    """Factorises J + diag(d) by the cheapest route that its structure allows, and checks each answer.

    The cheap route splits off a core, which is diagonal, sparse or a :class:`Saddle`, and solves for the dense border
    by its Schur complement. If an answer is poor, a dense J takes a surer route for good. A sparse J takes the next of
    ``_SPARSE_ATTEMPTS`` for this d alone, and keeps the best answer if none is good or pivoting cannot be afforded.
    It raises ``TooCostly`` if the first factorisation cannot be afforded. ``often`` says that J's pattern will recur.
    """

    def __init__(self, J: Matrix, often: bool = False) -> None:
        self.J = J
        size = J.shape[0]
        peaks = largest_by_row(J)
        self.floor = _REGULARISATION * np.where(peaks > 0, peaks, 1.0)
        self.saddle: Saddle | None = None
        core = np.zeros(size, bool)
        if sp.issparse(J):
            core = np.diff(J.indptr) + np.bincount(J.indices, minlength=size) <= _DENSE_ROW * np.sqrt(size)
            if not (core.any() and fits(size, int((~core).sum()), 8)):
                core[:] = True
        elif size > _STRUCTURED_SIZE and (count := leading_diagonal(J)) > size / 4:
            self.saddle = Saddle.of(J, count)
            core[: count + (self.saddle.k if self.saddle else 0)] = True
        self.quick = bool(core.any())  # there is a core
        self._plans: dict[bool, SparseLU] = {}
        self._often = often
        self._split(core)

    def _split(self, core: Array) -> None:
        J = self.J
        self.core = np.flatnonzero(core)
        self.border = np.flatnonzero(~core)
        self.inner = J
        if self.quick and self.border.size:
            # Slices of a dense J are views, where index arrays would copy.
            count = self.core.size
            first, second = (self.core, self.border) if sp.issparse(J) else (slice(count), slice(count, None))
            top = J[first]
            bottom = J[second]
            self.inner = top[:, first]
            blocks = (top[:, second], bottom[:, first], bottom[:, second])
            self.right, self.below, self.corner = (plain(dense(block)) for block in blocks)

    def _distrust(self) -> None:
        if self.saddle is None:
            self.quick = False
        elif self.saddle.rough:
            self.saddle.level += 1
        else:
            self._split(np.arange(len(self.J)) < self.saddle.m)
            self.saddle = None

    def factor(self, d: Array) -> Callable[..., Array]:
        """Return ``solve(r, check=True)`` for J + diag(d), slightly regularised. It gives NaN if that is singular."""
        d = d + self.floor
        solvers = self._sparse_solvers(d) if sp.issparse(self.J) else self._dense_solvers(d)
        solve = next(solvers)

        def checked(r: Array, check: bool = True) -> Array:
            nonlocal solve
            v = solve(r)
            if not (check and self.quick):
                return v
            least = self._refine(solve, d, r, v)
            while not least <= _REFINEMENT[self._is_rough][2] and (other := next(solvers, None)) is not None:
                answer = other(r)
                error = self._refine(other, d, r, answer) if self.quick else 0.0
                if not (error >= least and sp.issparse(self.J)):
                    solve, v, least = other, answer, error
            return v

        return checked

    @property
    def _is_rough(self) -> bool:
        return self.saddle is not None and self.saddle.rough

    def _refine(self, solve: Solve, d: Array, r: Array, v: Array) -> float:
        """Improve v in place by iterative refinement, and return its relative residual."""
        weights = 1 / (1 + np.abs(d))
        rounds, enough, _ = _REFINEMENT[self._is_rough]
        for _ in range(rounds):
            residual = r - times(self.saddle or self.J, v) - d * v
            error = norm(weights * residual) / (norm(weights * r) or 1.0)
            if error <= enough:
                break
            v += solve(residual)
        return np.inf if np.isnan(error) else error

    def _dense_solvers(self, d: Array) -> Iterator[Solve]:
        while self.quick:
            if (inner := self.saddle.factor(d) if self.saddle else self._diagonal_solver(d)) is not None:
                yield self._bordered(inner, d)
            self._distrust()
        yield _levelled_lu(add_diagonal(self.J, d))

    def _diagonal_solver(self, d: Array) -> Solve:
        pivots = self.inner.diagonal() + d[self.core]
        return lambda r: (r.T / pivots).T

    def _sparse_solvers(self, d: Array) -> Iterator[Solve]:
        for regularisation, pivoting in _SPARSE_ATTEMPTS:
            shifted = d + (regularisation / _REGULARISATION - 1) * self.floor
            try:
                yield self._bordered(self._sparse_solver(shifted[self.core], pivoting), shifted)
            except TooCostly:
                if not pivoting:
                    raise

    def _sparse_solver(self, d: Array, pivoting: bool) -> Solve:
        if pivoting not in self._plans:
            self._plans[pivoting] = SparseLU(self.inner, pivoting, often=self._often)
        return self._plans[pivoting].solver(self.inner, d) or _failed

    def _bordered(self, inner: Solve, d: Array) -> Solve:
        """Return the solver for the whole, given that for the core."""
        if not self.border.size:
            return inner
        solved = np.apply_along_axis(inner, 0, self.right) if self.saddle else inner(self.right)
        outer = _levelled_lu(add_diagonal(self.corner - times(self.below, solved), d[self.border]))

        def solve(r: Array) -> Array:
            v = np.empty(r.size)
            v[self.border] = outer(r[self.border] - times(self.below, inner(r[self.core])))
            v[self.core] = inner(r[self.core] - times(self.right, v[self.border]))
            return v

        return solve
