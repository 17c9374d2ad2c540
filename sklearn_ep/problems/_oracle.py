"""What a method may ask of a problem during one fit."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from .._inputs import Array
from .._jit import jitable, plain
from .._linalg import EPS, norm

if TYPE_CHECKING:
    from ._base import Problem

PROGRAMS, CALLS = 0, 1


def new_work() -> Array:
    """Return a counter of programs and operator calls, which Python and compiled code can share."""
    return np.zeros(2, dtype=np.int64)


class TooSteep(Exception):
    """The run has met a larger Lipschitz constant than the one it assumed."""

    def __init__(self, slope: float) -> None:
        self.slope = slope


@jitable
def rounding_of_value(value: Array, x: Array, y: Array) -> float:
    """Bound the error in ⟨value, y − x⟩ that comes from x and y lying off a face by rounding."""
    return EPS * (np.abs(value * (y != x)) @ np.abs(y))


class Oracle(ABC):
    """A problem as a method sees it. :meth:`BaseSolver.iterate` is handed one.

    It counts the work for ``n_prox_`` and ``n_operator_``, and remembers the last few operator
    values, so a method can follow its formula without paying for a value twice.

    Attributes
    ----------
    problem : Problem
        The problem itself, for its ``dim`` and ``lipschitz_constants``.

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> class Descent(ep.BaseSolver):
    ...     def iterate(self, oracle, x):
    ...         while True:
    ...             x = oracle.project(x - 0.1 * oracle.operator(x))
    ...             yield ep.Step(x)
    >>> Descent().fit(ep.datasets.make_nash_cournot()).converged_
    True
    """

    def __init__(self, problem: "Problem", work: Array) -> None:
        self.problem, self._set, self._work = problem, problem.feasible_set, work
        self._projection = self._set._projector()
        self._memory: deque[tuple[bytes, Any]] = deque(maxlen=3)
        self._error = 0.0  # how far the last program's answer may be from the exact one
        self._assumed: float | None = None  # the Lipschitz constant under watch
        self._steepest: float | None = None

    def project(self, x: Array) -> Array:
        """Return the point of C nearest x."""
        self._work[PROGRAMS] += 1
        return self._projection(plain(x))

    @abstractmethod
    def prox(self, at: Array, center: Array, lam: float) -> Array:
        """Return argmin over y in C of lam·f(at, y) + ½‖y − center‖²."""

    @abstractmethod
    def operator(self, x: Array) -> Array:
        """Return F(x): for a bifunction, a gradient or subgradient of f(x, ·) at x."""

    @abstractmethod
    def bifunction(self, x: Array, y: Array) -> float:
        """Return f(x, y)."""

    def _recall(self, x: Array, evaluate: Callable[[Array], Any]) -> Any:
        key = x.tobytes()
        for known, value in self._memory:
            if known == key:
                return value
        self._work[CALLS] += 1
        value = evaluate(x)
        self._memory.append((key, value))
        return value

    def _forward(self, x: Array) -> Array:
        """Return the part of the operator that ``prox`` does not handle itself."""
        return self.operator(x)

    def _cut_error(self, at: Array, center: Array, y: Array, lam: float) -> float:
        """Bound the error in the optimality condition of ``y = prox(at, center, lam)``, the last program."""
        return EPS * norm(y) * norm(center - y) + self._error * norm(center - y)

    def _slope(self, x: Array, y: Array, z: Array) -> float | None:
        """Return the least L with f(x, y) + f(y, z) ≥ f(x, z) − L/2·(‖x − y‖² + ‖y − z‖²), if it shows."""
        spread = norm(x - y) ** 2 + norm(y - z) ** 2
        if spread <= (1e-6 * norm(y)) ** 2:  # the three values would cancel to noise
            return None
        return max(2 * (self.bifunction(x, z) - self.bifunction(x, y) - self.bifunction(y, z)) / spread, 0.0)

    def _require_lipschitz(self, x: Array, y: Array, z: Array) -> None:
        """Test the assumed constant on the triple that a proof applies it to."""
        if self._assumed is None:
            return
        slope = self._slope(x, y, z)
        if slope is not None:
            if slope > self._assumed:
                raise TooSteep(slope)
            self._steepest = max(slope, self._steepest or 0.0)


class OperatorOracle(Oracle):
    """The oracle of f(x, y) = ⟨F(x), y − x⟩."""

    def __init__(self, problem: "Problem", work: Array, evaluate: Callable[[Array], Array]) -> None:
        super().__init__(problem, work)
        self._evaluate = evaluate

    def _forward(self, x: Array) -> Array:
        return self._recall(x, self._evaluate)

    def operator(self, x: Array) -> Array:
        return self._forward(plain(x)).copy()

    def prox(self, at: Array, center: Array, lam: float) -> Array:
        return self.project(center - lam * self._forward(plain(at)))

    def bifunction(self, x: Array, y: Array) -> float:
        return self._forward(plain(x)) @ (y - x)

    def _cut_error(self, at: Array, center: Array, y: Array, lam: float) -> float:
        return super()._cut_error(at, center, y, lam) + lam * rounding_of_value(self._forward(at), at, y)

    def _slope(self, x: Array, y: Array, z: Array) -> float | None:
        distance, change = norm(x - y), norm(self._forward(x) - self._forward(y))
        return change / distance if distance > 1e-11 * norm(y) else None
