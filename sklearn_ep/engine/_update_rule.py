"""Methods that are one update rule with a step size, compiled where the problem allows."""

from collections.abc import Callable, Iterator
from itertools import count
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._errors import NonFiniteError
from .._inputs import Array, as_number
from ..problems.interfaces._oracle import ProblemOracle, TooSteep
from ..problems.interfaces._problem_data import ProblemData
from ..verify._monotonicity import has_one_solution
from ._base_solver import BaseSolver
from ._driver import Driver
from ._iteration_backends import DIVERGED, CompiledRun, PythonRun, ResidualCheck, Stop
from ._requirements import Requirement
from ._step_range import refuse

_HEADROOM = 1.1  # on a measured slope, so that the next one seldom exceeds it
_UNLIMITED_STEP = 1e10  # λ·slope beyond which the constants are zero but for rounding
_LEAST_CONSTANT = 1e-12  # of the first estimate: keeps λ finite where F is flat
_MOST_FAILURES = 60  # shortenings of one step, after which it is below rounding


class Tuning(NamedTuple):
    """A step size, and the constants that it was chosen for."""

    lam: float
    c1: float
    c2: float


class State(NamedTuple):
    """The state of a rule without memory. Every rule's state has these fields."""

    x: Array
    y: Array  # a point of C, which is offered as the solution
    estimate: float
    lam: float


def automatic(value: Any, name: str, positive: bool = True) -> float | None:
    """Return a checked number, or ``None`` for "auto"."""
    if isinstance(value, str):
        if value != "auto":
            raise ValueError(f'{name} must be "auto" or a number, not {value!r}.')
        return None
    return as_number(value, name, positive=positive)


def reciprocal(value: float) -> float:
    """Return 1/value, or infinity for a constant that is zero."""
    return 1 / value if value > 0 else np.inf


class RuleSolver(BaseSolver):
    """A method given by ``_update(oracle, state) -> state``, its range for λ, and its first state."""

    lam: float | str | Callable[[int], float] = "auto"
    check_range: bool = True

    _update: ClassVar[Callable[[Any, Any], Any]]
    _range: ClassVar[str] = "1/(2 max(c1, c2))"
    _share: ClassVar[float] = 0.8  # the part of the range that "auto" takes
    _rarity: ClassVar[float] = 1.0  # how much longer it waits to lengthen the step, after each time that failed
    _takes_sequences: ClassVar[bool] = False  # its theory allows another λ at each iteration
    _always_watched: ClassVar[bool] = False  # the rule needs the constants even when λ is given

    @classmethod
    def _rule(cls) -> Callable[[Any, Any], Any]:
        return cls._update

    def step_limit(self, c1: float, c2: float) -> float:
        """Return the bound that ``lam`` must stay under, for the Lipschitz-type constants c1 and c2."""
        return reciprocal(2 * max(c1, c2))

    def _automatic(self, c1: float, c2: float) -> float:
        return self._share * self.step_limit(c1, c2)

    def _view(self, data: ProblemData) -> ProblemData:
        """Return the data that the rule works on: those with an operator, if it needs that."""
        return data if self._requirements is Requirement.NOTHING else data.as_vi() or data

    def _least_constant(self, view: ProblemData) -> float:
        """Return the share of the first estimate of the constants below which "auto" does not follow the run."""
        return _LEAST_CONSTANT

    def _start(self, p: ProblemOracle, driver: Driver, tuning: Tuning) -> Any:
        return State(driver.start, driver.start, np.inf, tuning.lam)

    def _retune(self, p: ProblemOracle, state: Any, tuning: Tuning) -> Any:
        """Return a state from which the rule can go on under another tuning."""
        return state._replace(lam=tuning.lam)

    def _used(self, state: Any) -> dict[str, Any]:
        return {"lam_": float(state.lam)}

    def _check(self, data: ProblemData) -> None:
        if callable(self.lam) and not self._takes_sequences:
            raise ValueError(
                f"lam must be a number: the theory of {type(self).__name__} allows no sequence of steps. Use "
                "Extragradient, which takes one."
            )
        super()._check(data)
        self._given_step(data, 1)

    def _given_step(self, data: ProblemData, n: int) -> float | None:
        """Return the user's checked step for iteration n, or ``None`` for "auto"."""
        if not callable(self.lam):
            return automatic(self.lam, "lam")
        lam = self.lam(n)
        if self.check_range:
            refuse(self._step_objection(lam, data, f"lam({n})"))
        return as_number(lam, f"lam({n})", positive=True)

    def _why_not_nearest(self, driver: Driver) -> str:
        if not self.check_range and self._objection(driver.data) and not has_one_solution(driver.data):
            return "its parameters are outside their range, and there may be other equilibria"
        return super()._why_not_nearest(driver)

    def _tune(self, data: ProblemData, c1: float, c2: float, n: int = 1) -> Tuning:
        return Tuning(self._given_step(data, n) or float(self._automatic(c1, c2)), float(c1), float(c2))

    def _first_tuning(self, driver: Driver) -> Tuning:
        constants = self._known_constants(self._view(driver.data))
        tuning = self._tune(driver.data, *(constants or (_HEADROOM / 2 * driver.lipschitz_estimate,) * 2))
        if isinstance(self.lam, str) and tuning.lam * driver.lipschitz_estimate > _UNLIMITED_STEP:
            return tuning._replace(lam=1 / driver.lipschitz_estimate)  # the constants are zero, so any step will do
        return tuning

    def _automatic_values(self, driver: Driver) -> dict[str, float]:
        return {"lam": self._first_tuning(driver).lam} if isinstance(self.lam, str) else {}

    def _solve(self, driver: Driver) -> Stop:
        data = driver.data
        view = self._view(data)
        oracle = view.oracle(driver.work)
        constants = self._known_constants(view)
        is_automatic = isinstance(self.lam, str)
        tuning = self._first_tuning(driver)
        state = self._start(oracle, driver, tuning)
        run: PythonRun | CompiledRun
        quick_residual = (
            ResidualCheck(view, oracle) if view is data and view.has_operator and view.single_valued else None
        )
        check_subproblem = data.compiled_subproblem() or view.compiled_subproblem()
        if not callable(self.lam) and (compiled := view.compiled(driver.work, check_subproblem)) is not None:
            run = CompiledRun(self._rule(), compiled, state)
        elif constants is None and (is_automatic or self._always_watched):
            run = PythonRun(self._watched(data, oracle, state, 2 * tuning.c1), quick_residual=quick_residual)
        else:
            run = PythonRun(self._unwatched(data, oracle, state, tuning), quick_residual=quick_residual)
        stop = driver.run(run, self._is_anchored())
        driver.report(**self._used(run.latest or state))
        return stop

    def _unwatched(self, data: ProblemData, oracle: ProblemOracle, state: Any, tuning: Tuning) -> Iterator[Any]:
        for n in count(1):
            if callable(self.lam):
                state = self._retune(oracle, state, self._tune(data, tuning.c1, tuning.c2, n))
            state = self._rule()(oracle, state)
            yield state

    def _watched(self, data: ProblemData, oracle: ProblemOracle, state: Any, assumed: float) -> Iterator[Any]:
        """Iterate under an assumed Lipschitz constant, which follows what the run shows.

        A rule tests the constant before it makes a cut, so a step that fails leaves nothing behind.
        """
        lowest = self._least_constant(self._view(data)) * assumed
        safe = state
        watched = assumed
        n = 1
        oracle.monitor(assumed)
        window = 3.0
        stable_steps = 0
        failures = 0
        while True:
            try:
                if assumed != watched or callable(self.lam):
                    state = self._retune(oracle, state, self._tune(data, assumed / 2, assumed / 2, n))
                if assumed != watched:
                    watched = assumed
                    stable_steps = 0
                    oracle.monitor(assumed)
                safe = state
                state = self._rule()(oracle, state)
            except (TooSteep, NonFiniteError) as error:
                failures += 1
                if isinstance(error, TooSteep):
                    assumed = _HEADROOM * min(error.slope, 8 * assumed)
                    window = self._rarity * window + 1  # changes grow rarer, so that the fixed-step theory takes over
                else:  # the last accepted point may itself be outside the operator's domain
                    state = safe
                    assumed = 4 * assumed
                if failures > _MOST_FAILURES or assumed > DIVERGED * lowest:
                    if isinstance(error, TooSteep):
                        raise Stop("stalled", "the operator seems to have a jump here") from None
                    raise
                continue
            yield state
            failures = 0
            stable_steps += 1
            n += 1
            if stable_steps >= window:
                if oracle.steepest is not None and 2 * oracle.steepest < assumed:
                    assumed = max(1.3 * oracle.steepest, assumed / 4, lowest)
                oracle.steepest = None
                stable_steps = 0
