"""The residuals of all rows and their Jacobian, as ``least_squares`` asks for them."""

from collections.abc import Callable
from contextlib import suppress
from copy import copy
from functools import cached_property, partial
from typing import Any

import numpy as np
from joblib import effective_n_jobs
from sklearn.utils import gen_even_slices
from sklearn.utils.parallel import Parallel, delayed

from .._inputs import Array
from ._rows import Predictor, Solved
from ._slopes import precision_of, slopes_of_all, units_of
from ._solving import FAILURES

_BENT = 0.1  # of the expected change: residuals that miss it by more have met a kink or a bend


def by_rows(task: Callable[..., Any], n_jobs: int | None, theta: Array, rows: Array, each: list[Any], last: Any) -> Any:
    """Run a task of the predictor on the rows, split among the workers. Return ``None`` if any part does."""
    count = min(effective_n_jobs(n_jobs), len(rows))
    if count == 1:
        return task(theta, rows, each, last)
    jobs = (delayed(task)(theta, rows[part], each[part], last) for part in gen_even_slices(len(rows), count))
    parts = Parallel(n_jobs=n_jobs)(jobs)
    return None if any(part is None for part in parts) else [entry for part in parts for entry in part]


def stacked(results: list[Solved]) -> Array:
    """Return the predictions as a table."""
    if len(sizes := {result.prediction.size for result in results}) > 1:
        raise ValueError(f"The rows' predictions differ in size ({sorted(sizes)}). Use observe to give each the same.")
    return np.array([result.prediction for result in results])


class Residuals:
    """One fit's state: the solutions at the last accepted parameters, from which the next solves start."""

    def __init__(
        self, predictor: Predictor, X: Array, y: Array, weights: Array, theta0: Array, n_jobs: int | None
    ) -> None:
        self._predictor = predictor
        self._X = X
        self._y = y
        self._n_jobs = n_jobs
        self._roots = np.sqrt(weights / weights.mean())[:, None]
        self._theta0 = theta0
        self.accepted: list[Solved] = self.solve(theta0, [None] * len(X), trial=False)
        self.size = float(np.sqrt(np.mean(y**2))) or 1.0
        self._latest = theta0.copy(), self.accepted
        self._shifts: Any = [None] * len(X)
        self.failures = 0
        self.non_unique = False
        self.report: Callable[[float], Any] = lambda cost: None

    @cached_property
    def scaling(self) -> Array:
        """The size of each parameter. It is first asked for at theta0."""
        precision = precision_of(self._predictor, self._theta0, self._X[0], self.accepted[0])
        self._predictor = self._predictor._replace(precision=precision)
        return units_of(self._predictor, self._theta0, self._X, self.accepted)

    def solve(self, theta: Array, starts: list[Any], trial: bool) -> Any:
        return by_rows(self._predictor.solve_all, self._n_jobs, theta, self._X, starts, trial)

    def _at(self, theta: Array) -> list[Solved] | None:
        if not np.array_equal(theta, self._latest[0]):
            self._latest = theta.copy(), self.solve(theta, [result.x for result in self.accepted], trial=True)
        return self._latest[1]

    def __call__(self, theta: Array) -> Array:
        """Return the weighted residuals. Where a solve fails they are infinite, and ``least_squares`` steps back."""
        results = self._at(theta)
        self.failures += results is None
        residuals = np.full(self._y.shape, np.inf) if results is None else self._roots * (stacked(results) - self._y)
        self.report(float(np.sqrt(np.mean(residuals**2))))
        return residuals.ravel()

    def jacobian(self, theta: Array) -> Array:
        """Return the residuals' derivative. It is asked for only at parameters that have been accepted."""
        self.accepted = self._at(theta) or self.accepted
        scaling = np.maximum(self.scaling, np.abs(theta))
        task = partial(slopes_of_all, self._predictor)
        known = list(zip(self.accepted, self._shifts))
        by_row, non_unique, self._shifts, errors = zip(*by_rows(task, self._n_jobs, theta, self._X, known, scaling))
        slopes = np.array(by_row)
        self.non_unique = any(non_unique)
        if not np.isfinite(slopes).all():
            raise ValueError(
                f"The predictions have no finite derivative at theta={theta}. Give bounds that exclude it."
            )
        sizes = np.abs(stacked(self.accepted))
        noise = np.array(errors)[:, None] * (sizes + np.median(sizes, axis=0))  # a prediction may be zero by chance
        slopes *= (np.abs(slopes) * scaling > noise[..., None]).any(axis=(0, 1))
        return (self._roots[..., None] * slopes).reshape(-1, theta.size)

    def beside(self, theta: Array, step: Array, expected: Array) -> Array | None:
        """Return the Jacobian a step away, if the residuals there are not as expected, as beyond a kink."""
        other = copy(self)
        other.report = lambda cost: None
        change = other(theta + step) - self._roots.repeat(self._y.shape[1]) * (stacked(self.accepted) - self._y).ravel()
        if not _BENT * np.linalg.norm(expected) < np.linalg.norm(change - expected) < np.inf:
            return None
        with suppress(*FAILURES):
            return other.jacobian(theta + step)
        return None
