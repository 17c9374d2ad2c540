"""The estimator that fits a game with leaders."""

import warnings
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning

from .._inputs import as_count, as_flag, as_number
from .._storage import current, versioned
from ..engine._interrupts import safe_interrupts
from ..linalg._budget import BRIEF, time_limit
from ..modeling._model import internals_of
from ..modeling._summary import section
from ..modeling.labels._axes import leaf_axes
from ._exact import require_provable
from ._fit import Ending, Fit
from ._replies import Replies
from ._stackelberg import Stackelberg, leaf_names, parts_of_game

_OVERTIME = 0.1  # the share of max_time that a fit may take beyond it, to check its last points
_COLUMNS = "leader", "objective", "status", "iteration", "time"
_ADVICE = {"max_iter": " Raise max_iter.", "max_time": " Raise max_time.", "stalled": " Try more starts."}


class StackelbergSolver(BaseEstimator):
    """Finds the best choices of the leaders of a :class:`Stackelberg` game.

    The followers' conditions G(z, u) ⊥ z join the leader's constraints. From each start it minimises::

        cost(u, z) + ρ·Σ slack·multiplier

    for a rising ρ, by sequential quadratic programming. It then moves between the smooth branches of the feasible set
    until none gains, and checks the followers as any fit would. The best outcome is kept. **That is a local optimum,**
    unless ``exact=True`` proves more. Several leaders reply to one another in turn.

    Parameters
    ----------
    n_starts : int or "auto", default="auto"
        The first is the parameters' values. By default there are 12, and down to 2 above large followers.
    exact : bool, default=False
        Whether to prove the global optimum with SCIP, from the extra ``exact``. It takes one leader above affine
        followers, with all formulas at most quadratic.
    random_state : int, Generator or None, default=0
    tol : float, default=1e-8
        That of the followers' test, and the gain that is negligible, as a share of the objective's terms.
    max_iter : int, default=20000
        The most quadratic programs, over all starts.
    max_time : float, optional
        In seconds. Starts that do not fit in it are cut short, and the best outcome so far is kept.
    n_jobs : int, optional
        The threads among which the starts are shared. The result does not depend on it.
    verbose : int, default=0
        1 shows progress.

    Attributes
    ----------
    solution_ : ndarray of shape (game.dim,)
    values_ : dict from the name of each choice, and of each variable of the followers, to its array
    objective_ : float, or ndarray with an entry for each of several leaders
    bound_ : float or None
        With ``exact=True``, no choice has a better objective than this.
    converged_ : bool
        The followers pass the usual test, the leaders' constraints hold, and no leader gains by a small move, on either
        side of a kink. With ``exact=True``, ``bound_`` is reached too.
    status_ : {"converged", "infeasible", "diverged", "stalled", "max_iter", "max_time"}
    n_iter_ : int
    history_ : dict of arrays
        For each start its "leader", the "objective" that it reached or NaN, its "status", and the "iteration" and the
        "time" at its end.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import sklearn_ep as ep
    >>> tax, bought = cp.Parameter(nonneg=True, value=0.0), cp.Variable(nonneg=True)
    >>> buyers = ep.Model([ep.Agent([bought], cp.Maximize((10 - tax) * bought - bought**2))])
    >>> game = ep.Stackelberg(ep.Agent([tax], cp.Maximize(tax * bought)), buyers)
    >>> fit = ep.StackelbergSolver().fit(game)
    >>> print(f"{game.value(fit, tax):g} {fit.objective_:g}", fit.converged_)
    5 12.5 True
    """

    def __init__(
        self,
        n_starts: int | str = "auto",
        exact: bool = False,
        random_state: Any = 0,
        *,
        tol: float = 1e-8,
        max_iter: int = 20_000,
        max_time: float | None = None,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.n_starts = n_starts
        self.exact = exact
        self.random_state = random_state
        self.tol = tol
        self.max_iter = max_iter
        self.max_time = max_time
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, problem: Stackelberg, y: None = None) -> Self:
        """Solve a game.

        Parameters
        ----------
        problem : Stackelberg
        y : ignored

        Returns
        -------
        self

        Warns
        -----
        ConvergenceWarning
            If it does not converge. The best point is kept.
        """
        from tqdm import tqdm

        if not isinstance(problem, Stackelberg):
            raise TypeError(
                f"StackelbergSolver takes a Stackelberg(leaders, followers), not a {type(problem).__name__}. "
                "EquilibriumSolver fits a problem with no leader."
            )
        leaders, program, followers = parts_of_game(problem)
        is_auto = isinstance(self.n_starts, str) and self.n_starts == "auto"
        n_starts = None if is_auto else as_count(self.n_starts, "n_starts")
        tol = as_number(self.tol, "tol", positive=True)
        max_iter = as_count(self.max_iter, "max_iter")
        seconds = np.inf if self.max_time is None else as_number(self.max_time, "max_time", finite=False)
        verbose = as_count(int(self.verbose) if isinstance(self.verbose, bool) else self.verbose, "verbose", 0)
        if exact := as_flag(self.exact, "exact"):
            require_provable(leaders, program)
        if input_warning := internals_of(followers)[0].input_warning():
            warnings.warn(input_warning, stacklevel=2)
        rng = np.random.default_rng(self.random_state)
        units = leaders.instance.stated_scaling.variables  # outside the time limit, since nothing works without them
        with safe_interrupts(), np.errstate(all="ignore"), time_limit(seconds * (1 + _OVERTIME) + BRIEF):
            replies = Replies(problem, units, tol, seconds)
            n_starts = n_starts or replies.usual_starts
            is_alone = program.n_leaders == 1
            with tqdm(
                total=n_starts if is_alone else None, desc=type(self).__name__, unit="start", disable=not verbose
            ) as bar:
                fit = Fit(replies, n_starts, tol, max_iter, self.n_jobs, rng, bar)
                ending = fit.with_proof() if exact else fit.of_one_leader() if is_alone else fit.in_turns()
            self._keep(problem, fit, ending)
        if not self.converged_:
            warnings.warn(
                f"{type(self).__name__} did not converge ({ending.status}) in {fit.n_iter} iterations: "
                f"{ending.reason}. The best point is kept.{_ADVICE.get(ending.status, '')}",
                ConvergenceWarning,
                stacklevel=2,
            )
        return self

    def _keep(self, game: Stackelberg, fit: Fit, ending: Ending) -> None:
        leaders = parts_of_game(game)[0]
        statement = leaders.system.statement
        self.solution_ = ending.w[: game.dim].copy()
        z, choices = np.split(self.solution_, [leaders.size])
        parameters = leaders.parameters(choices)
        outputs = leaders.outputs(leaders.leaves)
        chosen = [parameters[outputs.slots(leaf)].reshape(leaf.shape) for leaf in leaders.leaves]
        self.values_ = dict(zip(leaf_names(leaders), [*(np.array(z[slots]) for slots in statement.slots), *chosen]))
        costs = leaders.function.at(parameters)(z)[: len(leaders.parts)]
        objectives = np.array([-cost if leaders.maximises(k) else cost for k, cost in enumerate(costs)]) + 0.0
        self.objective_ = objectives if objectives.size > 1 else float(objectives[0])
        self.bound_ = None if ending.bound is None else float(fit.objective(0, ending.bound))
        self.status_ = ending.status
        self.converged_ = ending.status == "converged"
        self.n_iter_ = fit.n_iter
        self.history_ = {name: np.array([row[name] for row in fit.rows]) for name in _COLUMNS}
        entries = [
            (*pair, leaf_axes(leaf))
            for pair, leaf in zip(self.values_.items(), (*statement.variables, *leaders.leaves))
        ]
        count = len(statement.variables)
        self._summary = "\n".join(
            [*section("Choices", len(chosen), entries[count:]), *section("Followers", count, entries[:count])]
        )

    def __str__(self) -> str:
        if not hasattr(self, "status_"):
            return repr(self)
        objectives = ", ".join(f"{each:.6g}" for each in np.atleast_1d(self.objective_))
        claim = (
            f"bound {self.bound_:.6g}"
            if self.bound_ is not None
            else "a local optimum"
            if self.converged_
            else "no optimum"
        )
        outcome = f"{self.status_} after {self.n_iter_} iterations, objective {objectives} ({claim})"
        return f"{type(self).__name__}: {outcome}\n{self._summary}"

    def __getstate__(self) -> dict[str, Any]:
        return versioned(dict(super().__getstate__()))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(current(type(self), state))
