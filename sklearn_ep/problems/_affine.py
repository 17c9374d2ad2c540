"""The variational inequality of an affine operator."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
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
from ..linalg._basics import largest_by_row, largest_entry, scale_rows
from ..linalg._spectrum import spectral_norm
from ..sets import ConvexSet
from ..sets._base import geometry_of
from ..sets._geometry import Geometry
from ._variational import VariationalInequality
from .interfaces._operator import Operator, affine_operator
from .interfaces._problem_data import Constants, VIData, constants_of_operator
from .interfaces._scaling import Scaling, linear_scaling
from .subproblems._compiled import compile_problem
from .subproblems._quadratic import subproblem_of


class AffineData(VIData):
    """The variational inequality of Mx + q, for an explicit matrix. It takes the arrays as they are."""

    explicit = has_scaling = True

    def __init__(self, M: Matrix, q: Array, geometry: Geometry) -> None:
        super().__init__(affine_operator(M, q, geometry))
        self.M, self.q = M, q

    @cached_property
    def constants(self) -> Constants:  # type: ignore[override]
        return constants_of_operator(spectral_norm(self.M))

    @cached_property
    def largest(self) -> float:
        return largest_entry(self.M)

    @cached_property
    def scaling(self) -> Scaling:
        smooth = self.geometry.smooth()
        assert smooth is not None
        return linear_scaling(self.M, self.q, smooth)

    def monotonicity_matrix(self) -> Any:
        return self.M

    def compiled(self, work: Array, check_subproblem: Any = None) -> Any:
        return compile_problem(self.M, self.q, work, self.compiled_subproblem(), check_subproblem)

    def compiled_subproblem(self) -> Any:
        return subproblem_of(self.geometry)

    def probe(self, x: Array, work: Array) -> None:
        """Arrays were checked when the problem was made."""

    @cached_property
    def _diagonal(self) -> Array:
        return np.abs(self.M.diagonal())

    @cached_property
    def _row_norms(self) -> Array:
        peaks = largest_by_row(self.M)
        M = scale_rows(self.M, 1 / np.where(peaks > 0, peaks, 1.0))  # so that squares cannot underflow
        return peaks * np.sqrt((M * M).sum(axis=1) if sp.issparse(M) else np.einsum("ij,ij->i", M, M))

    def slopes(self) -> Iterator[Array]:
        """Yield how fast each entry of F changes with x: a lower bound that is free, then the true figure."""
        yield self._diagonal
        yield self._row_norms

    def slope(self, x: Array, work: Array) -> float:
        return self.largest


class _ImplicitData(VIData):
    """The problem data of Mx + q, where M is known only by its products."""

    def __init__(self, M: LinearOperator, q: Array, geometry: Geometry) -> None:
        product = UserFunction(M.matvec, "M.matvec", (geometry.dim,))
        super().__init__(Operator(geometry, lambda x: product(x) + q, sources=(product,)))
        self.M, self.q = M, q

    @cached_property
    def constants(self) -> Constants:  # type: ignore[override]
        self.operator.evaluate(np.ones(self.dim))  # a broken operator should be named, not fail inside ARPACK
        return constants_of_operator(spectral_norm(self.M))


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
        if type(M) is not np.ndarray and isinstance(M, VIData):  # a subclass has made its own
            super().__init__(M, feasible_set)
            return
        geometry = geometry_of(feasible_set)
        explicit = not isinstance(M, LinearOperator)
        matrix = as_matrix(M, "M") if explicit else M
        require_square(matrix, "M", geometry.dim)
        offset = as_vector(q, "q", geometry.dim)
        data = (AffineData if explicit else _ImplicitData)(matrix, offset, geometry)
        data.labels = affine_labels({"M": M}, q, geometry.labels)
        super().__init__(data, feasible_set)
        self._define(data, M=matrix, q=offset, feasible_set=feasible_set)

    _problem_data: AffineData | _ImplicitData

    @property
    def M(self) -> Any:
        """The matrix M."""
        return read_only(self._problem_data.M)

    @property
    def q(self) -> Array:
        """The vector q."""
        return read_only(self._problem_data.q)
