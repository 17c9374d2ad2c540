"""The workers of a sweep or a comparison: threads or processes, and stopping them."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import NamedTuple

from joblib import effective_n_jobs, parallel_config

from .._signals import safe_interrupts
from ..engine._base_solver import BaseSolver
from ..engine._interrupts import Cancellation
from ..engine._update_rule import RuleSolver
from ..problems._base import Problem, data_of


class Workers(NamedTuple):
    """What to pass to joblib, and the flag that each task must watch."""

    n_jobs: int | None
    cancellation: Cancellation


@contextmanager
def workers_for(estimators: list[BaseSolver], problems: list[Problem], n_jobs: int | None) -> Iterator[Workers]:
    """Prefer threads if every fit is compiled: they release the GIL, and start at once.

    It is only a hint, so a backend that the user chose, such as Dask, still applies.
    """
    compiled = all(isinstance(e, RuleSolver) and e.callback is None for e in estimators) and all(
        data.explicit and data.geometry.pieces() is not None for data in map(data_of, problems)
    )
    # Once threads are preferred, joblib forgets the n_jobs of an enclosing parallel_config.
    workers = Workers(effective_n_jobs(None) if compiled and n_jobs is None else n_jobs, Cancellation())
    # scikit-learn's tasks swap the warning filters, which threads could leave in disorder.
    with safe_interrupts(), warnings.catch_warnings(), parallel_config(prefer="threads") if compiled else nullcontext():
        try:
            yield workers
        finally:
            workers.cancellation.requested = True  # joblib abandons its threads after an exception, but they run on
