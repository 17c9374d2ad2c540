"""The estimator that every method derives from."""

import html
import warnings
from collections.abc import Callable, Iterator, Mapping
from itertools import chain
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.metadata_routing import UNUSED

from .._errors import unwrapped_stop
from .._inputs import Array, as_count, as_flag, as_number, require_callable
from .._jit import count_fit
from .._signals import safe_interrupts
from .._storage import current, versioned
from ..problems._base import Problem, data_of
from ..problems.interfaces._problem_data import Constants, ProblemData
from ._driver import Driver, Settings, WarmStart
from ._fit import Fitted, fit_one, warm_start_of
from ._history import COLUMNS
from ._iteration_backends import Step, Stop
from ._oracle import Oracle
from ._outcome_and_score import Outcome, mean_score
from ._parameters import DeclaredParameters, has_step_limit, snapshot
from ._requirements import Requirement, require
from ._score_cache import Solved, cold_outcomes
from ._step_range import refuse, step_objection
from ._summary import summary_of
from ._user_method import run_own_method


def _checked_record(record: Any) -> Any:
    if record is not None and not isinstance(record, Mapping):
        raise TypeError(f"record must be a dict from names to functions of the state, not {type(record).__name__}.")
    for name, function in (record or {}).items():
        require_callable(function, f"record[{name!r}]")
        if name in COLUMNS:
            raise ValueError(f"record has the name {name!r}, which history_ already uses. Choose another.")
    return record


def as_problems(problem: Any) -> list[Problem]:
    """Return a problem, or a collection of them, as a list."""
    if isinstance(problem, Problem):
        return [problem]
    listed = list(problem) if isinstance(problem, list | tuple | np.ndarray) and np.ndim(problem) == 1 else [problem]
    for entry in listed or [problem]:
        if not isinstance(entry, Problem):
            raise TypeError(
                "Expected a problem, such as AffineVI(M, q, feasible_set), or a non-empty list of problems; "
                f"got {type(entry).__name__}."
            )
    return listed


class BaseSolver(DeclaredParameters):
    """The base of every solver. To add a method, declare its parameters and write :meth:`iterate`.

    The base supplies ``__init__``, the loop, the test of convergence, the history and the warnings.

    A method with a parameter ``lam`` may define ``step_limit(self, c1, c2)``, which returns the bound on it for a
    problem's ``lipschitz_constants``. It then gets validation, ``check_range`` and ``admissible_grid``. For any other
    parameter, raise :class:`ParameterRangeError` in :meth:`iterate`.

    A method that converges to the equilibrium nearest x0 sets the class attribute ``seeks_nearest = True``. Its fit
    then goes on until it is within ``tol`` of the point that ``EquilibriumSolver(nearest=True)`` finds.

    Parameters
    ----------
    {shared}

    Attributes
    ----------
    solution_ : ndarray of shape (dim,)
        A point of C: the solution, or the best point if the fit did not converge.
    last_iterate_ : ndarray of shape (dim,)
        The last x of the run, whichever point ``solution_`` is.
    converged_ : bool
    status_ : str
        "converged", "max_iter", "max_time", "callback", "diverged", "stalled" or "infeasible".
    residual_ : float
        ``problem.residual(solution_)``; or, where that would need a projection onto a polyhedron, it may be the
        residual of the KKT conditions, which is an upper bound on it.
    n_iter_, n_prox_, n_operator_ : int
        Iterations, up to the first that passes the test; the method's subproblems over C, projections included;
        and all evaluations of the operator.
    history_ : dict of ndarrays
        "iteration", "residual", "time", "n_prox", "n_operator" and "exact", in at most 10,000 rows.
        A residual is the method's own estimate unless "exact" is true. ``record`` adds columns.

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> class Mann(ep.BaseSolver):
    ...     lam: float = 0.2
    ...     def iterate(self, oracle, x):
    ...         while True:
    ...             y = oracle.prox(x, x, self.lam)
    ...             x = (x + y) / 2
    ...             yield ep.Step(x, y)
    >>> Mann(x0=[1, 1]).fit(ep.datasets.make_segment_problem()).solution_.round(4)
    array([0.5, 0.5])
    """

    x0: ArrayLike | None = None
    tol: float = 1e-6
    max_iter: int = 100_000
    max_time: float | None = None
    warm_start: bool = False
    callback: Callable[[Any], Any] | None = None
    record: Mapping[str, Callable[[Any], Any]] | None = None
    verbose: int = 0

    seeks_nearest: ClassVar[bool] = False
    _requirements: ClassVar[Requirement] = Requirement.NOTHING
    _uses_multipliers: ClassVar[bool] = False
    _other: ClassVar[str] = ", or use EquilibriumSolver"
    _range: ClassVar[str] = ""  # the formula of step_limit, for a refusal
    __metadata_request__fit = {"problem": UNUSED}
    __metadata_request__score = {"problem": UNUSED}

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "step_limit" in vars(cls) and "_range" not in vars(cls):
            cls._range = "step_limit(c1, c2)"
        if cls.iterate is not BaseSolver.iterate:  # it replaces a built-in parent's method, shortcuts and all
            for name in "_solve", "_fit_each", "_report", "_uses_multipliers":
                setattr(cls, name, vars(BaseSolver)[name])

    def iterate(self, oracle: Oracle, x: Array) -> Iterator[Step]:
        """Yield a :class:`Step` for each iteration, for ever. A new method overrides this.

        Parameters
        ----------
        oracle : Oracle
            Answers ``prox``, ``project``, ``operator`` and ``bifunction`` for the problem.
        x : ndarray of shape (dim,)
            The projection of ``x0`` onto the feasible set; with ``seeks_nearest``, ``x0`` itself.
        """
        raise NotImplementedError("A subclass of BaseSolver must define iterate(self, oracle, x).")

    def fit(self, problem: Problem | list[Problem], y: None = None) -> Self:
        """Solve a problem. Given a longer list, solve each; the fitted attributes are then lists.

        Parameters
        ----------
        problem : Problem or list of Problem
        y : ignored

        Returns
        -------
        self

        Warns
        -----
        ConvergenceWarning
            If the fit ends neither converged nor by the callback.
        """
        problems = as_problems(problem)
        for input_warning in {data_of(each).input_warning() for each in problems} - {""}:
            warnings.warn(input_warning, stacklevel=2)
        for message in self._fit(problems):
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return self

    def score(self, problem: Problem | list[Problem], y: None = None) -> float:
        """Solve what is given with these parameters, and return minus the mean work. Higher is better.

        Work is the method's own subproblems and values of F, without those of the test of convergence.
        A run that neither converges nor is stopped by its callback scores below −1e15, and the lower for a
        larger residual. A problem that was already fitted or scored is not solved again.

        Parameters
        ----------
        problem : Problem or list of Problem
        y : ignored

        Returns
        -------
        float
        """
        return mean_score(outcomes_of(self, problem), "work")

    def __str__(self) -> str:
        return summary_of(self) if hasattr(self, "status_") else repr(self)

    def _repr_html_inner(self) -> str:
        if not hasattr(self, "status_"):
            return super()._repr_html_inner()
        return f"<pre>{html.escape(repr(self))}\n\n{html.escape(str(self))}</pre>"  # the diagram would cut words short

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        bundle = super()._repr_mimebundle_(**options)
        return bundle | {"text/html": self._repr_html_inner()} if "text/html" in bundle else bundle

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return versioned({name: value for name, value in super().__getstate__().items() if name != "_solved"})

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(current(type(self), state))

    def _check(self, data: ProblemData) -> None:
        """Refuse a parameter that the problem does not allow, or a size that the method cannot take."""
        if has_step_limit(type(self)) and as_flag(getattr(self, "check_range", True), "check_range"):
            refuse(self._objection(data))

    def _view(self, data: ProblemData) -> ProblemData:
        """Return the data that the method works on."""
        return data

    def _known_constants(self, view: ProblemData) -> Constants:
        return view.constants

    def _step_limit(self: Any, data: ProblemData) -> float | None:
        """Return the bound on λ for this problem, or ``None`` if there is none or it is unknown."""
        if not has_step_limit(type(self)) or (constants := self._known_constants(self._view(data))) is None:
            return None
        with np.errstate(divide="ignore"):  # as NumPy's floats, constants of zero give an infinite bound
            limit = self.step_limit(*np.array(constants))
        return None if limit is None else float(limit)

    def _step_objection(self, lam: Any, data: ProblemData, name: str = "lam") -> str:
        """Return why a step is outside the method's range, or ""."""
        if (limit := self._step_limit(data)) is None:
            return ""
        constants = self._known_constants(self._view(data)) or (0.0, 0.0)
        return step_objection(type(self).__name__, name, lam, limit, self._range, constants)

    def _objection(self, data: ProblemData) -> str:
        """Return why the parameters are outside the range that the method's theory allows, or ""."""
        return self._step_objection(self.lam, data) if hasattr(self, "lam") else ""

    def _automatic_values(self, driver: Driver) -> dict[str, float]:
        """Return the numbers that stand for "auto" on this problem."""
        return {}

    def _is_anchored(self) -> bool:
        """Tell whether the method promises the equilibrium nearest x0."""
        return self.seeks_nearest

    def _report(self, driver: Driver) -> dict[str, Any]:
        """Return the fitted attributes that only this method has."""
        return driver.fitted

    def _solve(self, driver: Driver) -> Stop:
        given = {name: value for name, value in vars(self).items() if isinstance(value, str) and value == "auto"}
        chosen = {name: value for name, value in self._automatic_values(driver).items() if name in given}
        self.__dict__.update(chosen)  # so that iterate finds a number in a parameter that it inherited
        try:
            return run_own_method(self.iterate, driver, self._is_anchored())
        finally:
            self.__dict__.update({name: given[name] for name in chosen})

    def _settings(self) -> Settings:
        return Settings(
            as_number(self.tol, "tol"),
            as_count(self.max_iter, "max_iter"),
            np.inf if self.max_time is None else as_number(self.max_time, "max_time", finite=False),
            None if self.callback is None else require_callable(self.callback, "callback"),
            as_count(int(self.verbose) if isinstance(self.verbose, bool) else self.verbose, "verbose", 0),
            _checked_record(self.record),
            uses_multipliers=self._uses_multipliers and not self._is_anchored(),
        )

    def _fit(self, problems: list[Problem]) -> list[str]:
        """Set the fitted attributes, and return the warnings that are due."""
        settings = self._settings()
        warm = as_flag(self.warm_start, "warm_start")
        previous = warm_start_of(vars(self)) if warm else None
        count_fit()
        solved = Solved(snapshot(self), {})
        found = []
        messages = []
        with unwrapped_stop(), safe_interrupts(), np.errstate(all="ignore"):  # overflow is reported as a status
            for group in [[problem] for problem in problems] if warm else [problems]:
                for fitted, outcome, message in self._fit_each(group, settings, previous):
                    found.append(fitted)
                    messages += [message] if message else []
                    if previous is None:  # a warm run depends on more than the parameters
                        solved.outcomes[outcome.token] = outcome
                previous = warm_start_of(fitted) if warm else None
        for name in getattr(self, "_fitted_names", ()):
            delattr(self, name)
        if len(found) > 1:
            names = dict.fromkeys(chain.from_iterable(found))
            fitted = {name: [result.get(name) for result in found] for name in names}
        self.__dict__.update(fitted, _fitted_names=list(fitted), _solved=solved)
        return messages

    def _fit_each(self, problems: list[Problem], settings: Settings, previous: WarmStart | None) -> Iterator[Fitted]:
        for problem in problems:
            yield fit_one(self, problem, settings, previous)

    def _why_not_nearest(self, driver: Driver) -> str:
        """Return why the equilibrium that the method found may not be the nearest, or ""."""
        return "its distances take in the model's auxiliary variables" if driver.data.auxiliary else ""


# What the other parts may ask of a solver. As methods without an underscore these would be public.
# ruff: noqa: SLF001


def run_solver(solver: BaseSolver, driver: Driver) -> Stop:
    """Run a solver's method under another estimator's driver."""
    return solver._solve(driver)


def fit_quietly(solver: BaseSolver, problems: list[Problem]) -> list[str]:
    """Fit, and return the warnings that are due in place of giving them."""
    return solver._fit(problems)


def outcomes_of(solver: BaseSolver, problem: Any) -> list[Outcome]:
    """Return the outcome of a cold run on each problem, solving only those that are not on record."""
    return cold_outcomes(solver, as_problems(problem))


def step_limit_of(solver: BaseSolver, data: ProblemData) -> float | None:
    """Return a solver's bound on λ, or ``None`` if there is none or it is unknown."""
    require(solver._requirements, data, type(solver).__name__)
    return solver._step_limit(data)
