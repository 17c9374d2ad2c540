"""The outcomes that a solver has on record, so that scoring does not solve a problem twice."""

import weakref
from typing import Any, NamedTuple

from sklearn.base import clone

from ..problems._base import Problem, token_of
from ._outcome_and_score import Outcome
from ._parameters import snapshot


class Solved(NamedTuple):
    """Outcomes by problem token, and the parameters that they are good for."""

    params: Any
    outcomes: dict[bytes, Outcome]


# Runs made only for a score. They are kept beside the estimator, since scoring must not change it.
_SCORED: "weakref.WeakKeyDictionary[Any, Solved]" = weakref.WeakKeyDictionary()


def cold_outcomes(solver: Any, problems: list[Problem]) -> list[Outcome]:
    """Return the outcome of a cold run on each problem, solving only those that are not on record."""
    params = snapshot(solver)
    known: dict[bytes, Outcome] = {}
    for solved in getattr(solver, "_solved", None), _SCORED.get(solver):
        if solved and solved.params == params:
            known |= solved.outcomes
    for problem in problems:
        if token_of(problem) not in known:
            fresh = clone(solver)
            fresh._fit([problem])  # noqa: SLF001
            known |= fresh._solved.outcomes  # noqa: SLF001
            _SCORED[solver] = Solved(params, known)
    return [known[token_of(problem)] for problem in problems]
