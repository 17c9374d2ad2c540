"""The quadratic equilibrium problem of the Nash-Cournot model."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from .._inputs import Array, Matrix, affine_labels, as_matrix, as_vector, read_only, require_square, single_if_exact
from .._jit import plain
from ..linalg._basics import dense
from ..linalg._definiteness import negative_direction
from ..linalg._spectrum import spectral_norm
from ..sets import ConvexSet
from ..sets._base import geometry_of
from ..sets._geometry import Geometry
from ._affine import AffineData, AffineVI
from ._base import Problem
from .interfaces._oracle import SUBPROBLEMS, OperatorOracle, ProblemOracle
from .interfaces._problem_data import Constants, ProblemData, constants_of_operator
from .subproblems._compiled import compile_problem
from .subproblems._descent import SmoothSubproblem, minimise
from .subproblems._quadratic import Eigenbasis, error_of, subproblem_of

_SINGLE_ROUNDING = 1e-6  # how far from semidefinite rounding can leave a matrix that was stored in single precision
_DOUBLE_ROUNDING = 1e-11  # the same in double precision


class _QuadraticOracle(OperatorOracle):
    """With F = (P + Q)x + q and d = y − x, f(x, y) = ⟨F(x), d⟩ + dᵀQd."""

    def __init__(self, data: "_QuadraticData", work: Array) -> None:
        super().__init__(data.geometry, work, data.vi.operator.evaluate)
        self._Q = data.curvature
        self._solver = data.compiled_subproblem()

    def prox(self, at: Array, center: Array, lam: float) -> Array:
        self.work[SUBPROBLEMS] += 1
        at = plain(at)
        shifted = center - lam * self.forward(at)
        if self._solver is not None:
            compiled, solve = self._solver
            y = solve(compiled, at, shifted, float(lam))
            self.error = error_of(compiled)
        else:
            subproblem = SmoothSubproblem(lambda y: y - shifted + 2 * lam * (self._Q @ (y - at)), self.projection)
            y, self.error = minimise(subproblem, at)
        return y

    def bifunction(self, x: Array, y: Array) -> float:
        return super().bifunction(x, y) + (y - x) @ (self._Q @ (y - x))


class _QuadraticData(ProblemData):
    explicit = True

    def __init__(self, P: Matrix, Q: Matrix, q: Array, geometry: Geometry) -> None:
        super().__init__(geometry)
        self.P = P
        self.Q = Q
        self.vi = AffineData(as_matrix(P + Q, "P + Q"), q, geometry)
        self.curvature = as_matrix((Q + Q.T) / 2, "Q")

    @cached_property
    def constants(self) -> Constants:  # type: ignore[override]
        return constants_of_operator(spectral_norm(self.P - self.Q.T))

    @cached_property
    def basis(self) -> Eigenbasis | None:
        rows = self.geometry.rows()
        if rows is None or not rows.small:
            return None
        curvatures, axes = np.linalg.eigh(dense(self.curvature))
        normals, offsets = rows.half_spaces
        return Eigenbasis(plain(axes.T), np.maximum(curvatures, 0.0), normals @ axes, offsets)

    def oracle(self, work: Array) -> ProblemOracle:
        return _QuadraticOracle(self, work)

    def compiled(self, work: Array, check_subproblem: Any = None) -> Any:
        return compile_problem(self.vi.M, self.vi.q, work, self.compiled_subproblem(), check_subproblem)

    def compiled_subproblem(self) -> Any:
        return subproblem_of(self.geometry, self.curvature, self.basis)

    def as_vi(self) -> AffineData:
        return self.vi

    def monotonicity_matrix(self) -> Any:
        return self.P - self.Q

    def probe(self, x: Array, work: Array) -> None:
        """Arrays were checked when the problem was made."""


class QuadraticEP(Problem):
    """Find x in C with f(x, y) = ⟨Px + Qy + q, y − x⟩ ≥ 0 for every y in C.

    The constants are c1 = c2 = ‖P − Qᵀ‖/2, and f is monotone when P − Q is positive semidefinite.

    Parameters
    ----------
    P, Q : array-like or sparse matrix of shape (dim, dim)
        Q + Qᵀ must be positive semidefinite, so that f is convex in y.
    q : array-like of shape (dim,)
    feasible_set : ConvexSet

    Examples
    --------
    >>> import numpy as np
    >>> import sklearn_ep as ep
    >>> market = ep.QuadraticEP([[3, 1], [1, 3]], np.eye(2), [-5, -5], ep.sets.NonNegative(2))
    >>> ep.BundleHybrid().fit(market).solution_.round(4)
    array([1., 1.])
    """

    _problem_data: _QuadraticData

    def __init__(self, P: Any, Q: Any, q: ArrayLike, feasible_set: ConvexSet) -> None:
        super().__init__(feasible_set)
        first, second = as_matrix(P, "P"), as_matrix(Q, "Q")
        require_square(first, "P", self.dim)
        require_square(second, "Q", self.dim)
        if sp.issparse(first) != sp.issparse(second):
            first, second = dense(first), dense(second)
        data = _QuadraticData(first, second, as_vector(q, "q", self.dim), geometry_of(feasible_set))
        data.labels = affine_labels({"P": P, "Q": Q}, q, data.labels)
        single = getattr(Q, "dtype", None) == np.float32
        direction = negative_direction(data.curvature, _SINGLE_ROUNDING if single else _DOUBLE_ROUNDING)
        if direction is not None:
            raise ValueError(
                "Q must be positive semidefinite, or f is not convex in y; but d @ Q @ d = "
                f"{direction @ (data.curvature @ direction):.3g} for a unit vector d."
            )
        stored = single_if_exact(second) if single else second
        self._define(data, P=first, Q=stored, q=data.vi.q, feasible_set=feasible_set)

    @property
    def P(self) -> Any:
        """The matrix P."""
        return read_only(self._problem_data.P)

    @property
    def Q(self) -> Any:
        """The matrix Q."""
        return read_only(self._problem_data.Q)

    @property
    def q(self) -> Array:
        """The vector q."""
        return read_only(self._problem_data.vi.q)

    def to_vi(self) -> AffineVI:
        """Return the variational inequality of (P + Q)x + q, which has the same solutions."""
        return AffineVI(self._problem_data.vi.M, self._problem_data.vi.q, self.feasible_set)
