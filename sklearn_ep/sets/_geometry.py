"""What a method may know of a set."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._errors import UnsupportedProblemError
from .._inputs import Array, Labels
from ..linalg._basics import norm
from ._rows import Rows

BOX, BALL, HALF_SPACE, SIMPLEX, POLYHEDRON, CONE = range(6)


class Piece(NamedTuple):
    """One factor of a set, as the compiled projection sees it."""

    kind: int
    dim: int
    vector: Array | float = 0.0
    scalar: float = 0.0
    rows: Rows | None = None


class Segments(NamedTuple):
    """The balls, or the cones, of a set. Number k holds the variables ``variables[starts[k]:starts[k + 1]]``."""

    variables: Array
    starts: Array
    scalars: Array  # a radius or a slope for each
    centers: Array  # of the balls, laid end to end

    @classmethod
    def of(cls, pieces: list[Piece], kind: int) -> "Segments":
        """Describe the pieces of one kind."""
        chosen = [piece for piece in pieces if piece.kind == kind]
        if not chosen:
            return NO_SEGMENTS
        variables = np.flatnonzero(np.repeat([piece.kind == kind for piece in pieces], [piece.dim for piece in pieces]))
        starts = np.cumsum([0] + [piece.dim for piece in chosen])
        scalars = np.array([piece.scalar for piece in chosen])
        centers = np.concatenate([piece.vector for piece in chosen]) if kind == BALL else np.zeros(variables.size)
        return cls(variables, starts, scalars, centers)

    def __bool__(self) -> bool:
        return bool(self.scalars.size)

    def sums(self, entries: Array) -> Array:
        """Add up the entries of each segment."""
        return np.add.reduceat(entries, self.starts[:-1])

    def spread(self, values: Array) -> Array:
        """Repeat each segment's value for all its variables."""
        return np.repeat(values, np.diff(self.starts))

    def by_size(self) -> Iterator[tuple[Array, Array]]:
        """For each size, yield the segments that have it, and a table of their places in ``variables``."""
        sizes = np.diff(self.starts)
        for size in np.unique(sizes):
            chosen = np.flatnonzero(sizes == size)
            yield chosen, self.starts[chosen, None] + np.arange(size)


NO_SEGMENTS = Segments(np.empty(0, np.int64), np.zeros(1, np.int64), np.empty(0), np.empty(0))


class Smooth(NamedTuple):
    """A set as linear constraints, balls and cones."""

    rows: Rows
    balls: Segments = NO_SEGMENTS
    cones: Segments = NO_SEGMENTS

    @property
    def curved(self) -> bool:
        return bool(self.balls or self.cones)


ROUNDED = 4e-15  # the relative error of a projection that is exact but for rounding


class Geometry(ABC):
    """A set's bounds and projection and, where it has them, its rows, balls, cones and cvxpy constraints."""

    name = "set"  # of its public class, for messages
    labels: Labels = None
    separable = False  # it is the box of its bounds
    accuracy = ROUNDED  # the relative error of a projection

    def __init__(self, lower: Array, upper: Array) -> None:
        self.dim = lower.size
        self.lower = lower
        self.upper = upper

    def clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def contains(self, x: Array, tol: float = 1e-9) -> bool:
        """Tell whether x is within ``tol * max(1, ‖x‖)`` of the set."""
        return bool(self.distance(x) <= tol * max(1.0, norm(x)))

    def distance(self, x: Array) -> float:
        return norm(x - self.projector()(x))

    @abstractmethod
    def projector(self) -> Callable[[Array], Array]:
        """Return the projection. It may keep a warm start, so each fit asks for its own."""

    def rows(self) -> Rows | None:
        """Describe the set by linear constraints, if it is polyhedral."""
        return None

    def smooth(self) -> Smooth | None:
        """Describe the set for methods that use the KKT conditions. Its rows have the bounds around each ball."""
        if (rows := self.rows()) is not None:
            return Smooth(rows)
        if (pieces := self.pieces()) is None:
            return None
        return Smooth(Rows.of_bounds(self.lower, self.upper), Segments.of(pieces, BALL), Segments.of(pieces, CONE))

    def row_multipliers(self, x: Array) -> Array:
        """Return the multipliers of the unit rows in the projection of x."""
        return np.empty(0)

    @cached_property
    def closed_form(self) -> bool:
        """Whether projecting is a formula, rather than a subproblem."""
        pieces = self.pieces()
        return pieces is not None and all(piece.kind != POLYHEDRON for piece in pieces)

    @cached_property
    def quick(self) -> bool:
        """Whether projecting takes only a few passes over the variables."""
        return self.closed_form

    def pieces(self) -> list[Piece] | None:
        """Describe the set to the compiled projection, if it is made of arrays."""
        return None

    def constraints(self, y: Any) -> list[Any]:
        """Return cvxpy constraints that keep the expression y in the set."""
        smooth = self.smooth()
        if smooth is None:
            raise UnsupportedProblemError(
                f"A problem written in cvxpy needs its set as constraints, and a {self.name} has "
                "none. Use a CvxpySet, or an EquilibriumProblem with your own prox."
            )
        return _as_constraints(smooth, y)


def _as_constraints(smooth: Smooth, y: Any) -> list[Any]:
    """State all balls, or cones, of one size as one constraint, since cvxpy is slow with many."""
    import cvxpy as cp

    rows, balls, cones = smooth
    constraints = []
    stated = np.ones(rows.lower.size, bool)  # the bounds of a ball or a cone follow from it
    stated[balls.variables] = stated[cones.variables] = False
    low, high = np.flatnonzero(stated & np.isfinite(rows.lower)), np.flatnonzero(stated & np.isfinite(rows.upper))
    equal = np.flatnonzero(rows.equal)
    unequal = np.flatnonzero(~rows.equal)
    if low.size:
        constraints.append(y[low] >= rows.lower[low])
    if high.size:
        constraints.append(y[high] <= rows.upper[high])
    if equal.size:
        constraints.append(rows.A[equal] @ y == rows.b[equal])
    if unequal.size:
        constraints.append(rows.A[unequal] @ y <= rows.b[unequal])
    for chosen, places in balls.by_size():
        offsets = y[balls.variables[places]] - balls.centers[places]
        constraints.append(cp.norm(offsets, axis=1) <= balls.scalars[chosen])
    for chosen, places in cones.by_size():
        heads = y[cones.variables[places[:, 0]]]
        tails = y[cones.variables[places[:, 1:]]]
        constraints.append(cp.norm(tails, axis=1) <= cp.multiply(cones.scalars[chosen], heads))
    return constraints


def on_a_copy(project: Callable[..., None], *parameters: Any) -> Callable[[Array], Array]:
    """Return a projection, given one that works in place."""

    def projection(x: Array) -> Array:
        result = np.array(x, float)
        project(result, *parameters)
        return result

    return projection


def no_bounds(dim: int) -> tuple[Array, Array]:
    """Return the lower and upper bounds of free variables."""
    return np.full(dim, -np.inf), np.full(dim, np.inf)
