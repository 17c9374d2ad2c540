"""When to check the termination criterion, and when a run has stalled.

Both depend on iteration counts alone, never on the clock, so the same input gives the same result.
"""

import numpy as np

from ..verify._residual_criterion import Assessment
from ._iteration_backends import CheckThresholds

_FIRST_ROUTINE = 64  # iterations before the first routine check, whose cost they make negligible
_FIRST_ROUTINE_WITH_RATE = 20  # the same for a stage with a least rate, which should end early if it is too slow
CHECK_MARGIN = 30.0  # times tol: below this estimate the residual is checked, since it may be that much smaller
EXPENSIVE_CHECK_MARGIN = 1.0  # the same, where a check costs a large subproblem
_OPENING = 8  # iterations whose residuals are all checked, since a step may land on the solution at once
_RECORDED = 1, 2, 4, 8, 16, 32  # iterations whose true residuals are kept, so that a short run has a curve too
_CHECK_ROUNDING = 1e-6  # the quick residual and the criterion round differently
_RESIDUAL_RATIO = 2.0  # the ratio of a residual to the error in its own units varies about this much
_FAILURES_PER_SKIP = 32  # back off from residual checks that keep failing: skip one iteration for each so many
_PROGRESS = np.array([1e-6, 1e-6, 1e-13])  # relative gains in the estimate, error and travel that are not noise
_NO_RECORDS = np.full(3, np.inf)
_DIGITS_BEFORE_RATE_TEST = 0.4  # the rate is tested only once the least rate would have gained this many digits
_GRACE = 200  # iterations without progress that any method is allowed


class Schedule:
    """Looks at every iteration that may pass, so that a fit ends at the first; and checks the others now and then."""

    def __init__(
        self, tol: float, min_rate: float, anchored: bool, has_quick_residual: bool, margin: float, is_plotted: bool
    ) -> None:
        self.recorded = _RECORDED if is_plotted else ()
        self.tol = tol
        self.min_rate = min_rate
        self.anchored = anchored
        self.margin = margin
        self.trigger = tol if anchored else margin * tol
        self.threshold = tol * (1 + _CHECK_ROUNDING)
        self.routine = _FIRST_ROUTINE_WITH_RATE if min_rate else _FIRST_ROUTINE
        self.pause_until = 0
        self.failures = 0
        self.opening = _OPENING if has_quick_residual and not anchored and tol else 0
        self.records = _NO_RECORDS
        self.progress_at = 0
        self.last_seen = 0, np.inf

    def plan(self, done: int) -> tuple[int, CheckThresholds]:
        """Return how many iterations may pass, and what should end them early."""
        until = next((mark for mark in self.recorded if mark > done), self.routine)
        if done < self.pause_until:
            return min(until, self.pause_until) - done, CheckThresholds(-1.0, -1.0, self.anchored)
        if done < self.opening:
            return min(until, self.opening) - done, CheckThresholds(np.inf, self.threshold, False)
        return until - done, CheckThresholds(self.trigger, self.threshold, self.anchored)

    def record_failure(self, done: int, estimate: float, residual_bound: float, assessment: Assessment) -> None:
        """Learn from a check how far the estimate and the quick residual are from the truth."""
        if not 0 < assessment.error < np.inf:
            return
        if estimate > 0 and not self.anchored:
            self.trigger = float(self.margin * estimate * self.tol / assessment.error)
        # Only the criterion sees this kind of failure, and that is expensive.
        if assessment.cause and residual_bound < np.inf:
            if residual_bound > 0:
                self.threshold = float(
                    self.tol * min(1 + _CHECK_ROUNDING, _RESIDUAL_RATIO * residual_bound / assessment.error)
                )
            self.pause_until = done + self.failures // _FAILURES_PER_SKIP
            self.failures = self.failures + 1

    def stalled(self, done: int, estimate: float, error: float, distance: float) -> bool:
        """At a routine check, tell whether the last two thirds of the run got nowhere.

        Travel counts as progress, since a residual can stay flat all the way across a large set.
        """
        self.routine *= 2
        marks = np.array([estimate, error, -distance])
        better = marks < self.records - _PROGRESS * np.abs(marks)
        if better.any():
            self.records = np.where(better, marks, self.records)
            self.progress_at = done
        then, before = self.last_seen
        self.last_seen = (done, estimate)
        too_slow = self.min_rate * done >= _DIGITS_BEFORE_RATE_TEST and estimate > before * 10 ** (
            -self.min_rate * (done - then)
        )
        return too_slow or done >= 3 * self.progress_at + _GRACE
