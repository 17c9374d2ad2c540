"""Seeded points and pairs of points in C, on which assumptions are tested."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from .._errors import NonFiniteError
from .._inputs import Array, Matrix
from ..linalg._basics import dense
from ..linalg._definiteness import negative_direction
from ..problems.interfaces._operator import Operator
from ..problems.interfaces._oracle import ProblemOracle, new_work
from ..problems.interfaces._problem_data import ProblemData
from ..sets._geometry import Geometry

_RADII = 0.01, 0.3, 1, 3, 10  # of the scattered points, as multiples of each variable's size
_STEPS = 4, 1, 0.1, 1e-3  # along a suspect direction, from across the set to well inside it
_APART = 1e-6  # nearer points, in every variable's own size, differ by little but rounding
_JACOBIAN_DIM = 300  # above this, five dense Jacobians would cost far more than the rest of the sample
_ROUNDING = 1e-11  # of a balanced matrix, with a margin for how the user computed it
_DIFFERENCED = 1e-7  # the relative error of a Jacobian by differences
_AXES = 4  # how many single variables are moved from each point, where there is no operator
_SKEW_SHARE = 1e-4  # a skew part enters the units only so far that its rounding stays below the threshold
_BALANCING_SWEEPS = 8  # each halves the logarithm of the imbalance


def pinned_rows(geometry: Geometry) -> Array:
    """Return the rows a with a @ (x − y) = 0 for all x and y in the set, as far as its description shows them."""
    smooth = geometry.smooth()
    fixed = np.flatnonzero(geometry.lower == geometry.upper)
    axes = np.zeros((fixed.size, geometry.dim))
    axes[np.arange(fixed.size), fixed] = 1.0
    return axes if smooth is None else np.vstack([dense(smooth[0].A[smooth[0].equal]), axes])


def falling_direction(matrix: Matrix, pinned: Array, rtol: float = _ROUNDING) -> Array | None:
    """Return a d with pinned @ d = 0 and d @ matrix @ d < 0, beyond rounding in that direction's own units."""
    scaling = np.ones(matrix.shape[0])
    matrix = dense(matrix)
    sizes = np.abs(matrix + matrix.T) / 2 + _SKEW_SHARE * np.abs(matrix - matrix.T)
    for _ in range(_BALANCING_SWEEPS):
        largest = scaling * (sizes * scaling).max(axis=1)
        scaling /= np.sqrt(np.where(largest > 0, largest, 1.0))
    # A basis that is orthogonal in the user's units would mix the large equations into every direction.
    rows = pinned[pinned.any(axis=1)] * scaling
    basis = scipy.linalg.null_space(rows / np.abs(rows).max(axis=1)[:, None]) if len(rows) else np.eye(scaling.size)
    if not basis.size:
        return None
    basis *= scaling[:, None]
    direction = negative_direction(basis.T @ ((matrix + matrix.T) / 2) @ basis, rtol, unit=1.0)
    return None if direction is None else basis @ direction


class Sample:
    """Points of C around some centers, at distances from a hundredth to ten times their size."""

    def __init__(self, data: ProblemData, centers: list[Array], count: int, random_state: Any = 0) -> None:
        self.data = data
        self.count = count
        self.rng = np.random.default_rng(random_state)
        self.project = data.geometry.projector()
        self.centers = [self.project(center) for center in centers]
        width = data.geometry.upper - data.geometry.lower
        self.radius = np.where(np.isfinite(width), width / 2, max(1.0, np.abs(self.centers).max()))
        # Projections may be expensive, so there are few of them, and the other points are mixtures.
        scattered = [
            self.centers[i % len(centers)] + radius * self.radius * self.rng.standard_normal(data.dim)
            for i, radius in enumerate(np.repeat(_RADII, 4))
        ]
        self.corners = np.array(self.centers + list(map(self.project, scattered)))

    def point(self) -> Array:
        weights = self.rng.dirichlet(np.full(len(self.corners), self.rng.choice([0.03, 0.3])))
        return self.data.geometry.clip(weights @ self.corners)

    def between(self, x: Array, y: Array, share: float) -> Array:
        return self.data.geometry.clip(x + share * (y - x))

    def oracle(self) -> ProblemOracle:
        return self.data.oracle(new_work())

    def along(self, x: Array, direction: Array) -> Iterator[tuple[Array, Array]]:
        """Yield pairs that lie along a direction from x, as far as C allows."""
        longest = np.abs(direction / np.where(self.radius > 0, self.radius, np.inf)).max()
        for radius in _STEPS if longest > 0 else ():
            ahead, behind = (self.project(x + sign * radius / longest * direction) for sign in (1, -1))
            yield from ((x, ahead), (x, behind), (behind, ahead))

    def sizes(self, x: Array) -> Array:
        return np.maximum(np.abs(x), np.minimum(self.radius, 1.0))

    def apart(self, x: Array, y: Array) -> bool:
        return bool((np.abs(x - y) > _APART * self.sizes(x)).any())

    def _directions(self, x: Array) -> Iterator[Array | None]:
        """Yield the directions from x in which f is steepest or least monotone, which random ones miss."""
        data = self.data
        vi = self.data.as_vi()
        if vi is None and not data.has_operator:
            yield from (1.0 * (np.arange(data.dim) == i) for i in self.rng.permutation(data.dim)[:_AXES])
            return
        operator = Operator(data.geometry, self.oracle().forward) if vi is None else vi.operator
        value = operator.evaluate(x)
        if data.dim <= _JACOBIAN_DIM:
            J = dense(operator.jacobian(x, value, new_work()))
            yield from (falling_direction(J, pinned_rows(data.geometry), _DIFFERENCED), np.linalg.svd(J)[2][0])
        else:  # the variables whose own equations fell as they rose, however small those equations are
            y = self.between(x, self.point(), 0.1)
            yield (y - x) * ((operator.evaluate(y) - value) * (y - x) < 0)

    @cached_property
    def _suspects(self) -> list[tuple[Array, Array]]:
        pairs: list[tuple[Array, Array]] = []
        for x in self.centers + [self.point() for _ in range(3)]:
            with suppress(NonFiniteError):
                for direction in self._directions(x):
                    pairs += [] if direction is None else self.along(x, direction)
        return pairs

    def pairs(self) -> Iterator[tuple[Array, Array]]:
        """Yield pairs of distinct points, far apart and close together."""
        yield from (pair for pair in self._suspects if self.apart(*pair))
        for i in range(self.count):
            x = self.centers[i // 4 % len(self.centers)] if i % 4 == 0 else self.point()
            y = self.between(x, self.point(), self.rng.choice([1, 1, 0.1, 0.01]))
            if self.apart(x, y):
                yield x, y
