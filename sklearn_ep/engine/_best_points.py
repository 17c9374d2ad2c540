"""The best points that a fit has found, over all its stages and in the current one."""

import numpy as np

from .._inputs import Array
from ..verify._judge import Judge, Verdict


class BestPoints:
    """Assesses the points that methods offer, and keeps those that the fit may yet return or restart from."""

    def __init__(self, judge: Judge) -> None:
        self._judge = judge
        self.overall: Verdict | None = None
        self.cause = ""  # why the last point with a small residual failed, in any run
        self.begin_run()

    def begin_run(self) -> None:
        self.of_run: Verdict | None = None
        self.rejected: Verdict | None = None  # the last point of this run that failed with a small residual
        self._least_backward_error: Verdict | None = None

    def offer(self, x: Array, gap: float, prices: Array | None = None) -> Verdict:
        """Assess a point, and keep it if it is the best so far."""
        judge = self._judge
        had_rejected = judge.has_rejected_small_residual
        verdict = judge(x, gap, prices)
        if verdict.cause:
            self.rejected = verdict
            self.cause = verdict.cause
        # Earlier points were ranked by their residuals alone.
        if judge.has_rejected_small_residual and not had_rejected:
            self.overall, self.of_run = (old and judge(old.x, old.gap) for old in (self.overall, self.of_run))
        if self.overall is None or verdict.rank < self.overall.rank:
            self.overall = verdict
        if self.of_run is None or verdict.rank < self.of_run.rank:
            self.of_run = verdict
        least = self._least_backward_error
        if verdict.backward_error < (least.backward_error if least else np.inf):
            self._least_backward_error = verdict
        return verdict

    def choose(self, verdict: Verdict) -> None:
        """Make this point the fit's answer, whatever its rank."""
        self.overall = verdict

    def inherit_cause(self, other: "BestPoints") -> None:
        """Take over the cause of failure from a fit that ran inside this one."""
        self.cause = other.cause

    def accept_within_rounding(self) -> bool:
        """Choose a point of this run that passes once rounding error is allowed for, and tell whether there is one."""
        candidates = {id(each): each for each in (self.of_run, self.rejected, self._least_backward_error)}
        for verdict in candidates.values():
            if verdict is not None and self._judge.accepts(verdict):
                self.choose(verdict)
                return True
        return False
