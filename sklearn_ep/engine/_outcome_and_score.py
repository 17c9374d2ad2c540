"""What a run amounts to, for scores and tables."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from .._inputs import Array

STATUSES = "converged", "callback", "max_iter", "max_time", "stalled", "diverged", "infeasible"
FINISHED = STATUSES[:2]  # a callback is the user's own stopping rule

# Larger than any real cost, so that one failure among many runs still decides their mean.
_FAILURE = 1e15
LARGEST_COST = 1e11  # a mean above this holds a failure, as long as it is over fewer than 10,000 runs
_DECADES = 300  # failures are ranked by errors between ten to minus and plus this power


class Outcome(NamedTuple):
    """The result of one run, and the token of the problem that it belongs to."""

    token: bytes
    solution: Array
    status: str
    residual: float
    error: float  # the residual in the problem's own units
    tol: float
    n_iter: int
    n_prox: int
    n_operator: int
    time: float
    n_checks: int = 0  # the values of F, among n_operator, that only the test of convergence took
    compiled: bool = False  # its loop ran as machine code

    @property
    def work(self) -> int:
        return self.n_prox + self.n_operator - self.n_checks

    def solved(self, tol: float | None = None) -> bool:
        """Tell whether the run met ``tol``, whatever it was asked for; or without one, its own stopping rule."""
        if tol is None:
            return self.status in FINISHED
        return self.error <= tol or (self.status == "converged" and self.tol <= tol)


def results(outcome: Outcome, history: dict[str, Array], last_iterate: Array | None = None) -> dict[str, Any]:
    """Return the fitted attributes that every solver has."""
    return {
        "solution_": outcome.solution.copy(),
        "last_iterate_": (outcome.solution if last_iterate is None else last_iterate).copy(),
        "converged_": outcome.status == "converged",
        "status_": outcome.status,
        "residual_": outcome.residual,
        "n_iter_": outcome.n_iter,
        "n_prox_": outcome.n_prox,
        "n_operator_": outcome.n_operator,
        "history_": history,
    }


def _cost_of_failure(error: float) -> float:
    decades = math.log10(min(max(error, 10.0**-_DECADES), 10.0**_DECADES))
    return _FAILURE * (1.5 + decades / (2 * _DECADES))


def mean_score(outcomes: Iterable[Outcome], cost: str, tol: float | None = None) -> float:
    """Return minus the mean cost. An unsolved run costs more than any solved one, by its residual."""
    costs = [getattr(outcome, cost) if outcome.solved(tol) else _cost_of_failure(outcome.error) for outcome in outcomes]
    return -math.fsum(costs) / len(costs)
