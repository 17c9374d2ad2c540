"""The equilibrium nearest x0, to high accuracy."""

from collections.abc import Generator, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._inputs import Array
from ...engine._driver import Driver, StageLimits
from ...engine._iteration_backends import Iterate, PythonRun, Stop
from ...engine._user_method import register_nearest
from ...kkt._system import KKT
from ...linalg._basics import EPS, norm
from ...linalg._budget import TooCostly, dense_job
from ...linalg._definiteness import negative_direction
from ...problems._affine import AffineData
from ...problems.interfaces._scaling import Scaling
from ...verify import _tolerances as limits
from ...verify._monotonicity import DEFINITE, has_one_solution, pseudomonotonicity
from ...verify._report import FAILED, Finding
from ...verify._residual_criterion import nearest_accuracy
from ...verify._sampling import Sample
from ..first_order._anchored_extragradient import AnchoredExtragradient
from ..newton._active_set_polish import active_set_point
from ._nearest_affine import nearest_solution
from ._regularised_subproblems import InnerSolver
from ._run_stages import run_method

_EXACT_SIZE = 3000  # variables and rows, up to which the solution set is described by dense matrices
_QUICK_DENSE = 1000  # variables and rows, up to which that is quicker than the path for a dense matrix
_QUICK_SPARSE = 300  # the same for a sparse one
_EXACT_FLOPS = 20  # times size³: the operations that the description takes
_EXACT_COPIES = 12  # times size²: the numbers that it stores
_DESCRIBING_TOL = 1e-13  # the relative residual that is asked of the solution that describes the set
_COMPLEMENTARY = 1e-11  # the relative residual that it may have together with its multipliers
_DESCRIPTIONS = 2  # further ones of the solution set, each from the answer that the last gave
_FAR = 10  # times the size of x0 and of the answer
_FALL = 50  # the most that the error of an extrapolation is trusted to fall in a step, where theory says 100
_SAMPLES = 100  # pairs of points on which monotonicity is tested
_PATH = 0.1 ** np.arange(1, 13)  # the values of ε; rounding ends the path before the last
_STRAIGHT = 2e-3  # below this ε, the path is straight enough to guess its next point
_STAGE_SHARE = 0.05  # of accuracy·ε: the tolerance for each ε, so that its error in x is well within the accuracy
_STAGE_ULPS = 8  # the least such tolerance, which rounding still allows
_STAGE_FAILED = 10  # times the accuracy: the bound on a stage's error is pessimistic by about this much
_POLISH_WEIGHT = 1e-6  # ε in the last proximal steps: small, yet enough to keep them from drifting along the solutions
_POLISH_ROUNDS = 3  # of those steps, each of which gains about six digits
_POLISH_SHARE = 1e-3  # of tol: the tolerance for each, which leaves room for the proximal term
_POLISH_RADIUS = 3  # times the accuracy: how far they may go
_ANCHORED_ITERATIONS = 50_000
_UNKNOWN = 1e100  # the gap of a point that is not even known to be an equilibrium


def _refined(system: KKT, z: Array) -> Array:
    """Take a solution to the level of rounding, since its error is divided by the least singular value."""
    points = [z]
    for _ in range(_POLISH_ROUNDS):
        points.append(system.clip(active_set_point(system, system.matrix, points[-1], system.value(points[-1]))))
    return min(points, key=lambda point: np.nan_to_num(norm(system.natural(point, system.value(point))), nan=np.inf))


class _Search:
    """Its iterates carry a ``gap``, an estimate of the distance to the nearest equilibrium; 0 certifies one."""

    def __init__(self, driver: Driver) -> None:
        self.driver = driver
        self.data = driver.data
        self.x0 = driver.x0
        self.tol = driver.settings.tol
        self.side = InnerSolver(driver)
        self.own = slice(driver.data.dim - driver.data.auxiliary)
        self.method = ""
        self.found = driver.start
        self.refuted: Finding | None = None

    def _distance(self, a: Array, b: Array) -> float:
        return float(np.abs(a - b)[self.own].max())

    @property
    def _size(self) -> float:
        return max(1.0, np.abs(self.found[self.own]).max())

    @property
    def _accuracy(self) -> float:
        return max(self.tol, nearest_accuracy(self.data) * self._size)

    def _iterate(self, x: Array, gap: float) -> Iterate:
        return Iterate(x, x, self.data.residual(x, 1.0, self.driver.criterion.work), gap)

    def _polished(self, x: Array) -> Array | None:
        """Return a solution within the accuracy of x, if there is one to be had."""
        criterion = self.driver.criterion
        best = x = self.driver.project(x)
        scale = criterion.scale(x) or 1.0
        tol = max(EPS * norm(x), _POLISH_SHARE * self.tol / max(scale, 1.0))
        for _ in range(_POLISH_ROUNDS):
            if criterion.accepts(criterion(best)):
                return best if self._distance(best, x) <= _POLISH_RADIUS * self._accuracy else None
            # A proximal step, since a plain Newton step would drift along the solution set.
            best = self.side.regularised(best, best, scale, _POLISH_WEIGHT, tol)[0]
        return None

    def iterates(self) -> Iterator[Iterate]:
        """Find some equilibrium, and then the nearest one unless a sample shows that the problem has traps."""
        inner, stop = self.side.solve(self.data, self.driver.start, self.tol, by_residual=False)
        self.method = inner.method
        self.found = inner.result().x
        self.driver.best.inherit_cause(inner.best)
        # No point is nearer than the projection of x0, unless auxiliary variables had a part in that.
        gap = norm((self.found - (self.x0 if self.data.auxiliary else self.driver.project(self.x0)))[self.own])
        yield self._iterate(self.found, gap if stop.status == "converged" else _UNKNOWN)
        if stop.status != "converged":
            raise stop
        route = "projection onto the solution set"
        x, postponed = self._from_the_matrix()
        if x is None and self._is_pseudomonotone() and (x := (yield from self._path())) is not None:
            route = "Tikhonov path"
        elif x is None and postponed:
            x = self._exact(self.data.as_vi())
        if x is not None:
            self.method += f" + {route}"
            yield self._iterate(x, 0.0)

    def _from_the_matrix(self) -> tuple[Array | None, bool]:
        """Return the answer if a matrix gives it quickly, and whether the exact route is left for after the path."""
        vi = self.data.as_vi()
        rows = self.data.geometry.rows()
        size = self.data.dim + (rows.b.size if rows else 0)
        if vi is None or vi.operator.affine is None or size > _EXACT_SIZE:
            return None, False
        if has_one_solution(vi):
            return self.found, False
        M = vi.operator.affine[0]
        try:
            if rows is None or negative_direction(M) is not None:
                return None, False
        except TooCostly:
            return None, False
        if size > (_QUICK_SPARSE if sp.issparse(M) else _QUICK_DENSE):
            return None, True
        return self._exact(vi), False

    def _is_pseudomonotone(self, *centers: Array) -> bool:
        sample = Sample(self.data.as_vi() or self.data, [self.found, self.driver.origin.x, *centers], _SAMPLES)
        finding = pseudomonotonicity(sample)
        self.refuted = finding if finding.status == FAILED else self.refuted
        return self.refuted is None

    def _is_unbeaten(self, x: Array) -> bool:
        """Tell whether x is as near x0 as the first equilibrium, which would otherwise refute it outright."""
        ours, theirs = (norm((point - self.x0)[self.own]) for point in (x, self.found))
        return ours <= theirs + limits.NEAREST_COARSEST * max(1.0, norm(x)) + self.tol / limits.PROBE

    def _exact(self, vi: Any) -> Array | None:
        """Return the nearest solution of a monotone affine problem, from the description of them all."""
        M, q = vi.operator.affine
        unit = self.driver.lipschitz_estimate
        size = max(norm(self.found), norm(self.x0))
        scaled = AffineData(M / unit, q / unit, vi.geometry)
        x = self.side.solve(scaled, self.found, _DESCRIBING_TOL * size)[0].result().x
        found = self._described_by(x, vi)
        for _ in range(_DESCRIPTIONS):
            if found is None:
                break
            size = max(norm(found[0]), norm(self.x0))
            if norm(x) <= _FAR * size and self._is_accurate(*found):
                break
            # A solution describes the set only to its own rounding, so the last answer takes a far one's place.
            x = found[0]
            for _ in range(_POLISH_ROUNDS):
                x = self.side.regularised(x, x, unit, DEFINITE, _STAGE_ULPS * EPS * size)[0]
            found = self._described_by(x, vi)
        if found is None:
            return None
        nearest, error = found
        if not self._is_accurate(nearest, error):
            self.driver.best.offer(self.driver.project(nearest), error)
            raise Stop(
                "stalled",
                "it cannot vouch for that, since the matrix is so near one of lower rank that "
                f"rounding may move that point by {error:.0e}",
            )
        return self._polished(nearest)

    def _is_accurate(self, nearest: Array, error: float) -> bool:
        return error <= max(self.tol, nearest_accuracy(self.data) * max(1.0, np.abs(nearest).max()))

    def _described_by(self, x: Array, vi: Any) -> tuple[Array, float] | None:
        """Project x0 onto the solution set that the solution x describes."""
        driver = self.driver
        system = KKT(vi.operator, driver.work).scaled(Scaling.uniform(vi.geometry.smooth(), driver.lipschitz_estimate))
        z = np.concatenate(
            [x, vi.geometry.row_multipliers(x - vi.operator.value(x, driver.work) / driver.lipschitz_estimate)]
        )
        z = _refined(system, z)
        if norm(system.natural(z, system.value(z))) <= _COMPLEMENTARY * max(norm(self.x0), norm(z)):
            with suppress(TooCostly):
                job = partial(nearest_solution, system, z, self.x0[self.own])
                return dense_job(job, _EXACT_FLOPS * system.size**3, _EXACT_COPIES * system.size**2)
        return None

    def _path(self) -> Generator[Iterate, None, Array | None]:
        """Follow the solution of F + ε(x − x0) as ε falls tenfold at a time, and extrapolate to ε = 0.

        That the limit has settled is no proof: the active set may yet change, or a flatter direction begin to move.
        So the path goes on until it is itself within the accuracy of the limit, or until rounding stops it.
        """
        data = self.data
        accuracy = self._accuracy
        size = self._size
        precision = max((data.as_vi() or data).precision, data.geometry.accuracy / limits.SUM_ULPS)
        floor = _STAGE_ULPS * precision * max(1.0, norm(self.found))
        unit = self.driver.criterion.scale(self.found) or 1.0
        settled = None
        weights = 1.0 * (np.arange(data.dim) < self.own.stop) if data.auxiliary else 1.0
        x = self.found if data.auxiliary else self.driver.start
        limit = np.full(data.dim, np.inf)
        change = np.inf
        for epsilon in _PATH:
            guess = x if epsilon > _STRAIGHT else 0.1 * x + 0.9 * limit
            before = x
            previous = limit
            tol = max(_STAGE_SHARE * accuracy * epsilon, floor)
            if tol > _STAGE_FAILED * accuracy * epsilon:
                break
            x, residual = self.side.regularised(guess, self.x0, unit, epsilon * weights, tol)
            if residual > _STAGE_FAILED * accuracy * epsilon:
                break
            limit = x + (x - before) / 9
            span = self._distance(x, limit)
            yield self._iterate(x, max(span, norm(x - self.found), 2 * self.tol))
            # The error of the extrapolation falls a hundredfold a step, so the last change overstates it.
            near = span <= limits.NEAREST_COARSEST * size or self._keeps_its_bounds(x, limit)
            earlier = change
            change = self._distance(limit, previous)
            fall = min(earlier / change, _FALL) if 0 < change < earlier < np.inf else 0.0
            settled = limit if near and change <= max(fall, _STAGE_FAILED) * accuracy else None
            if settled is not None and span <= accuracy and epsilon * size <= accuracy:
                break
        found = None if settled is None else self._polished(settled)
        return found if found is not None and self._is_unbeaten(found) else None

    def _keeps_its_bounds(self, x: Array, limit: Array) -> bool:
        """Tell whether, on a box, every bound that holds x is pressed on at the limit, so that none can let go."""
        vi = self.data.as_vi()
        box = self.data.geometry
        if vi is None or not box.separable or (box.clip(limit) != limit).any():
            return False
        on_bound = ((x == box.lower) | (x == box.upper)) & (box.lower < box.upper)
        Fx = vi.operator.value(limit, self.driver.criterion.work)
        return bool((np.abs(Fx[on_bound]) > self._accuracy * self.driver.criterion.scale(x)).all())

    def by_anchoring(self) -> Stop:
        """Run the anchored method, if no sample refutes pseudomonotonicity before or after; or else give up."""
        driver = self.driver
        if self.refuted is None and not self.data.auxiliary:
            stop = run_method(driver, AnchoredExtragradient(), StageLimits(_ANCHORED_ITERATIONS))
            x = driver.result().x
            if stop.status == "callback" or (
                stop.status == "converged" and self._is_pseudomonotone(x) and self._is_unbeaten(x)
            ):
                return stop
        driver.best.choose(driver.criterion(self.found, norm(self.found - self.x0)))
        driver.credit(self.method)
        cause = "no method confirmed it"
        if self.refuted is not None:
            cause = f"the problem is not pseudomonotone ({self.refuted.detail})"
        return Stop(
            "max_time" if driver.time_left() <= 0 else "max_iter" if driver.spent() else "stalled",
            f"it cannot tell whether it is, since {cause}",
        )


def solve_nearest(driver: Driver) -> Stop:
    """Find the equilibrium nearest x0: exactly, along the Tikhonov path, or by the anchored method."""
    search = _Search(driver)
    stop = driver.run(PythonRun(search.iterates(), endless=False))
    driver.record_stage(search.method, stop, driver.n_iter)
    driver.credit(search.method)
    return search.by_anchoring() if stop.reason == PythonRun.EXHAUSTED else stop


register_nearest(solve_nearest)
