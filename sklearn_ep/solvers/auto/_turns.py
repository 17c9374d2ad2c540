"""The fallback from one method to the next."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain

import numpy as np

from ..._errors import UnsupportedProblemError
from ...engine._base import BaseSolver, run_solver
from ...engine._driver import UNJUDGED, Driver
from ...engine._fit import MOST_REPLIES, check_solver
from ...engine._runs import Stop
from ...problems.interfaces._form import VIForm
from ...verify._judge import GAINS, Verdict
from ...verify._own_units import COARSE
from ..newton._kkt_solver import KKTSolver
from ..newton._newton_solver import NewtonSolver, working_on
from ._routes import RECOVERY, ROUTE, Stage
from ._traits import Traits


def take_turn(driver: Driver, method: BaseSolver, min_digits: float = 0.0) -> Stop:
    """Run one method under the driver's history and budget, and note what came of it."""
    before = driver.n_iter
    driver.budget = method.max_iter
    driver.pace = min_digits
    stop = run_solver(method, driver)
    driver.note(type(method).__name__, stop, driver.n_iter - before)
    return stop


def _try_set_start(stage: Stage, driver: Driver) -> bool:
    """Move to the stage's start, and tell whether there is one."""
    if stage.start == "origin":
        driver.resume(driver.origin, driver.first_prices)
    elif stage.start == "ones":
        driver.resume(driver.form.geometry.clip(np.ones(driver.form.dim)))
    elif stage.start == "random":
        driver.restarts += 1
        sizes = max(1.0, np.abs(driver.origin).max())
        if driver.judge.uses_prices:
            sizes = np.maximum(driver.units().variables[: driver.form.dim], np.abs(driver.origin))
        scatter = np.random.default_rng(driver.restarts).normal(0, driver.restarts / 2, driver.form.dim)
        driver.start = driver.project(driver.origin + sizes * scatter)
    return True


def _stages(driver: Driver, traits: Traits) -> Iterator[Stage]:
    for stage in chain.from_iterable(stages for trait, stages in ROUTE.items() if getattr(traits, trait)):
        if stage.when is None or stage.when(traits):
            yield stage


def _prepared(stage: Stage, driver: Driver, traits: Traits) -> BaseSolver | None:
    """Return the stage's method, set to work on all that is known of F, or ``None`` if it cannot run."""
    method = stage.method
    stand_in: VIForm | None = None
    # NewtonKrylov needs no Jacobian, so none is sought for it.
    if isinstance(method, KKTSolver) or (isinstance(method, NewtonSolver) and "vi" in vars(traits)):
        stand_in = traits.matrix if stage.on_matrix else traits.vi if traits.smooth else None
        method = working_on(method, stand_in)
    with suppress(UnsupportedProblemError, *UNJUDGED):
        check_solver(method, stand_in or driver.form)
        return method if _try_set_start(stage, driver) else None
    return None


def solve_by_route(driver: Driver) -> Stop:
    """Let the methods take turns, each from the best point so far, until one ends the fit."""
    stop = Stop("stalled", "no method could take it")
    traits = Traits(driver)
    stages = _stages(driver, traits)
    recovery: list[Stage] = []
    recovered: Counter[str] = Counter()
    while stage := recovery.pop(0) if recovery else next(stages, None):
        if (method := _prepared(stage, driver, traits)) is None:
            continue
        driver.can_recover = recovered.keys() <= {GAINS} and not driver.form.explicit
        stop = take_turn(driver, method, stage.min_digits)
        if stop.status in ("converged", "infeasible", "callback", "max_time") or driver.spent():
            return stop
        rejected = driver.rejected
        best = driver.best_of_run if recovery else driver.best
        if rejected is not None and rejected.cause == COARSE:
            return stop
        if rejected is not None and recovered[rejected.cause] < _recoveries(driver, rejected):
            recovered[rejected.cause] += 1
            driver.resume(driver.origin if rejected.reply is None else rejected.reply, rejected.prices)
            recovery = [each for each in RECOVERY if each.when is None or each.when(traits)]
        elif best is not None and best.error < np.inf:
            if driver.judge.uses_natural_residual:
                driver.start = best.x
            else:
                driver.resume(best.x, best.prices)
            with suppress(*UNJUDGED):
                if best is driver.best and (obstacle := driver.judge.obstacle(best)):
                    return Stop("stalled", obstacle)
    tried = ", ".join(dict.fromkeys(driver.turns))
    return Stop("diverged" if stop.status == "diverged" else "stalled", f"it tried {tried}; in the last, {stop.reason}")


def _recoveries(driver: Driver, rejected: Verdict) -> int:
    """Return how often to recover from this kind of failure. With prices, a small residual misleads no method."""
    return MOST_REPLIES if rejected.cause == GAINS else 0 if driver.judge.uses_prices else 1
