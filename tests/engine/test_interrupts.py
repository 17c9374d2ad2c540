"""Signals, Ctrl-C and max_time. Where time matters, the clock counts iterations, so that no test is timed."""

import os
import signal
import subprocess
import sys
import threading
import time

import joblib
import numba
import numpy as np
import pytest
from helpers import MARKET, quiet_fit
from numba.extending import overload
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

import sklearn_ep as ep
from sklearn_ep.engine import _driver, _iteration_backends
from sklearn_ep.linalg._budget import OutOfTime
from sklearn_ep.model_selection import SolverSearchCV, compare

SECONDS_AN_ITERATION = 1e-3


def endless(**params):
    """A fit that is still far from done after a few hundred thousand iterations."""
    return ep.HybridNoExtrapolation(x0=[1, 3, 1, 1, 2], tol=0, max_iter=10**12, **params)


class Clock:
    """Stands in for the driver's clock, and calls ``watch`` after each chunk of compiled iterations."""

    def __init__(self, monkeypatch, watch=lambda now: None):
        self.now, advance = 0.0, _iteration_backends.CompiledRun.advance

        def counted(run, *arguments):
            taken = advance(run, *arguments)
            self.now += SECONDS_AN_ITERATION * taken
            watch(self.now)
            return taken

        monkeypatch.setattr(_iteration_backends.CompiledRun, "advance", counted)
        monkeypatch.setattr(_driver, "clock", lambda: self.now)


@pytest.mark.parametrize("seconds", [1.1, 4.5, 9.0])
def test_max_time_ends_a_compiled_fit_on_time(monkeypatch, seconds):
    Clock(monkeypatch)
    fit = quiet_fit(endless(max_time=seconds), MARKET())
    assert fit.status_ == "max_time"
    assert seconds - 1e-9 <= fit.n_iter_ * SECONDS_AN_ITERATION <= seconds + 0.1


@pytest.mark.parametrize("method", [ep.Extragradient, ep.Anderson, ep.EquilibriumSolver])
def test_max_time_ends_a_python_fit_on_time(monkeypatch, method):
    calls = []

    def operator(x):
        calls.append(x)
        return (x - [1, 2]) ** 5  # every method is slow at such a root

    monkeypatch.setattr(_driver, "clock", lambda: float(len(calls)))
    fit = quiet_fit(method(tol=0, max_time=30), ep.VariationalInequality(operator, ep.sets.Reals(2)))
    assert fit.status_ == "max_time" and 30 <= len(calls) <= 130


@pytest.mark.parametrize("seconds", [1.1, 4.5, 9.0])
def test_ctrl_c_ends_a_compiled_fit_at_once(monkeypatch, ctrl_c, seconds):
    clock = Clock(monkeypatch, lambda now: now >= seconds and signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        endless(max_time=100).fit(MARKET())
    assert clock.now <= seconds + 0.1
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def run(program, **environment):
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, timeout=600, env=os.environ | environment
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs alarms")
def test_a_handler_may_raise_at_any_moment():
    program = """
import signal, warnings, numpy as np, sklearn_ep as ep
warnings.simplefilter("ignore")
market, simplex, far = ep.datasets.make_nash_cournot(), ep.sets.Simplex(20_000), np.arange(20_000.0)
jobs = [
    lambda: ep.HybridNoExtrapolation(tol=0, max_iter=3000).fit(market),
    lambda: ep.EquilibriumSolver().fit(ep.datasets.make_nash_cournot()),
    lambda: simplex.project(far),
]
def expire(*_):
    raise TimeoutError("mine")
signal.signal(signal.SIGALRM, expire)
caught = 0
for job in jobs:
    job()
    for delay in np.random.default_rng(0).uniform(1e-4, 1e-2, 50):
        try:
            signal.setitimer(signal.ITIMER_REAL, delay)
            for _ in range(2000):
                job()
        except TimeoutError as error:
            caught += str(error) == "mine"
job()
print(caught, signal.getsignal(signal.SIGALRM) is expire)
"""
    assert run(program) == "150 True\n"


@pytest.fixture
def time_out():
    """Make SIGINT raise an ordinary exception, as the handler of a time-out does."""

    def expire(*_):
        raise TimeoutError("mine")

    usual = signal.signal(signal.SIGINT, expire)
    yield lambda: signal.raise_signal(signal.SIGINT)
    signal.signal(signal.SIGINT, usual)


def test_a_handler_may_raise_during_compilation(time_out):
    alarms = [time_out]

    def shift(x):
        raise NotImplementedError

    @overload(shift)
    def _(x):
        try:
            while alarms:
                alarms.pop()()
        except TimeoutError:
            pass  # as parts of the compiler do
        return lambda x: x - 1.0

    operator = numba.njit(lambda x: shift(x))
    problem = ep.VariationalInequality(operator, ep.sets.Reals(2))
    with pytest.raises(TimeoutError, match="^mine$"):
        ep.Extragradient().fit(problem)
    assert not operator.signatures  # it did not wait for the compiler to finish
    assert_allclose(ep.Extragradient().fit(problem).solution_, 1, atol=1e-5)


def test_a_time_out_is_no_row_of_a_comparison(time_out):
    with pytest.raises(TimeoutError, match="mine"):
        compare([ep.Extragradient(callback=lambda state: time_out()), ep.Popov()], MARKET())


def test_a_handler_that_is_set_during_a_fit_stays():
    usual = signal.getsignal(signal.SIGINT)
    try:
        ep.Popov(callback=lambda state: signal.signal(signal.SIGINT, signal.SIG_IGN)).fit(MARKET())
        assert signal.getsignal(signal.SIGINT) is signal.SIG_IGN
    finally:
        signal.signal(signal.SIGINT, usual)


SWEEPS = {
    "search": lambda solver, **options: SolverSearchCV(solver, {"lam": [0.05, 0.1]}, **options).fit(MARKET()),
    "compare": lambda solver, **options: compare([solver, solver], MARKET(), tol=0, **options),
}


@pytest.mark.parametrize("sweep", SWEEPS)
def test_ctrl_c_stops_the_workers_of_a_sweep(monkeypatch, ctrl_c, sweep):
    chunks, both, interrupted = {}, threading.Barrier(2, timeout=120), threading.Event()

    def watch(now):
        me = threading.current_thread()
        chunks[me] = chunks.get(me, 0) + 1
        if chunks[me] == 1:
            if both.wait() == 0:
                signal.raise_signal(signal.SIGINT)
            interrupted.wait(120)

    Clock(monkeypatch, watch)
    with pytest.raises(KeyboardInterrupt), joblib.parallel_config(n_jobs=2):
        SWEEPS[sweep](endless(max_time=20))
    interrupted.set()
    deadline = time.monotonic() + 120
    while any(thread.is_alive() for thread in chunks) and time.monotonic() < deadline:
        time.sleep(0.01)
    assert list(chunks.values()) == [1, 1]


def test_everything_runs_without_the_compiler():
    program = """
import sklearn_ep as ep
market = ep.datasets.make_nash_cournot()
for method in ep.Extragradient, ep.GoldenRatio, ep.EquilibriumSolver:
    print(*method().fit(market).solution_)
"""
    solutions = np.loadtxt(run(program, NUMBA_DISABLE_JIT="1").splitlines())
    assert_allclose(solutions, [np.linalg.solve(MARKET().P + MARKET().Q, -MARKET().q)] * 3, atol=1e-5)


def test_time_may_run_out_before_the_start_is_projected(monkeypatch):
    def expire(*_):
        raise OutOfTime

    monkeypatch.setattr("sklearn_ep.engine._driver.Driver.project", expire)
    with pytest.warns(ConvergenceWarning, match="before its start was projected"):
        fit = ep.Extragradient(x0=np.full(5, 9.0), max_time=1).fit(MARKET())
    assert (fit.status_, fit.n_iter_, fit.solution_.tolist()) == ("max_time", 0, [5.0] * 5)
