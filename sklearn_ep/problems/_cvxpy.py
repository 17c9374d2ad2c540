"""The equilibrium problem of a bifunction written in cvxpy."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._errors import NonFiniteError
from .._inputs import Array, require_callable, show_point
from .._jit import plain
from ..sets import ConvexSet, _conic
from ..sets._base import geometry_of
from ..sets._geometry import Geometry
from ._base import Problem
from ._bifunction import require_zero_diagonal
from .interfaces._oracle import SUBPROBLEMS, ProblemOracle
from .interfaces._problem_data import ProblemData, constants_of_bifunction
from .penalties._expressions import convex_scalar, subgradient_at, value_at


class _CvxpyOracle(ProblemOracle):
    def __init__(self, data: "CvxpyData", work: Array) -> None:
        import cvxpy as cp

        super().__init__(data.geometry, work)
        self._function = data.function
        with _conic.LOCK:
            self._y = cp.Variable(data.dim)
            self.constraints = data.geometry.constraints(self._y)

    def _build(self, x: Array) -> Any:
        expression = self._function(x.copy(), self._y)
        for constant in getattr(expression, "constants", list)():
            if isinstance(constant.value, np.ndarray) and not np.isfinite(constant.value).all():
                raise NonFiniteError(f"bifunction holds NaN or infinity at {show_point(x)}; it must be finite.")
        return convex_scalar(expression, "bifunction")

    def _at(self, x: Array) -> Any:
        return self.recall(plain(x), self._build)

    def bifunction(self, x: Array, y: Array) -> float:
        with _conic.LOCK:
            return value_at(self._at(x), self._y, y, "bifunction")

    def operator(self, x: Array) -> Array:
        with _conic.LOCK:
            return subgradient_at(self._at(x), self._y, x)

    def prox(self, at: Array, center: Array, lam: float) -> Array:
        import cvxpy as cp

        self.work[SUBPROBLEMS] += 1
        with _conic.LOCK:
            objective = lam * self._at(at) + cp.sum_squares(self._y) / 2 - center @ self._y
            _conic.solve(cp.Problem(cp.Minimize(objective), self.constraints), self._y, center)
            return self.geometry.clip(self._y.value)

    def cut_error(self, at: Array, center: Array, y: Array, lam: float) -> float:
        return _conic.objective_error(center, y)


class CvxpyData(ProblemData):
    """The problem data of a bifunction in cvxpy."""

    inexact = True

    def __init__(self, geometry: Geometry, function: Callable[[Array, Any], Any]) -> None:
        import cvxpy as cp

        super().__init__(geometry)
        self.function = function
        with _conic.LOCK:
            geometry.constraints(cp.Variable(self.dim))  # refuses a set that has none

    def oracle(self, work: Array) -> ProblemOracle:
        return _CvxpyOracle(self, work)

    def probe(self, x: Array, work: Array) -> None:
        require_zero_diagonal(self, x, work)


class CvxpyEP(Problem):
    """Find x in C with f(x, y) ≥ 0 for every y in C, where f is written in cvxpy and may have kinks in y.

    Since f may depend on x in any way, each subproblem is canonicalised afresh. If f has the form
    ⟨F(x), y − x⟩ + g(y) − g(x), then :class:`MixedVI` is several times faster.

    Parameters
    ----------
    bifunction : callable
        ``bifunction(x, y)`` gets an array x and a cvxpy variable y, and returns a convex scalar
        expression that is zero at y = x.
    feasible_set : ConvexSet
        Any set but a ``ProjectionSet``.
    lipschitz : pair of floats, optional
        The constants (c1, c2).

    Examples
    --------
    >>> import cvxpy as cp
    >>> import sklearn_ep as ep
    >>> def f(x, y):
    ...     return (x - 3) @ (y - x) + cp.norm1(y) - abs(x).sum()
    >>> problem = ep.CvxpyEP(f, ep.sets.Reals(2), lipschitz=(0.5, 0.5))
    >>> ep.EquilibriumSolver(tol=1e-6).fit(problem).solution_.round(4)
    array([2., 2.])
    """

    def __init__(
        self,
        bifunction: Callable[[Array, Any], Any],
        feasible_set: ConvexSet,
        *,
        lipschitz: tuple[float, float] | None = None,
    ) -> None:
        super().__init__(feasible_set)
        data = CvxpyData(geometry_of(feasible_set), require_callable(bifunction, "bifunction"))
        data.constants = constants_of_bifunction(lipschitz)
        self._define(data, bifunction=bifunction, feasible_set=feasible_set, lipschitz=data.constants)
