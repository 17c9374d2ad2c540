"""A batch of complementarity problems of one size, as one problem with a block-diagonal Jacobian."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._inputs import Array, Matrix
from ..inference.derivative._active_set import TIGHT, ActiveSet
from ..inference.derivative._conditions import EXACT, Complementarity
from ..linalg._basics import EPS
from ..linalg._block_diagonal import solve_blocks
from ..problems.interfaces._operator import Operator
from ..problems.interfaces._scaling import Scaling
from ..sets._box import BoxGeometry


@dataclass
class BatchConditions(Complementarity):
    """The problems in some ``rows`` of a batch. ``values`` and ``jacobians`` take their points and those rows.

    ``bounds`` has the lower above the upper ones, once or for each problem of the batch. ``multipliers`` and
    ``scaling`` are those of one problem. G is NaN or infinite outside its domain.
    """

    values: Callable[[Array, Array], Array]
    jacobians: Callable[[Array, Array], Matrix]
    bounds: Array
    multipliers: Array
    rows: Array
    scaling: Scaling | None = None
    known_precision: float = EPS

    def __post_init__(self) -> None:
        self.shape = self.rows.size, self.multipliers.size
        bounds = self.bounds[self.rows % len(self.bounds)]
        self.lower = bounds[:, 0].ravel()
        self.upper = bounds[:, 1].ravel()
        self.is_multiplier = np.tile(self.multipliers, self.rows.size)
        self.cutoff = max(EXACT, self.known_precision)

    def of(self, chosen: Array) -> "BatchConditions":
        """Return the conditions of some of these problems."""
        return replace(self, rows=self.rows[chosen])

    def value(self, z: Array) -> Array:
        return self.values(z.reshape(self.shape), self.rows).ravel()

    def jacobian(self, z: Array) -> Matrix:
        return self.jacobians(z.reshape(self.shape), self.rows)

    @property
    def operator(self) -> Operator:
        box = BoxGeometry(self.lower, self.upper)
        multipliers = np.flatnonzero(self.is_multiplier)
        return Operator(box, self.value, self.jacobian, known_precision=self.known_precision, multipliers=multipliers)

    def floor(self, z: Array) -> Array | float:
        """Return the least size of each equation's terms, since they may all be rounding error at z."""
        if self.scaling is None:
            return 0.0
        share = np.minimum(1.0, np.abs(z / self.scaling.variables).max(axis=1, keepdims=True))
        return (share * self.scaling.equations).ravel()


class BatchActiveSet(ActiveSet[BatchConditions]):
    """The active sets of a batch. z has a row for each problem."""

    def __init__(self, conditions: BatchConditions, z: Array, floor: Any = None) -> None:
        super().__init__(conditions, z.ravel(), conditions.floor(z) if floor is None else floor)

    def by_row(self, flat: Array) -> Array:
        return flat.reshape(self.conditions.shape)

    @cached_property
    def row_errors(self) -> Array:
        return self.by_row(self.errors).max(axis=1)

    @property
    def rows_settled(self) -> Array:
        return self.row_errors <= TIGHT

    @property
    def tight(self) -> Array:
        """Which unknowns are held if every constraint that is tight is active."""
        return self.strong | self.weak & ~self.conditions.is_multiplier

    def solve_free(self, B: Array, transposed: bool = False) -> Array:
        """Solve as :class:`ActiveSet` does, and note which rows are ``singular``."""
        free, sizes, B = map(self.by_row, (~self.held, self.natural_sizes, B))
        X, self.singular = solve_blocks(self.J, free, sizes, B, self.conditions.cutoff, transposed)
        return X.ravel()
