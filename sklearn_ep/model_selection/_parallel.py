"""The choice between threads and processes."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from joblib import parallel_config

from ..problems._base import Problem
from ..solvers._base import BaseSolver
from ..solvers._rule import RuleSolver


@contextmanager
def workers_for(estimators: list[BaseSolver], problems: list[Problem]) -> Iterator[None]:
    """Prefer threads if every fit is compiled: they release the GIL, and start at once.

    It is only a hint, so a backend that the user chose, such as Dask, still applies.
    """
    compiled = all(isinstance(e, RuleSolver) and e.callback is None for e in estimators) and all(
        p._explicit and p.feasible_set._pieces() is not None for p in problems
    )
    # scikit-learn's tasks swap the warning filters, which threads could leave in disorder.
    with warnings.catch_warnings(), parallel_config(prefer="threads" if compiled else None):
        yield
