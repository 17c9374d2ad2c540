"""The derivative of the solution of any smooth problem."""

from collections.abc import Callable
from itertools import islice
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from .._inputs import Array, Matrix, as_vector, require_callable
from ..linalg._basics import SINGLE
from ..problems._base import Problem
from ..problems.differences._differences import extrapolated
from ._chords import chords
from ._conditions import ProblemConditions, conditions_of, passes_through_single
from ._solving import FAILURES, as_solver, made, solved
from .derivative._active_set import LONG_SUM_ULPS
from .derivative._conditions import Family, Shifts
from .derivative._derivative import differentiate

_STRAIGHT = 30.0  # times the relative step: how far two chords may differ while a longer step still loses no digits
_STEP_RATIO = 0.03  # between the steps that are tried for a quotient
_SHORTENINGS = 5  # these reach a parameter whose own scale is 1e-8
_LENGTHENINGS = 8  # these reach one whose scale is 1e12
_LOST = 1e3  # times its usual error: a quotient with more rounding than this needs a longer step


class _ProblemFamily(Family):
    """The problems that a user's function makes, with derivatives in θ by differences of their data."""

    def __init__(self, make_problem: Callable[[Array], Problem], theta: Array, base: ProblemConditions) -> None:
        self._make = make_problem
        self.theta = theta
        self.base: ProblemConditions = base
        self.precision = base.precision

    def at(self, theta: Array) -> ProblemConditions:
        return self.base.near(made(self._make, theta))

    def shifts(self, z: Array, J: Matrix) -> Shifts:
        here = self.base.sample(z, J)
        terms = np.abs(here) + np.concatenate([abs(J) @ np.abs(z), np.zeros(2 * z.size)])
        columns = [self._column(place, z, J, here, terms) for place in range(self.theta.size)]
        return Shifts(*np.split(np.column_stack(columns), 3))

    def _column(self, place: int, z: Array, J: Matrix, here: Array, terms: Array) -> Array:
        """Return a quotient of second order, from the longest step over which the data are straight enough."""
        precision = self.precision
        size = max(1.0, abs(self.theta[place]))
        relative = np.cbrt(precision)
        best = None
        failure = None

        def quotient(step: float) -> tuple[Array, Array] | None:
            """Return the slopes over a step, and which of them are straight."""
            nonlocal failure
            move = np.zeros(self.theta.size)
            move[place] = step = (self.theta[place] + step) - self.theta[place]  # a step that θ can take exactly
            try:
                pair = list(islice(chords(lambda theta: self.at(theta).sample(z, J), self.theta, move, here), 2))
            except FAILURES as error:
                failure = error
                return None
            if len(pair) < 2:
                return None
            (a, first), (b, second) = pair
            slopes = extrapolated(first, second, b / a) / step
            bend = (np.abs(first - second) - LONG_SUM_ULPS * precision * terms) / step
            return slopes, bend <= _STRAIGHT * relative * np.abs(slopes)

        for step in relative * size * _STEP_RATIO ** np.arange(_SHORTENINGS + 1):
            if (found := quotient(step)) is not None:
                best = found[0]
                noise = precision * terms / step
                if found[1].all():
                    break
        if best is None:
            raise ValueError(f"make_problem fails on both sides of theta[{place}]: {failure}") from failure
        # Where θ is added to far larger numbers, as a shift of zero may be, a short step is lost in their rounding.
        for step in step * _STEP_RATIO ** -np.arange(1.0, _LENGTHENINGS + 1):  # noqa: B020
            lost = np.where(best != 0, noise > _LOST * relative**2 * np.abs(best), noise > _LOST * relative**2)
            if (best.any() and not lost.any()) or (found := quotient(step)) is None:
                break
            better = found[1] & (np.abs(found[0] - best) <= LONG_SUM_ULPS * noise)
            best = np.where(better, found[0], best)
            noise = np.where(better, precision * terms / step, noise)
            if not better[lost].any() and best.any():
                break
        return best

    def output_slopes(self, z: Array) -> tuple[Matrix, Matrix]:
        return sp.eye_array(self.base.dim, z.size, format="csr"), sp.csr_array((self.base.dim, self.theta.size))


def sensitivity(make_problem: Callable[[Array], Problem], theta: ArrayLike, *, solver: Any = None) -> Array:
    """Return the derivative of the solution of ``make_problem(theta)`` in θ, which may be in F or in the set.

    With G(z, θ) = 0 for the conditions on the active constraints, it is dz/dθ = −(∂G/∂z)⁻¹ ∂G/∂θ: one solve and one
    factorisation for all parameters. ∂G/∂θ comes from differences of the problem's data, with no further solves.

    Parameters
    ----------
    make_problem : callable
        From an array like ``theta`` to a problem.
    theta : array-like of shape (n_parameters,)
    solver : solver, optional
        By default, ``EquilibriumSolver()``.

    Returns
    -------
    ndarray of shape (dim, n_parameters)

    Raises
    ------
    ValueError
        If the solver does not converge.

    Warns
    -----
    UserWarning
        At a kink, where the derivative is that from the right; where the solution is not isolated, and only sums of
        rows that are unique have a meaning; and where there is no derivative, which is then NaN.

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> def duopoly(cost):
    ...     return ep.AffineVI([[2, 1], [1, 2]], cost - 10, ep.sets.NonNegative(2))
    >>> ep.sensitivity(duopoly, [1, 2]).round(4)
    array([[-0.6667,  0.3333],
           [ 0.3333, -0.6667]])
    """
    theta = as_vector(theta, "theta")
    solver = as_solver(solver)
    if not theta.size:
        raise ValueError("theta is empty: there is nothing to differentiate in.")
    problem = made(require_callable(make_problem, "make_problem"), theta)
    fit, warning = solved(solver, problem)
    if not fit.converged_:
        raise ValueError(f"There is no derivative without a converged fit. {warning or 'The callback stopped it.'}")
    base = conditions_of(problem, solver, fit.solution_)
    z = base.lifted(fit.solution_, getattr(fit, "multipliers_", None))
    family = _ProblemFamily(make_problem, theta, base)
    J = sp.csr_array((z.size, z.size))
    if passes_through_single(lambda moved: np.r_[family.at(moved).sample(z, J), z[: base.dim]], theta):
        family.precision = max(SINGLE, family.precision)
    derivative = differentiate(family, z)
    derivative.warn("x[{}]".format, "theta[{}]".format)
    return derivative.slopes
