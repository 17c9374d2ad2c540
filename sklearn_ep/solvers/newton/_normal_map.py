"""A problem as the equation N(u) = λG(P(u)) + u − P(u) = 0, and Newton's step on it by products alone.

P is the projection, or the proximal map of λ times the penalty, and x = P(u) is the solution. So G is only
evaluated in the set, and u − x holds the multipliers that the linear model predicts, which choose the next active set.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._inputs import Array, Matrix
from ...linalg._basics import EPS, norm, times
from ...linalg._krylov import Krylov, Product
from ...linalg._sweeps import Sweeps, is_nearly_dominant
from ...problems._mixed import MixedData
from ...problems.interfaces._oracle import CALLS, SUBPROBLEMS
from ...problems.interfaces._problem_data import ProblemData

_SUBPROBLEM_PRECISION = 1e-10  # of a prox by an interior-point method, in the digits that differ between close calls
_PROX_STEP = 1e-3  # of the usual step for a difference: a prox has little curvature and many kinks
_SAME_SLOPE = 1e-4  # the error of such a difference
_SUBSETS = 4  # random halves of the variables, of which one will most likely split any group
_SWEEPS = 4  # forward and back, after each step: they move a free boundary by many cells, and the step by one
_SWEEP_GROWTH = 10.0  # over-relaxation may raise the residual for a while, but by this much it is diverging


class Point(NamedTuple):
    """u, x = P(u), F(x), and N(u) with its norm."""

    u: Array
    x: Array
    value: Array
    residual: Array
    size: float


class NormalMap:
    """The map of G(x) = F(x) + weight·(x − anchor), for any P. Derivatives of P are taken by differences.

    For a bifunction with no operator, F(x) stands for (x − prox(x, x, λ))/λ, which has the same solutions.
    """

    def __init__(self, data: ProblemData, work: Array, lam: float, anchor: Array, weight: float) -> None:
        self.lam = lam
        self.anchor = anchor
        self.weight = weight
        self.work = work
        self.krylov = Krylov()
        self.slope = 0.0  # the slope of F along the last right-hand side
        vi = data.as_vi()
        self.bounds = np.array([data.geometry.lower, data.geometry.upper])
        self.oracle = oracle = (vi or data).oracle(work)
        self.operator = operator = None if vi is None else vi.operator
        self.precision = max(EPS, _SUBPROBLEM_PRECISION * data.inexact, operator.precision if operator else 0.0)
        self.evaluate: Callable[[Array], Array] = oracle.forward
        self._penalty = data.penalty if isinstance(data, MixedData) else None
        if operator is not None:
            self.evaluate = lambda x: operator.value(x, work)
        elif self._penalty is None:
            self.precision = max(self.precision, _SUBPROBLEM_PRECISION)
            self.evaluate = lambda x: (x - oracle.prox(x, x - lam * weight * (x - anchor), lam)) / lam
            self.weight = 0.0

    def _prox(self, u: Array) -> Array:
        if self._penalty is None:
            return self.oracle.project(u)
        self.work[SUBPROBLEMS] += 1
        return self._penalty.prox(u, self.lam)

    def _dual_term(self, x: Array, value: Array) -> Array:
        return self.lam * (value + self.weight * (x - self.anchor) if self.weight else value)

    def _point(self, u: Array, x: Array, value: Array) -> Point:
        residual = self._dual_term(x, value) + (u - x)
        return Point(u, x, value, residual, norm(residual))

    def at(self, u: Array) -> Point:
        x = self._prox(u)
        return self._point(u, x, self.evaluate(x))

    def first(self, x: Array) -> Point:
        """Return a point to start from, given a point of the set."""
        return self.at(x - self._dual_term(x, self.evaluate(x)))

    def with_step(self, point: Point, lam: float) -> Point:
        """Go on under another λ, from the same x."""
        u = point.x + lam / self.lam * (point.u - point.x)
        self.lam = lam
        return self._point(u, point.x, point.value)

    def error(self, point: Point) -> float:
        """Return a bound on the distance from zero to G(x) plus the normal cone, in the units of F."""
        return point.size / self.lam

    def _steps(self, point: Point, u: Array) -> Array:
        """Return for each variable the move that balances rounding against curvature in a difference."""
        usual = max(min(1.0, np.abs(point.x).max()), np.abs(point.residual).max()) or 1.0
        return 4 * np.sqrt(self.precision) * np.maximum(np.abs(u), usual)

    def _jacobian(self, point: Point) -> Matrix | None:
        if self.operator is None or not self.operator.has_jacobian:
            return None
        return self.operator.jacobian(point.x, point.value, self.work)

    def _times(self, J: Matrix, v: Array) -> Array:
        self.work[CALLS] += 1
        return times(J, v)

    def _by_differences(self, point: Point, free: Array) -> Product:
        """Return v ↦ F′[:, free]·v. It is taken a step inside the bounds, so that every direction has room."""
        lower, upper = self.bounds[:, free]
        steps = np.minimum(self._steps(point, point.x)[free], (upper - lower) / 4)
        base = point.x.copy()
        inside = np.clip(point.x[free], lower + 2 * steps, upper - 2 * steps)
        base[free] = inside
        inverse_steps = 1 / steps
        value = point.value if np.array_equal(base, point.x) else self.evaluate(base)

        def columns(v: Array) -> Array:
            largest = np.abs(v * inverse_steps).max()
            moved = base.copy()
            moved[free] = inside + v / largest
            return (self.evaluate(moved) - value) * largest

        return columns

    def _diagonal_of_prox(self, point: Point) -> Array | None:
        """Return the derivative of a penalty's prox, if moving some variables shows that it acts on each alone."""
        if self._penalty is None or not self._penalty.exact or not self.oracle.geometry.separable:
            return None
        moved = point.u + _PROX_STEP * self._steps(point, point.u)
        some = np.random.default_rng(0).random((_SUBSETS, moved.size)) < 0.5
        answers = np.array([self._prox(np.where(chosen, moved, point.u)) for chosen in (True, *some)])
        slopes, *others = (answers - point.x) / (moved - point.u)
        return slopes if np.abs(others - some * slopes).max() <= _SAME_SLOPE else None

    def _reduced(self, point: Point, slopes: Array, diagonal: float, r: Array, target: float, limit: int) -> Array:
        """Solve for the move of the variables that no kink holds, a system that is symmetric if F′ is."""
        if not (free := np.flatnonzero(slopes > _SAME_SLOPE)).size:
            return r
        stretch = np.where(slopes[free] < 1 - _SAME_SLOPE, 1 / slopes[free], 1.0)
        columns = self._by_differences(point, free)

        def product(v: Array) -> Array:
            change = columns(v)[free]
            self.slope = self.slope or norm(change) / norm(v)
            return self.lam * change + (stretch + diagonal) * v

        move = self.krylov.solve(product, r[free], target, limit)
        step = r - self.lam * columns(move) if move.any() and np.isfinite(move).all() else r.copy()
        step[free] = stretch * move
        return step

    def step(self, point: Point, residual: Array, shift: float, target: float, limit: int) -> Array:
        """Return Newton's next u for N(u) + shift·(P(u) − a center), whose value is ``residual``."""
        J = self._jacobian(point)
        inverse_steps = 1 / self._steps(point, point.u)
        diagonal = self.lam * self.weight + shift - 1
        self.slope = 0.0
        if (slopes := self._diagonal_of_prox(point)) is not None:
            return point.u - self._reduced(point, slopes, diagonal, residual, target, limit)

        def product(v: Array) -> Array:
            t = 1 / np.abs(v * inverse_steps).max()
            x = self._prox(point.u + t * v)
            move = x - point.x
            change = self.evaluate(x) - point.value if J is None else self._times(J, move)
            if not self.slope and norm(move) > 0.1 * t * norm(v):
                self.slope = norm(change) / norm(move)
            return v + (self.lam * change + diagonal * move) / t

        return point.u - self.krylov.solve(product, residual, target, limit)


class BoxNormalMap(NormalMap):
    """The map on a box, where only the free variables need the Krylov method, and a matrix can precondition it."""

    def __init__(self, data: ProblemData, work: Array, lam: float, anchor: Array, weight: float) -> None:
        super().__init__(data, work, lam, anchor, weight)
        self.clip = data.geometry.clip
        self._dominant: bool | None = None
        self._may_sweep = True

    def _with_multipliers(self, x: Array, Fx: Array) -> Array:
        """Return the u with P(u) = x at which the residual is least."""
        trial = x - Fx
        return np.where(self.clip(trial) == x, trial, x)

    def first(self, x: Array) -> Point:
        value = self.evaluate(x)
        return self._point(self._with_multipliers(x, self._dual_term(x, value)), x, value)

    def error(self, point: Point) -> float:
        G = self._dual_term(point.x, point.value) / self.lam
        return norm(G[np.where(G > 0, point.x > self.bounds[0], point.x < self.bounds[1])])

    def _preconditioner(self, block: Matrix, diagonal: float) -> Product | None:
        # Regularising a singular matrix leaves one cluster of small eigenvalues, which a preconditioner would scatter.
        if self.weight and not self._dominant:
            return None
        if sp.issparse(block):
            return Sweeps(block, diagonal).precondition
        pivots = block.diagonal() + diagonal
        return (lambda r: r / pivots) if pivots.min() > EPS * pivots.max() else None

    def step(self, point: Point, residual: Array, shift: float, target: float, limit: int) -> Array:
        lower, upper = self.bounds
        lam = self.lam
        J = self._jacobian(point)
        free = np.flatnonzero((lower <= point.u) & (point.u <= upper) & (lower < upper))
        diagonal = self.weight + shift / lam
        u = point.u - residual
        precondition = None
        self.slope = 0.0
        if not free.size:
            return u
        if J is None:
            columns = self._by_differences(point, free)
        else:
            if self._dominant is None:
                self._dominant = sp.issparse(J) and is_nearly_dominant(J)
            block = J[free][:, free] if sp.issparse(J) else J.take(free, 0).take(free, 1)
            precondition = self._preconditioner(block, diagonal)

        def product(v: Array) -> Array:
            change = columns(v)[free] if J is None else self._times(block, v)
            self.slope = self.slope or norm(change) / norm(v)
            return change + diagonal * v if diagonal else change

        move = np.zeros(u.size)
        move[free] = self.krylov.solve(product, residual[free] / -lam, target / lam, limit, precondition)
        if move.any() and np.isfinite(move).all():
            u -= lam * (columns(move[free]) if J is None else self._times(J, move))
        u[free] = point.u[free] + move[free]
        if sp.issparse(J) and self._may_sweep and (self._dominant or (self.krylov.symmetric and not self.weight)):
            G = (residual - (point.u - point.x)) / lam
            return self._swept(J, diagonal, G - self._times(J, point.x) - diagonal * point.x, u, norm(residual))
        return u

    def _swept(self, J: Matrix, diagonal: float, q: Array, u: Array, size: float) -> Array:
        """Improve u by projected sweeps on the linear model (J + diagonal)·x + q, unless they diverge."""
        start = self.clip(u)
        x = Sweeps(J, diagonal).relax(start, q, self.bounds, _SWEEPS)
        self.work[CALLS] += 2 * _SWEEPS
        Fx = self.lam * (self._times(J, x) + diagonal * x + q)
        swept = self._with_multipliers(x, Fx)
        self._may_sweep = norm(Fx + swept - x) <= _SWEEP_GROWTH * max(size, norm(u - start))
        return swept if self._may_sweep else u


def normal_map(data: ProblemData, work: Array, lam: float, anchor: Array, weight: float = 0.0) -> NormalMap:
    """Return the map that suits the problem's set."""
    on_box = data.geometry.separable and data.as_vi() is not None
    return (BoxNormalMap if on_box else NormalMap)(data, work, lam, anchor, weight)
