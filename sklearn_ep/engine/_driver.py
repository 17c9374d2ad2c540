"""The one loop: it advances a method, checks it, records it and decides when it stops."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .._errors import EmptySetError, NonFiniteError, SubproblemError
from .._inputs import Array
from .._jit import clock
from ..kkt._system import KKT
from ..linalg._basics import norm
from ..linalg._budget import OutOfTime, TooCostly, time_limit
from ..problems.interfaces._oracle import SUBPROBLEMS, new_work
from ..problems.interfaces._problem_data import ProblemData, VIData, box_residual
from ..problems.interfaces._scaling import Scaling
from ..sets._rows import SMALL_DIM
from ..verify._convergence_by_slopes import COARSE
from ..verify._infeasibility_certificate import EMPTY
from ..verify._kkt_criterion import DIVERGED, KKTCriterion, suits_kkt_criterion
from ..verify._residual_criterion import GAINS, Assessment, Criterion
from ._best_points import BestPoints
from ._check_schedule import CHECK_MARGIN, EXPENSIVE_CHECK_MARGIN, Schedule
from ._history import History
from ._interrupts import deliver_interrupt
from ._iteration_backends import MAX_CHUNK, Iterate, Run, Stop, gap_of

_CHUNK_SECONDS = 0.05  # compiled code cannot see Ctrl-C, the deadline or the progress bar
_TICK = 1e-9  # the least time that a chunk is taken to have lasted
_ON_THE_SET = 1e-9  # a start that projection moves less than this, relatively, is the user's own choice


EVALUATION_ERRORS = NonFiniteError, SubproblemError, TooCostly, OutOfTime  # what can keep a point from being assessed


class _Iteration(NamedTuple):
    n_iter: int
    x: Array
    y: Array | None


class CallbackState(_Iteration):
    """What ``callback`` and ``record`` are given after each iteration. It unpacks as ``n_iter, x, y``."""

    lam: float | None = None  # the step that the iteration used


class Settings(NamedTuple):
    """The checked parameters that every solver has."""

    tol: float
    max_iter: int
    max_time: float = np.inf
    callback: Callable[[CallbackState], Any] | None = None
    verbose: int = 0
    record: Mapping[str, Callable[[CallbackState], Any]] | None = None
    by_residual: bool = False  # for a problem solved on the side, whose answer is assessed later in its own right
    uses_multipliers: bool = False  # points are assessed with their multipliers, where the problem allows

    @property
    def is_left_to_callback(self) -> bool:
        """Whether the user's own stopping rule replaces ours, so that even an exact solution ends no run."""
        return self.tol == 0 and self.callback is not None


class WarmStart(NamedTuple):
    """What a fit hands on to the next."""

    x: Array
    multipliers: Any = None
    scaling: tuple[bytes, Array, Array] | None = None  # after the family of problems that they suit


def stop_after(error: Exception, settings: Settings) -> Stop:
    """Return the status in which one of the ``EVALUATION_ERRORS`` errors ends a run."""
    if isinstance(error, OutOfTime):
        return Stop("max_time", f"it reached max_time={settings.max_time:g} s")
    if isinstance(error, TooCostly):
        return Stop("stalled", f"{error}, where NewtonKrylov would need none")
    status = "diverged" if isinstance(error, NonFiniteError) else "stalled"
    return Stop("infeasible", EMPTY) if isinstance(error, EmptySetError) else Stop(status, str(error).rstrip("."))


class Start(NamedTuple):
    """The point from which a method starts, with multipliers if they are known."""

    x: Array
    multipliers: Array | None = None
    is_feasible: bool = False  # or else it is projected, once a method needs a point of the set


class StageLimits(NamedTuple):
    """What the running method may spend."""

    max_iter: int
    min_rate: float = 0.0  # the digits that it must gain in each iteration
    can_recover: bool = False  # a safer method follows, so a run towards a place where F vanishes ends at once
    is_alone: bool = False  # it is the fit's only method, and no stage of a route


class Driver:
    """One fit of one problem, in which several methods may run one after another under one history and one budget.

    A method reads ``data``, ``start`` or ``guess()``, and ``limits``, and hands its iterates to :meth:`run`. A route
    calls :meth:`run_stage` for each method. Only the driver assigns to its attributes.
    """

    def __init__(
        self,
        data: ProblemData,
        settings: Settings,
        x0: Array,
        work: Array | None = None,
        *,
        problem: Any = None,
        has_own_start: bool = True,
        warm: WarmStart | None = None,
    ) -> None:
        self.data = data
        self.settings = settings
        self.x0 = x0
        self.problem = problem  # the public object, which only a user's own method is handed
        self.has_own_start = has_own_start  # x0 is not just the default
        self.is_warm = warm is not None
        self._began = clock()
        self.work = new_work() if work is None else work
        self.history = History()
        self.n_iter = 0
        self.limits = StageLimits(settings.max_iter, is_alone=True)
        self.last_iterate = x0
        self.stages: list[str] = []  # the names of the methods that have run
        self.method = ""  # the one that found the best point
        self.fitted: dict[str, Any] = {}  # attributes that only this method has
        self.compiled = False  # whether the last run's loop was machine code
        self.is_projected = True  # or else the best point of a failed fit may be outside the set
        self.known_scaling: Scaling | None = None
        self._bar: Any = None
        self.criterion: Criterion
        if settings.uses_multipliers and suits_kkt_criterion(data):
            self.origin = Start(data.geometry.clip(x0))
            self.criterion = KKTCriterion(data, settings.tol, self.origin.x, self.scaling)
        else:
            self.origin = Start(self.project(x0), is_feasible=True)
            self.criterion = Criterion(data, settings.tol, self.origin.x, settings.by_residual)
        self.best = BestPoints(self.criterion)
        if warm is not None:
            self._warm_up(warm)
        self.resume(self.origin)

    def scaling(self) -> Scaling:
        """Return the scaling of the KKT conditions: those of a warm start, or else the problem's own."""
        if self.known_scaling is None:
            vi = self.data.as_vi()
            assert vi is not None
            self.known_scaling = vi.scaling
        return self.known_scaling

    def equilibrated(self, data: VIData) -> KKT:
        """Return the scaled KKT conditions. Those of the problem itself share F and F′ with the criterion."""
        if isinstance(self.criterion, KKTCriterion) and data is self.criterion.view:
            system = self.criterion.system.scaled(self.scaling(), self.work)
        else:
            system = KKT(data.operator, self.work).scaled(data.scaling)
        system.is_equilibrated = True
        return system

    def certify(self, stop: Stop) -> Stop:
        """Return the status "infeasible" if a certificate is found, and else the stop that is given."""
        with suppress(*EVALUATION_ERRORS), time_limit(self.time_left()):
            if not self.spent() and (proof := self.criterion.certificate):
                return Stop("infeasible", proof.reason)
        return stop

    def _warm_up(self, warm: WarmStart) -> None:
        """Take over the multipliers and the units of an earlier fit, as far as they suit this problem."""
        vi = self.data.as_vi()
        rows = self.data.geometry.rows()
        if vi is None or rows is None:
            return
        multipliers = rows.joined(warm.multipliers)
        self.origin = self.origin._replace(multipliers=multipliers)
        if (
            isinstance(self.criterion, KKTCriterion)
            and multipliers is not None
            and warm.scaling
            and warm.scaling[0] == vi.family
        ):
            with suppress(NonFiniteError):
                if self.criterion.is_near(self.origin.x, multipliers, scaling := Scaling(*warm.scaling[1:])):
                    self.known_scaling = scaling

    def resume(self, start: Start) -> None:
        """Let the next method start from this point."""
        self._start = start
        self._projected_start = start.x if start.is_feasible else None

    def guess(self) -> tuple[Array, Array | None]:
        """Return the start and its multipliers, for a method that needs no point of the set."""
        return self._start.x, self._start.multipliers

    @property
    def start(self) -> Array:
        """The point of the set from which the next method starts."""
        if self._projected_start is None:
            self._projected_start = self.project(self._start.x)
        return self._projected_start

    def project(self, x: Array) -> Array:
        self.work[SUBPROBLEMS] += 1
        return self.data.geometry.projector()(x)

    def elapsed(self) -> float:
        return clock() - self._began

    def time_left(self) -> float:
        return self.settings.max_time - self.elapsed()

    def spent(self) -> bool:
        return self.n_iter >= self.settings.max_iter

    def run_stage(
        self, name: str, solve: Callable[["Driver"], Stop], limits: StageLimits, start: Start | None = None
    ) -> Stop:
        """Run one method of several within its limits, from ``start`` or else from where the last one started."""
        self.limits = limits
        if start is not None:
            self.resume(start)
        before = self.n_iter
        best = self.best.overall
        stop = solve(self)
        if self.best.overall is not best or not self.stages:
            self.method = name
        self.record_stage(name, stop, self.n_iter - before)
        return stop

    def record_stage(self, name: str, stop: Stop, iterations: int) -> None:
        """Record that a method has run, and tell of it under ``verbose``."""
        self.stages.append(name)
        if self._bar is not None:
            residual = "unknown" if self.best.overall is None else f"{self.best.overall.residual:.2e}"
            self._bar.write(f"{name}: {stop.status} after {iterations} iterations, best residual {residual}")

    def credit(self, method: str) -> None:
        """Name the method that gave the answer."""
        self.method = method

    def report(self, **attributes: Any) -> None:
        """Add fitted attributes, such as the step that the method ended with."""
        self.fitted.update(attributes)

    def with_progress_bar(self, name: str, solve: Callable[[], Stop]) -> Stop:
        """Solve under a progress bar, if ``verbose`` asks for one."""
        if not self.settings.verbose:
            return solve()
        from tqdm import tqdm

        with tqdm(total=self.settings.max_iter, desc=name) as self._bar:
            stop = solve()
            self._bar.total = self.n_iter
            self._bar.set_postfix_str(f"residual={self.result().residual:.2e}, {stop.status}", refresh=False)
        return stop

    def _move_origin(self, x: Array) -> None:
        self.origin = Start(x, self.origin.multipliers, is_feasible=True)
        self.criterion.start = x
        self.resume(Start(x, is_feasible=True))

    def probe(self, may_move: bool) -> None:
        """Evaluate the problem at the start. A start that the user did not choose may step off a pole."""
        with suppress(NonFiniteError):
            return self.data.probe(self._start.x, self.work)
        try:
            self._move_origin(self.start)
            return self.data.probe(self.start, self.work)
        except NonFiniteError as error:
            failure = NonFiniteError(f"{error} If that is a pole on the boundary, give an x0 inside the set.")
        x = self.start
        lower = self.data.geometry.lower
        upper = self.data.geometry.upper
        if may_move or norm(x - self.x0) > _ON_THE_SET * norm(x):
            moved = self.project(x + np.where(x - lower <= upper - x, 1.0, -1.0) * np.minimum(1.0, (upper - lower) / 2))
            for start in moved, (x + moved) / 2:  # the first may be on another face
                with suppress(NonFiniteError):
                    self.data.probe(start, self.work)
                    self._move_origin(start)
                    return
        raise failure

    @property
    def lipschitz_estimate(self) -> float:
        """A rough Lipschitz constant at the start."""
        return self.criterion.lipschitz_estimate

    def run(self, run: Run, nearest: bool = False) -> Stop:
        """Advance a method until it converges or must stop, and return why it did."""
        self.best.begin_run()
        self._last_checked: Any = None  # the last state that was checked
        try:
            with time_limit(self.time_left()):
                self._loop(run, nearest)
        except Stop as caught:
            stop = caught.with_traceback(None)
        except EVALUATION_ERRORS as error:
            stop = stop_after(error, self.settings)
        self.compiled = run.compiled is not None
        if run.latest is not None:
            self.last_iterate = run.latest.x
        if stop.status == "converged":
            return stop
        with suppress(*EVALUATION_ERRORS):
            if run.latest is not self._last_checked and run.latest.estimate < np.inf:
                self._check(run.latest, nearest)
        with suppress(*EVALUATION_ERRORS):
            if run.best is not None and run.best.estimate < run.latest.estimate:
                self._check(run.best, nearest, latest=False)
        if stop.status == "callback" and self.settings.is_left_to_callback:
            return stop
        with suppress(*EVALUATION_ERRORS):
            if self.best.accept_within_rounding():
                return Stop("converged")
        return stop

    def _loop(self, run: Run, nearest: bool) -> None:
        settings = self.settings
        geometry = self.data.geometry
        margin = (
            CHECK_MARGIN
            if geometry.dim <= SMALL_DIM or run.has_quick_residual or geometry.closed_form
            else EXPENSIVE_CHECK_MARGIN
        )
        tol = max(settings.tol, self.criterion.view.precision) if self.criterion.is_single else settings.tol
        schedule = Schedule(
            tol, self.limits.min_rate, nearest, run.has_quick_residual, margin, run.endless and self.limits.is_alone
        )
        may_stop = not (settings.is_left_to_callback and self.limits.is_alone)
        budget = min(self.limits.max_iter, settings.max_iter - self.n_iter)
        done = 0
        chunk = 1
        watched = settings.callback is not None or bool(settings.record)
        while done < budget:
            count, thresholds = schedule.plan(done)
            count = min(count, chunk, budget - done)
            began = self.elapsed()
            taken = run.advance(count, thresholds)
            deliver_interrupt()
            state = run.latest
            now = self.elapsed()
            done = done + taken
            self.n_iter = self.n_iter + taken
            if run.log is None or watched:
                self.history.append(self.n_iter, state.estimate, now, self.work)
            else:
                self.history.extend(self.n_iter, run.log[:taken], began, now)
                chunk = max(1, min(int(_CHUNK_SECONDS * taken / max(now - began, _TICK)), 8 * chunk, MAX_CHUNK))
            if self._bar is not None:
                self._bar.set_postfix_str(f"residual={state.estimate:.2e}", refresh=False)
                self._bar.update(taken)
            if watched:
                self._show(state)
            routine = done == schedule.routine
            if run.residual_bound <= thresholds.threshold or routine or self._multipliers_of(state) is not None:
                assessment = self._check(state, nearest)
                if may_stop:
                    self._stop_if_decided(assessment)
                schedule.record_failure(done, state.estimate, run.residual_bound, assessment)
                if routine:
                    stalled = schedule.stalled(done, run.best.estimate, assessment.error, norm(state.x - self.x0))
                    if stalled and run.endless and may_stop:
                        raise Stop("stalled", "its residual has stopped falling")
            elif done in schedule.recorded:
                self._record_residual(state)
            if now >= settings.max_time:
                raise OutOfTime
        limit = f"max_iter={settings.max_iter}" if self.spent() else f"its share of {budget} iterations"
        raise Stop("max_iter", f"it reached {limit}")

    def _record_residual(self, state: Any) -> None:
        """Put the true residual in the history. It decides nothing."""
        with suppress(NonFiniteError, SubproblemError):
            x = self.data.geometry.projector()(state.x) if state.y is None else state.y
            self.history.confirm(self.n_iter, self.data.measure(x, self.criterion.work), self.elapsed(), self.work)

    def _state(self, state: Any) -> CallbackState:
        shown = CallbackState(self.n_iter, state.x.copy(), None if state.y is None else state.y.copy())
        shown.lam = None if getattr(state, "lam", None) is None else float(state.lam)
        return shown

    def _record(self, state: Any) -> None:
        if self.settings.record:
            measures = {name: measure(self._state(state)) for name, measure in self.settings.record.items()}
            self.history.record(self.n_iter, measures)

    def _show(self, state: Any) -> None:
        """Hand an iteration to the user's measures and callback."""
        self._record(state)
        if self.settings.callback is not None and self.settings.callback(self._state(state)):
            raise Stop("callback")

    def _stop_if_decided(self, assessment: Assessment) -> None:
        passes = assessment.error <= self.settings.tol and assessment.settled
        if passes or (self.criterion.is_single and self.criterion.accepts(assessment)):
            self.best.choose(assessment)
            raise Stop("converged")
        if assessment.cause == DIVERGED and (proof := self.criterion.certificate):
            raise Stop("infeasible", proof.reason)
        has_vanished = assessment.cause and self.limits.can_recover and self.criterion.has_vanished(assessment)
        if assessment.cause in (GAINS, COARSE) or has_vanished:
            raise Stop("stalled", "it came to rest at a point that fails the test")

    def _multipliers_of(self, state: Any) -> Array | None:
        """Return the multipliers that come with a state, if they make assessing it cheap."""
        return state.multipliers if self.criterion.uses_multipliers and isinstance(state, Iterate) else None

    def _check(self, state: Any, nearest: bool, latest: bool = True) -> Assessment:
        # A hybrid method's y can be a solution long before its x has shown that none is nearer.
        gap = gap_of(state, nearest)
        if (multipliers := self._multipliers_of(state)) is not None:
            assessment = self.best.offer(state.x, gap, multipliers)
        else:
            assessment = self.best.offer(self.project(state.x) if state.y is None else state.y, gap)
        if latest:
            self._last_checked = state
            self.history.confirm(
                self.n_iter, assessment.residual, self.elapsed(), self.work, self.criterion.uses_natural_residual
            )
        return assessment

    def solved_start(self) -> Iterator[Iterate]:
        """Yield the start if it is a solution already. Only one that is in the set is tried, so none is projected."""
        x, multipliers = self.guess()
        rows = self.data.geometry.rows()
        if rows is not None and rows.violation(x) > self.settings.tol * max(1.0, norm(x)):
            return
        with suppress(*EVALUATION_ERRORS):
            if not self.has_own_start:  # it is not worth a projection, so it must need no multipliers
                Fx = self.criterion.view.operator_value(x, x, self.criterion.work)
                if norm(box_residual(self.data.geometry, x, Fx)) > self.settings.tol:
                    return
                multipliers = None if rows is None else np.zeros(rows.b.size)
            x = x if self.criterion.uses_multipliers else self.start
            assessment = self.criterion(x, multipliers=multipliers)
            if (
                assessment.error > self.settings.tol
                and multipliers is not None
                and self.has_own_start
                and rows
                and rows.small
            ):
                assessment = self.criterion(x)  # the multipliers were those of another problem
            if self.criterion.accepts(assessment):
                yield Iterate(assessment.x, assessment.x, assessment.residual, multipliers=assessment.multipliers)

    def consider_start(self) -> None:
        """Keep the start, after a run that failed, if that is better than all that came after."""
        with suppress(*EVALUATION_ERRORS):
            if (assessment := self._assess_origin()).error > self.settings.tol and assessment.rank < self.result().rank:
                self.best.choose(assessment)

    def _assess_origin(self) -> Assessment:
        rows = self.data.geometry.rows()
        return self.criterion(self.origin.x, multipliers=np.zeros(rows.b.size) if rows else None)

    def finish(self, stop: Stop) -> Stop:
        """Move the best point into the set if it failed, and give it the problem's own residual if that is cheap."""
        best = self.result()
        geometry = self.data.geometry
        converged = stop.status == "converged"
        if self.criterion.uses_natural_residual:
            return stop
        try:
            if not converged:
                self.is_projected = False
                self.best.choose(best := best._replace(x=geometry.projector()(best.x)))
                self.is_projected = True
            rows = geometry.rows()
            if not converged or geometry.quick or geometry.dim + (rows.b.size if rows else 0) <= SMALL_DIM:
                self.best.choose(best := best._replace(residual=self.data.measure(best.x, self.criterion.work)))
                if converged or not self.n_iter:
                    self.history.confirm(self.n_iter, best.residual, self.elapsed(), self.work)
        except EVALUATION_ERRORS as error:
            return stop_after(error, self.settings) if isinstance(error, EmptySetError) else stop
        return stop

    def result(self) -> Assessment:
        """Return the best point, which is the start if no iterate could be assessed."""
        best = self.best.overall
        if best is None or best.error == np.inf:
            best = Assessment(self.origin.x, np.inf, np.inf)
            with suppress(*EVALUATION_ERRORS):
                best = self._assess_origin()
            self.best.choose(best)
        if not self.n_iter:
            self.history.confirm(0, best.residual, self.elapsed(), self.work)
            self._record(Iterate(best.x, best.x, 0.0))
        return best
