"""The variational inequality of an affine operator."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from .._inputs import (
    Array,
    Matrix,
    UserFunction,
    affine_labels,
    as_matrix,
    as_vector,
    read_only,
    require_square,
)
from .._linalg import largest_entry, norm, spectral_norm, times
from ..sets import ConvexSet
from ._base import Constants, Problem, constants_of_operator
from ._compiled import compile_problem
from ._variational import VariationalInequality


class AffineVI(VariationalInequality):
    """Find x in C with f(x, y) = ⟨Mx + q, y − x⟩ ≥ 0 for every y in C.

    On :class:`~sklearn_ep.sets.NonNegative` this is the linear complementarity problem. The constants
    c1 = c2 = ‖M‖/2 are computed when first needed.

    Parameters
    ----------
    M : array-like, sparse matrix or LinearOperator of shape (dim, dim)
        A large ``LinearOperator`` without ``rmatvec`` leaves the constants unknown.
    q : array-like of shape (dim,)
    feasible_set : ConvexSet

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> problem = ep.AffineVI([[2, 1], [1, 2]], [-4, 1], ep.sets.NonNegative(2))
    >>> ep.EquilibriumSolver().fit(problem).solution_
    array([2., 0.])
    """

    def __init__(self, M: Any, q: ArrayLike, feasible_set: ConvexSet) -> None:
        Problem.__init__(self, feasible_set)
        self._explicit = not isinstance(M, LinearOperator)
        self._M = as_matrix(M, "M") if self._explicit else M
        require_square(self._M, "M", self.dim)
        self._q = as_vector(q, "q", self.dim)
        self._labels = affine_labels({"M": M}, q, self._labels)
        if not self._explicit:
            self._function = UserFunction(M.matvec, "M.matvec", (self.dim,))

    @property
    def M(self) -> Any:
        """The matrix M."""
        return read_only(self._M)

    @property
    def q(self) -> Array:
        """The vector q."""
        return read_only(self._q)

    @cached_property
    def _constants(self) -> Constants:  # type: ignore[override]
        if not self._explicit:
            self._function(np.ones(self.dim))  # a broken operator should be named, not fail inside ARPACK
        return constants_of_operator(spectral_norm(self._M))

    @cached_property
    def _largest(self) -> float:
        return largest_entry(self._M)

    def _evaluate(self, x: Array) -> Array:
        return (times(self._M, x) if self._explicit else self._function(x)) + self._q

    def _affine(self) -> tuple[Matrix, Array] | None:
        return (self._M, self._q) if self._explicit else None

    def _monotonicity_matrix(self) -> Any:
        return self._M if self._explicit else None

    def _jacobian(self, x: Array, value: Array, work: Array) -> Matrix:
        return self._M if self._explicit else super()._jacobian(x, value, work)

    def _compiled(self, work: Array) -> Any:
        return compile_problem(self._M, self._q, work, self.feasible_set) if self._explicit else None

    def _probe(self, x: Array, work: Array) -> None:
        if not self._explicit:
            super()._probe(x, work)

    def _scale(self, x: Array, work: Array) -> float:
        scale = super()._scale(x, work)
        if self._explicit and 0 < self._largest <= scale < 1:  # small entries can add up to a large norm
            row = self._M.T @ np.random.default_rng(0).standard_normal(self.dim) / self._largest
            scale = max(scale, norm(self._M @ row) / norm(row))
        return scale

    def _slope(self, x: Array, work: Array) -> float:
        return self._largest if self._explicit else super()._slope(x, work)
