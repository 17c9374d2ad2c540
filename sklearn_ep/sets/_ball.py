"""The Euclidean ball."""

from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from .._inputs import Array, as_count, as_number, as_vector, vector_labels
from .._jit import jitable
from .._linalg import norm
from ._base import BALL, BallConstraint, ConvexSet, Piece
from ._rows import Rows


@jitable
def project_ball(x: Array, center: Array, radius: float) -> Array:
    offset = x - center
    distance = norm(offset)
    return x.copy() if distance <= radius else center + (radius / distance) * offset


class Ball(ConvexSet):
    """The ball {x : ‖x − center‖ ≤ radius}.

    Parameters
    ----------
    center : array-like of shape (dim,)
    radius : float

    Examples
    --------
    >>> from sklearn_ep.sets import Ball
    >>> Ball([0, 0], 5).project([6, 8])
    array([3., 4.])
    """

    def __init__(self, center: ArrayLike, radius: float) -> None:
        self._center = as_vector(center, "center")
        self._radius = as_number(radius, "radius (a negative one makes the set empty)")
        self.dim = as_count(self._center.size, "The dimension")
        self._lower, self._upper = self._center - self._radius, self._center + self._radius
        self._labels = vector_labels(center)

    def _projector(self) -> Callable[[Array], Array]:
        return lambda x: self._clip(project_ball(x, self._center, self._radius))

    def _smooth(self) -> tuple[Rows, list[BallConstraint]]:
        balls = [BallConstraint(0, self._center, self._radius)] if self._radius else []
        return Rows.of_bounds(self._lower, self._upper), balls

    def _pieces(self) -> list[Piece]:
        return [Piece(BALL, self.dim, self._center, self._radius)]

    def _constraints(self, y: Any) -> list[Any]:
        import cvxpy as cp

        return [cp.norm(y - self._center) <= self._radius]
