"""Newton's method without a factorisation."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ..._errors import NonFiniteError, SubproblemError
from ..._inputs import Array
from ...engine._driver import Driver
from ...engine._iteration_backends import Iterate, Stop
from ...linalg._basics import EPS, norm
from ...problems.differences._structure import with_sparse_jacobian
from ...problems.interfaces._oracle import CALLS
from ...problems.interfaces._problem_data import ProblemData
from ._newton_base import NewtonSolver
from ._normal_map import NormalMap, Point, normal_map

_FORCING = 0.05  # the residual that a linear solve may leave, as a share of the least so far
_PRODUCTS = 1000  # for one linear solve
_PATIENCE = 5  # full steps raise the residual while they change the active set, so this many may pass
_PROGRESS = 0.7  # without lowering it to this share
_PROXIMAL_ERROR = 0.3  # of the proximal term: the shifted problem then counts as solved
_SHIFT_GROWTH = 10.0  # the factor on the proximal shift after a failure
_SHIFT_DECAY = 5.0  # its divisor after a success; smaller, so that it cannot alternate between two values
_LARGEST_SHIFT = 1e6  # in units of the slope of F; if so short a step fails, F is not continuous here
_MOST_FRUITLESS = 40  # the method gives up after this many proximal problems without progress,
_FRUITLESS_PRODUCTS = 8 * _PRODUCTS  # or this many products
_LEAST_PROGRESS = 0.9  # progress is a residual below this share of the least so far
_STALE_STEP = 30.0  # λ follows the slope of F once they are this many times apart
_LONG_STEP = 2.0  # times the size of x: a longer step is tested at its middle
# There an F that vanishes asymptotically is off the chord by half of its whole change, and a quadratic by a quarter.
_MOST_BEND = 0.3


def _bends(system: NormalMap, point: Point, trial: Point) -> bool:
    """Tell whether a long step crossed ground on which F is far from linear, so that its end says nothing."""
    if np.abs(trial.x - point.x).max() <= _LONG_STEP * max(1.0, np.abs(point.x).max()):
        return False
    off_chord = system.evaluate((point.x + trial.x) / 2) - (point.value + trial.value) / 2
    rounding = np.sqrt(system.precision) * norm(point.value)
    return norm(off_chord) > _MOST_BEND * norm(trial.value - point.value) + rounding


def _proximal_steps(system: NormalMap, center: Point, shift: float, tol: float, limit: int) -> Iterator[Point | None]:
    """Yield Newton's iterates on G + shift·(x − center), and then ``None`` if the last is fit to be the next center."""
    point = center
    residual = center.residual
    least = center.size
    waited = 0
    with suppress(NonFiniteError, SubproblemError):
        while waited < _PATIENCE:
            u = system.step(point, residual, shift, max(_FORCING * least, tol * system.lam), limit)
            if not np.isfinite(u).all() or np.array_equal(u, point.u) or _bends(system, point, trial := system.at(u)):
                return
            point = trial
            pull = shift * (trial.x - center.x)
            size = norm(residual := point.residual + pull)
            yield point
            if point.size <= center.size / 2 or size <= _PROXIMAL_ERROR * norm(pull):
                yield None
                return
            least, waited = (size, 0) if size < _PROGRESS * least else (least, waited + 1)


def _points(system: NormalMap, start: Array, tol: float, limit: int = _PRODUCTS) -> Iterator[Point]:
    """Yield Newton's iterates until they stop gaining. No linear solve aims below ``tol``, in the units of F."""
    center = last = system.first(start)
    shift = 0.0
    least = np.inf
    fruitless = 0
    gained_at = system.work[CALLS]
    while fruitless < _MOST_FRUITLESS and shift < _LARGEST_SHIFT and center.size > 4 * EPS * norm(center.x):
        moved = False
        for point in _proximal_steps(system, center, shift, tol, limit):
            if point is None:
                center = last
                moved = True
            else:
                yield (last := point)
        cautious = min(1.0, center.size / max(norm(center.x), 1.0))  # it keeps a step within the size of x
        grown = _SHIFT_GROWTH * max(shift, system.lam * system.weight)
        shift = shift / _SHIFT_DECAY if moved else max(grown, cautious)
        slope = max(system.slope, system.weight, norm(center.value) / (_STALE_STEP * max(norm(center.x), 1.0)))
        if system.slope and not 1 / _STALE_STEP < slope * system.lam < _STALE_STEP:
            shift = shift / (slope * system.lam)
            center = system.with_step(center, 1 / slope)
        fruitless += 1
        if (error := system.error(center)) < _LEAST_PROGRESS * least:
            least = error
            fruitless = 0
            gained_at = system.work[CALLS]
        elif system.work[CALLS] > gained_at + _FRUITLESS_PRODUCTS:
            break
    yield center


def regularised_solution(
    data: ProblemData,
    work: Array,
    start: Array,
    unit: float,
    anchor: Array,
    epsilon: float,
    tol: float,
    max_values: int,
) -> tuple[Array, float]:
    """Solve the problem of F/unit + ε(x − anchor) from a point of the set.

    Return the best x and its residual r in those units; for a monotone F, x is within r/ε of the solution. It stops
    at r ≤ tol, when it gains no more, or after about ``max_values`` values of F. It may raise ``OutOfTime``.
    """
    system = normal_map(data, work, 1 / unit, anchor, epsilon * unit)
    last = work[CALLS] + max_values
    best = start, np.inf
    for point in _points(system, start, tol * unit / 3):
        if (error := system.error(point) / unit) < best[1]:
            best = point.x, error
        if error <= tol or work[CALLS] >= last:
            break
    return best


class NewtonKrylov(NewtonSolver):
    """Newton's method with no factorisation, for large problems. It needs only values of F and a cheap projection.

    With P the projection onto C, or the proximal map of a :class:`MixedVI`, x = P(u) is a solution where::

        λF(P(u)) + u − P(u) = 0

    Each step solves the linearisation roughly, by conjugate gradients where it is symmetric and otherwise by
    BiCGSTAB or GCROT. Products come from the matrix, ``jacobian`` or ``jac_sparsity`` if there is one, and else
    from differences of F inside C. A sparse matrix on a box is preconditioned, and each step followed, by
    Gauss-Seidel sweeps. When steps fail it solves F(x) + ρ(x − xₖ) instead, with ρ growing until they succeed.

    Memory is in proportion to the variables. It is a poor choice for linear programs and zero-sum games, where
    :class:`InteriorPoint` is far quicker, for sets whose projection is itself a large subproblem, and for a
    :class:`MultivaluedVI` whose solution is at a jump.

    Parameters
    ----------
    {shared}

    Attributes
    ----------
    multipliers_ : Bunch or None
        As for :class:`EquilibriumSolver`. :class:`BaseSolver` has the other attributes.

    References
    ----------
    .. [1] D. A. Knoll and D. E. Keyes, "Jacobian-free Newton-Krylov methods: a survey of approaches and
       applications", Journal of Computational Physics 193 (2004).

    Examples
    --------
    >>> import numpy as np
    >>> import sklearn_ep as ep
    >>> load = np.resize([4.0, -1.0], 10_000)
    >>> ring = ep.VariationalInequality(lambda x: 3 * x + x**3 - np.roll(x, 1) / 2 - load, ep.sets.NonNegative(10_000))
    >>> ep.NewtonKrylov().fit(ring).solution_[:4].round(6)
    array([1., 0., 1., 0.])
    """

    max_iter: int = 1000

    def _iterates(self, driver: Driver) -> Iterator[Iterate]:
        """Here the stage's ``min_rate`` is in digits for each value of F, since a step may take a thousand."""
        data = self._surrogate or driver.data
        vi = driver.data.as_vi()
        if self._surrogate is None and vi is not None and vi.operator.sparsity is not None:
            data = with_sparse_jacobian(vi, driver.start, driver.work)
        system = normal_map(data, driver.work, 1 / driver.lipschitz_estimate, driver.start)
        before = driver.work[CALLS]
        limit = min(_PRODUCTS, int(1 / max(driver.limits.min_rate, EPS)))
        first = 0.0
        least = np.inf
        for point in _points(system, driver.start, 0.0, limit):
            error = system.error(point)
            yield Iterate(point.x, point.x, error)
            first = first or error
            least = min(least, error)
            if driver.limits.min_rate * (driver.work[CALLS] - before) > 1 + np.log10(first / least):
                raise Stop("stalled", "its residual falls too slowly")

    def _solve(self, driver: Driver) -> Stop:
        return self._run(driver, self._iterates(driver))
