"""The mixed variational inequality: an operator and a convex penalty."""

from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from .._inputs import Array, UserFunction, require_callable
from .._jit import plain
from ..sets import ConvexSet, _conic
from ._base import Problem, constants_of_operator
from ._expressions import convex_scalar, subgradient_at, value_at
from ._oracle import PROGRAMS, OperatorOracle, Oracle


class _MixedOracle(OperatorOracle):
    def __init__(self, problem: "MixedVI", work: Array) -> None:
        super().__init__(problem, work, problem._function)
        self._program, self._penalty = problem._built.get(problem._build)

    def prox(self, at: Array, center: Array, lam: float) -> Array:
        self._work[PROGRAMS] += 1
        return self._set._clip(self._program(center - lam * self._forward(plain(at)), lam))

    def bifunction(self, x: Array, y: Array) -> float:
        with _conic.LOCK:
            before, after = (value_at(self._penalty, self._program.y, point, "penalty") for point in (x, y))
        return super().bifunction(x, y) + after - before

    def operator(self, x: Array) -> Array:
        with _conic.LOCK:
            return super().operator(x) + subgradient_at(self._penalty, self._program.y, x)

    def _cut_error(self, at: Array, center: Array, y: Array, lam: float) -> float:
        return _conic.objective_error(center)


class MixedVI(Problem):
    """Find x in C with f(x, y) = ⟨F(x), y − x⟩ + g(y) − g(x) ≥ 0 for every y in C.

    The proximal program is built once, and solved by Clarabel for each new center.

    Parameters
    ----------
    operator : callable
        F, from an array of shape (dim,) to another.
    feasible_set : ConvexSet
        Any set but a ``ProjectionSet``.
    penalty : callable
        Takes a cvxpy variable and returns the convex scalar expression g.
    lipschitz : float, optional
        A Lipschitz constant L of F on C, so that c1 = c2 = L/2.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import sklearn_ep as ep
    >>> lasso = ep.MixedVI(lambda x: x - [3, 0.5], ep.sets.Reals(2), cp.norm1, lipschitz=1)
    >>> abs(ep.EquilibriumSolver().fit(lasso).solution_).round(6)
    array([2., 0.])
    """

    _has_operator = _inexact = True

    def __init__(
        self,
        operator: Callable[[Array], ArrayLike],
        feasible_set: ConvexSet,
        penalty: Callable[[Any], Any],
        *,
        lipschitz: float | None = None,
    ) -> None:
        super().__init__(feasible_set)
        self._function = UserFunction(operator, "operator", (self.dim,), self._labels)
        self._penalty = require_callable(penalty, "penalty")
        self._constants = constants_of_operator(lipschitz)
        self._built: _conic.BuiltOnce[tuple[_conic.ProximalProgram, Any]] = _conic.BuiltOnce()
        self._built.get(self._build)

    def _build(self) -> tuple[_conic.ProximalProgram, Any]:
        import cvxpy as cp

        y = cp.Variable(self.dim)
        penalty = convex_scalar(self._penalty(y), "penalty")
        if penalty.parameters():
            raise ValueError("penalty must not hold a cvxpy Parameter: a problem does not change once made.")
        return _conic.ProximalProgram(y, self.feasible_set._constraints(y), penalty), penalty

    def _oracle(self, work: Array) -> Oracle:
        return _MixedOracle(self, work)

    def _probe(self, x: Array, work: Array) -> None:
        self._oracle(work)._forward(x)
