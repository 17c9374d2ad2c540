"""Methods that are one update rule with a step size, compiled where the problem allows."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._errors import NonFiniteError, ParameterRangeError, UnsupportedProblemError
from .._inputs import Array, as_number
from ..problems._base import Constants, Problem
from ..problems._oracle import Oracle, TooSteep
from ._base import BaseSolver
from ._driver import Driver
from ._runs import CompiledRun, PythonRun, Stop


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


def as_operator(problem: Problem, name: str, penalty: bool = False) -> Problem:
    """Return the problem as one with an operator, or name a method that needs none."""
    if problem._is_vi or (penalty and problem._has_operator):
        return problem
    smooth = problem._as_vi()
    if smooth is None:
        raise UnsupportedProblemError(
            f"{name} needs an operator, or a bifunction that is smooth in y, and this {type(problem).__name__} "
            "may have kinks. Use Extragradient, BundleHybrid or EquilibriumSolver."
        )
    return smooth


class RuleSolver(BaseSolver):
    """A method given by ``_update(oracle, state) -> state``, its range for λ, and its first state."""

    lam: float | str = "auto"

    _update: ClassVar[Callable[[Any, Any], Any]]
    _range: ClassVar[str] = "1/(2 max(c1, c2))"
    _share: ClassVar[float] = 0.8  # the part of the range that "auto" takes
    _always_watched: ClassVar[bool] = False  # the rule needs the constants even when λ is given

    def _limit(self, c1: float, c2: float) -> float:
        """Return the bound that λ must stay under."""
        return reciprocal(2 * max(c1, c2))

    def _automatic(self, c1: float, c2: float) -> float:
        return self._share * self._limit(c1, c2)

    def _view(self, problem: Problem) -> Problem:
        """Return the form of the problem that the rule works on."""
        return problem

    def _known_constants(self, view: Problem) -> Constants:
        return view.lipschitz_constants

    def _start(self, p: Oracle, driver: Driver, tuning: Tuning) -> Any:
        return State(driver.start, driver.start, np.inf, tuning.lam)

    def _retune(self, p: Oracle, state: Any, tuning: Tuning) -> Any:
        """Return a state from which the rule can go on under another tuning."""
        return state._replace(lam=tuning.lam)

    def _used(self, state: Any) -> dict[str, Any]:
        return {"lam_": float(state.lam)}

    def _step_limit(self, problem: Problem) -> float | None:
        """Return the bound on λ for this problem, or ``None`` if its constants are unknown."""
        constants = self._known_constants(self._view(problem))
        return None if constants is None else self._limit(*constants)

    def _check(self, problem: Problem) -> None:
        limit, lam = self._step_limit(problem), self.lam
        if limit is not None and isinstance(lam, int | float | np.number) and not 0 < lam < limit * (1 - 1e-12):
            c1, c2 = self._known_constants(self._view(problem)) or (0.0, 0.0)
            raise ParameterRangeError(
                f"lam={lam:g} is out of range: {type(self).__name__} needs 0 < lam < {limit:.6g}"
                + (f", which is {self._range} with c1 = {c1:.6g} and c2 = {c2:.6g}." if limit < np.inf else ".")
            )
        automatic(lam, "lam")

    def _tune(self, c1: float, c2: float) -> Tuning:
        return Tuning(automatic(self.lam, "lam") or float(self._automatic(c1, c2)), float(c1), float(c2))

    def _solve(self, driver: Driver) -> Stop:
        view = self._view(driver.problem)
        oracle, constants = view._oracle(driver.work), self._known_constants(view)
        compiled, given = view._compiled(driver.work), automatic(self.lam, "lam")
        tuning = self._tune(*(constants or (0.55 * driver.unit,) * 2))
        if given is None and tuning.lam * driver.unit > 1e10:  # the constants are zero, so any step will do
            tuning = tuning._replace(lam=1 / driver.unit)
        state = self._start(oracle, driver, tuning)
        run: PythonRun | CompiledRun
        if compiled is not None:
            run = CompiledRun(type(self)._update, compiled, state)
        elif constants is None and (given is None or self._always_watched):
            run = PythonRun(self._watched(oracle, state, 2 * tuning.c1))
        else:
            run = PythonRun(self._unwatched(oracle, state))
        stop = driver.run(run, self._is_anchored())
        driver.fitted.update(self._used(run.latest or state))
        return stop

    def _unwatched(self, oracle: Oracle, state: Any) -> Iterator[Any]:
        while True:
            state = type(self)._update(oracle, state)
            yield state

    def _watched(self, oracle: Oracle, state: Any, assumed: float) -> Iterator[Any]:
        """Iterate under an assumed Lipschitz constant, which follows what the run shows.

        A rule tests the constant before it makes a cut, so a step that fails leaves nothing behind.
        """
        safe, lowest, oracle._assumed = state, 1e-12 * assumed, assumed
        window, calm, failures = 3.0, 0, 0
        while True:
            try:
                if assumed != oracle._assumed:
                    state = self._retune(oracle, state, self._tune(assumed / 2, assumed / 2))
                    oracle._assumed, oracle._steepest, calm = assumed, None, 0
                safe, state = state, type(self)._update(oracle, state)
            except (TooSteep, NonFiniteError) as error:
                failures += 1
                if isinstance(error, TooSteep):
                    assumed = 1.1 * min(error.slope, 8 * assumed)
                    window += 1  # changes grow rarer, so that the fixed-step theory takes over
                else:  # the last accepted point may itself be outside the operator's domain
                    state, assumed = safe, 4 * assumed
                if failures > 60 or assumed > 1e100 * lowest:
                    if isinstance(error, TooSteep):
                        raise Stop("stalled", "the operator seems to have a jump here") from None
                    raise
                continue
            yield state
            failures, calm = 0, calm + 1
            if calm >= window:
                if oracle._steepest is not None and 2 * oracle._steepest < assumed:
                    assumed = max(1.3 * oracle._steepest, assumed / 4, lowest)
                oracle._steepest, calm = None, 0
