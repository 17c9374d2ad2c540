"""Fitting an equilibrium model's parameters to data."""

import warnings
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted, validate_data

from .._inputs import Array, as_bound, as_count, as_vector, require_callable
from .._storage import current, versioned
from ..linalg._basics import EPS
from ._least_squares import Residuals, by_rows, stacked
from ._rows import Predictor
from ._solving import as_solver
from ._uncertainty import Uncertainty

_ITERATIONS = 3000  # of the default solver: a row that needs more is taken to have failed, and the fit steps back
_TOLERANCE = 1e-10  # of least_squares, on the relative change in the cost
_LEAST_STEP = 1e-8  # and in θ; the error of the derivatives makes shorter steps fail
_UNFINISHED = 1e-3  # the share of the cost that one more Gauss-Newton step may still promise
_SAME = 1e-4  # predictions that agree to this, relatively, come from the same equilibrium


class EquilibriumRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Predicts an equilibrium for each row of X, and fits the model's parameters θ by least squares.

    With x(θ, row) the solution of ``make_problem(theta, row)``, it minimises::

        Σ weight · ‖observe(x(θ, row), θ, row) − y‖²

    The derivatives come from the implicit function theorem. Each row's solve starts from its last solution, and the
    search steps back from parameters at which a solve fails or ``make_problem`` raises ``ValueError``.

    Parameters
    ----------
    make_problem : callable
        ``make_problem(theta, row)`` returns a problem. A row is an array; that of a DataFrame also takes column names,
        and holds text and dates as they are.
    theta0 : array-like of shape (n_parameters,)
        The first guess. Every row must be solvable there.
    observe : callable, optional
        ``observe(x, theta, row)`` returns what y records. By default that is x; for a ``Model``, its variables.
    bounds : pair of array-like, or scipy.optimize.Bounds, optional
        The lower and the upper bounds of θ, as in ``least_squares``.
    solver : solver, optional
        By default, ``EquilibriumSolver(max_iter=3000)``.
    n_jobs : int, optional
        The rows are split among this many of joblib's workers.
    verbose : int, default=0
        1 shows progress.

    Attributes
    ----------
    theta_ : ndarray of shape (n_parameters,)
    theta_stderr_ : ndarray of shape (n_parameters,)
        Standard errors, for independent rows whose variance is inverse to their weight. That of a parameter which is
        not identified is infinite.
    n_iter_ : int
        The steps taken.

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> def duopoly(cost, row):
    ...     return ep.AffineVI([[2, 1], [1, 2]], cost - row[0], ep.sets.NonNegative(2))
    >>> demand, sales = [[10], [13], [16]], [[10 / 3, 7 / 3], [13 / 3, 10 / 3], [16 / 3, 13 / 3]]
    >>> ep.EquilibriumRegressor(duopoly, [3, 3]).fit(demand, sales).theta_.round(6)
    array([1., 2.])
    """

    def __init__(
        self,
        make_problem: Callable[..., Any],
        theta0: ArrayLike,
        *,
        observe: Callable[..., Any] | None = None,
        bounds: Any = None,
        solver: Any = None,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.make_problem = make_problem
        self.theta0 = theta0
        self.observe = observe
        self.bounds = bounds
        self.solver = solver
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> Self:
        """Find the parameters.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
        y : array-like of shape (n_rows,) or (n_rows, n_outputs)
        sample_weight : array-like of shape (n_rows,), optional

        Returns
        -------
        self

        Warns
        -----
        ConvergenceWarning
            If the search ends before it has found a minimum.
        UserWarning
            If a parameter is not identified, a prediction is not unique, or the rows are too few for standard errors.
        """
        from tqdm import tqdm

        X, y = validate_data(self, _with_objects(X), y, multi_output=True, y_numeric=True, **_row_type(X))
        theta0 = as_vector(self.theta0, "theta0")
        weights = _weights(sample_weight, len(X))
        bounds = _bounds(self.bounds, theta0)
        used = np.flatnonzero(weights)
        self._one_output = np.ndim(y) == 1
        y = np.asarray(y, float).reshape(len(X), -1)[used]
        quiet = not as_count(int(self.verbose) if isinstance(self.verbose, bool) else self.verbose, "verbose", 0)
        residuals = Residuals(self._predictor(), X[used], y, weights[used], theta0, self.n_jobs)
        for row, first in zip(used, residuals.accepted):
            if first.warning:
                raise ValueError(f"The problem of row {row} is not solved at theta0. {first.warning}")
        if (count := stacked(residuals.accepted).shape[1]) != y.shape[1]:
            raise ValueError(
                f"y has {y.shape[1]} columns, but each prediction has {count}. observe says what y records."
            )
        with tqdm(desc=type(self).__name__, unit=" trials", disable=quiet) as bar:
            residuals.report = lambda error: (
                bar.set_postfix_str(f"rms error={error:.4g}", refresh=False),
                bar.update(),
            )
            result = _search(residuals, theta0, bounds)
        self.theta_ = result.x
        self.n_iter_ = int(result.njev)
        self.theta_stderr_ = _standard_errors(result, residuals, y.shape, bounds)
        self._warn(result, residuals, y)
        return self

    def _warn(self, result: Any, residuals: Residuals, y: Array) -> None:
        free = result.jac[:, result.active_mask == 0]
        promised = np.sum((free @ np.linalg.lstsq(free, result.fun)[0]) ** 2) if residuals.failures else 0.0
        blocked = promised > _UNFINISHED * result.fun @ result.fun + _TOLERANCE * np.sum(y**2)
        if blocked or not result.success:
            cause = "solves fail at the parameters beyond" if blocked else "it ran out of evaluations"
            message = f"The search for theta stopped short of a minimum, since {cause}. Try bounds, or another theta0."
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        if (unknown := np.flatnonzero(np.isinf(self.theta_stderr_))).size:
            names = ", ".join(f"theta[{place}]" for place in unknown)
            warnings.warn(f"Not identified: {names}. Other values fit these data as well.", stacklevel=3)
        warm = stacked(residuals.accepted)
        fresh = residuals.solve(self.theta_, [None] * len(y), trial=True)
        if residuals.non_unique or fresh is None or np.abs(stacked(fresh) - warm).max() > _SAME * np.abs(warm).max():
            warnings.warn(
                "At theta_, the prediction of some row is not unique, or is not found from the default start. So "
                "predict may differ from what was fitted. Observe only what is unique, or give the solver an x0.",
                stacklevel=3,
            )

    def predict(self, X: Any) -> Array:
        """Solve each row's problem at ``theta_``. A solve that fails warns, and gives its best point.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)

        Returns
        -------
        ndarray of shape (n_rows,) or (n_rows, n_outputs), like y
        """
        check_is_fitted(self, "theta_")
        X = validate_data(self, _with_objects(X), reset=False, **_row_type(X))
        results = by_rows(self._predictor().solve_all, self.n_jobs, self.theta_, X, [None] * len(X), False)
        if failed := [row for row, result in enumerate(results) if result.warning]:
            message = f"{len(failed)} of {len(X)} rows are not solved. In row {failed[0]}, {results[failed[0]].warning}"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return stacked(results)[:, 0] if self._one_output else stacked(results)

    def _predictor(self) -> Predictor:
        names = getattr(self, "feature_names_in_", None)
        if hasattr(self.observe, "variables"):
            raise TypeError(
                "observe must be a function observe(x, theta, row). For a cvxpy expression, let it return "
                "model.at(...).value(x, expression)."
            )
        return Predictor(
            require_callable(self.make_problem, "make_problem"),
            None if self.observe is None else require_callable(self.observe, "observe"),
            as_solver(self.solver, max_iter=_ITERATIONS),
            None if names is None else {name: place for place, name in enumerate(names)},
        )

    def __getstate__(self) -> dict[str, Any]:
        return versioned(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(current(type(self), state))


def _standard_errors(result: Any, residuals: Residuals, shape: tuple[int, ...], bounds: tuple[Array, Array]) -> Array:
    """Return the standard errors. A parameter that the data do not see on one side of a kink is not identified."""
    violations = result.fun.reshape(shape)
    here = Uncertainty(result.jac.reshape(*shape, -1), violations)
    errors = here.standard_errors()
    weakest = here.weakest_step(np.maximum(residuals.scaling, np.abs(result.x)))
    for step in weakest, -weakest:
        step = np.clip(result.x + step, *bounds) - result.x
        if step.any() and (slopes := residuals.beside(result.x, step, result.jac @ step)) is not None:
            errors[Uncertainty(slopes.reshape(*shape, -1), violations).unidentified] = np.inf
    if here.has_few_rows and np.abs(violations).max() > _SAME * residuals.size:
        warnings.warn(
            f"theta_stderr_ is unreliable: {shape[0]} rows are too few to tell how the errors of a row's outputs are "
            "correlated.",
            stacklevel=3,
        )
    return errors


def _search(residuals: Residuals, theta0: Array, bounds: tuple[Array, Array]) -> Any:
    """Run ``least_squares`` on θ in its units, since its first step and its last test go by the norm of the whole."""
    from scipy.optimize import least_squares

    scaling = residuals.scaling

    def theta(u: Array) -> Array:
        return np.clip(theta0 + scaling * (u - 1), *bounds)

    result = least_squares(
        lambda u: residuals(theta(u)) / residuals.size,
        np.ones(scaling.size),
        lambda u: residuals.jacobian(theta(u)) * (scaling / residuals.size),
        [1 + (bound - theta0) / scaling for bound in bounds],
        x_scale="jac",
        ftol=_TOLERANCE,
        xtol=_LEAST_STEP,
        gtol=EPS,  # at rounding level, this only ends a search whose gradient is zero
    )
    result.x = theta(result.x)
    result.fun = result.fun * residuals.size
    result.jac = result.jac * (residuals.size / scaling)
    return result


def _has_text(X: Any) -> bool:
    """Tell whether a DataFrame has a column of anything but numbers."""
    if not (hasattr(X, "iloc") and hasattr(X, "columns")):
        return False
    return any(kind.kind not in "biuf" for kind in X.infer_objects().dtypes)


def _with_objects(X: Any) -> Any:
    return X.astype(object) if _has_text(X) else X


def _row_type(X: Any) -> dict[str, Any]:
    return {"dtype": object if _has_text(X) else np.float64}


def _weights(sample_weight: Any, count: int) -> Array:
    if sample_weight is None:
        return np.ones(count)
    weights = np.asarray(sample_weight)
    weights = as_vector(np.full(count, weights) if weights.ndim == 0 else weights, "sample_weight", count)
    if (weights < 0).any() or not weights.any():
        raise ValueError("sample_weight must have no negative weight, and must not be all zero.")
    return weights


def _bounds(bounds: Any, theta0: Array) -> tuple[Array, Array]:
    """Return the checked bounds of θ, as two vectors."""
    if not theta0.size:
        raise ValueError("theta0 is empty: there is nothing to fit.")
    pair = (None, None) if bounds is None else (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    try:
        lower, upper = (
            np.broadcast_to(as_bound(side, "bounds", missing), theta0.shape)
            for side, missing in zip(pair, (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError) as error:
        raise ValueError(f"bounds must be a pair (lower, upper), each a number or like theta0: {error}") from None
    if (wrong := ~((lower <= theta0) & (theta0 <= upper) & (lower < upper))).any():
        place = int(np.argmax(wrong))
        raise ValueError(
            f"theta0[{place}] is {theta0[place]:g}, but must be within bounds that differ; "
            f"they are {lower[place]:g} and {upper[place]:g}."
        )
    return lower, upper
