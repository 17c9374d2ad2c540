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


class Driver:
    """One fit of one problem. Several methods may take turns in it, under one history and one budget."""

    def __init__(self, form: Form, settings: Settings, x0: Array, work: Array | None = None) -> None:
        self.form = form
        self.settings = settings
        self.x0 = x0
        self.began = clock()
        self.work = new_work() if work is None else work
        self.history = History()
        self.known_units: Units | None = None
        self.is_projected = True  # or else the best point of a failed fit may be outside the set
        self.judge: Judge
        if settings.uses_prices and suits_prices(form):
            self.origin = form.geometry.clip(x0)
            self.judge = PricedJudge(form, settings.tol, self.origin, self.units)
            self.resume(self.origin)
        else:
            self.origin = self.start = self.project(x0)
            self.judge = Judge(form, settings.tol, self.origin, settings.by_residual)
        self.problem: Any = None  # the public object, which only a user's own method is handed
        self.n_iter = 0
        self.best: Verdict | None = None
        self.best_of_run: Verdict | None = None
        self.rejected: Verdict | None = None  # the last point of the current run that failed with a small residual
        self._least_error: Verdict | None = None  # the point of the current run with the least backward error
        self.cause = ""  # why the last such point of any run failed
        self.fitted: dict[str, Any] = {}
        self.bar: Any = None
        self.turns: list[str] = []
        self.method = ""  # the one that found the best point
        self._credited: Verdict | None = None
        self._judged: Any = None  # the last state of the current run that was checked
        self.restarts = 0
        self.has_own_start = True  # x0 is not just the default
        self.is_warm = False
        self.first_prices: Array | None = None
        self.compiled = False  # the loop of the last run was
        self.can_recover = False  # a safe method will take over, so a run that follows a fading F ends at once
        self.budget = settings.max_iter  # the iterations of the method whose turn it is
        self.pace = 0.0  # the digits that it must gain in each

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

    def warm_up(self, warm: WarmStart) -> None:
        """Take over the prices and the units of an earlier fit, as far as they suit this problem."""
        vi = self.form.as_vi()
        rows = self.form.geometry.rows()
        self.is_warm = True
        if vi is None or rows is None:
            return
        self.first_prices = self._prices = prices = rows.joined(warm.multipliers)
        if isinstance(self.judge, PricedJudge) and prices is not None and warm.units and warm.units[0] == vi.family:
            with suppress(NonFiniteError):
                if self.judge.is_near(self.origin, prices, units := Units(*warm.units[1:])):
                    self.known_units = units

    def resume(self, x: Array, prices: Array | None = None) -> None:
        """Let the next method start from a point that may lie a little outside the set."""
        self._guess = x
        self._prices = prices
        self._start: Array | None = None

    def guess(self) -> tuple[Array, Array | None]:
        """Return the start and its prices, for a method that needs no point of the set."""
        return self._guess, self._prices

    @property
    def start(self) -> Array:
        """The point of the set from which the next method starts."""
        if self._start is None:
            self._start = self.project(self._guess)
        return self._start

    @start.setter
    def start(self, x: Array) -> None:
        self.resume(x)
        self._start = x

    def project(self, x: Array) -> Array:
        self.work[PROGRAMS] += 1
        return self.form.geometry.projector()(x)

    def elapsed(self) -> float:
        return clock() - self.began

    def time_left(self) -> float:
        return self.settings.max_time - self.elapsed()

    def spent(self) -> bool:
        return self.n_iter >= self.settings.max_iter

    def note(self, name: str, stop: Stop, iterations: int) -> None:
        """Record a method's turn, and tell of it under ``verbose``."""
        if self.best is not self._credited or not self.turns:
            self.method = name
            self._credited = self.best
        self.turns.append(name)
        residual = "unknown" if self.best is None else f"{self.best.residual:.2e}"
        self.say(f"{name}: {stop.status} after {iterations} iterations, best residual {residual}")

    def say(self, message: str) -> None:
        if self.bar is not None:
            self.bar.write(message)

    def probe(self, may_move: bool) -> None:
        """Evaluate the problem at the start. A start that the user did not choose may step off a pole."""
        with suppress(NonFiniteError):
            return self.form.probe(self._guess, self.work)
        try:
            self.origin = self.start = self.judge.start = self.start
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
                    self.origin = self.start = self.judge.start = start
                    return
        raise failure

    @property
    def unit(self) -> float:
        """A rough Lipschitz constant at the start."""
        return self.judge.unit

    def run(self, run: Run, nearest: bool = False) -> Stop:
        """Advance a method until it converges or must stop, and return why it did."""
        self._judged = self.best_of_run = self.rejected = self._least_error = None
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
            if self._accept():
                return Stop("converged")
        return stop

    def _accept(self) -> bool:
        """Ask the judge's last word on the points that may pass but for rounding, and keep one that does."""
        candidates = {id(each): each for each in (self.best_of_run, self.rejected, self._least_error)}
        for verdict in candidates.values():
            if verdict is not None and self.judge.accepts(verdict):
                self.best = verdict
                return True
        return False

    def _loop(self, run: Run, nearest: bool) -> None:
        settings = self.settings
        geometry = self.form.geometry
        lead = LEAD if geometry.dim <= SMALL_DIM or run.screens or geometry.closed_form else DEAR_LEAD
        schedule = Schedule(
            max(settings.tol, self.judge.is_single * self.judge.view.precision), self.pace, nearest, run.screens, lead
        )
        budget = min(self.budget, settings.max_iter - self.n_iter)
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
            if self.bar is not None:
                self.bar.set_postfix_str(f"residual={state.estimate:.2e}", refresh=False)
                self.bar.update(taken)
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
            self.best = verdict
            raise Stop("converged")
        if verdict.cause == DIVERGED and (proof := self.judge.certificate):
            raise Stop("infeasible", proof.reason)
        if verdict.cause in (GAINS, COARSE) or (verdict.cause and self.can_recover and self.judge.has_faded(verdict)):
            raise Stop("stalled", "it came to rest at a point that fails the test")

    def _prices_of(self, state: Any) -> Array | None:
        """Return the prices that come with a state, if they make judging it cheap."""
        return state.prices if self.judge.uses_prices and isinstance(state, Iterate) else None

    def offer(self, x: Array, gap: float, prices: Array | None = None) -> Verdict:
        """Judge a point of C, and keep it if it is the best so far."""
        had_rejected = self.judge.has_rejected_small_residual
        verdict = self.judge(x, gap, prices)
        if verdict.cause:
            self.rejected = verdict
            self.cause = verdict.cause
        # Earlier points were ranked by their residuals alone.
        if self.judge.has_rejected_small_residual and not had_rejected:
            self.best, self.best_of_run = (old and self.judge(old.x, old.gap) for old in (self.best, self.best_of_run))
        if self.best is None or verdict.rank < self.best.rank:
            self.best = verdict
        if self.best_of_run is None or verdict.rank < self.best_of_run.rank:
            self.best_of_run = verdict
        if verdict.backward_error < (self._least_error.backward_error if self._least_error else np.inf):
            self._least_error = verdict
        return verdict

    def _check(self, state: Any, nearest: bool, latest: bool = True) -> Verdict:
        # A hybrid method's y can be a solution long before its x has shown that none is nearer.
        gap = gap_of(state, nearest)
        if (prices := self._prices_of(state)) is not None:
            verdict = self.offer(state.x, gap, prices)
        else:
            verdict = self.offer(self.project(state.x) if state.y is None else state.y, gap)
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
                self.best = verdict

    def _judge_origin(self) -> Verdict:
        rows = self.form.geometry.rows()
        return self.judge(self.origin, prices=np.zeros(rows.b.size) if rows else None)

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
                self.best = best = best._replace(x=geometry.projector()(best.x))
                self.is_projected = True
            if not converged or geometry.quick or geometry.dim + np.size(best.prices) <= SMALL_DIM:
                self.best = best = best._replace(residual=self.form.measure(best.x, self.judge.work))
                if converged or not self.n_iter:
                    self.history.confirm(self.n_iter, best.residual, self.elapsed(), self.work)
        except UNJUDGED as error:
            return stop_after(error, self.settings) if isinstance(error, EmptySetError) else stop
        return stop

    def result(self) -> Verdict:
        """Return the best point, which is the start if no iterate could be judged."""
        if self.best is None or self.best.error == np.inf:
            self.best = Verdict(self.origin, np.inf, np.inf)
            with suppress(*UNJUDGED):
                self.best = self._judge_origin()
        if not self.n_iter:
            self.history.confirm(0, self.best.residual, self.elapsed(), self.work)
            self._record(Iterate(self.best.x, self.best.x, 0.0))
        return self.best
