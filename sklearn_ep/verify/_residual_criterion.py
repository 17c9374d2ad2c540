"""The termination criterion by the natural residual. No method's estimate ever decides.

A point of C passes when
1. its residual is at most tol;
2. each equation's estimated Newton correction, |residualᵢ| / slopeᵢ, is at most tol;
3. no player gains by a small move, where costs are known; and
4. a method that promises the nearest equilibrium has no gap left above tol.
When a run can get no further, 1 and 2 allow each equation its own rounding error.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._inputs import Array
from .._jit import jitable
from ..kkt._system import KKT, SINGLE_SUM_ULPS
from ..linalg._basics import EPS, SINGLE, norm
from ..problems._affine import AffineData
from ..problems.interfaces._oracle import new_work
from ..problems.interfaces._problem_data import SUBPROBLEM_ACCURACY, ProblemData, VIData, box_residual
from . import _tolerances as limits
from ._convergence_by_slopes import COARSE, COLLAPSES, VANISHES, SlopeTest
from ._infeasibility_certificate import Certificate, certificate
from ._residual_beyond_rounding import remaining_move
from ._slope_and_rounding_estimates import Equations

AT_ROUNDING = "its residual is down to rounding error"
GAINS = "it is stationary, but a player gains by a small move"


class Assessment(NamedTuple):
    """A point of C, its true residual, and the larger ``error`` that is held against the tolerance."""

    x: Array
    residual: float
    error: float
    gap: float = 0.0  # for a method that promises the nearest equilibrium, how far its iterate still is
    cause: str = ""  # why it fails although its residual is small
    reply: Array | None = None  # where a player gains
    multipliers: Array | None = None  # of the unit rows
    backward_error: float = np.inf
    settled: bool = True  # or else the method should go on, though the point passes
    strict_error: float | None = None  # the error without the allowances for rounding, if it has any

    @property
    def rank(self) -> float:
        """The best point is the one for which this is least."""
        return self.error if self.strict_error is None else self.strict_error


@jitable
def error_of(residual: float, size: float) -> float:
    """Return a residual plus what it lost by subtracting two points of this size."""
    return residual + limits.CANCELLATION * size


@jitable
def suffices(error: float, least_slope: float, tol: float) -> bool:
    """Tell whether 1 and 2 follow from the residual alone. A step 1/slope lengthens it by at most that factor."""
    return error <= tol * min(1.0, least_slope)


class Criterion:
    """Assesses the points of one fit. Its work is counted apart from the method's."""

    uses_multipliers = False
    uses_natural_residual = True  # it assesses points of the set by ‖x − P(x − F(x))‖

    def __init__(self, data: ProblemData, tol: float, start: Array, by_residual: bool = False) -> None:
        self.data = data
        self.tol = tol
        self.start = start
        self.by_residual = by_residual
        self.work = new_work()
        self.view = data.as_vi() or data  # a smooth problem is assessed by its operator
        self.has_rejected_small_residual = False  # from then on, points are ranked by test 2
        self._on_box = self.view is data and isinstance(data, VIData) and data.geometry.separable
        self._scale: tuple[Array, float] | None = None

    @property
    def is_single(self) -> bool:
        """Whether F comes in single precision, so that its rounding may exceed any usual tol."""
        return self.view.precision >= SINGLE

    def scale(self, x: Array) -> float:
        """Return the rough size of f around x, which sets steps but decides nothing."""
        if self._scale is None or norm(x - self._scale[0]) > limits.SCALE_MOVE * max(1.0, norm(x)):
            self._scale = x, float(self.data.scale(x, self.work))
        return self._scale[1]

    @cached_property
    def lipschitz_estimate(self) -> float:
        """A rough Lipschitz constant at the start; for a constant operator, its size."""
        slope = self.view.slope(self.start, self.work)
        if slope >= 1 and isinstance(self.view, VIData):
            return float(slope)
        scale = self.scale(self.start)
        return float(slope if slope > limits.CONSTANT * scale else scale) or 1.0

    @cached_property
    def certificate(self) -> Certificate | None:
        """A proof that an affine problem on a polyhedron has no solution, if one is found."""
        view = self.view
        if not isinstance(view, VIData) or view.operator.affine is None or view.geometry.rows() is None:
            return None
        return certificate(KKT(view.operator, self.work).scaled(view.scaling))

    @cached_property
    def _own(self) -> SlopeTest:
        return SlopeTest(self.data, self.view, self.tol, self.work, lambda: self._norm_cap)

    def __call__(self, x: Array, gap: float = 0.0, multipliers: Array | None = None) -> Assessment:
        value = None
        if self._on_box:
            value = self.view.operator_value(x, x, self.work)
            error = residual = float(norm(box_residual(self.data.geometry, x, value)))
        else:
            residual = self.data.measure(x, self.work)
            error = error_of(residual, norm(x))
        if not error < np.inf:
            return Assessment(x, residual, np.inf, gap)
        small = max(error, gap) <= self.tol
        cause = ""
        reply = None
        if (small or self.has_rejected_small_residual) and not self.by_residual:
            own, cause, reply = self._error_by_slopes(x, error, value, thorough=small)
            error = max(error, own)
            cause = cause if small else ""
            self.has_rejected_small_residual = self.has_rejected_small_residual or bool(cause)
        error = max(error, gap)
        return Assessment(x, residual, error, gap, cause, reply)

    def accepts(self, assessment: Assessment) -> bool:
        """Give the last word on a point: it passes, or would but for the rounding error of each equation."""
        if assessment.error <= self.tol:
            return True
        if (
            not (assessment.gap <= self.tol and assessment.error < np.inf)
            or assessment.cause == GAINS
            or self.by_residual
        ):
            return False
        equations = Equations(self.view, assessment.x, self.work)
        terms, noise = self._rounding(equations)
        if not self._on_box:  # there the residual subtracts two points, and x is among its terms
            sizes = np.minimum(np.abs(assessment.x), self._norm_cap)
            equations.unseen = min(limits.SUM_ULPS * EPS, self.tol) * sizes * (sizes >= limits.LARGE_TERMS)
        if self._with_cancellation(assessment.residual, norm(assessment.x)) > self.tol:
            # An equation is excused no more than a relative change of tol would explain.
            excused = np.where(terms >= limits.LARGE_TERMS, np.minimum(noise, self.tol * terms), 0.0)
            if self.is_single:
                excused = noise
            elif self.view.precision > EPS:  # the values behind numerical gradients are terms too
                hidden = self.data.hidden_error(assessment.x)
                excused = excused + limits.DIFFERENCE_NOISE * hidden * (hidden >= EPS * limits.LARGE_TERMS)
            if not ((excused + equations.unseen).any() and self._left(equations, excused) <= self.tol):
                return False
        return (
            self._error_by_slopes(assessment.x, np.inf, equations.value, noise, unseen=equations.unseen)[0] <= self.tol
        )

    def has_vanished(self, assessment: Assessment) -> bool:
        """Tell whether the residual has fallen far since the start, though an equation is nowhere near holding."""
        if assessment.error < limits.PROBE * (
            1.0 if assessment.cause == COLLAPSES else max(1.0, np.abs(assessment.x).max())
        ):
            return False
        return assessment.residual < limits.PROBE * self._first_residual

    @cached_property
    def _first_residual(self) -> float:
        return self.data.measure(self.start, self.work)

    def is_coarse(self, x: Array, residual: float = 0.0) -> bool:
        """Tell whether the error of numerical gradients at x is too large for tol, and could explain a residual."""
        if self.view.precision == EPS:
            return False
        hidden = self.data.hidden_error(x)
        if np.max(hidden) <= max(limits.PROBE * self.tol, residual / limits.DIFFERENCE_NOISE**3):
            return False
        return self._own.coarseness(Equations(self.view, x, self.work), hidden) > max(
            self.tol, limits.DIFFERENCE_NOISE * self.view.precision
        )

    def obstacle(self, assessment: Assessment) -> str:
        """Return why no method could do better than this point, or "" if one might."""
        x = assessment.x
        if assessment.cause == COARSE or (not assessment.cause and self.is_coarse(x, assessment.residual)):
            return COARSE
        if assessment.cause or assessment.rank > limits.SUM_ULPS * EPS * max(self.scale(x), 1.0) * norm(x):
            return ""
        equations = Equations(self.view, x, self.work)
        left = self._left(equations, self._rounding(equations)[1])
        return AT_ROUNDING if left <= limits.SUM_ULPS * EPS * min(norm(x), self._norm_cap) else ""

    def _left(self, equations: Equations, noise: Array) -> float:
        """Return the residual that this noise in F cannot explain."""
        left = norm(remaining_move(equations, np.ones(noise.size), noise, self.tol))
        return self._with_cancellation(left, max(norm(equations.x) - self._norm_cap, 0.0))

    def _with_cancellation(self, residual: float, size: float) -> float:
        """Add what a residual lost by subtracting two points. On a box it is found without that subtraction."""
        return residual if self._on_box else error_of(residual, size)

    @cached_property
    def _norm_cap(self) -> float:
        """The cap on ‖x‖ in estimates of rounding, so that a diverging x cannot widen its own allowance."""
        return limits.RUNAWAY * max(
            1.0, norm(self.start) + self.view.residual(self.start, 1 / self.lipschitz_estimate, self.work)
        )

    def _rounding(self, equations: Equations) -> tuple[Array, Array]:
        """Return the size of each equation's terms, and its rounding error."""
        terms = equations.terms(self._norm_cap)
        return terms, (SINGLE_SUM_ULPS if self.is_single else limits.SUM_ULPS) * self.view.precision * terms

    def _error_by_slopes(
        self,
        x: Array,
        residual: float,
        value: Array | None,
        noise: Any = None,
        thorough: bool = True,
        unseen: Any = 0.0,
    ) -> tuple[float, str, Array | None]:
        """Return the largest move that an equation asks for; and if that is too large, the cause and any reply."""
        if isinstance(self.view, AffineData) and noise is None:
            for slopes in self.view.slopes():
                if suffices(residual, slopes.min(), self.tol):
                    return self._stationary(x, residual)
        equations = Equations(self.view, x, self.work, value=value)
        equations.unseen = unseen
        hidden = self.data.hidden_error(x) if thorough else 0.0
        noise = 0.0 if noise is None else noise + limits.DIFFERENCE_NOISE * hidden
        moves, slopes = self._own.moves(equations, residual, noise)
        if (error := moves.max()) > self.tol or not thorough:
            return error, VANISHES, None
        move, cause = self._own.hidden_move(equations, slopes, residual, noise, hidden, self.start)
        if cause:
            gains = self._stationary(x, move) if cause == COARSE else None  # a clear gain needs no gradient
            return gains if gains and gains[1] else (move, cause, None)
        return self._stationary(x, error)

    def _stationary(self, x: Array, error: float) -> tuple[float, str, Array | None]:
        reply = self.data.better_reply(x)
        return (error, "", None) if reply is None else (max(norm(reply - x), 2 * self.tol, limits.PROBE), GAINS, reply)


def nearest_accuracy(data: ProblemData) -> float:
    """Return how near, relatively, a point must be shown to be to the nearest equilibrium."""
    precision = SUBPROBLEM_ACCURACY if data.inexact else (data.as_vi() or data).precision
    return min(limits.NEAREST_FACTOR * precision**0.5, limits.NEAREST_COARSEST)
