"""The general polyhedron."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
import scipy.sparse as sp

from .._errors import EmptySetError, SubproblemError
from .._inputs import Array, Matrix, agree, as_bound, as_matrix, as_vector, axis_labels, vector_labels
from .._jit import plain
from ..linalg._active_set import load_rows, nearest_point, new_active_set, row_multipliers, snap
from ..linalg._basics import norm
from ..linalg._convex_solvers import Program, by_highs
from ..linalg._scaling import LogTerms, power_of_two, sampled_entries
from ._base import ConvexSet
from ._box import BoxGeometry, checked_bounds
from ._geometry import POLYHEDRON, Geometry, Piece
from ._large_projection import LargeProjection
from ._rows import SMALL_DIM, Rows


def active_set_of(rows: Rows, spare: int = 0) -> Any:
    """Return an active-set workspace that holds ``rows``, with ``spare`` empty rows after them."""
    normals, offsets = rows.half_spaces
    workspace = new_active_set(offsets.size + spare, normals.shape[1])
    load_rows(workspace, plain(normals), plain(offsets))
    return workspace


class _SmallProjection:
    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        self.workspace = active_set_of(rows)
        self.lower, self.upper = plain(rows.lower), plain(rows.upper)

    def __call__(self, point: Array) -> Array:
        return snap(nearest_point(self.workspace, point), self.lower, self.upper)

    @property
    def multipliers(self) -> Array:
        found = row_multipliers(self.workspace)
        equal = self.rows.equal
        result = found[: equal.size]
        result[equal] -= found[equal.size : equal.size + equal.sum()]
        return result


def _block(A: Any, b: Any, kind: str) -> tuple[Matrix, Array] | None:
    if (A is None) != (b is None):
        raise ValueError(f"A_{kind} and b_{kind} must be given together.")
    if A is None:
        return None
    matrix = as_matrix(A, f"A_{kind}")
    if matrix.shape == (1, 0) and not np.size(b):  # two empty lists
        return None
    agree(
        {
            f"the rows of A_{kind}": axis_labels(A, 0) if np.ndim(A) == 2 else None,
            f"b_{kind}": vector_labels(b),
        }
    )
    sides = as_bound(b, "b_ub", np.inf) if kind == "ub" else b
    return matrix, as_vector(sides, f"b_{kind}", matrix.shape[0], finite=kind == "eq")


class _PolyhedronGeometry(Geometry):
    def __init__(self, rows: Rows) -> None:
        super().__init__(rows.lower, rows.upper)
        self._description = rows
        self.quick = rows.few

    def _method(self) -> _SmallProjection | LargeProjection:
        return (_SmallProjection if self._description.small else LargeProjection)(self._description)

    def projector(self) -> Callable[[Array], Array]:
        method = None  # made at its first use, since many projectors only meet points of the set

        def project(x: Array) -> Array:
            nonlocal method
            clipped = self.clip(x)
            if self._description.hold_at(clipped) or not np.isfinite(x).all():
                return clipped
            method = method or self._method()
            result = method(x)
            if np.isnan(result).any():
                if not self._description.small and _is_empty(self._description):
                    raise EmptySetError("The set is empty: no point meets all its constraints.")
                raise SubproblemError("The projection onto the polyhedron failed: it is almost empty.")
            return result

        return project

    def distance(self, x: Array) -> float:
        return max(self._description.violation(x), norm(x - self.clip(x)))

    def rows(self) -> Rows:
        return self._description

    def row_multipliers(self, x: Array) -> Array:
        method = self._method()
        method(x)
        return method.multipliers

    def pieces(self) -> list[Piece]:
        return [Piece(POLYHEDRON, self.dim, rows=self._description)]


def projection(rows: Rows, x: Array) -> Array:
    """Return the point nearest x that meets the rows and the bounds."""
    return _PolyhedronGeometry(rows).projector()(x) if rows.b.size else np.clip(x, rows.lower, rows.upper)


def _is_empty(rows: Rows) -> bool:
    """Look for a point by projection. If none is found, look again with the variables in like units."""
    corner = np.clip(0.0, rows.lower, rows.upper)
    if rows.hold_at(corner):
        return False
    if rows.small and corner.size + rows.b.size > SMALL_DIM:  # HiGHS then finds a point sooner
        subproblem = Program(None, 0 * corner, sp.csr_array(rows.A), rows.b, rows.equal, rows.lower, rows.upper)
        if by_highs(subproblem).status == "solved":
            return False
    if rows.small and not np.isnan(_SmallProjection(rows)(corner)).any():
        return False
    terms = LogTerms(corner.size + rows.b.size)
    entries, places, variables = sampled_entries(rows.A)
    terms.add_ratios(entries, variables, corner.size + places)
    rows.add_constants_to(terms, corner.size)
    scaling = power_of_two(terms.sizes()[: corner.size])
    method = _SmallProjection if rows.small else LargeProjection
    return bool(np.isnan(method(rows.in_units(scaling))(corner / scaling)).any())


class Polyhedron(ConvexSet):
    """The polyhedron {x : A_ub @ x ≤ b_ub, A_eq @ x = b_eq, lower ≤ x ≤ upper}.

    The names are those of ``scipy.optimize.linprog``, but variables are free by default. Rows may be
    redundant, parallel, zero or in any units. Up to 400 variables a compiled active-set method projects;
    beyond that Newton's method on the multipliers of the rows does. With up to 50 rows each of its steps is one pass
    over the variables; with more, Clarabel may provide its start.

    Parameters
    ----------
    A_ub, A_eq : array-like or sparse matrix with dim columns, optional
    b_ub, b_eq : array-like, optional
        The right-hand sides. An infinite entry of ``b_ub`` switches its row off.
    lower, upper : float or array-like of shape (dim,), optional
        As for :class:`Box`.

    Raises
    ------
    ValueError
        If the set is empty and has at most 400 variables or 50 rows. A larger one is not tested, since that takes as
        long as a solve: a fit on it ends as "infeasible", and ``project`` raises.

    Examples
    --------
    >>> from sklearn_ep.sets import Polyhedron
    >>> Polyhedron(A_ub=[[1, 1]], b_ub=[1], lower=0).project([1, 0.5])
    array([0.75, 0.25])
    """

    def __init__(
        self,
        A_ub: Any = None,
        b_ub: Any = None,
        A_eq: Any = None,
        b_eq: Any = None,
        lower: Any = None,
        upper: Any = None,
    ) -> None:
        unequal = _block(A_ub, b_ub, "ub")
        equal = _block(A_eq, b_eq, "eq")
        blocks = [block for block in (unequal, equal) if block is not None]
        widths = [A.shape[1] for A, _ in blocks]
        if len(set(widths)) > 1:
            raise ValueError(f"The shapes disagree: A_ub has {widths[0]} columns and A_eq has {widths[1]}.")
        if not blocks and not np.ndim(lower) and not np.ndim(upper):
            raise ValueError("The dimension is unknown: give a matrix or a vector of bounds, or use Box.")
        low, high, labels = checked_bounds(lower, upper, widths[0] if blocks else None)
        columns = {
            f"the columns of {name}": axis_labels(A, np.ndim(A) - 1)
            for name, A in (("A_ub", A_ub), ("A_eq", A_eq))
            if hasattr(A, "axes")
        }
        labels = agree(columns | {"the bounds": labels})
        geometry = cast(Geometry, BoxGeometry(low, high))
        if any(b.size for _, b in blocks):
            matrices, sides = zip(*blocks)
            A = sp.vstack(list(map(sp.csr_array, matrices))) if any(map(sp.issparse, matrices)) else np.vstack(matrices)
            b = np.concatenate(sides)
            is_equal = np.arange(b.size) >= (0 if unequal is None else unequal[1].size)
            rows = Rows.normalised(A, b, is_equal, low, high)
            if (rows.small or rows.few) and _is_empty(rows):
                raise ValueError("The set is empty: no point meets all the constraints of this Polyhedron.")
            geometry = _PolyhedronGeometry(rows)
        given = dict(zip(("A_ub", "b_ub"), unequal or ())) | dict(zip(("A_eq", "b_eq"), equal or ()))
        self._define(geometry, labels, lower=low, upper=high, **given)
