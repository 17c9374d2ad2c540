"""What every feasible set offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._errors import UnsupportedProblemError
from .._inputs import Array, Labels, agree, as_number, as_vector, vector_labels
from .._linalg import norm
from ._rows import Rows

BOX, BALL, HALF_SPACE, SIMPLEX, POLYHEDRON = range(5)


class Piece(NamedTuple):
    """One factor of a set, as the compiled projection sees it."""

    kind: int
    dim: int
    vector: Array | float = 0.0
    scalar: float = 0.0
    rows: Rows | None = None


class BallConstraint(NamedTuple):
    """‖x[span] − center‖ ≤ radius."""

    start: int
    center: Array
    radius: float

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.center.size)


class ConvexSet(ABC):
    """A non-empty closed convex set C, known by its projection P(x) = argmin over y in C of ‖y − x‖.

    This is the type of every set. To bring a set of your own, use :class:`ProjectionSet`.

    Attributes
    ----------
    dim : int
        The number of variables.

    Examples
    --------
    >>> from sklearn_ep.sets import Ball, ConvexSet
    >>> isinstance(Ball([0, 0], 1), ConvexSet)
    True
    """

    dim: int
    _lower: Array
    _upper: Array
    _labels: Labels = None
    _separable = False  # it is the box of its bounds
    _accuracy = 4e-15  # the relative error of a projection

    def project(self, x: ArrayLike) -> Array:
        """Return the point of the set nearest x.

        Parameters
        ----------
        x : array-like of shape (dim,)

        Returns
        -------
        ndarray of shape (dim,)
        """
        return self._projector()(self._point(x))

    def contains(self, x: ArrayLike, tol: float = 1e-9) -> bool:
        """Tell whether x is within ``tol * max(1, ‖x‖)`` of the set.

        Parameters
        ----------
        x : array-like of shape (dim,)
        tol : float, default=1e-9

        Returns
        -------
        bool
        """
        point = self._point(x)
        return bool(self._distance(point) <= as_number(tol, "tol") * max(1.0, norm(point)))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(dim={self.dim})"

    def _point(self, x: ArrayLike, name: str = "x") -> Array:
        point = as_vector(x, name, self.dim)
        agree({"the set": self._labels, name: vector_labels(x)})
        return point

    def _unbounded(self, dim: int) -> None:
        self.dim, self._lower, self._upper = dim, np.full(dim, -np.inf), np.full(dim, np.inf)

    def _clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self._lower), self._upper)

    def _distance(self, x: Array) -> float:
        return norm(x - self._projector()(x))

    @abstractmethod
    def _projector(self) -> Callable[[Array], Array]:
        """Return the projection. It may keep a warm start, so each fit asks for its own."""

    def _rows(self) -> Rows | None:
        """Describe the set by linear constraints, if it is polyhedral."""
        return None

    def _smooth(self) -> tuple[Rows, list[BallConstraint]] | None:
        """Describe the set by linear constraints and balls, for methods that use the KKT conditions."""
        rows = self._rows()
        return None if rows is None else (rows, [])

    def _row_multipliers(self, x: Array) -> Array:
        """Return the multipliers of the unit rows in the projection of x."""
        return np.empty(0)

    @property
    def _closed_form(self) -> bool:
        """Whether projecting is a formula, rather than a program."""
        pieces = self._pieces()
        return pieces is not None and all(piece.kind != POLYHEDRON for piece in pieces)

    def _pieces(self) -> list[Piece] | None:
        """Describe the set to the compiled projection, if it is made of arrays."""
        return None

    def _constraints(self, y: Any) -> list[Any]:
        """Return cvxpy constraints that keep the expression y in the set."""
        rows = self._rows()
        if rows is None:
            raise UnsupportedProblemError(
                f"A problem written in cvxpy needs its set as constraints, and a {type(self).__name__} has "
                "none. Use a CvxpySet, or an EquilibriumProblem with your own prox."
            )
        low, high = np.flatnonzero(np.isfinite(rows.lower)), np.flatnonzero(np.isfinite(rows.upper))
        equal, unequal = np.flatnonzero(rows.equal), np.flatnonzero(~rows.equal)
        constraints = []
        if low.size:
            constraints.append(y[low] >= rows.lower[low])
        if high.size:
            constraints.append(y[high] <= rows.upper[high])
        if equal.size:
            constraints.append(rows.A[equal] @ y == rows.b[equal])
        if unequal.size:
            constraints.append(rows.A[unequal] @ y <= rows.b[unequal])
        return constraints
