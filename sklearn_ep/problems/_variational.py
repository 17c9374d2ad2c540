"""The variational inequality of a general operator."""

from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from .._inputs import Array, UserFunction
from ..linalg._basics import EPS
from ..sets import ConvexSet
from ..sets._base import geometry_of
from ._base import Problem
from .interfaces._operator import Operator, as_sparsity
from .interfaces._problem_data import VIData, constants_of_operator


class VariationalInequality(Problem):
    """Find x in C with f(x, y) = ⟨F(x), y − x⟩ ≥ 0 for every y in C.

    On a :class:`~sklearn_ep.sets.Box` this is a mixed complementarity problem.

    Parameters
    ----------
    operator : callable
        F, from an array of shape (dim,) to another.
    feasible_set : ConvexSet
    jacobian : callable, optional
        Returns the dense or sparse matrix of ∂Fᵢ/∂xⱼ. Without it, methods that need one take finite
        differences inside the bounds.
    lipschitz : float, optional
        A Lipschitz constant L of F on C, so that c1 = c2 = L/2.
    jac_sparsity : array-like or sparse matrix of shape (dim, dim), optional
        Non-zero wherever the Jacobian can be, which makes finite differences cheap.

    Examples
    --------
    >>> import numpy as np
    >>> import sklearn_ep as ep
    >>> problem = ep.VariationalInequality(lambda x: np.sqrt(x) - [2, -1], ep.sets.NonNegative(2))
    >>> ep.EquilibriumSolver().fit(problem).solution_.round(6)
    array([4., 0.])
    """

    _problem_data: VIData

    def __init__(
        self,
        operator: Callable[[Array], ArrayLike] | VIData,
        feasible_set: ConvexSet,
        *,
        jacobian: Callable[[Array], Any] | None = None,
        lipschitz: float | None = None,
        jac_sparsity: Any = None,
    ) -> None:
        super().__init__(feasible_set)
        if isinstance(operator, VIData):  # a subclass has made its own
            self._define(operator)
            return
        geometry = geometry_of(feasible_set)
        dim = self.dim
        function = UserFunction(operator, "operator", (dim,), geometry.labels)
        derivative = None if jacobian is None else UserFunction(jacobian, "jacobian", (dim, dim), geometry.labels)
        data = VIData(Operator(geometry, function, derivative, None, EPS, as_sparsity(jac_sparsity, dim), (function,)))
        data.constants = constants_of_operator(lipschitz)
        self._define(
            data,
            operator=operator,
            feasible_set=feasible_set,
            jacobian=jacobian,
            lipschitz=data.constants and sum(data.constants),
            jac_sparsity=data.operator.sparsity,
        )

    def _details(self) -> dict[str, Any]:
        return super()._details() | {"precision": self._problem_data.operator.known_precision}

    def _restore(self, details: dict[str, Any]) -> None:
        super()._restore(details)
        self._problem_data.operator = self._problem_data.operator._replace(
            known_precision=details.get("precision", EPS)
        )

    def operator(self, x: ArrayLike) -> Array:
        """Return F(x).

        Parameters
        ----------
        x : array-like of shape (dim,)

        Returns
        -------
        ndarray of shape (dim,)
        """
        return self._problem_data.operator.evaluate(self._problem_data.point(x))
