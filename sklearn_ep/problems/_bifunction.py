"""The equilibrium problem of a bifunction written in NumPy."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from .._errors import NonFiniteError, UnsupportedProblemError
from .._inputs import Array, UserFunction, show_point
from .._jit import plain
from ..linalg._basics import EPS, norm
from ..linalg._budget import check_time
from ..sets import ConvexSet
from ..sets._base import geometry_of
from ..sets._geometry import Geometry
from ._base import Problem, data_of
from ._variational import VariationalInequality
from .differences import _differences
from .differences._rounding import hidden_constant, value_rounding
from .interfaces._operator import Operator
from .interfaces._oracle import CALLS, SUBPROBLEMS, ProblemOracle, rounding_of_value
from .interfaces._problem_data import ProblemData, VIData, constants_of_bifunction
from .subproblems._descent import MOST_STEPS, SmoothSubproblem, minimise

_REMEASURE = 0.1  # the relative move after which the rounding of f may have changed
_COARSE_STEPS = 60  # of a subproblem whose values hide a constant: more would only follow the noise in its gradient
_DIAGONAL_ROUNDING = 1e-8  # of the values of f nearby: half the digits, for terms that cancel in f(x, x)


def require_zero_diagonal(data: ProblemData, x: Array, work: Array) -> None:
    """Raise if f(x, x) is not zero, at x or beside it, measured against the values of f nearby."""
    oracle = data.oracle(work)
    diagonal = [(oracle.bifunction(x, x), x)]
    size = 0.0
    for y in data.neighbours(x, oracle):
        with suppress(NonFiniteError):
            diagonal.append((oracle.bifunction(y, y), y))
            size = max(size, abs(oracle.bifunction(x, y)), abs(oracle.bifunction(y, x)))
    for value, point in diagonal:
        if abs(value) > _DIAGONAL_ROUNDING * (size or 1.0):
            raise ValueError(
                f"The bifunction must have f(x, x) = 0, but f(x, x) = {value:.6g} at x = {show_point(point)}. "
                "Subtract that value: use f(x, y) - f(x, x)."
            )


class _Differences:
    """The gradient of f(x, ·) by differences, which are told of a large constant that f adds and takes away."""

    def __init__(self, function: UserFunction, geometry: Geometry) -> None:
        self._function = function
        self._geometry = geometry
        self._measured_at = np.full(geometry.dim, np.inf)
        self._constant = 0.0

    def constant_at(self, x: Array) -> float:
        if norm(x - self._measured_at) > _REMEASURE * max(1.0, norm(x)):
            self._constant = hidden_constant(partial(self._function, x), x, self._geometry)
            self._measured_at = x.copy()
        return self._constant

    def __call__(self, x: Array, y: Array) -> Array:
        # Differences assess their noise by the size of the values, so the constant is put back.
        constant = self.constant_at(x)
        bounds = (self._geometry.lower, self._geometry.upper)
        return _differences.gradient(lambda z: self._function(x, z) + constant, y, range(y.size), *bounds)


class _BifunctionOracle(ProblemOracle):
    def __init__(self, data: "BifunctionData", work: Array) -> None:
        super().__init__(data.geometry, work)
        self._problem_data = data
        self._gradient = data.gradient()

    def bifunction(self, x: Array, y: Array) -> float:
        self.work[CALLS] += 1
        return self._problem_data.function(plain(x), plain(y))

    def operator(self, x: Array) -> Array:
        return self.recall(plain(x), self._subgradient).copy()

    def _subgradient(self, x: Array) -> Array:
        data = self._problem_data
        if data.smooth:
            return self._gradient(x, x)
        raise UnsupportedProblemError(
            "This method needs a subgradient of f(x, ·), and the problem has a prox but no gradient. "
            "Pass gradient=, or use Extragradient or BundleHybrid."
        )

    def prox(self, at: Array, center: Array, lam: float) -> Array:
        self.work[SUBPROBLEMS] += 1
        data = self._problem_data
        at = plain(at)
        if data.own_prox is not None:
            return self.geometry.clip(data.own_prox(at, plain(center), lam))

        def gradient(y: Array) -> Array:
            check_time()
            self.work[CALLS] += 1
            return lam * self._gradient(at, y) + y - center

        coarse = isinstance(self._gradient, _Differences) and self._gradient.constant_at(at) > 0
        y, self.error = minimise(
            SmoothSubproblem(gradient, self.projection), at, _COARSE_STEPS if coarse else MOST_STEPS
        )
        return y

    def cut_error(self, at: Array, center: Array, y: Array, lam: float) -> float:
        error = super().cut_error(at, center, y, lam)
        return error + lam * rounding_of_value(self.operator(at), at, y) if self._problem_data.smooth else error


class BifunctionData(ProblemData):
    """The problem data of a bifunction in NumPy, with the gradient and the prox that its user gave."""

    def __init__(self, geometry: Geometry, bifunction: Any, gradient: Any, prox: Any) -> None:
        super().__init__(geometry)
        vector = (self.dim,), self.labels
        self.function = UserFunction(bifunction, "bifunction", ())
        self.own_gradient = None if gradient is None else UserFunction(gradient, "gradient", *vector)
        self.own_prox = None if prox is None else UserFunction(prox, "prox", *vector)
        self.smooth = gradient is not None or prox is None
        self.gradient_precision = _differences.PRECISION if gradient is None else EPS

    def gradient(self) -> Callable[[Array, Array], Array]:
        """Return (x, y) ↦ the gradient of f(x, ·) at y, for one run."""
        return self.own_gradient or _Differences(self.function, self.geometry)

    def oracle(self, work: Array) -> ProblemOracle:
        return _BifunctionOracle(self, work)

    def as_vi(self) -> VIData | None:
        gradient = self.gradient()
        operator = UserFunction(lambda x: gradient(x, x), "operator", (self.dim,))
        return (
            VIData(Operator(self.geometry, operator, known_precision=self.gradient_precision)) if self.smooth else None
        )

    def hidden_error(self, x: Array) -> float:
        if self.own_gradient is not None or not self.smooth:
            return 0.0
        rounding = value_rounding(partial(self.function, x), x, slice(None), self.geometry)
        return _differences.rounding_error(rounding / EPS, x)

    def probe(self, x: Array, work: Array) -> None:
        require_zero_diagonal(self, x, work)
        if self.own_gradient is not None:
            self.own_gradient(x, x)
        elif self.smooth:
            self.function.require_double("gradient")
        if self.own_prox is not None:
            self.own_prox(x, x, 1.0)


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
        Without it, that subproblem is solved by projected gradient steps.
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

    _problem_data: BifunctionData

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
        data = BifunctionData(geometry_of(feasible_set), bifunction, gradient, prox)
        data.constants = constants_of_bifunction(lipschitz)
        self._define(
            data,
            bifunction=bifunction,
            feasible_set=feasible_set,
            gradient=gradient,
            prox=prox,
            lipschitz=data.constants,
        )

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
        data = cast(VIData, data_of(vi))
        data.operator = data.operator._replace(known_precision=self._problem_data.gradient_precision)
        return vi

    def _diagonal_gradient(self, x: Array) -> Array:
        # Pickles of what `to_vi` returns name this method.
        return self._problem_data.gradient()(x, x)
