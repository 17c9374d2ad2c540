"""The variational inequality of a general operator."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import NonFiniteError
from .._inputs import Array, Matrix, UserFunction
from .._linalg import EPS, norm
from ..sets import ConvexSet
from . import _differences
from ._base import Problem, constants_of_operator
from ._oracle import CALLS, PROGRAMS, OperatorOracle, Oracle


class VariationalInequality(Problem):
    """Find x in C with f(x, y) = ⟨F(x), y − x⟩ ≥ 0 for every y in C.

    On a :class:`~sklearn_ep.sets.Box` this is a mixed complementarity problem.

    Parameters
    ----------
    operator : callable
        F, from an array of shape (dim,) to another.
    feasible_set : ConvexSet
    jacobian : callable, optional
        Returns the dense or sparse matrix of ∂Fᵢ/∂xⱼ. Without it, methods that need one take dense
        finite differences inside the bounds.
    lipschitz : float, optional
        A Lipschitz constant L of F on C, so that c1 = c2 = L/2.

    Examples
    --------
    >>> import numpy as np
    >>> import sklearn_ep as ep
    >>> problem = ep.VariationalInequality(lambda x: np.sqrt(x) - [2, -1], ep.sets.NonNegative(2))
    >>> ep.EquilibriumSolver().fit(problem).solution_.round(6)
    array([4., 0.])
    """

    _has_operator = _is_vi = True
    _precision = EPS  # the relative accuracy of the operator's values
    _derivative: Callable[[Array], Matrix] | None = None

    def __init__(
        self,
        operator: Callable[[Array], ArrayLike],
        feasible_set: ConvexSet,
        *,
        jacobian: Callable[[Array], Any] | None = None,
        lipschitz: float | None = None,
    ) -> None:
        super().__init__(feasible_set)
        self._function = UserFunction(operator, "operator", (self.dim,), self._labels)
        if jacobian is not None:
            self._derivative = UserFunction(jacobian, "jacobian", (self.dim, self.dim), self._labels)
        self._constants = constants_of_operator(lipschitz)

    def operator(self, x: ArrayLike) -> Array:
        """Return F(x).

        Parameters
        ----------
        x : array-like of shape (dim,)

        Returns
        -------
        ndarray of shape (dim,)
        """
        return self._evaluate(self._point(x))

    def _evaluate(self, x: Array) -> Array:
        return self._function(x)

    def _value(self, x: Array, work: Array) -> Array:
        work[CALLS] += 1
        return self._evaluate(x)

    @property
    def _has_jacobian(self) -> bool:
        return self._derivative is not None or self._affine() is not None

    def _affine(self) -> tuple[Matrix, Array] | None:
        """Return the explicit M and q of F(x) = Mx + q, if there are such."""
        return None

    def _jacobian(self, x: Array, value: Array, work: Array) -> Matrix:
        if self._derivative is not None:
            work[CALLS] += 1
            with suppress(NonFiniteError):  # as for a square root at its bound, which is finite just inside
                return self._derivative(x)
            inward = np.where(x > self.feasible_set._lower, -1e-10, 1e-10) * (1 + np.abs(x))
            try:
                return self._derivative(self.feasible_set._clip(x + inward))
            except NonFiniteError as error:
                if norm(value) + norm(x) > 1e100:
                    raise
                raise ValueError(f"{error} The operator is finite there.") from None
        bounds = self.feasible_set._lower, self.feasible_set._upper
        return _differences.jacobian(lambda z: self._value(z, work), x, value, *bounds, self._precision)

    def _oracle(self, work: Array) -> Oracle:
        return OperatorOracle(self, work, self._evaluate)

    def _as_vi(self) -> "VariationalInequality":
        return self

    def _box_residual(self, x: Array, step: float, work: Array) -> Array:
        """Return x − P(x − step·F) in a form that a large x cannot round to zero."""
        work[PROGRAMS] += 1
        box = self.feasible_set
        return np.minimum(np.maximum(step * self._value(x, work), x - box._upper), x - box._lower)

    def _residual(self, x: Array, step: float, work: Array) -> float:
        if self.feasible_set._separable:
            return float(norm(self._box_residual(x, step, work)))
        return super()._residual(x, step, work)

    def _scale(self, x: Array, work: Array) -> float:
        slope = self._slope(x, work)
        if slope >= 1:
            return slope
        size = max(1.0, np.abs(x).max())
        value = self._value(x, work) / size
        largest = np.abs(value).max()
        if largest >= 1 or self._inexact:
            return max(slope, largest)
        # A variable that is priced out says nothing of the units of the others.
        return max(slope, np.abs(value[~self._held(x, value, 0.2 * size)]).max(initial=1e-6 * largest))

    def _held(self, x: Array, value: Array, margin: float) -> Array:
        """Tell which variables F pushes against a bound that is within ``margin``."""
        return np.where(value > 0, x - self.feasible_set._lower, self.feasible_set._upper - x) <= margin

    def _noise(self, x: Array, work: Array) -> Array:
        """Estimate the rounding error in each entry of F(x), from how it answers to the last digits of x."""
        feasible_set, rng = self.feasible_set, np.random.default_rng(0)
        keep_inside = feasible_set._clip if feasible_set._rows() else feasible_set._projector()
        value, response = self._value(x, work), np.zeros(self.dim)
        for _ in range(6):
            with suppress(NonFiniteError):
                moved = keep_inside(x * (1 + 1e-7 * rng.standard_normal(self.dim)))
                response = np.maximum(response, 1e7 * np.abs(self._value(moved, work) - value))
        # A prohibitive cost holds its variable on the bound exactly, and excuses nothing.
        return 32 * self._precision * (response + np.abs(value) * (self._inexact | ~self._held(x, value, 0.0)))

    def _unexplained(self, x: Array, residual: float, limit: float, work: Array) -> float:
        if not self.feasible_set._separable:
            return super()._unexplained(x, residual, limit, work)
        # Entry by entry, so that one large equation cannot excuse a small one.
        noise = np.minimum(self._noise(x, work), limit)
        return float(norm(np.maximum(np.abs(self._box_residual(x, 1.0, work)) - noise, 0.0)))
