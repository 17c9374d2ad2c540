"""The Cartesian product of sets."""

from collections.abc import Callable
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from .._inputs import Array
from ._base import BallConstraint, ConvexSet, Piece
from ._rows import Rows


class Product(ConvexSet):
    """The product C₁ × C₂ × …, whose points are those of its factors laid end to end.

    Parameters
    ----------
    *sets : ConvexSet

    Examples
    --------
    >>> from sklearn_ep.sets import NonNegative, Product, Simplex
    >>> Product(Simplex(2), NonNegative(1)).project([1, 1, -1])
    array([0.5, 0.5, 0. ])
    """

    def __init__(self, *sets: ConvexSet) -> None:
        if not sets or not all(isinstance(part, ConvexSet) for part in sets):
            raise TypeError("Product takes one or more sets from sklearn_ep.sets; write Product(*sets) for a list.")
        ends = list(accumulate((part.dim for part in sets), initial=0))
        self._factors = [(part, slice(*span)) for part, span in zip(sets, pairwise(ends))]
        self.dim = ends[-1]
        self._lower = np.concatenate([part._lower for part in sets])
        self._upper = np.concatenate([part._upper for part in sets])
        self._separable = all(part._separable for part in sets)
        self._accuracy = max(part._accuracy for part in sets)
        if all(part._labels for part in sets):
            self._labels = tuple(label for part in sets for label in part._labels or ())

    def _projector(self) -> Callable[[Array], Array]:
        if self._separable:
            return self._clip
        projections = [(part._projector(), span) for part, span in self._factors]
        return lambda x: np.concatenate([project(x[span]) for project, span in projections])

    def _distance(self, x: Array) -> float:
        return float(np.linalg.norm([part._distance(x[span]) for part, span in self._factors]))

    @cached_property
    def _description(self) -> tuple[Rows, list[BallConstraint]] | None:
        parts = [(smooth, span) for part, span in self._factors if (smooth := part._smooth()) is not None]
        if len(parts) < len(self._factors):
            return None
        balls = [ball._replace(start=span.start + ball.start) for (_, own), span in parts for ball in own]
        return Rows.product([rows for (rows, _), _ in parts]), balls

    def _smooth(self) -> tuple[Rows, list[BallConstraint]] | None:
        return self._description

    def _rows(self) -> Rows | None:
        return None if self._description is None or self._description[1] else self._description[0]

    def _row_multipliers(self, x: Array) -> Array:
        return np.concatenate([part._row_multipliers(x[span]) for part, span in self._factors])

    def _pieces(self) -> list[Piece] | None:
        parts = [pieces for part, _ in self._factors if (pieces := part._pieces()) is not None]
        return [piece for pieces in parts for piece in pieces] if len(parts) == len(self._factors) else None

    def _constraints(self, y: Any) -> list[Any]:
        return [constraint for part, span in self._factors for constraint in part._constraints(y[span])]
