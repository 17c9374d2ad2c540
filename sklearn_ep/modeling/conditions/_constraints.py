"""The feasible set that a model's linear constraints make, and their multipliers."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._inputs import NO_BOUND, Array, Matrix
from ...kkt._system import ROUNDING
from ...linalg._basics import EPS, dense, scale_rows
from ...linalg._convex_solvers import Program, by_highs
from ...sets import Box, Polyhedron
from ...sets._rows import Rows, is_violated
from ._system import System

SMALL = 100  # unknowns, up to which a dense matrix is quicker than a sparse one


def stated_rows(system: System, parameters: Any) -> tuple[Matrix, Array]:
    """Return the A and b of all the linear constraints."""
    rows = system.constraints.at(parameters)
    origin = np.zeros(system.dim)
    A = rows.jacobian(origin) if system.rows.size else sp.csr_array((0, system.dim))
    A.eliminate_zeros()
    b = -rows(origin)
    noise = ROUNDING * np.nan_to_num(rows.term_sizes(origin, with_data=True), posinf=0.0)
    b[np.abs(b) < noise] = 0.0  # or its sign could leave the set empty
    b[(b >= NO_BOUND) & ~system.equal[system.rows]] = np.inf
    return A, b


def as_rows(system: System, A: Matrix, b: Array) -> Rows:
    """Describe them as they stand, within the declared bounds. A row with no limit becomes 0 ≤ 1."""
    is_idle = b == np.inf
    A = scale_rows(A, 1.0 * ~is_idle) if is_idle.any() else A
    A = dense(A) if system.dim + b.size <= SMALL else A
    return Rows(A, np.where(is_idle, 1.0, b), system.equal[system.rows], np.ones(b.size), system.lower, system.upper)


class LinearConstraints:
    """The rows A @ x ≤ b, or = b, at given parameters. Those with one variable become bounds of the set."""

    def __init__(self, system: System, parameters: Array) -> None:
        self._system = system
        self.A, self.b = stated_rows(system, parameters)
        self.equal = system.equal[system.rows]
        counts = np.diff(self.A.indptr)
        broken = np.isnan(self.b) | (np.isinf(self.b) & (self.equal | (self.b < 0)))
        broken[np.repeat(np.arange(counts.size), counts)[~np.isfinite(self.A.data)]] = True
        self._refuse(broken, "is not finite")
        self._refuse((counts == 0) & is_violated(self.b, self.equal), "cannot hold for any choice")
        self._bounds(np.flatnonzero(counts == 1))
        self.general = np.flatnonzero(counts > 1)
        self.set = self._polyhedron() if self.general.size else Box(self.lower, self.upper)

    @cached_property
    def stated(self) -> Rows:
        return as_rows(self._system, self.A, self.b)

    def _words(self, row: int) -> str:
        return self._system.rules.words(self._system.rows[row])

    def _refuse(self, wrong: Array, fault: str) -> None:
        if wrong.any():
            raise ValueError(f"With these parameters and constants, {self._words(int(np.argmax(wrong)))} {fault}.")

    def _bounds(self, rows: Array) -> None:
        """Set the tightest bounds, and note which row sets each. Of equal ones, it is the first."""
        slots = self.A.indices[self.A.indptr[rows]]
        factors = self.A.data[self.A.indptr[rows]]
        self.lower, self.upper = self._system.lower.copy(), self._system.upper.copy()
        self._setters = np.full((2, self.lower.size), -1)
        for side, (bound, tighten) in enumerate(((self.lower, np.maximum), (self.upper, np.minimum))):
            applies = self.equal[rows] | ((factors > 0) == side)
            limits = self.b[rows] / factors + 0.0
            tighten.at(bound, slots[applies], limits[applies])
            tight = np.flatnonzero(applies & (bound[slots] == limits))
            tight = tight[np.argsort(~self.equal[rows[tight]], kind="stable")][::-1]
            self._setters[side, slots[tight]] = rows[tight]
        crossed = self.lower - self.upper > 4 * EPS * np.abs(self.lower)
        if crossed.any():
            slot = int(np.argmax(crossed))
            low, high = ("its declaration" if row < 0 else self._words(row) for row in self._setters[:, slot])
            raise ValueError(
                f"The {self._system.unknowns.words(slot)} has no feasible value: {low} needs at least "
                f"{self.lower[slot]:g}, and {high} at most {self.upper[slot]:g}."
            )
        self.lower = np.minimum(self.lower, self.upper)

    def _polyhedron(self) -> Polyhedron:
        try:
            return polyhedron(
                self.A[self.general], self.b[self.general], self.equal[self.general], self.lower, self.upper
            )
        except ValueError:
            raise ValueError(self.conflict()) from None

    def conflict(self) -> str:
        """Name the rows that weigh most in the proof that the set is empty."""
        rows = self.general[np.isfinite(self.b[self.general])]
        signs = np.r_[np.ones(rows.size), -np.ones(self.equal[rows].sum())]
        rows = np.r_[rows, rows[self.equal[rows]]]
        factors = signs / sp.linalg.norm(self.A[rows], axis=1)
        A = sp.hstack([sp.diags_array(factors) @ self.A[rows], -np.ones((rows.size, 1))])
        bounds = np.r_[self.lower, 0.0], np.r_[self.upper, np.inf]
        cost = np.r_[np.zeros(self.lower.size), 1.0]
        answer = by_highs(
            Program(None, cost, sp.csr_array(A), factors * self.b[rows], np.zeros(rows.size, bool), *bounds)
        )
        weights = np.abs(answer.multipliers) if answer.status == "solved" else np.ones(rows.size)
        blamed = np.argsort(-weights, kind="stable")[: min(3, max(1, np.count_nonzero(weights)))]
        names = " and ".join(dict.fromkeys(map(self._words, rows[blamed])))
        return f"No choice meets all the linear constraints: within the bounds, see {names}."

    def multipliers(self, x: Array, Fx: Array, ub: Array, eq: Array, reach: Array | None = None) -> Array:
        """Return the multiplier of every row, given the operator's value and the multipliers of the set.

        A bound takes up the force on a variable that is within ``reach`` of it, or by default within that force.
        """
        multipliers = np.zeros(self.b.size)
        equal = self.equal[self.general]
        multipliers[self.general[~equal]], multipliers[self.general[equal]] = ub, eq
        Fx = Fx + self.A.T @ multipliers
        for rows, push, room in zip(self._setters, (Fx, -Fx), (x - self.lower, self.upper - x)):
            held = np.flatnonzero((rows >= 0) & (push > 0) & (room <= (push if reach is None else reach + EPS)))
            multipliers[rows[held]] = -Fx[held] / self.A.data[self.A.indptr[rows[held]]]
        return multipliers


def polyhedron(A: Matrix, b: Array, equal: Array, lower: Array, upper: Array) -> Polyhedron:
    """Return the set of A @ x ≤ b, or = b where ``equal``, within bounds."""
    A = dense(A) if A.shape[1] <= SMALL else A
    return Polyhedron(A[~equal], b[~equal], A[equal], b[equal], lower, upper)
