"""The smooth equations that hold around a solution: those of the unknowns that no bound holds."""

from contextlib import suppress
from copy import copy
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np
import scipy.sparse as sp

from ..._inputs import Array, Matrix
from ...linalg._basics import column_peaks, dense, fixed_direction, largest_by_row, scale_rows
from ...linalg._pseudoinverse import Pseudoinverse
from ._conditions import Complementarity, Conditions, Shifts

Kind = TypeVar("Kind", bound=Complementarity)

LONG_SUM_ULPS = 1e3  # the error of a sum of many terms, as a multiple of the precision of one
TIGHT = 1e-10  # a multiplier or a distance to a bound that is this small beside an equation's terms counts as zero
_SOLVE_ERROR = 1e-13  # of the largest unknown: what a linear solve may leave in one that should be zero
_NEWTON_STEPS = 12  # enough to find the active set from a solution of low accuracy


def block(matrix: Matrix, rows: Array, columns: Array) -> Matrix:
    """Return the rows and the columns that two masks choose."""
    if rows.all() and columns.all():
        return matrix
    return matrix[np.flatnonzero(rows)][:, np.flatnonzero(columns)]


class ActiveSet(Generic[Kind]):
    """Which unknowns a point holds on bounds, with each equation measured against the size of its own terms.

    An unknown is ``weak`` if it is on a bound with a zero multiplier. A weak multiplier is held, and any other is free.
    ``floor`` adds to the terms what is known of them from elsewhere, since they may all be zero at the point.
    ``added_sizes`` is added to |z| in the terms.
    """

    def __init__(
        self, conditions: Kind, z: Array, floor: Array | float = 0.0, added_sizes: Array | float = 0.0
    ) -> None:
        self.conditions = conditions
        self.z = z
        self.floor = floor
        self.G = conditions.value(z)
        self.J = conditions.jacobian(z)
        self.magnitudes = abs(self.J)
        tight = max(TIGHT, LONG_SUM_ULPS * conditions.precision)
        self._own_terms = self.magnitudes @ (np.abs(z) + added_sizes) + np.abs(self.G - self.J @ z)
        self.terms = self._own_terms + floor
        weights = 1 / np.maximum(self.terms, np.sqrt(np.finfo(float).tiny))
        self.influence = column_peaks(self.J, weights)
        Fx = np.abs(self.G) * weights
        above, under = z - conditions.lower, conditions.upper - z
        self.on_upper = np.where(Fx > tight, self.G < 0, under < above)
        room = np.where(self.on_upper, under, above)
        scaled_distance = np.where((self.influence > 0) | (room == 0), room * self.influence, np.inf)
        self.strong = (Fx > tight) & np.isfinite(room) & (room * self.influence < Fx) | (above + under == 0)
        self.weak = ~self.strong & (scaled_distance <= tight)
        self.held = self.strong | self.weak & conditions.is_multiplier
        self.errors = np.where(self.strong, np.minimum(scaled_distance, Fx), Fx)
        self.error = self.errors.max(initial=0.0)
        self.settled = self.error <= tight

    def holding(self, weak: Array) -> "ActiveSet":
        """Return the active set that holds just these of the weak unknowns."""
        other = copy(self)
        other.held = self.strong | weak
        vars(other).pop("inverse", None)
        return other

    def bound(self, conditions: Complementarity) -> Array:
        """Return the bound that each unknown is on or is pushed to, in these or other conditions."""
        return np.where(self.on_upper, conditions.upper, conditions.lower)

    @cached_property
    def sizes(self) -> Array:
        """For each unknown, its size plus the move that would change some equation by as much as its terms."""
        return np.abs(self.z) + np.where(self.influence > 0, 1 / self.influence, 0.0)

    @cached_property
    def natural_sizes(self) -> Array:
        """The same without the equations whose terms are all zero, and 1 for an unknown that then has no size."""
        influence = column_peaks(self.J, np.where(self._own_terms > 0, 1 / self._own_terms, 0.0))
        sizes = np.abs(self.z) + np.where(influence > 0, 1 / influence, 0.0)
        return np.where(sizes > 0, sizes, 1.0)

    @cached_property
    def natural_terms(self) -> Array:
        """The terms that the equations have at those sizes, which are never zero."""
        terms = self.terms + self.magnitudes @ self.natural_sizes
        return np.where(terms > 0, terms, 1.0)

    def _inverse(self, free: Array) -> Pseudoinverse:
        """Factorise with each unknown in its natural unit, so that a multiplier of 1e-12 can meet a quantity of 1e6."""
        scaling = self.natural_sizes[free]
        K = block(self.J, free, free)
        cutoff = self.conditions.cutoff
        inverse = Pseudoinverse(K, cutoff, scaling)
        is_multiplier = self.conditions.is_multiplier[free]
        if inverse.singular and is_multiplier.any():
            # Constraints at a small angle α give a singular value of α², which passes for zero. Their equations then
            # fail by α. With multipliers in units of 1/α it is only α (Björck's scaled augmented system).
            move = inverse.solve(~is_multiplier * (abs(K) @ scaling) * fixed_direction(scaling.size, 0))
            angles = np.abs(K @ move) / (abs(K) @ (scaling * np.abs(move / scaling).max()))
            if (angle := np.max(angles, where=is_multiplier & np.isfinite(angles), initial=0.0)) > max(TIGHT, cutoff):
                return Pseudoinverse(K, cutoff, np.where(is_multiplier, scaling / angle, scaling))
        return inverse

    @cached_property
    def inverse(self) -> Pseudoinverse:
        return self._inverse(~self.held)

    def solve_free(self, B: Array, transposed: bool = False) -> Array:
        """Solve J·X = B in the equations and the unknowns that are not held. The others are zero."""
        X = np.zeros(B.shape)
        X[~self.held] = self.inverse.solve(B[~self.held], transposed)
        return X

    def newton_point(self) -> Array:
        z = np.where(self.held, self.bound(self.conditions), self.z)
        return self.conditions.clip(z - self.solve_free(self.G + self.J @ (z - self.z)))

    def bound_shifts(self, shifts: Shifts) -> Array | None:
        """Return the derivative in θ of the bound that each unknown is on."""
        if shifts.lower is None or shifts.upper is None:
            return None
        return np.where(self.on_upper[:, None], shifts.upper, shifts.lower)

    def moves(self, shifts: Shifts, directions: Array | None = None) -> Array:
        """Return the derivative of z in each parameter, or along the columns of ``directions``."""
        bounds = self.bound_shifts(shifts)
        pushes = dense(shifts.value) if directions is None else shifts.value @ directions
        moves = np.zeros(pushes.shape)
        if bounds is not None:
            moves[self.held] = bounds[self.held] if directions is None else bounds[self.held] @ directions
            pushes = pushes + self.J @ moves
        return moves - self.solve_free(pushes)

    def slopes(self, shifts: Shifts, C: Matrix) -> Array:
        """Return C times the derivative of z, by the adjoint where that takes fewer solves."""
        if C.shape[0] >= shifts.value.shape[1]:
            return C @ self.moves(shifts)
        adjoint, on_bounds = self.adjoint(dense(C).T)
        bounds = self.bound_shifts(shifts)
        return -(shifts.value.T @ adjoint).T + (0.0 if bounds is None else on_bounds.T @ bounds)

    def adjoint(self, g: Array) -> tuple[Array, Array]:
        """Return u and v such that gᵀ·dz = −uᵀ·dG + vᵀ·d(bounds), for a vector g or each column of a matrix."""
        u = self.solve_free(g, transposed=True)
        return u, (self.held * (g - self.J.T @ u).T).T

    def null_directions(self) -> list[Array]:
        """Return moves of z that keep it a solution, which between them span all that is not unique."""
        found: list[Array] = []
        tried: list[Array] = []
        for free in ~self.held, ~self.strong, ~self.strong & ~self.weak:
            if any(np.array_equal(free, other) for other in tried):
                continue
            inverse = self._inverse(free) if tried else self.inverse
            tried.append(free)
            direction = np.zeros(self.z.size)
            direction[free] = inverse.null_vector()
            if direction.any():
                found += self._within_bounds(direction, free)
        return found

    def _within_bounds(self, direction: Array, free: Array) -> list[Array]:
        """Return what the weak bounds leave of a null space, given a random vector in it."""
        from scipy.optimize import linprog

        moving = direction != 0
        inwards = np.where(self.on_upper, -1.0, 1.0)
        rows = sp.csr_array(scale_rows(sp.csr_array(self.J[:, np.flatnonzero(moving)]).T, np.abs(direction[moving])).T)
        peaks = largest_by_row(rows)
        rows = scale_rows(rows, inwards / np.where(peaks > 0, peaks, 1.0))
        barred = self.weak & ~free & (peaks > 0)
        if not barred.any() and not self.weak[moving].any():
            return [direction]
        signs = (inwards * self.weak)[moving]
        bounds = np.c_[-1.0 * (signs <= 0), 1.0 * (signs >= 0)]
        equal = rows[np.flatnonzero(free & (peaks > 0))]
        subproblem = -rows[np.flatnonzero(barred)], np.zeros(barred.sum()), equal, np.zeros(equal.shape[0]), bounds
        costs = np.random.default_rng(0).standard_normal(signs.size)
        found = []
        for aim in costs, -costs, -signs:
            shares = linprog(aim, *subproblem).x
            shares = np.sign(direction[moving]) if shares is None else shares * (np.abs(shares) > np.sqrt(TIGHT))
            found.append(np.zeros(direction.size))
            found[-1][moving] = shares * np.abs(direction[moving])
        return [each for each in found if each.any()]


def normwise_sizes(z: Array) -> Array:
    """Return ‖z‖∞ for each unknown that may be only the rounding error of a linear solve, and 0 for the others."""
    return np.where(np.abs(z) <= _SOLVE_ERROR * np.abs(z).max(), np.abs(z).max(), 0.0)


def polished(conditions: Conditions, z: Array, floor: Array | float = 0.0) -> ActiveSet:
    """Take a solution to the level of rounding by Newton's method, so that its active set is sharp.

    The first pass uses the componentwise backward error. That stays near 1 in an equation whose unknowns are all
    rounding error, so the second pass measures such unknowns against ‖z‖∞.
    """
    first = ActiveSet(conditions, conditions.clip(z), floor)
    for normwise in False, True:
        best = active_set = ActiveSet(conditions, first.z, floor, normwise_sizes(first.z)) if normwise else first
        with suppress(ValueError):  # a step has left the domain
            for _ in range(_NEWTON_STEPS):
                if best.error <= LONG_SUM_ULPS * conditions.precision / 10:
                    break
                before = active_set
                z = active_set.newton_point()
                active_set = ActiveSet(conditions, z, floor, normwise * normwise_sizes(z))
                best = min(best, active_set, key=lambda each: each.error)
                if np.array_equal(before.held, active_set.held) and not active_set.error < before.error / 2:
                    break
        if best.settled:
            return best
    return first  # steps that did not settle may have left the solution
