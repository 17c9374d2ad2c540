"""The one loop: it advances a method, checks it, records it and decides when it stops."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .._errors import EmptySetError, NonFiniteError, ProgramError
from .._inputs import Array
from .._jit import clock
from ..kkt._system import KKT
from ..linalg._basics import norm
from ..linalg._budget import OutOfTime, TooCostly, time_limit
from ..problems.interfaces._form import Form, VIForm, box_residual
from ..problems.interfaces._oracle import PROGRAMS, new_work
from ..problems.interfaces._units import Units
from ..sets._rows import SMALL_DIM
from ..verify._certificate import EMPTY
from ..verify._judge import GAINS, Judge, Verdict
from ..verify._own_units import COARSE
from ..verify._priced_judge import DIVERGED, PricedJudge, suits_prices
from ._best_points import BestPoints
from ._history import History
from ._interrupts import deliver_interrupt
from ._runs import MAX_CHUNK, Iterate, Run, Stop, gap_of
from ._schedule import DEAR_LEAD, LEAD, Schedule

_CHUNK_SECONDS = 0.05  # compiled code cannot see Ctrl-C, the deadline or the progress bar
_TICK = 1e-9  # the least time that a chunk is taken to have lasted
_ON_THE_SET = 1e-9  # a start that projection moves less than this, relatively, is the user's own choice


UNJUDGED = NonFiniteError, ProgramError, TooCostly, OutOfTime  # what can keep a point from being judged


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
    by_residual: bool = False  # for a problem solved on the side, whose answer is judged later in its own right
    uses_prices: bool = False  # points are judged with their prices, where the problem allows


class WarmStart(NamedTuple):
    """What a fit hands on to the next."""

    x: Array
    multipliers: Any = None
    units: tuple[bytes, Array, Array] | None = None  # after the family of problems that they suit


def stop_after(error: Exception, settings: Settings) -> Stop:
    """Return the status in which one of the ``UNJUDGED`` errors ends a run."""
    if isinstance(error, OutOfTime):
        return Stop("max_time", f"it reached max_time={settings.max_time:g} s")
    if isinstance(error, TooCostly):
        return Stop("stalled", f"{error}, where NewtonKrylov would need none")
    status = "diverged" if isinstance(error, NonFiniteError) else "stalled"
    return Stop("infeasible", EMPTY) if isinstance(error, EmptySetError) else Stop(status, str(error).rstrip("."))


class Start(NamedTuple):
    """The point from which a method starts, with multipliers if they are known."""

    x: Array
    prices: Array | None = None
    is_feasible: bool = False  # or else it is projected, once a method needs a point of the set


class StageLimits(NamedTuple):
    """What the running method may spend."""

    max_iter: int
    pace: float = 0.0  # the digits that it must gain in each iteration
    can_recover: bool = False  # a safer method follows, so a run towards a place where F vanishes ends at once


class Driver:
    """One fit of one problem, in which several methods may run one after another under one history and one budget.

    A method reads ``form``, ``start`` or ``guess()``, and ``limits``, and hands its iterates to :meth:`run`. A route
    calls :meth:`run_stage` for each method. Only the driver assigns to its attributes.
    """

    def __init__(
        self,
        form: Form,
        settings: Settings,
        x0: Array,
        work: Array | None = None,
        *,
        problem: Any = None,
        has_own_start: bool = True,
        warm: WarmStart | None = None,
    ) -> None:
        self.form = form
        self.settings = settings
        self.x0 = x0
        self.problem = problem  # the public object, which only a user's own method is handed
        self.has_own_start = has_own_start  # x0 is not just the default
        self.is_warm = warm is not None
        self._began = clock()
        self.work = new_work() if work is None else work
        self.history = History()
        self.n_iter = 0
        self.limits = StageLimits(settings.max_iter)
        self.stages: list[str] = []  # the names of the methods that have run
        self.method = ""  # the one that found the best point
        self.fitted: dict[str, Any] = {}  # attributes that only this method has
        self.compiled = False  # whether the last run's loop was machine code
        self.is_projected = True  # or else the best point of a failed fit may be outside the set
        self.known_units: Units | None = None
        self._bar: Any = None
        self.judge: Judge
        if settings.uses_prices and suits_prices(form):
            self.origin = Start(form.geometry.clip(x0))
            self.judge = PricedJudge(form, settings.tol, self.origin.x, self.units)
        else:
            self.origin = Start(self.project(x0), is_feasible=True)
            self.judge = Judge(form, settings.tol, self.origin.x, settings.by_residual)
        self.best = BestPoints(self.judge)
        if warm is not None:
            self._warm_up(warm)
        self.resume(self.origin)

    def units(self) -> Units:
        """Return the units of the standard form: those of a warm start, or else the problem's own."""
        if self.known_units is None:
            vi = self.form.as_vi()
            assert vi is not None
            self.known_units = vi.units
        return self.known_units

    def equilibrated(self, form: VIForm) -> KKT:
        """Return the KKT conditions of a form that ``has_units``. The problem's own share the judge's F and F′."""
        if isinstance(self.judge, PricedJudge) and form is self.judge.view:
            system = self.judge.system.scaled(self.units(), self.work)
        else:
            system = KKT(form.operator, self.work).scaled(form.units)
        system.is_equilibrated = True
        return system

    def certify(self, stop: Stop) -> Stop:
        """Return the status "infeasible" if a certificate is found, and else the stop that is given."""
        with suppress(*UNJUDGED), time_limit(self.time_left()):
            if not self.spent() and (proof := self.judge.certificate):
                return Stop("infeasible", proof.reason)
        return stop

    def _warm_up(self, warm: WarmStart) -> None:
        """Take over the prices and the units of an earlier fit, as far as they suit this problem."""
        vi = self.form.as_vi()
        rows = self.form.geometry.rows()
        if vi is None or rows is None:
            return
        prices = rows.joined(warm.multipliers)
        self.origin = self.origin._replace(prices=prices)
        if isinstance(self.judge, PricedJudge) and prices is not None and warm.units and warm.units[0] == vi.family:
            with suppress(NonFiniteError):
                if self.judge.is_near(self.origin.x, prices, units := Units(*warm.units[1:])):
                    self.known_units = units

    def resume(self, start: Start) -> None:
        """Let the next method start from this point."""
        self._start = start
        self._projected_start = start.x if start.is_feasible else None

    def guess(self) -> tuple[Array, Array | None]:
        """Return the start and its prices, for a method that needs no point of the set."""
        return self._start.x, self._start.prices

    @property
    def start(self) -> Array:
        """The point of the set from which the next method starts."""
        if self._projected_start is None:
            self._projected_start = self.project(self._start.x)
        return self._projected_start

    def project(self, x: Array) -> Array:
        self.work[PROGRAMS] += 1
        return self.form.geometry.projector()(x)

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
        self.origin = Start(x, self.origin.prices, is_feasible=True)
        self.judge.start = x
        self.resume(Start(x, is_feasible=True))

    def probe(self, may_move: bool) -> None:
        """Evaluate the problem at the start. A start that the user did not choose may step off a pole."""
        with suppress(NonFiniteError):
            return self.form.probe(self._start.x, self.work)
        try:
            self._move_origin(self.start)
            return self.form.probe(self.start, self.work)
        except NonFiniteError as error:
            failure = NonFiniteError(f"{error} If that is a pole on the boundary, give an x0 inside the set.")
        x = self.start
        lower = self.form.geometry.lower
        upper = self.form.geometry.upper
        if may_move or norm(x - self.x0) > _ON_THE_SET * norm(x):
            moved = self.project(x + np.where(x - lower <= upper - x, 1.0, -1.0) * np.minimum(1.0, (upper - lower) / 2))
            for start in moved, (x + moved) / 2:  # the first may be on another face
                with suppress(NonFiniteError):
                    self.form.probe(start, self.work)
                    self._move_origin(start)
                    return
        raise failure

    @property
    def unit(self) -> float:
        """A rough Lipschitz constant at the start."""
        return self.judge.unit

    def run(self, run: Run, nearest: bool = False) -> Stop:
        """Advance a method until it converges or must stop, and return why it did."""
        self.best.begin_run()
        self._judged: Any = None  # the last state that was checked
        try:
            with time_limit(self.time_left()):
                self._loop(run, nearest)
        except Stop as caught:
            stop = caught.with_traceback(None)
        except UNJUDGED as error:
            stop = stop_after(error, self.settings)
        self.compiled = run.compiled is not None
        if stop.status == "converged":
            return stop
        with suppress(*UNJUDGED):
            if run.latest is not self._judged and run.latest.estimate < np.inf:
                self._check(run.latest, nearest)
        with suppress(*UNJUDGED):
            if run.best is not None and run.best.estimate < run.latest.estimate:
                self._check(run.best, nearest, latest=False)
        with suppress(*UNJUDGED):
            if self.best.accept_within_rounding():
                return Stop("converged")
        return stop

    def _loop(self, run: Run, nearest: bool) -> None:
        settings = self.settings
        geometry = self.form.geometry
        lead = LEAD if geometry.dim <= SMALL_DIM or run.screens or geometry.closed_form else DEAR_LEAD
        tol = max(settings.tol, self.judge.view.precision) if self.judge.is_single else settings.tol
        schedule = Schedule(tol, self.limits.pace, nearest, run.screens, lead)
        budget = min(self.limits.max_iter, settings.max_iter - self.n_iter)
        done = 0
        chunk = 1
        watched = settings.callback is not None or bool(settings.record)
        while done < budget:
            count, due = schedule.plan(done)
            count = min(count, chunk, budget - done)
            began = self.elapsed()
            taken = run.advance(count, due)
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
            if run.promise <= due.threshold or routine or self._prices_of(state) is not None:
                verdict = self._check(state, nearest)
                self._stop_if_decided(verdict)
                schedule.missed(done, state.estimate, run.promise, verdict)
                if routine:
                    stalled = schedule.stalled(done, run.best.estimate, verdict.error, norm(state.x - self.x0))
                    if stalled and run.endless:
                        raise Stop("stalled", "its residual has stopped falling")
            if now >= settings.max_time:
                raise OutOfTime
        limit = f"max_iter={settings.max_iter}" if self.spent() else f"its share of {budget} iterations"
        raise Stop("max_iter", f"it reached {limit}")

    def _state(self, state: Any) -> CallbackState:
        shown = CallbackState(self.n_iter, state.x.copy(), None if state.y is None else state.y.copy())
        shown.lam = float(state.lam) if hasattr(state, "lam") else None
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

    def _stop_if_decided(self, verdict: Verdict) -> None:
        passes = verdict.error <= self.settings.tol and verdict.settled
        if passes or (self.judge.is_single and self.judge.accepts(verdict)):
            self.best.choose(verdict)
            raise Stop("converged")
        if verdict.cause == DIVERGED and (proof := self.judge.certificate):
            raise Stop("infeasible", proof.reason)
        has_faded = verdict.cause and self.limits.can_recover and self.judge.has_faded(verdict)
        if verdict.cause in (GAINS, COARSE) or has_faded:
            raise Stop("stalled", "it came to rest at a point that fails the test")

    def _prices_of(self, state: Any) -> Array | None:
        """Return the prices that come with a state, if they make judging it cheap."""
        return state.prices if self.judge.uses_prices and isinstance(state, Iterate) else None

    def _check(self, state: Any, nearest: bool, latest: bool = True) -> Verdict:
        # A hybrid method's y can be a solution long before its x has shown that none is nearer.
        gap = gap_of(state, nearest)
        if (prices := self._prices_of(state)) is not None:
            verdict = self.best.offer(state.x, gap, prices)
        else:
            verdict = self.best.offer(self.project(state.x) if state.y is None else state.y, gap)
        if latest:
            self._judged = state
            self.history.confirm(
                self.n_iter, verdict.residual, self.elapsed(), self.work, self.judge.uses_natural_residual
            )
        return verdict

    def solved_start(self) -> Iterator[Iterate]:
        """Yield the start if it is a solution already. Only one that is in the set is tried, so none is projected."""
        x, prices = self.guess()
        rows = self.form.geometry.rows()
        if rows is not None and rows.violation(x) > self.settings.tol * max(1.0, norm(x)):
            return
        with suppress(*UNJUDGED):
            if not self.has_own_start:  # it is not worth a projection, so it must need no multipliers
                force = self.judge.view.force(x, x, self.judge.work)
                if norm(box_residual(self.form.geometry, x, force)) > self.settings.tol:
                    return
                prices = None if rows is None else np.zeros(rows.b.size)
            x = x if self.judge.uses_prices else self.start
            verdict = self.judge(x, prices=prices)
            if verdict.error > self.settings.tol and prices is not None and self.has_own_start and rows and rows.small:
                verdict = self.judge(x)  # the multipliers were those of another problem
            if self.judge.accepts(verdict):
                yield Iterate(verdict.x, verdict.x, verdict.residual, prices=verdict.prices)

    def consider_start(self) -> None:
        """Keep the start, after a run that failed, if that is better than all that came after."""
        with suppress(*UNJUDGED):
            if (verdict := self._judge_origin()).error > self.settings.tol and verdict.rank < self.result().rank:
                self.best.choose(verdict)

    def _judge_origin(self) -> Verdict:
        rows = self.form.geometry.rows()
        return self.judge(self.origin.x, prices=np.zeros(rows.b.size) if rows else None)

    def finish(self, stop: Stop) -> Stop:
        """Move the best point into the set if it failed, and give it the problem's own residual if that is cheap."""
        best = self.result()
        geometry = self.form.geometry
        converged = stop.status == "converged"
        if self.judge.uses_natural_residual:
            return stop
        try:
            if not converged:
                self.is_projected = False
                self.best.choose(best := best._replace(x=geometry.projector()(best.x)))
                self.is_projected = True
            rows = geometry.rows()
            if not converged or geometry.quick or geometry.dim + (rows.b.size if rows else 0) <= SMALL_DIM:
                self.best.choose(best := best._replace(residual=self.form.measure(best.x, self.judge.work)))
                if converged or not self.n_iter:
                    self.history.confirm(self.n_iter, best.residual, self.elapsed(), self.work)
        except UNJUDGED as error:
            return stop_after(error, self.settings) if isinstance(error, EmptySetError) else stop
        return stop

    def result(self) -> Verdict:
        """Return the best point, which is the start if no iterate could be judged."""
        best = self.best.overall
        if best is None or best.error == np.inf:
            best = Verdict(self.origin.x, np.inf, np.inf)
            with suppress(*UNJUDGED):
                best = self._judge_origin()
            self.best.choose(best)
        if not self.n_iter:
            self.history.confirm(0, best.residual, self.elapsed(), self.work)
            self._record(Iterate(best.x, best.x, 0.0))
        return best
