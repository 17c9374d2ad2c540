"""The mixed variational inequality: an operator and a convex penalty."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._inputs import Array, UserFunction
from .._jit import plain
from ..linalg._basics import EPS
from ..sets import ConvexSet, _conic
from ..sets._base import geometry_of
from ..sets._geometry import Geometry
from ._base import Problem
from .interfaces._oracle import SUBPROBLEMS, OperatorOracle, ProblemOracle
from .interfaces._problem_data import ProblemData, constants_of_operator
from .penalties._penalties import GivenPenalty, Penalty, penalty_of, penalty_slopes


class _MixedOracle(OperatorOracle):
    def __init__(self, data: "MixedData", work: Array) -> None:
        super().__init__(data.geometry, work, data.function)
        self._penalty = data.penalty

    def prox(self, at: Array, center: Array, lam: float) -> Array:
        self.work[SUBPROBLEMS] += 1
        return self._penalty.prox(center - lam * self.forward(plain(at)), lam)

    def bifunction(self, x: Array, y: Array) -> float:
        return super().bifunction(x, y) + (self._penalty.value(y) - self._penalty.value(x))

    def operator(self, x: Array) -> Array:
        value = super().operator(x)
        return value + self._penalty.subgradient(x, -value)

    def cut_error(self, at: Array, center: Array, y: Array, lam: float) -> float:
        if not self._penalty.exact:
            return _conic.objective_error(center, y)
        return super().cut_error(at, center, y, lam) + 2 * EPS * lam * abs(self._penalty.value(y))


class MixedData(ProblemData):
    """The problem data of an operator and a penalty."""

    has_operator = True

    def __init__(self, geometry: Geometry, operator: Any, penalty: Penalty) -> None:
        super().__init__(geometry)
        self.function = UserFunction(operator, "operator", (self.dim,), self.labels)
        self.penalty = penalty

    @property
    def inexact(self) -> bool:
        return not self.penalty.exact

    @property
    def precision(self) -> float:
        return self.function.precision

    def oracle(self, work: Array) -> ProblemOracle:
        return _MixedOracle(self, work)

    def operator_value(self, z: Array, x: Array, work: Array) -> Array:
        """Return F(z), and where that is zero the penalty's slope, which then sets the equation's units alone."""
        value = super().operator_value(z, x, work).copy()
        if (idle := np.flatnonzero(value == 0)).size:
            value[idle] = penalty_slopes(self.penalty, z, idle, self.geometry)
        return value

    def probe(self, x: Array, work: Array) -> None:
        self.oracle(work).forward(x)
        if isinstance(self.penalty, GivenPenalty):
            self.penalty.require_agreement(x)

    def extras(self, x: Array, work: Array) -> dict[str, Any]:
        if isinstance(self.penalty, GivenPenalty):
            self.penalty.require_inside(x)
        return {}


class MixedVI(Problem):
    """Find x in C with f(x, y) = ⟨F(x), y − x⟩ + g(y) − g(x) ≥ 0 for every y in C.

    Every method works through the proximal subproblem, argmin over y in C of t·g(y) + ½‖y − v‖². It is
    exact, and takes microseconds on a box, if g is a sum of weighted and shifted absolute values, positive
    parts and squares of single variables, linear terms, and Euclidean norms of groups that do not overlap.
    On a ball, a half-space, a simplex or a product of those, such a g takes a search for one multiplier a factor,
    which is exact too. Any other subproblem goes to Clarabel, which solves it to about 1e-8.

    Parameters
    ----------
    operator : callable
        F, from an array of shape (dim,) to another.
    feasible_set : ConvexSet
        A ``ProjectionSet`` needs ``prox``.
    penalty : callable
        Takes a cvxpy variable and returns the convex scalar expression g. With ``prox``, it takes an
        array and returns a number.
    prox : callable, optional
        ``prox(v, t)`` returns the argmin above, which must lie in C. ``HybridLinesearch`` needs more
        than this, and refuses the problem.
    lipschitz : float, optional
        A Lipschitz constant L of F on C, so that c1 = c2 = L/2.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import numpy as np
    >>> import sklearn_ep as ep
    >>> lasso = ep.MixedVI(lambda x: x - [3, 0.5], ep.sets.Reals(2), cp.norm1, lipschitz=1)
    >>> ep.EquilibriumSolver().fit(lasso).solution_.round(6)
    array([2., 0.])
    >>> def shrink(v, t):
    ...     return v - np.clip(v, -t, t)
    >>> by_hand = ep.MixedVI(lambda x: x - [3, 0.5], ep.sets.Reals(2), lambda x: abs(x).sum(), prox=shrink)
    >>> ep.EquilibriumSolver().fit(by_hand).solution_.round(6)
    array([2., 0.])
    """

    def __init__(
        self,
        operator: Callable[[Array], ArrayLike],
        feasible_set: ConvexSet,
        penalty: Callable[[Any], Any],
        *,
        prox: Callable[[Array, float], ArrayLike] | None = None,
        lipschitz: float | None = None,
    ) -> None:
        super().__init__(feasible_set)
        geometry = geometry_of(feasible_set)
        data = MixedData(geometry, operator, penalty_of(penalty, prox, geometry))
        data.constants = constants_of_operator(lipschitz)
        lipschitz = data.constants and sum(data.constants)
        self._define(
            data, operator=operator, feasible_set=feasible_set, penalty=penalty, prox=prox, lipschitz=lipschitz
        )
