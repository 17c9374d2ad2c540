"""A set given by cvxpy constraints."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._inputs import Array, as_count, require_callable
from ..linalg._basics import norm
from . import _conic
from ._base import ConvexSet
from ._geometry import Geometry, no_bounds


def _with_constants(node: Any, constants: dict[int, Any]) -> Any:
    """Return an expression or a constraint with a constant in the place of each parameter, by its id."""
    if not node.parameters():
        return node
    if not node.args:
        return constants[node.id]
    return node.copy([_with_constants(argument, constants) for argument in node.args])


class _CvxpyGeometry(Geometry):
    accuracy = 1e-8  # what Clarabel typically reaches under curved constraints

    def __init__(self, dim: int, function: Callable[[Any], list[Any]], values: list[Any] | None) -> None:
        import cvxpy as cp

        super().__init__(*no_bounds(dim))
        self._function = function
        self.values = values  # of its parameters, in the order in which they appear
        with _conic.LOCK:
            x = cp.Variable(dim)
            constraints = self.constraints(x)
            self._read_bounds(x, constraints)
            self._subproblem = _conic.ProximalSubproblem(x, constraints)
        try:
            self.projector()(np.zeros(dim))
        except _conic.InfeasibleError:
            raise ValueError("The set is empty: no point meets all the constraints of this CvxpySet.") from None

    def _read_bounds(self, x: Any, constraints: list[Any]) -> None:
        import cvxpy as cp

        x.value = np.zeros(self.dim)
        for constraint in constraints:
            if not isinstance(constraint, cp.constraints.Inequality) or not constraint.expr.is_affine():
                continue
            if [variable.id for variable in constraint.variables()] != [x.id]:
                continue
            gradient = constraint.expr.grad[x]
            columns = sp.csc_array(gradient if sp.issparse(gradient) else np.reshape(gradient, (self.dim, -1)))
            columns.eliminate_zeros()
            single = np.flatnonzero(np.diff(columns.indptr) == 1)
            index = columns.indices[columns.indptr[single]]
            slope = columns.data[columns.indptr[single]]
            bound = -np.ravel(constraint.expr.value, order="F")[single] / slope + 0.0
            np.minimum.at(self.upper, index[slope > 0], bound[slope > 0])
            np.maximum.at(self.lower, index[slope < 0], bound[slope < 0])

    def constraints(self, y: Any) -> list[Any]:
        import cvxpy as cp

        found = self._function(y)
        constraints = list(found) if isinstance(found, list | tuple) else [found]
        for constraint in constraints:
            if not isinstance(constraint, cp.Constraint):
                raise TypeError(f"constraints must return a list of cvxpy constraints, but gave {constraint!r}.")
        constraints = self._frozen(constraints)
        for constraint in constraints:
            if not constraint.is_dcp() or any(
                v.attributes["integer"] or v.attributes["boolean"] for v in constraint.variables()
            ):
                raise ValueError(
                    f"The constraint {constraint} is not convex by cvxpy's rules (DCP). Write it as "
                    "convex <= concave or affine == affine, in continuous variables."
                )
        return constraints

    def _frozen(self, constraints: list[Any]) -> list[Any]:
        """Give each parameter the value that it had when the set was made."""
        import cvxpy as cp

        parameters = {p.id: p for constraint in constraints for p in constraint.parameters()}
        if self.values is None:
            if unset := [p.name() for p in parameters.values() if p.value is None]:
                raise ValueError(f"The parameter {unset[0]} has no value. Set it before making the CvxpySet.")
            self.values = [copy.deepcopy(p.value) for p in parameters.values()]
        constants = dict(zip(parameters, map(cp.Constant, self.values)))
        frozen = [_with_constants(constraint, constants) for constraint in constraints]
        if any(constraint.parameters() for constraint in frozen):
            raise ValueError("A CvxpySet cannot have a parameter as an exponent or a threshold. Use its .value.")
        return frozen

    def _violation(self, x: Array) -> float:
        """Return the largest violation of a constraint, or infinity where the values cannot tell."""
        with _conic.LOCK, np.errstate(all="ignore"):
            built = self._subproblem
            if len(built.subproblem.variables()) > 1:
                return np.inf
            built.y.value = x
            worst = np.max([np.max(c.violation()) for c in built.subproblem.constraints], initial=0.0)
        return np.inf if np.isnan(worst) else float(worst)

    def distance(self, x: Array) -> float:
        # An interior-point answer backs away from the boundary, so ask the constraints too.
        return min(self._violation(x), norm(x - self.projector()(x)))

    def projector(self) -> Callable[[Array], Array]:
        return lambda x: self.clip(self._subproblem(x))


class CvxpySet(ConvexSet):
    """The set {x : every constraint in constraints(x) holds}.

    Each projection is a conic program, built once and solved by Clarabel to a gap of 1e-14. Points are
    then good to about 1e-11 under linear constraints. Under curved ones they are typically good to 1e-8,
    and to 1e-6 where a constraint is only just active; so is a residual.

    Parameters
    ----------
    dim : int
    constraints : callable
        Takes a cvxpy variable of shape (dim,) and returns a list of convex constraints on it.
        Those of the form ``x >= 0`` or ``x[i] <= 3`` count as bounds, and hold exactly.
        A ``cp.Parameter`` counts with the value that it has now; for another value, make another set.

    Examples
    --------
    >>> import cvxpy as cp
    >>> from sklearn_ep.sets import CvxpySet
    >>> CvxpySet(2, lambda x: [cp.norm1(x) <= 1]).project([2, 2]).round(6)
    array([0.5, 0.5])
    """

    def __init__(self, dim: int, constraints: Callable[[Any], list[Any]]) -> None:
        self._rebuild({"dim": as_count(dim, "dim"), "constraints": require_callable(constraints, "constraints")})

    def _rebuild(self, parameters: dict[str, Any]) -> None:
        geometry = _CvxpyGeometry(parameters["dim"], parameters["constraints"], parameters.get("values"))
        self._define(geometry, None, **parameters | {"values": geometry.values})
