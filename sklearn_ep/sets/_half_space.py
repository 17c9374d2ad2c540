"""The half-space."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .._inputs import Array, as_count, as_vector, vector_labels
from .._jit import jitable
from ._base import HALF_SPACE, ConvexSet, Piece
from ._rows import Rows


@jitable
def project_half_space(x: Array, normal: Array, offset: float) -> Array:
    """Project onto normal @ x <= offset, for a normal of length 1 or 0."""
    return x - max(normal @ x - offset, 0.0) * normal


class HalfSpace(ConvexSet):
    """The half-space {x : a·x ≤ b}.

    Parameters
    ----------
    a : array-like of shape (dim,)
    b : float

    Examples
    --------
    >>> from sklearn_ep.sets import HalfSpace
    >>> HalfSpace([0, 2], 2).project([5, 3])
    array([5., 1.])
    """

    def __init__(self, a: ArrayLike, b: float) -> None:
        normal = as_vector(a, "a")
        self._unbounded(as_count(normal.size, "The dimension"))
        self._labels = vector_labels(a)
        self._row = Rows.normalised(normal[None, :], as_vector(b, "b", 1), np.array([False]), self._lower, self._upper)

    def _projector(self) -> Callable[[Array], Array]:
        return lambda x: project_half_space(x, self._row.A[0], self._row.b[0])

    def _rows(self) -> Rows:
        return self._row

    def _row_multipliers(self, x: Array) -> Array:
        return np.maximum(self._row.A @ x - self._row.b, 0.0)

    def _pieces(self) -> list[Piece]:
        return [Piece(HALF_SPACE, self.dim, self._row.A[0], self._row.b[0])]
