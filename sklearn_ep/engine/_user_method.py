"""The run of a user's own ``iterate``."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._errors import NonFiniteError, SubproblemError
from .._inputs import Array
from ..linalg._basics import norm
from ..linalg._budget import OutOfTime
from ..verify._residual_criterion import nearest_accuracy
from ._driver import Driver, Settings
from ._iteration_backends import CheckThresholds, Iterate, PythonRun, Step, Stop, require_sound
from ._oracle import Oracle

_ENDED: Any = object()
_REFERENCE_TOL = 1e-8  # or the fit's own, where that is out of reach
_REFERENCE_ITERATIONS = 100_000

_solve_nearest: Callable[[Driver], Stop]  # it comes from the solvers, which import this part


def register_nearest(solve: Callable[[Driver], Stop]) -> None:
    """Name the search for the nearest equilibrium against which users' methods are checked."""
    global _solve_nearest
    _solve_nearest = solve


def _reference(driver: Driver) -> Array | None:
    """Return the equilibrium nearest x0, or ``None`` if it cannot be certified. Its work counts as the criterion's."""
    for tol in sorted({_REFERENCE_TOL, max(_REFERENCE_TOL, driver.settings.tol)}):
        settings = Settings(tol, _REFERENCE_ITERATIONS, driver.time_left())
        inner = Driver(driver.data, settings, driver.x0, driver.criterion.work)
        inner.probe(may_move=True)
        if _solve_nearest(inner).status == "converged":
            return inner.result().x
    return None


def run_own_method(iterate: Callable[[Oracle, Array], Iterator[Step]], driver: Driver, anchored: bool) -> Stop:
    """Run a user's method.

    No property of its iterates shows that their limit is the nearest equilibrium, whatever the method's form. So one
    that promises it is held against a reference solution.
    """
    start = driver.x0 if anchored else driver.start
    nearest = _reference(driver) if anchored and not driver.settings.is_left_to_callback else None
    accuracy = 0.0 if nearest is None else nearest_accuracy(driver.data) * max(1.0, np.abs(nearest).max())
    steps = iterate(Oracle(driver.problem, driver.work), start.copy())
    checking = Oracle(driver.problem, driver.criterion.work) if driver.data.explicit else None
    run = StepRun(steps, start, driver.work, checking, nearest, accuracy)
    stop = driver.run(run, anchored)
    if run.latest is not None and run.latest.lam is not None:
        driver.report(lam_=float(run.latest.lam))
    if stop.status == "converged" and anchored and nearest is None:
        return Stop("stalled", "it cannot vouch for that, since EquilibriumSolver(nearest=True) could not confirm it")
    return stop


class StepRun:
    """It takes a chunk of steps at a time, so the driver adds little to their cost."""

    endless = True
    has_quick_residual = False
    compiled = None

    def __init__(
        self, steps: Iterator[Step], start: Array, work: Array, oracle: Any, nearest: Array | None, accuracy: float
    ) -> None:
        self._steps = steps
        self._previous = start
        self._work = work
        self._nearest = nearest
        self._accuracy = accuracy
        self._oracle = oracle  # if there is one, it measures a residual more cheaply than the criterion would
        self._failure: Exception | None = None  # raised late, so that the iterations before it are on record
        self.log = np.empty((0, 3))
        self.residual_bound = np.inf
        self.latest: Any = None
        self.best: Any = None

    def _next(self, anchored: bool) -> Iterate:
        """Check and copy what the method yields."""
        step = next(self._steps, _ENDED)
        if step is _ENDED:
            raise Stop("stalled", PythonRun.EXHAUSTED)
        if not isinstance(step, Step):
            raise TypeError(f"iterate must yield sklearn_ep.Step(x), not {type(step).__name__}.")
        previous = self._previous
        x, y, estimate = step
        x = self._previous = np.array(x, float)
        y = None if y is None else np.array(y, float)
        if x.shape != previous.shape or (y is not None and y.shape != previous.shape):
            raise ValueError(f"iterate must yield points of shape {previous.shape}.")
        estimate = norm(x - previous) if estimate is None else estimate
        require_sound(x.item(0), estimate, y is not None)
        gap = 0.0
        if anchored:
            offered = x if y is None else y
            # With no reference, the run ends once it has come to rest, and the fit says that it cannot vouch.
            gap = norm(offered - previous) if self._nearest is None else self._distance(offered, self._nearest)
        return Iterate(x, y, estimate, gap, None, step.lam)

    def _distance(self, x: Array, nearest: Array) -> float:
        return max(0.0, float(np.abs(x - nearest).max()) - self._accuracy)

    def _residual(self, state: Iterate) -> float:
        if self._oracle is None:
            return 0.0
        y = self._oracle.project(state.x) if state.y is None else state.y
        return norm(y - self._oracle.prox(y, y, 1.0))

    def advance(self, count: int, thresholds: CheckThresholds) -> int:
        """Iterate ``count`` times, or until a point is worth assessing."""
        log: list[tuple[float, ...]] = []
        trigger, threshold, anchored = thresholds
        self.residual_bound = np.inf
        while len(log) < count and self.residual_bound > threshold and self._failure is None:
            try:
                self.latest = state = self._next(anchored)
            except (Stop, NonFiniteError, SubproblemError, OutOfTime) as failure:
                self._failure = failure
                break
            log.append((state.estimate, *self._work.tolist()))
            if self.best is None or state.estimate < self.best.estimate:
                self.best = state
            if (state.gap if anchored else state.estimate) <= trigger:
                self.residual_bound = self._residual(state)
        if self._failure is not None and not log:
            raise self._failure
        self.log = np.array(log)
        return len(log)
