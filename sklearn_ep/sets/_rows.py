"""The description of a polyhedral set by unit rows and bounds."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._inputs import Array, Matrix
from .._jit import plain
from ..linalg._basics import EPS, dense, largest_by_row, norm, scale_rows
from ..linalg._scaling import NOISE, LogTerms, Role

SMALL_DIM = 400  # variables, beyond which sparse Newton steps beat the dense active-set method
SMALL_ENTRIES = 1_000_000  # the same for variables times rows
_FEW_ROWS = 50
_DENSE_ENTRIES = 10_000  # up to this, a sparse matrix costs more to build than a dense one to use


def _by_rows(A: Matrix, start: int) -> tuple[Array, Array, Array]:
    """Return the non-zeros, their columns counted from ``start``, and how many each row has."""
    if sp.issparse(A):
        return A.data, A.indices + start, np.diff(A.indptr)
    rows, columns = A.nonzero()
    return A[rows, columns], columns + start, np.bincount(rows, minlength=len(A))


def is_violated(b: Array, equal: Array) -> Array:
    """Tell for each row whether 0 ≤ b, or 0 = b, fails by more than the rounding of the other entries of b."""
    largest = np.abs(b[np.isfinite(b)]).max(initial=0.0)
    return np.where(equal, np.abs(b), -b) > NOISE * min(1.0, largest)


@dataclass(frozen=True, eq=False)
class Rows:
    """The set of lower <= x <= upper with A @ x <= b, and A @ x = b on the rows marked ``equal``.

    Each row was divided by its entry in ``lengths``, so that the user's units play no part.
    """

    A: Matrix
    b: Array
    equal: Array
    lengths: Array
    lower: Array
    upper: Array

    @classmethod
    def of_bounds(cls, lower: Array, upper: Array) -> "Rows":
        """Describe a box."""
        return cls(np.empty((0, lower.size)), np.empty(0), np.empty(0, bool), np.empty(0), lower, upper)

    @classmethod
    def normalised(cls, A: Matrix, b: Array, equal: Array, lower: Array, upper: Array) -> "Rows":
        """Describe a polyhedron. A row that constrains nothing becomes a zero row, and keeps its place."""
        if sp.issparse(A) and b.size <= _FEW_ROWS and 3 * A.nnz >= b.size * lower.size:  # full rows are quicker dense
            A = A.toarray()
        peak = largest_by_row(A)
        if ((peak == 0) & is_violated(b, equal)).any() or (b == -np.inf).any():
            raise ValueError("The set is empty: it has a constraint that no point can meet, such as 0 <= -1.")
        idle = (peak == 0) | (b == np.inf)
        peak[idle] = 1.0
        A = scale_rows(A, ~idle / peak)  # first by the peak, since squares can underflow
        lengths = np.where(idle, 1.0, np.sqrt((A * A).sum(axis=1)))
        b = np.where(idle, 1.0 * ~equal, b / peak / lengths)
        return cls(scale_rows(A, 1 / lengths), b, equal, peak * lengths, lower, upper)

    @classmethod
    def product(cls, parts: list["Rows"]) -> "Rows":
        """Describe a Cartesian product."""
        starts = accumulate((part.lower.size for part in parts), initial=0)
        lower, upper = np.concatenate([part.lower for part in parts]), np.concatenate([part.upper for part in parts])
        return cls.placed(list(zip(parts, starts)), lower, upper)

    @classmethod
    def placed(cls, parts: list[tuple["Rows", int]], lower: Array, upper: Array) -> "Rows":
        """Describe the set within these bounds that has each part's rows, on the variables from its start on."""
        parts = [(part, start) for part, start in parts if part.b.size]
        if not parts:
            return cls.of_bounds(lower, upper)
        b, equal, lengths = (
            np.concatenate([getattr(part, name) for part, _ in parts]) for name in ("b", "equal", "lengths")
        )
        if b.size * lower.size <= _DENSE_ENTRIES:
            A = np.zeros((b.size, lower.size))
            top = 0
            for part, start in parts:
                A[top : top + part.b.size, start : start + part.lower.size] = dense(part.A)
                top += part.b.size
            return cls(A, b, equal, lengths, lower, upper)
        entries, columns, counts = map(np.concatenate, zip(*(_by_rows(part.A, start) for part, start in parts)))
        A = sp.csr_array((entries, columns, np.append(0, np.cumsum(counts))), (b.size, lower.size))
        return cls(A, b, equal, lengths, lower, upper)

    @property
    def small(self) -> bool:
        """Whether the dense active-set method suits it."""
        return self.lower.size <= SMALL_DIM and self.b.size * self.lower.size <= SMALL_ENTRIES

    @property
    def few(self) -> bool:
        """Whether a dense system in the multipliers of the rows costs little beside a pass over the variables."""
        return self.b.size <= _FEW_ROWS

    @cached_property
    def bounds(self) -> Array:
        """The lower bounds above the upper ones."""
        return np.array([self.lower, self.upper])

    @cached_property
    def kkt_bounds(self) -> Array:
        """The same for the variables and then the multipliers of the rows."""
        if not self.b.size:
            return self.bounds
        return np.hstack([self.bounds, [np.where(self.equal, -np.inf, 0.0), np.full(self.b.size, np.inf)]])

    @cached_property
    def _kinds(self) -> tuple[Array, Array]:
        return (~self.equal).nonzero()[0], self.equal.nonzero()[0]

    def split(self, values: Array) -> tuple[Array, Array]:
        """Return the entries that belong to inequalities, and those of equalities."""
        unequal, equal = self._kinds
        return values[unequal], values[equal]

    def joined(self, multipliers: Any) -> Array | None:
        """Return the multipliers of the unit rows, given a fit's ``multipliers_``, if those are for rows like these."""
        unequal, equal = self._kinds
        if multipliers is None or (multipliers.ub.size, multipliers.eq.size) != (unequal.size, equal.size):
            return None
        joined = np.empty(self.b.size)
        joined[unequal], joined[equal] = multipliers.ub, multipliers.eq
        return joined * self.lengths

    def add_constants_to(self, terms: LogTerms, first_row: int) -> None:
        """Add b and the bounds to a scaling, which has the sizes of x first, and those of rows from ``first_row``."""
        variables = np.arange(self.lower.size)
        nearest = np.clip(0.0, self.lower, self.upper)
        furthest = np.maximum(np.abs(self.lower), np.abs(self.upper))
        roles = np.where(self.equal | (self.b < 0), Role.FORCING, Role.LIMIT)
        terms.add_constants(
            np.concatenate([self.b, nearest, furthest]),
            np.concatenate([first_row + np.arange(self.b.size), variables, variables]),
            np.concatenate([roles, np.repeat([Role.FORCING, Role.BOUND], variables.size)]),
        )

    def in_units(self, scaling: Array) -> "Rows":
        """Describe the set of x/units."""
        A = scale_rows(self.A.T, scaling).T
        return Rows.normalised(A, self.b, self.equal, self.lower / scaling, self.upper / scaling)

    @cached_property
    def transposed(self) -> Matrix:
        return self.A.T

    @cached_property
    def magnitudes(self) -> Matrix:
        """|A|, entry by entry."""
        return abs(self.A)

    @cached_property
    def dense_rows(self) -> Array:
        """A, as a kernel takes it."""
        return plain(dense(self.A))

    @cached_property
    def columns(self) -> tuple[Array, Array, Array]:
        """The entries of A by columns, their rows, and where each column starts; unsigned, for a kernel."""
        A = sp.csc_array(self.A)
        return A.data, A.indices.astype(np.uint32), A.indptr.astype(np.uint64)

    @cached_property
    def half_spaces(self) -> tuple[Array, Array]:
        """The set as dense N @ x <= d: the rows, the equalities again reversed, then the bounds."""
        A = dense(self.A)
        identity = np.eye(self.lower.size)
        normals = np.vstack([A, -A[self.equal], -identity, identity])
        offsets = np.concatenate([self.b, -self.b[self.equal], -self.lower, self.upper])
        finite = np.isfinite(offsets)
        return normals[finite], offsets[finite]

    def violation(self, x: Array) -> float:
        """Return the largest distance from x to one of the rows."""
        excess = self.A @ x - self.b
        return float(np.where(self.equal, np.abs(excess), excess).max(initial=0.0))

    def hold_at(self, x: Array) -> bool:
        """Tell whether x meets the rows to the level of rounding."""
        return self.violation(x) <= 4 * EPS * norm(x)
