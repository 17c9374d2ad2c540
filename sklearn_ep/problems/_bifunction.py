"""The equilibrium problem of a bifunction written in NumPy."""

from collections.abc import Callable
from contextlib import suppress

from numpy.typing import ArrayLike

from .._errors import NonFiniteError, UnsupportedProblemError
from .._inputs import Array, UserFunction, show_point
from .._jit import plain
from .._linalg import EPS
from ..sets import ConvexSet
from . import _differences
from ._base import Problem, constants_of_bifunction
from ._descent import SmoothProgram, minimise
from ._oracle import CALLS, PROGRAMS, Oracle, rounding_of_value
from ._variational import VariationalInequality


def require_zero_diagonal(problem: Problem, x: Array, work: Array) -> None:
    """Raise if f(x, x) is not zero, at x or beside it, measured against the values of f nearby."""
    oracle = problem._oracle(work)
    diagonal, size = [(oracle.bifunction(x, x), x)], 0.0
    for y in problem._neighbours(x, oracle):
        with suppress(NonFiniteError):
            diagonal.append((oracle.bifunction(y, y), y))
            size = max(size, abs(oracle.bifunction(x, y)), abs(oracle.bifunction(y, x)))
    for value, point in diagonal:
        if abs(value) > 1e-8 * (size or 1.0):
            raise ValueError(
                f"The bifunction must have f(x, x) = 0, but f(x, x) = {value:.6g} at x = {show_point(point)}. "
                "Subtract that value: use f(x, y) - f(x, x)."
            )


class _BifunctionOracle(Oracle):
    def __init__(self, problem: "EquilibriumProblem", work: Array) -> None:
        super().__init__(problem, work)
        self._problem = problem

    def bifunction(self, x: Array, y: Array) -> float:
        self._work[CALLS] += 1
        return self._problem._function(plain(x), plain(y))

    def operator(self, x: Array) -> Array:
        return self._recall(plain(x), self._subgradient).copy()

    def _subgradient(self, x: Array) -> Array:
        problem = self._problem
        if problem._smooth:
            return problem._gradient(x, x)
        raise UnsupportedProblemError(
            "This method needs a subgradient of f(x, ·), and the problem has a prox but no gradient. "
            "Pass gradient=, or use Extragradient or BundleHybrid."
        )

    def prox(self, at: Array, center: Array, lam: float) -> Array:
        self._work[PROGRAMS] += 1
        problem, at = self._problem, plain(at)
        if problem._own_prox is not None:
            return self._set._clip(problem._own_prox(at, plain(center), lam))

        def gradient(y: Array) -> Array:
            self._work[CALLS] += 1
            return lam * problem._gradient(at, y) + y - center

        y, self._error = minimise(SmoothProgram(gradient, self._projection), at)
        return y

    def _cut_error(self, at: Array, center: Array, y: Array, lam: float) -> float:
        error = super()._cut_error(at, center, y, lam)
        return error + lam * rounding_of_value(self.operator(at), at, y) if self._problem._smooth else error


class EquilibriumProblem(Problem):
    """Find x in C with f(x, y) ≥ 0 for every y in C, for any bifunction written in NumPy.

    Parameters
    ----------
    bifunction : callable
        ``bifunction(x, y)`` returns f(x, y). It must be zero at y = x and convex in y, and smooth in y
        unless ``prox`` is given.
    feasible_set : ConvexSet
    gradient : callable, optional
        ``gradient(x, y)`` returns the gradient of f in y. Without it, finite differences are taken
        inside the bounds, at about six values of f for each variable.
    prox : callable, optional
        ``prox(at, center, lam)`` returns argmin over y in C of lam·f(at, y) + ½‖y − center‖².
        Without it, that program is solved by projected gradient steps.
    lipschitz : pair of floats, optional
        The constants (c1, c2).

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> def f(x, y):
    ...     return (x - 3) @ (y - x) + y @ y - x @ x
    >>> problem = ep.EquilibriumProblem(f, ep.sets.Box(0, 5, dim=2))
    >>> ep.EquilibriumSolver().fit(problem).solution_.round(6)
    array([1., 1.])
    """

    def __init__(
        self,
        bifunction: Callable[[Array, Array], float],
        feasible_set: ConvexSet,
        *,
        gradient: Callable[[Array, Array], ArrayLike] | None = None,
        prox: Callable[[Array, Array, float], ArrayLike] | None = None,
        lipschitz: tuple[float, float] | None = None,
    ) -> None:
        super().__init__(feasible_set)
        vector = (self.dim,), self._labels
        self._function = UserFunction(bifunction, "bifunction", ())
        self._own_gradient = None if gradient is None else UserFunction(gradient, "gradient", *vector)
        self._own_prox = None if prox is None else UserFunction(prox, "prox", *vector)
        self._smooth = gradient is not None or prox is None
        self._constants = constants_of_bifunction(lipschitz)

    def to_vi(self, lipschitz: float | None = None) -> VariationalInequality:
        """Return the variational inequality of F(x) = ∇₂f(x, x), whose solutions are the same for a smooth f.

        Parameters
        ----------
        lipschitz : float, optional
            A Lipschitz constant of F. It does not follow from c1 and c2.

        Returns
        -------
        VariationalInequality
        """
        vi = VariationalInequality(self._diagonal_gradient, self.feasible_set, lipschitz=lipschitz)
        vi._precision = _differences.PRECISION if self._own_gradient is None else EPS
        return vi

    def _gradient(self, x: Array, y: Array) -> Array:
        if self._own_gradient is not None:
            return self._own_gradient(x, y)
        bounds = self.feasible_set._lower, self.feasible_set._upper
        return _differences.gradient(lambda z: self._function(x, z), y, range(self.dim), *bounds)

    def _diagonal_gradient(self, x: Array) -> Array:
        return self._gradient(x, x)

    def _oracle(self, work: Array) -> Oracle:
        return _BifunctionOracle(self, work)

    def _as_vi(self) -> VariationalInequality | None:
        return self.to_vi() if self._smooth else None

    def _probe(self, x: Array, work: Array) -> None:
        require_zero_diagonal(self, x, work)
        if self._own_gradient is not None:
            self._own_gradient(x, x)
        elif self._smooth:
            self._function.require_double("gradient")
        if self._own_prox is not None:
            self._own_prox(x, x, 1.0)
