"""The quadratic equilibrium problem of the Nash-Cournot model."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from .._inputs import Array, affine_labels, as_matrix, as_vector, read_only, require_square
from .._jit import plain
from .._linalg import dense, negative_direction, spectral_norm
from ..sets import ConvexSet
from ._affine import AffineVI
from ._base import Constants, Problem, constants_of_operator
from ._compiled import compile_problem
from ._descent import SmoothProgram, minimise
from ._oracle import PROGRAMS, OperatorOracle, Oracle
from ._programs import Eigenbasis, error_of, program_of


class _QuadraticOracle(OperatorOracle):
    """With F = (P + Q)x + q and d = y − x, f(x, y) = ⟨F(x), d⟩ + dᵀQd."""

    def __init__(self, problem: "QuadraticEP", work: Array) -> None:
        super().__init__(problem, work, problem._vi._evaluate)
        self._Q = problem._curvature
        self._solver = program_of(problem.feasible_set, self._Q, problem._basis)

    def prox(self, at: Array, center: Array, lam: float) -> Array:
        self._work[PROGRAMS] += 1
        at = plain(at)
        shifted = center - lam * self._forward(at)
        if self._solver is not None:
            compiled, solve = self._solver
            y = solve(compiled, at, shifted, float(lam))
            self._error = error_of(compiled)
        else:
            program = SmoothProgram(lambda y: y - shifted + 2 * lam * (self._Q @ (y - at)), self._projection)
            y, self._error = minimise(program, at)
        return y

    def bifunction(self, x: Array, y: Array) -> float:
        return super().bifunction(x, y) + (y - x) @ (self._Q @ (y - x))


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

    _explicit = True

    def __init__(self, P: Any, Q: Any, q: ArrayLike, feasible_set: ConvexSet) -> None:
        super().__init__(feasible_set)
        self._P, self._Q = as_matrix(P, "P"), as_matrix(Q, "Q")
        require_square(self._P, "P", self.dim)
        require_square(self._Q, "Q", self.dim)
        if sp.issparse(self._P) != sp.issparse(self._Q):
            self._P, self._Q = dense(self._P), dense(self._Q)
        self._vi = AffineVI(self._P + self._Q, as_vector(q, "q", self.dim), feasible_set)
        self._labels = affine_labels({"P": P, "Q": Q}, q, self._labels)
        self._curvature = as_matrix((self._Q + self._Q.T) / 2, "Q")
        # A semidefinite matrix that was stored in single precision is only nearly so.
        single = getattr(Q, "dtype", None) == np.float32
        direction = negative_direction(self._curvature, 1e-6 if single else 1e-11)
        if direction is not None:
            raise ValueError(
                "Q must be positive semidefinite, or f is not convex in y; but d @ Q @ d = "
                f"{direction @ (self._curvature @ direction):.3g} for a unit vector d."
            )

    @property
    def P(self) -> Any:
        """The matrix P."""
        return read_only(self._P)

    @property
    def Q(self) -> Any:
        """The matrix Q."""
        return read_only(self._Q)

    @property
    def q(self) -> Array:
        """The vector q."""
        return self._vi.q

    def to_vi(self) -> AffineVI:
        """Return the variational inequality of (P + Q)x + q, which has the same solutions."""
        return self._vi

    @cached_property
    def _constants(self) -> Constants:  # type: ignore[override]
        return constants_of_operator(spectral_norm(self._P - self._Q.T))

    @cached_property
    def _basis(self) -> Eigenbasis | None:
        rows = self.feasible_set._rows()
        if rows is None or not rows.small:
            return None
        curvatures, axes = np.linalg.eigh(dense(self._curvature))
        normals, offsets = rows.half_spaces
        return Eigenbasis(plain(axes.T), np.maximum(curvatures, 0.0), normals @ axes, offsets)

    def _oracle(self, work: Array) -> Oracle:
        return _QuadraticOracle(self, work)

    def _compiled(self, work: Array) -> Any:
        return compile_problem(self._vi._M, self._vi._q, work, self.feasible_set, self._curvature, self._basis)

    def _as_vi(self) -> AffineVI:
        return self._vi

    def _monotonicity_matrix(self) -> Any:
        return self._P - self._Q

    def _probe(self, x: Array, work: Array) -> None:
        """Arrays were checked when the problem was made."""
