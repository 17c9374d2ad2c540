"""The fit of one problem, from its start to its attributes. It calls the private hooks of a ``BaseSolver``."""

# ruff: noqa: SLF001

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from .._errors import NonFiniteError, SubproblemError
from .._inputs import Array
from .._jit import clock
from ..linalg._budget import BRIEF, OutOfTime, TooCostly, time_limit
from ..problems._base import Problem, data_of, token_of
from ..problems.interfaces._oracle import CALLS
from ..problems.interfaces._problem_data import ProblemData
from ._convergence_warning import convergence_warning
from ._driver import Driver, Settings, Start, WarmStart, stop_after
from ._history import History
from ._iteration_backends import Stop
from ._outcome_and_score import Outcome, results
from ._requirements import require

Fitted = tuple[dict[str, Any], Outcome, str]  # the attributes of a fit, its outcome, and its warning or ""

MOST_REPLIES = 10  # times that a fit goes on from a player's better reply; best replies may cycle
_OVERTIME = 0.1  # the share of max_time that a fit may take beyond it, to assess its last point


def check_solver(solver: Any, data: ProblemData) -> None:
    """Raise if a solver cannot take a problem, or if its parameters do not suit it."""
    require(solver._requirements, data, type(solver).__name__)
    solver._check(data)


def warm_start_of(fitted: Mapping[str, Any]) -> WarmStart | None:
    """Return what the last of some fits hands on."""
    parts: list[Any] = [fitted.get(name) for name in ("solution_", "multipliers_", "_units")]
    start = WarmStart(*(part[-1] if isinstance(part, list) else part for part in parts))
    return None if start.x is None else start


def start_of(solver: Any, data: ProblemData, previous: WarmStart | None) -> Array:
    """Return the x0 of a fit."""
    if previous is not None:
        return data.point(previous.x, "With warm_start=True, the previous solution")
    return data.default_start() if solver.x0 is None else data.point(solver.x0, "x0")


def fit_one(solver: Any, problem: Problem, settings: Settings, previous: WarmStart | None) -> Fitted:
    """Solve one problem within ``max_time``."""
    data = data_of(problem)
    with time_limit(settings.max_time * (1 + _OVERTIME) + BRIEF):
        x0 = None
        began = clock()
        try:
            x0 = start_of(solver, data, previous)
            has_own_start = previous is not None or solver.x0 is not None
            driver = Driver(data, settings, x0, problem=problem, has_own_start=has_own_start, warm=previous)
            check_solver(solver, data)
            driver.probe(may_move=solver.x0 is None or solver._is_anchored())
            stop = driver.with_progress_bar(type(solver).__name__, lambda: _run(solver, driver))
            return _report(solver, driver, stop)
        except (OutOfTime, SubproblemError, TooCostly) as error:
            x0 = np.zeros(data.dim) if x0 is None else x0
            return _unstarted(
                type(solver).__name__, problem, x0, settings, stop_after(error, settings), clock() - began
            )


def _run(solver: Any, driver: Driver) -> Stop:
    """Solve, and leave the final point with the driver."""
    NonFiniteError.latest.message = ""
    try:
        stop = _solve_from_replies(solver, driver)
    except (OutOfTime, SubproblemError, TooCostly) as error:  # a method met it while it chose its start
        stop = stop_after(error, driver.settings)
    if stop.status not in ("converged", "callback") and not solver._is_anchored():
        driver.consider_start()
    return driver.finish(stop)


def _solve_from_replies(solver: Any, driver: Driver) -> Stop:
    """Run the method, and again from the better reply whenever it rests where a player gains."""
    stop = solver._solve(driver)
    may_restart = not solver._is_anchored() and not driver.stages  # a route has its own recovery
    for _ in range(MOST_REPLIES):
        rejected = driver.best.rejected
        if not may_restart or stop.status != "stalled" or rejected is None or rejected.reply is None or driver.spent():
            break
        driver.resume(Start(rejected.reply))
        stop = solver._solve(driver)
    if stop.status == "converged" and solver.seeks_nearest and (doubt := solver._why_not_nearest(driver)):
        return Stop("stalled", f"it cannot vouch for that, since {doubt}")
    return stop


def _report(solver: Any, driver: Driver, stop: Stop) -> Fitted:
    data = driver.data
    best = driver.result()
    fitted = solver._report(driver) | data.extras(best.x, driver.criterion.work)
    if solver.warm_start and driver.known_scaling is not None and (vi := data.as_vi()) and vi.family:
        fitted["_units"] = vi.family, *driver.known_scaling
    if summary := data.summary(best.x, fitted.get("multipliers_")):
        fitted["_summary"] = summary
    n_prox, n_calls = driver.work.tolist()
    n_checks = int(driver.criterion.work[CALLS])
    outcome = Outcome(
        token=token_of(driver.problem),
        solution=best.x.copy(),
        status=stop.status,
        residual=best.residual,
        error=float(best.error),
        tol=driver.settings.tol,
        n_iter=driver.n_iter,
        n_prox=n_prox,
        n_operator=n_calls + n_checks,
        time=driver.elapsed(),
        n_checks=n_checks,
        compiled=driver.compiled,
    )
    message = convergence_warning(type(solver).__name__, stop, driver, solver._other, solver._is_anchored())
    return fitted | results(outcome, driver.history.columns(), driver.last_iterate), outcome, message


def _unstarted(name: str, problem: Problem, x0: Array, settings: Settings, stop: Stop, seconds: float) -> Fitted:
    """Return the results of a fit that failed before its first iteration."""
    data = data_of(problem)
    x = data.geometry.clip(x0)
    outcome = Outcome(token_of(problem), x, stop.status, np.inf, np.inf, settings.tol, 0, 0, 0, seconds)
    advice = "Raise max_time." if stop.status == "max_time" else ""
    if stop.status == "infeasible":
        with suppress(OutOfTime):
            advice = data.conflict()
    message = (
        f"{name} did not converge ({stop.status}) before its start was projected onto the set: {stop.reason}. "
        f"solution_ is only within the bounds. {advice}"
    ).rstrip()
    return results(outcome, History().columns()), outcome, message
