"""The time and memory that a long computation may take, and how it is kept open to interruption."""

import atexit
import threading
import weakref
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, Generic, TypeVar

from .._jit import clock
from ._memory import memory, memory_in_words

Result = TypeVar("Result")

DENSE_RATE = 3e10  # operations a second on one ordinary core, in LAPACK. It only sizes a job against max_time.
SPARSE_RATE = 4e9  # the same in SuperLU
# A job that should take less than this many seconds is simply run, and Ctrl-C waits for it.
BRIEF = 0.5
ESTIMATE_ERROR = 2.0  # the factor by which a processor may beat those rates
_POLL_SECONDS = 0.05

_DEADLINE: ContextVar[float] = ContextVar("deadline", default=float("inf"))


_RUNNING: set[threading.Event] = set()  # for each job in a thread, the event of its end


class OutOfTime(Exception):
    """The time limit has passed."""


class TooCostly(Exception):
    """A factorisation was not started."""


class time_limit:
    """Let the linear algebra of this thread take that many seconds, or fewer if an outer limit says so."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds

    def __enter__(self) -> None:
        self.token = _DEADLINE.set(min(_DEADLINE.get(), clock() + self.seconds))

    def __exit__(self, *_: Any) -> None:
        _DEADLINE.reset(self.token)


def time_left() -> float:
    """Return the seconds until the time limit, which are infinite if there is none."""
    return _DEADLINE.get() - clock()


def check_time() -> None:
    """Raise :class:`OutOfTime` once the time limit has passed."""
    if time_left() < 0:
        raise OutOfTime


def require_affordable(seconds: float, size_in_bytes: float) -> None:
    """Refuse a factorisation that would take over half the memory, or outlast the time limit."""
    if size_in_bytes > memory() / 2:
        raise TooCostly(f"a factorisation would need {1e-9 * size_in_bytes:,.1f} GB or more, of {memory_in_words()}")
    if seconds > ESTIMATE_ERROR * max(BRIEF, time_left()):
        raise TooCostly(f"a factorisation would take about {seconds:,.0f} s, which max_time does not leave")


class Computed(Generic[Result]):
    """The result of library code that cannot be interrupted, but releases the GIL.

    Unless the job is brief it runs in a thread, while this one waits, open to signals and to the time limit. A job
    that is abandoned runs on to its end. The thread outlives this object, since SuperLU frees its factors only in
    the thread that made them.
    """

    def __init__(self, job: Callable[[], Result], seconds: float) -> None:
        self._outcome: list[Any] = []
        if seconds < BRIEF:
            self._outcome.append(job())
            return
        finished = threading.Event()
        dropped = threading.Event()
        release = weakref.finalize(self, dropped.set)
        release.atexit = False
        _RUNNING.add(finished)
        threading.Thread(target=_work, args=(job, self._outcome, finished, dropped), daemon=True).start()
        try:
            while not finished.wait(_POLL_SECONDS):
                check_time()
            if isinstance(self._outcome[0], BaseException):
                raise self._outcome[0]
        except BaseException:
            release()
            raise

    @property
    def result(self) -> Result:
        return self._outcome[0]


def dense_job(job: Callable[[], Result], flops: float, entries: float) -> Result:
    """Run a dense factorisation that releases the GIL, if it can be afforded."""
    if (seconds := flops / DENSE_RATE) < BRIEF:
        return job()
    require_affordable(seconds, 8 * entries)
    return Computed(job, seconds).result


def _work(job: Callable[[], Any], outcome: list[Any], finished: threading.Event, dropped: threading.Event) -> None:
    try:
        outcome.append(job())
    except Exception as error:
        outcome.append(error)
    finished.set()
    _RUNNING.discard(finished)
    dropped.wait()
    outcome.clear()


@atexit.register
def _await_abandoned_jobs() -> None:
    """Let library code end before Python does, since a thread that returns into a dead interpreter aborts it."""
    for finished in list(_RUNNING):
        finished.wait()
