"""The best points that a fit has found, over all its stages and in the current one."""

import numpy as np

from .._inputs import Array
from ..verify._residual_criterion import Assessment, Criterion


class BestPoints:
    """Assesses the points that methods offer, and keeps those that the fit may yet return or restart from."""

    def __init__(self, criterion: Criterion) -> None:
        self._judge = criterion
        self.overall: Assessment | None = None
        self.cause = ""  # why the last point with a small residual failed, in any run
        self.begin_run()

    def begin_run(self) -> None:
        self.of_run: Assessment | None = None
        self.rejected: Assessment | None = None  # the last point of this run that failed with a small residual
        self._least_backward_error: Assessment | None = None

    def offer(self, x: Array, gap: float, multipliers: Array | None = None) -> Assessment:
        """Assess a point, and keep it if it is the best so far."""
        criterion = self._judge
        had_rejected = criterion.has_rejected_small_residual
        assessment = criterion(x, gap, multipliers)
        if assessment.cause:
            self.rejected = assessment
            self.cause = assessment.cause
        # Earlier points were ranked by their residuals alone.
        if criterion.has_rejected_small_residual and not had_rejected:
            self.overall, self.of_run = (old and criterion(old.x, old.gap) for old in (self.overall, self.of_run))
        if self.overall is None or assessment.rank < self.overall.rank:
            self.overall = assessment
        if self.of_run is None or assessment.rank < self.of_run.rank:
            self.of_run = assessment
        least = self._least_backward_error
        if assessment.backward_error < (least.backward_error if least else np.inf):
            self._least_backward_error = assessment
        return assessment

    def choose(self, assessment: Assessment) -> None:
        """Make this point the fit's answer, whatever its rank."""
        self.overall = assessment

    def inherit_cause(self, other: "BestPoints") -> None:
        """Take over the cause of failure from a fit that ran inside this one."""
        self.cause = other.cause

    def accept_within_rounding(self) -> bool:
        """Choose a point of this run that passes once rounding error is allowed for, and tell whether there is one."""
        candidates = {id(each): each for each in (self.of_run, self.rejected, self._least_backward_error)}
        for assessment in candidates.values():
            if assessment is not None and self._judge.accepts(assessment):
                self.choose(assessment)
                return True
        return False
