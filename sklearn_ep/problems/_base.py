"""What every problem offers."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import NonFiniteError
from .._inputs import Array, agree, as_number, as_vector, vector_labels
from .._linalg import EPS, norm
from ..sets import ConvexSet
from ._oracle import Oracle, new_work

if TYPE_CHECKING:
    from ._variational import VariationalInequality

Constants = tuple[float, float] | None


def constants_of_operator(lipschitz: Any) -> Constants:
    """Return c1 = c2 = L/2 for a Lipschitz constant L."""
    if lipschitz is None:
        return None
    half = as_number(lipschitz, "lipschitz (the one constant L of the operator)") / 2
    return half, half


def constants_of_bifunction(lipschitz: Any) -> Constants:
    """Return the checked pair (c1, c2)."""
    if lipschitz is None:
        return None
    c1, c2 = as_vector(lipschitz, "lipschitz (the pair c1, c2)", 2)
    return as_number(c1, "c1 in lipschitz"), as_number(c2, "c2 in lipschitz")


class Problem(ABC):
    """An equilibrium problem: find x in C with f(x, y) ≥ 0 for every y in C.

    This is the type of every problem. A problem copies its arrays, and does not change afterwards.

    Attributes
    ----------
    dim : int
        The number of variables.
    feasible_set : ConvexSet
        The set C.

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> problem = ep.datasets.make_segment_problem()
    >>> isinstance(problem, ep.Problem), problem.residual([0.5, 0.5])
    (True, 0.0)
    """

    _constants: Constants = None
    _has_operator = False  # f(x, y) is ⟨F(x), y − x⟩, perhaps plus g(y) − g(x)
    _is_vi = False  # and there is no g
    _explicit = False  # it is made of arrays, and holds no function of the user's

    def __init__(self, feasible_set: ConvexSet) -> None:
        if not isinstance(feasible_set, ConvexSet):
            found = (
                f"the class {feasible_set.__name__}" if isinstance(feasible_set, type) else type(feasible_set).__name__
            )
            raise TypeError(f"feasible_set must be a set from sklearn_ep.sets, such as Box(lower, upper), not {found}.")
        self.feasible_set, self.dim = feasible_set, feasible_set.dim
        self._labels = feasible_set._labels
        self._token = os.urandom(16)  # lets a fit recognise its problem, even a copy, without holding it

    @property
    def lipschitz_constants(self) -> Constants:
        """The (c1, c2) of f(x, y) + f(y, z) ≥ f(x, z) − c1‖x − y‖² − c2‖y − z‖², or ``None`` if unknown."""
        return self._constants

    def residual(self, x: ArrayLike) -> float:
        """Return ‖x − argmin over y in C of {f(x, y) + ½‖y − x‖²}‖, which is zero just at the solutions.

        Parameters
        ----------
        x : array-like of shape (dim,)

        Returns
        -------
        float
        """
        return self._measure(self._point(x), new_work())

    def __repr__(self) -> str:
        return f"{type(self).__name__}(dim={self.dim}, feasible_set={type(self.feasible_set).__name__})"

    def _point(self, x: ArrayLike, name: str = "x") -> Array:
        point = as_vector(x, name, self.dim)
        agree({"the variables": self._labels, name: vector_labels(x)})
        return point

    @abstractmethod
    def _oracle(self, work: Array) -> Oracle:
        """Return a fresh oracle that counts into ``work``."""

    def _compiled(self, work: Array) -> Any:
        """Return a fresh compiled oracle, or ``None`` if the problem needs Python."""
        return None

    def _as_vi(self) -> "VariationalInequality | None":
        """Return the variational inequality with the same solutions, if f is smooth in y."""
        return None

    def _whole_value(self, x: Array, y: Array) -> float:
        """Return f(x, y) as defined, where an oracle may follow only one branch of it."""
        return self._oracle(new_work()).bifunction(x, y)

    def _monotonicity_matrix(self) -> Any:
        """Return the M with f(x, y) + f(y, x) = −(x − y)ᵀM(x − y), if the problem is made of arrays."""
        return None

    def _residual(self, x: Array, step: float, work: Array) -> float:
        """Return the residual of step·f, plus the error of its program where that is known."""
        oracle = self._oracle(work)
        return float(norm(x - oracle.prox(x, x, step)) + oracle._error)

    @property
    def _inexact(self) -> bool:
        """Whether its programs are solved by an interior-point method, and so only to about 1e-7."""
        return self.feasible_set._accuracy > 1e-10

    def _measure(self, x: Array, work: Array) -> float:
        """Return the residual as it is reported."""
        residual = self._residual(x, 1.0, work)
        if self._inexact and residual < 1e-4 and 0 < (scale := self._scale(x, work)) < 1e-2:
            # A small f is lost in the program's own error. A longer step bounds the residual from above.
            return min(residual, self._residual(x, 1 / scale, work))
        return residual

    def _doubt(self, x: Array) -> float:
        """Return an error in the operator at x that no residual would show."""
        return 0.0

    def _probe(self, x: Array, work: Array) -> None:
        """Evaluate the problem at x, so that a broken function fails before the run starts."""
        self._oracle(work).bifunction(x, x)

    def _neighbours(self, x: Array, oracle: Oracle, direction: Array | None = None) -> Iterator[Array]:
        """Yield up to two points of C a fair way from x, along a direction or a random one."""
        direction = np.random.default_rng(0).standard_normal(self.dim) if direction is None else direction
        direction = direction / np.abs(direction).max() * (0.5 * max(1.0, np.abs(x).max()))
        for sign in 1, -1:
            y = oracle.project(x + sign * direction)
            for _ in range(10):
                y = (x + y) / 2  # off the boundary, where a pole would pass for the size of f
                if norm(y - x) <= 1e-6 * norm(x):
                    break
                try:
                    oracle._forward(y) if self._has_operator else oracle.bifunction(y, x)
                except NonFiniteError:
                    continue
                yield y
                break

    def _slope(self, x: Array, work: Array) -> float:
        """Estimate c1 + c2 around a point of C."""
        oracle, slope, change = self._oracle(work), 0.0, np.zeros(self.dim)
        for y in self._neighbours(x, oracle):
            with suppress(NonFiniteError):
                slope = max(slope, oracle._slope(x, y, x) or 0.0)
                change = oracle._forward(y) - oracle._forward(x) if self._has_operator else change
        if self.dim > 10 and change.any():  # a random direction all but misses an operator of low rank
            for y in self._neighbours(x, oracle, change):
                with suppress(NonFiniteError):
                    slope = max(slope, oracle._slope(x, y, x) or 0.0)
        return slope

    def _scale(self, x: Array, work: Array) -> float:
        """Return the units of f: how much F changes with x, or failing that, how large it is beside x."""
        smooth = self._as_vi()
        if smooth is not None:
            return smooth._scale(x, work)
        oracle, scale = self._oracle(work), 0.0
        for y in self._neighbours(x, oracle):
            with suppress(NonFiniteError):
                out, back, distance = oracle.bifunction(x, y), oracle.bifunction(y, x), norm(y - x)
                scale = max(scale, abs(out + back) / distance**2, abs(out) / distance / max(1.0, norm(x)))
        return scale

    def _unexplained(self, x: Array, residual: float, limit: float, work: Array) -> float:
        """Return the part of the residual that rounding in f, taken to be at most ``limit``, cannot explain."""
        smooth = self._as_vi()
        noise = 64 * EPS * self._scale(x, work) * norm(x) if smooth is None else norm(smooth._noise(x, work))
        return max(residual - min(noise, limit), 0.0)

    def _extras(self, x: Array, work: Array) -> dict[str, Any]:
        """Return the fitted attributes that only this kind of problem has."""
        return {}
