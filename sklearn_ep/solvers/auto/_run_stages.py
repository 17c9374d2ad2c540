"""The fallback from one method to the next."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import chain, count

import numpy as np

from ..._errors import UnsupportedProblemError
from ...engine._base_solver import BaseSolver, run_solver
from ...engine._driver import EVALUATION_ERRORS, Driver, StageLimits, Start
from ...engine._fit import MOST_REPLIES, check_solver
from ...engine._iteration_backends import Stop
from ...problems.interfaces._problem_data import VIData
from ...verify._convergence_by_slopes import COARSE
from ...verify._residual_criterion import GAINS, Assessment
from ..newton._kkt_base import KKTSolver
from ..newton._newton_base import NewtonSolver, working_on
from ._problem_properties import Properties
from ._stage_table import RECOVERY, ROUTE, Stage


def run_method(driver: Driver, method: BaseSolver, limits: StageLimits, start: Start | None = None) -> Stop:
    """Run one method as a stage, under the driver's history and budget."""
    return driver.run_stage(type(method).__name__, partial(run_solver, method), limits, start)


def _start_of(stage: Stage, driver: Driver, restarts: Iterator[int]) -> Start | None:
    """Return the start that a stage asks for, or ``None`` for the best point so far."""
    dim = driver.data.dim
    origin = driver.origin.x
    if stage.start == "origin":
        return Start(origin, driver.origin.multipliers)
    if stage.start == "ones":
        return Start(driver.data.geometry.clip(np.ones(dim)))
    if stage.start == "random":
        restart = next(restarts)
        sizes = max(1.0, np.abs(origin).max())
        if driver.criterion.uses_multipliers:
            sizes = np.maximum(driver.scaling().variables[:dim], np.abs(origin))
        scatter = np.random.default_rng(restart).normal(0, restart / 2, dim)
        return Start(driver.project(origin + sizes * scatter), is_feasible=True)
    return None


def _stages(properties: Properties) -> Iterator[Stage]:
    for stage in chain.from_iterable(
        stages for name_of_property, stages in ROUTE.items() if getattr(properties, name_of_property)
    ):
        if stage.when is None or stage.when(properties):
            yield stage


def _prepared(stage: Stage, driver: Driver, properties: Properties) -> BaseSolver:
    """Return the stage's method, set to work on all that is known of F. Raise if it cannot take the problem."""
    method = stage.method
    surrogate: VIData | None = None
    # NewtonKrylov needs no Jacobian, so none is sought for it.
    if isinstance(method, KKTSolver) or (isinstance(method, NewtonSolver) and "vi" in vars(properties)):
        surrogate = properties.matrix if stage.on_matrix else properties.vi if properties.smooth else None
        method = working_on(method, surrogate)
    check_solver(method, surrogate or driver.data)
    return method


def solve_by_route(driver: Driver) -> Stop:
    """Run the stages in order, each from the best point so far, until one ends the fit."""
    stop = Stop("stalled", "no method could take it")
    properties = Properties(driver)
    stages = _stages(properties)
    restarts = count(1)
    recovery: list[Stage] = []
    recovered: Counter[str] = Counter()
    while stage := recovery.pop(0) if recovery else next(stages, None):
        try:
            method = _prepared(stage, driver, properties)
            start = _start_of(stage, driver, restarts)
        except (UnsupportedProblemError, *EVALUATION_ERRORS):
            continue
        can_recover = recovered.keys() <= {GAINS} and not driver.data.explicit
        stop = run_method(driver, method, StageLimits(method.max_iter, stage.min_rate, can_recover), start)
        if stop.status in ("converged", "infeasible", "callback", "max_time") or driver.spent():
            return stop
        rejected = driver.best.rejected
        best = driver.best.of_run if recovery else driver.best.overall
        if rejected is not None and rejected.cause == COARSE:
            return stop
        if rejected is not None and recovered[rejected.cause] < _recoveries(driver, rejected):
            recovered[rejected.cause] += 1
            driver.resume(Start(driver.origin.x if rejected.reply is None else rejected.reply, rejected.multipliers))
            recovery = [each for each in RECOVERY if each.when is None or each.when(properties)]
        elif best is not None and best.error < np.inf:
            is_feasible = driver.criterion.uses_natural_residual
            driver.resume(Start(best.x, None if is_feasible else best.multipliers, is_feasible))
            with suppress(*EVALUATION_ERRORS):
                if best is driver.best.overall and (obstacle := driver.criterion.obstacle(best)):
                    return Stop("stalled", obstacle)
    tried = ", ".join(dict.fromkeys(driver.stages))
    return Stop("diverged" if stop.status == "diverged" else "stalled", f"it tried {tried}; in the last, {stop.reason}")


def _recoveries(driver: Driver, rejected: Assessment) -> int:
    """Return how often to recover from this kind of failure. With multipliers, a small residual misleads no method."""
    if rejected.cause == GAINS:
        return MOST_REPLIES
    return 0 if driver.criterion.uses_multipliers else 1
