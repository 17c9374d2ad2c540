"""The iterations of one method, behind one interface for Python and for compiled code."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from .._errors import NonFiniteError
from .._inputs import Array
from .._jit import jitable, kernel
from ..linalg._basics import norm
from ..problems.interfaces._oracle import SUBPROBLEMS, ProblemOracle
from ..problems.interfaces._problem_data import ProblemData
from ..problems.subproblems._compiled import work_done

DIVERGED = 1e100  # squares of larger numbers would soon overflow
MAX_CHUNK = 1 << 15  # iterations in one compiled call, which bounds its log


class _Triple(NamedTuple):
    x: Array
    y: Array | None = None
    residual: float | None = None


class Step(_Triple):
    """What :meth:`BaseSolver.iterate` yields for each iteration. It unpacks as ``x, y, residual``.

    Parameters
    ----------
    x : ndarray
        The new iterate.
    y : ndarray, optional
        A point of C to offer as the solution, usually the first subproblem's answer. By default the
        projection of x is offered.
    residual : float, optional
        A free estimate of the residual, such as ‖x − y‖/λ, which decides when the true one is worth
        computing. By default it is the length of the step.
    lam : float, optional
        The step size that the iteration used, which a callback then finds in ``state.lam``.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_ep import Step
    >>> Step(np.zeros(2), residual=0.5).residual
    0.5
    """

    lam: float | None = None

    def __new__(cls, x: Array, y: Array | None = None, residual: float | None = None, lam: float | None = None) -> Self:
        step = tuple.__new__(cls, (x, y, residual))
        step.lam = lam
        return step


class Iterate(NamedTuple):
    """A step as the driver sees it."""

    x: Array
    y: Array | None
    estimate: float
    gap: float = 0.0  # how far it may be from the nearest equilibrium, where that is promised
    multipliers: Array | None = None  # of the unit rows
    lam: float | None = None


def gap_of(state: Any, anchored: bool) -> float:
    """Return how far a state may be from the nearest equilibrium. For a rule, that is ‖x − y‖."""
    return state.gap if isinstance(state, Iterate) else state.estimate * state.lam if anchored else 0.0


class CheckThresholds(NamedTuple):
    """Which iterations are worth a look, and which of those are worth assessing."""

    trigger: float  # look once the estimate, or for an anchored method its gap, is at most this
    threshold: float  # assess once the quick residual is at most this
    anchored: bool


@jitable
def _is_due(state: Any, y_before: Array, thresholds: CheckThresholds) -> bool:
    if thresholds.anchored:
        return state.estimate * state.lam <= thresholds.trigger
    if state.estimate <= thresholds.trigger:
        return True
    same = 0  # a y that has landed on a vertex may be the solution, long before x follows
    while same < y_before.size and y_before[same] == state.y[same]:
        same += 1
    return same == y_before.size and thresholds.trigger >= 0


@jitable
def _checked_residual(p: Any, state: Any, y_before: Array, thresholds: CheckThresholds) -> float:
    """Return a lower bound on the residual at y, which is exact for λ ≤ 1; or infinity if no look is due."""
    return p.quick_residual(state.y, max(1.0, state.lam)) if _is_due(state, y_before, thresholds) else np.inf


class ResidualCheck:
    """Measures residuals with the values of F that a Python run has anyway, and subproblems of its own."""

    def __init__(self, data: ProblemData, oracle: ProblemOracle) -> None:
        self._oracle = data.oracle(oracle.work)
        self._oracle.memory = oracle.memory

    def quick_residual(self, y: Array, step: float) -> float:
        work = self._oracle.work
        subproblems = work[SUBPROBLEMS]
        try:
            return norm(y - self._oracle.prox(y, y, step)) / step
        except NonFiniteError:  # the method will meet that itself
            return np.inf
        finally:
            work[SUBPROBLEMS] = subproblems


class Stop(Exception):
    """Why a run ended: a ``status_``, and a sentence for the warning."""

    def __init__(self, status: str, reason: str = "") -> None:
        self.status = status
        self.reason = reason


def require_sound(entry: float, estimate: float, has_y: bool = True) -> None:
    """Stop a run whose new iterate, known by one entry and its estimate, is NaN or huge."""
    if entry != entry and has_y and estimate < DIVERGED:
        raise Stop(
            "stalled",
            "its cuts have no common point. Either rounding allows no better accuracy, or the problem "
            "has no solution, or it is not pseudomonotone",
        )
    if not (estimate < DIVERGED and abs(entry) < DIVERGED):
        raise Stop("diverged", "its iterates grew without bound")


class PythonRun:
    """A run that takes one iteration at a time from an iterator of states."""

    EXHAUSTED = "it can make no further progress"
    log = compiled = None

    def __init__(
        self, states: Iterator[Any], endless: bool = True, quick_residual: ResidualCheck | None = None
    ) -> None:
        self.states = states
        self.endless = endless  # one that ends by itself is never called stalled
        self.quick_residual = quick_residual
        self.has_quick_residual = quick_residual is not None
        self.residual_bound = np.inf  # a lower bound on the residual of the latest state, if it was due
        self.latest: Any = None
        self.best: Any = None

    def advance(self, count: int, thresholds: CheckThresholds) -> int:
        state = next(self.states, None)
        if state is None:
            raise Stop("stalled", self.EXHAUSTED)
        require_sound(state.x[0], state.estimate, state.y is not None)
        if self.quick_residual is not None:
            self.residual_bound = _checked_residual(self.quick_residual, state, (self.latest or state).y, thresholds)
        else:
            self.residual_bound = (
                0.0
                if (gap_of(state, True) if thresholds.anchored else state.estimate) <= thresholds.trigger
                else np.inf
            )
        self.latest = state
        if self.best is None or state.estimate < self.best.estimate:
            self.best = state
        return 1


class _Best(NamedTuple):
    """What is kept of the compiled state with the least estimate."""

    y: Array
    estimate: float
    lam: float


@cache
def _loop_of(update: Callable[[Any, Any], Any]) -> Any:
    def loop(p: Any, state: Any, least: float, count: int, thresholds: CheckThresholds, log: Array) -> Any:
        done = 0
        best = (state.y, least, state.lam)
        attempt = (0.0, 0.0)
        residual_bound = np.inf
        while done < count:
            new = update(p, state)
            attempt = new.x[0], new.estimate
            if not (new.estimate < DIVERGED and abs(new.x[0]) < DIVERGED):
                break
            residual_bound = _checked_residual(p, new, state.y, thresholds)
            state = new
            log[done, 0] = state.estimate
            log[done, 1], log[done, 2] = work_done(p)
            done += 1
            if state.estimate < best[1]:
                best = state.y, state.estimate, state.lam
            if residual_bound <= thresholds.threshold:
                break
        return state, best, done, attempt, residual_bound

    return kernel(loop, uses=update)


class CompiledRun:
    """A run that takes a chunk of iterations at a time in a kernel."""

    endless = has_quick_residual = True
    residual_bound = np.inf

    def __init__(self, update: Callable[[Any, Any], Any], problem: Any, state: Any) -> None:
        self.problem = problem
        self.log = np.empty((MAX_CHUNK, 3))
        self.attempt = 0.0, 0.0
        self.latest = self.best = state
        self._kernel = _loop_of(update)
        self.compiled: Any = None

    def _loop(self) -> Callable[..., Any]:
        """Return the loop as Python, until compiling it pays."""
        if self.compiled is None:
            if self._kernel.interprets(self.problem, self.latest):
                return self._kernel.interpret
            self.compiled = self._kernel.entry(
                self.problem, self.latest, 0.0, 0, CheckThresholds(0.0, 0.0, False), self.log
            )
        return self.compiled

    def advance(self, count: int, thresholds: CheckThresholds) -> int:
        """Iterate ``count`` times, or until a point is worth assessing."""
        done = 0
        while not done:
            require_sound(*self.attempt)  # raised late, so that the iterations before it are on record
            self.latest, best, done, self.attempt, self.residual_bound = self._loop()(
                self.problem, self.latest, self.best.estimate, count, thresholds, self.log
            )
            if best[1] < self.best.estimate:
                self.best = _Best(*best)
        return done


class Run(Protocol):
    """What the driver needs of a run."""

    endless: bool
    has_quick_residual: bool
    residual_bound: float
    latest: Any
    best: Any
    log: Any
    compiled: Any

    def advance(self, count: int, thresholds: CheckThresholds) -> int:
        """Iterate at most ``count`` times, and return how many."""
