"""The choice of methods for a problem, and the fallback from one to the next."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._errors import UnsupportedProblemError
from ..problems._base import Problem
from ..problems._matrix_game import MatrixGame
from ._anderson import Anderson
from ._base import BaseSolver
from ._block_pivoting import BlockPivoting
from ._driver import Driver
from ._extragradient import Extragradient
from ._interior_point import InteriorPoint
from ._lemke import Lemke
from ._runs import Stop
from ._semismooth_newton import SemismoothNewton

SMALL, LARGE = 300, 2000  # numbers of variables


class Stage(NamedTuple):
    """A method's turn. It ends early if it gains fewer than ``pace`` digits an iteration.

    It starts from the best point so far, or from a random one if ``restart`` gives a seed.
    """

    method: BaseSolver
    pace: float = 0.0
    restart: int = 0


def route(problem: Problem) -> Iterator[Stage]:
    """Yield the methods to try, fastest first and surest last."""
    vi, smooth, dim = problem._as_vi(), problem.feasible_set._smooth(), problem.dim
    if vi is None or smooth is None or (dim > LARGE and not vi._has_jacobian):
        yield Stage(Anderson(max_iter=50_000), pace=1e-4)
        yield Stage(Extragradient())
        return
    rows, balls = smooth
    affine, size = None if balls else vi._affine(), dim + rows.b.size
    dense = affine is not None and size <= 2 * dim + SMALL and (dim <= SMALL or not sp.issparse(affine[0]))
    game = isinstance(problem, MatrixGame)
    # Where projecting is cheap and factorising dear, a well-conditioned problem needs no factorisation.
    if balls or (dim > (LARGE if dense else SMALL) and problem.feasible_set._closed_form and not game):
        yield Stage(Anderson(memory=10), pace=0.02)
    if affine is not None:
        if dense and not game:
            yield Stage(BlockPivoting(max_iter=30))
        yield Stage(InteriorPoint())
        if size <= SMALL:
            yield Stage(Lemke())
        yield Stage(SemismoothNewton(max_iter=200))
        if SMALL < size <= LARGE:
            yield Stage(Lemke())
    elif rows.b.size or dim > LARGE:
        yield from (Stage(InteriorPoint()), Stage(SemismoothNewton()))
    else:
        yield from (Stage(SemismoothNewton()), Stage(InteriorPoint()))
    yield Stage(Extragradient(max_iter=3000))
    yield Stage(SemismoothNewton(max_iter=200))
    yield Stage(Anderson(), pace=1e-3)
    for seed in range(1, 9 if size <= SMALL else 0):  # only a problem that is not monotone has traps
        yield Stage(SemismoothNewton(max_iter=60), restart=seed)


def take_turn(driver: Driver, stage: Stage) -> Stop:
    """Run one method under the driver's history and budget, and note what came of it."""
    name, before = type(stage.method).__name__, driver.n_iter
    driver.budget, driver.pace = stage.method.max_iter, stage.pace
    if stage.restart:
        scatter = np.random.default_rng(stage.restart).normal(0, stage.restart / 2, driver.problem.dim)
        driver.start = driver.project(driver.origin + max(1.0, np.abs(driver.origin).max()) * scatter)
    stop = stage.method._solve(driver)
    driver.note(name, stop, driver.n_iter - before)
    return stop


def solve_by_route(driver: Driver) -> Stop:
    """Let the methods take turns, each from the best point so far, until one ends the fit."""
    stop = Stop("stalled", "no method could take it")
    for stage in route(driver.problem):
        try:
            stage.method._check(driver.problem)
        except UnsupportedProblemError:  # too large for it
            continue
        stop = take_turn(driver, stage)
        if stop.status in ("converged", "infeasible", "callback", "max_time") or driver.spent():
            return stop
        if driver.best is not None and driver.best.error < np.inf:
            driver.start = driver.best.x
            if driver.judge.at_rounding(driver.best):
                return Stop("stalled", "its residual is down to rounding error")
    tried = ", ".join(dict.fromkeys(driver.turns))
    return Stop(
        "diverged" if stop.status == "diverged" else "stalled",
        f"it tried {tried}; in the last, {stop.reason}",
    )
