"""What a method may ask of a problem during one fit."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._inputs import Array
from ..._jit import jitable, plain
from ...linalg._basics import EPS, norm
from ...sets._geometry import Geometry

SUBPROBLEMS, CALLS = 0, 1

_APART_FOR_VALUES = 1e-6  # points that are closer than this, relatively, give a slope of f that is all rounding
_APART_FOR_OPERATOR = 1e-11  # the same for F, whose differences lose half as many digits


def new_work() -> Array:
    """Return a counter of subproblems and operator calls, which Python and compiled code can share."""
    return np.zeros(2, dtype=np.int64)


class TooSteep(Exception):
    """The run has met a larger Lipschitz constant than the one it assumed."""

    def __init__(self, slope: float) -> None:
        self.slope = slope


@jitable
def rounding_of_value(value: Array, x: Array, y: Array) -> float:
    """Bound the error in ⟨value, y − x⟩ that comes from x and y lying off a face by rounding."""
    return EPS * (np.abs(value * (y != x)) @ np.abs(y))


class ProblemOracle(ABC):
    """A problem during one fit: it solves subproblems, counts the work, and remembers the last few values of F."""

    def __init__(self, geometry: Geometry, work: Array) -> None:
        self.geometry = geometry
        self.work = work
        self.projection = self.geometry.projector()
        self.memory: deque[tuple[bytes, Any]] = deque(maxlen=3)
        self.error = 0.0  # how far the last subproblem's answer may be from the exact one
        self._assumed: float | None = None  # the Lipschitz constant under watch
        self.steepest: float | None = None  # the largest slope since the watch began

    def monitor(self, assumed: float) -> None:
        """From now on, raise ``TooSteep`` at a slope above this Lipschitz constant."""
        self._assumed = assumed
        self.steepest = None

    def project(self, x: Array) -> Array:
        """Return the point of C nearest x."""
        self.work[SUBPROBLEMS] += 1
        return self.projection(plain(x))

    @abstractmethod
    def prox(self, at: Array, center: Array, lam: float) -> Array:
        """Return argmin over y in C of lam·f(at, y) + ½‖y − center‖²."""

    @abstractmethod
    def operator(self, x: Array) -> Array:
        """Return F(x): for a bifunction, a gradient or subgradient of f(x, ·) at x."""

    @abstractmethod
    def bifunction(self, x: Array, y: Array) -> float:
        """Return f(x, y)."""

    def recall(self, x: Array, evaluate: Callable[[Array], Any]) -> Any:
        key = x.tobytes()
        for known, value in self.memory:
            if known == key:
                return value
        self.work[CALLS] += 1
        value = evaluate(x)
        self.memory.append((key, value))
        return value

    def forward(self, x: Array) -> Array:
        """Return the part of the operator that ``prox`` does not handle itself."""
        return self.operator(x)

    def cut_error(self, at: Array, center: Array, y: Array, lam: float) -> float:
        """Bound the error in the optimality condition of ``y = prox(at, center, lam)``, the last subproblem."""
        return EPS * norm(y) * norm(center - y) + self.error * norm(center - y)

    def slope(self, x: Array, y: Array, z: Array) -> float | None:
        """Return the least L with f(x, y) + f(y, z) ≥ f(x, z) − L/2·(‖x − y‖² + ‖y − z‖²), if it shows."""
        spread = norm(x - y) ** 2 + norm(y - z) ** 2
        if spread <= (_APART_FOR_VALUES * norm(y)) ** 2:
            return None
        return max(2 * (self.bifunction(x, z) - self.bifunction(x, y) - self.bifunction(y, z)) / spread, 0.0)

    def require_lipschitz(self, x: Array, y: Array, z: Array) -> None:
        """Test the assumed constant on the triple that a proof applies it to."""
        if self._assumed is None:
            return
        slope = self.slope(x, y, z)
        if slope is not None:
            if slope > self._assumed:
                raise TooSteep(slope)
            self.steepest = max(slope, self.steepest or 0.0)


class OperatorOracle(ProblemOracle):
    """The oracle of f(x, y) = ⟨F(x), y − x⟩."""

    def __init__(self, geometry: Geometry, work: Array, evaluate: Callable[[Array], Array]) -> None:
        super().__init__(geometry, work)
        self._evaluate = evaluate

    def forward(self, x: Array) -> Array:
        return self.recall(x, self._evaluate)

    def operator(self, x: Array) -> Array:
        return self.forward(plain(x)).copy()

    def prox(self, at: Array, center: Array, lam: float) -> Array:
        return self.project(center - lam * self.forward(plain(at)))

    def bifunction(self, x: Array, y: Array) -> float:
        return self.forward(plain(x)) @ (y - x)

    def cut_error(self, at: Array, center: Array, y: Array, lam: float) -> float:
        return super().cut_error(at, center, y, lam) + lam * rounding_of_value(self.forward(at), at, y)

    def slope(self, x: Array, y: Array, z: Array) -> float | None:
        distance = norm(x - y)
        change = norm(self.forward(x) - self.forward(y))
        return change / distance if distance > _APART_FOR_OPERATOR * norm(y) else None
