"""Anderson acceleration of the proximal step."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..._errors import NonFiniteError, SubproblemError
from ..._inputs import Array, as_count
from ...engine._base_solver import BaseSolver
from ...engine._driver import Driver
from ...engine._iteration_backends import PythonRun, Stop
from ...engine._update_rule import State, automatic
from ...linalg._basics import norm
from ...linalg._memory import require_fit
from ...problems.interfaces._oracle import ProblemOracle, TooSteep
from ...problems.interfaces._problem_data import ProblemData
from ._extragradient import extragradient_step

_RIDGE = 1e-12  # on the Gram matrix of unit secants, which may be parallel
_SAFE_STEP = 0.9  # λ·L in an extragradient step, whose theory needs less than 1
_MOST_SHORTENINGS = 100  # of λ for one such step, after which it is below rounding
_MOST_RISE = 2  # a proposal's residual may be this many times the last
_ALLOWANCE = 10  # it must also be under _ALLOWANCE·(the first residual)/k^_DECAY at the k-th acceptance
_DECAY = 1.01  # above 1, so that those bounds have a finite sum, as the proof of convergence needs
_SHORTEST = 1e-3  # times the plain step. A proposal that does not move would be accepted for ever.
_FURTHEST = 1e8  # times the plain step. A longer proposal comes from a singular least-squares problem.
_LEAP = 100  # times the plain step; a longer proposal is doubted, unless it cuts that step by as much
_REFUSALS = 3  # after this many, the secants are dropped
_UNSTABLE = 2  # λ times the slope at which the plain step starts to diverge
_GROWTH = 10  # the factor by which λ grows when it is too short
_MOST_GROWTH = 1e12  # in all, which keeps λ finite where F is flat
_GROWTH_INTERVAL = 20  # iterations over which the slope L is watched before that
_TOO_SHORT = 0.02  # λ·L below this is too short: even after growing, the step is safe


class _Secants:
    """The last few changes in T(x) and in T(x) − x, and the combination that they suggest."""

    def __init__(self, memory: int, dim: int) -> None:
        self.images = np.empty((memory, dim))
        self.moves = np.empty((memory, dim))
        self.gram = np.empty((memory, memory))
        self.count = 0

    def add(self, image: Array, move: Array) -> None:
        if (length := norm(move)) > 0:
            slot = self.count % len(self.gram)
            self.count = self.count + 1
            np.multiply(image, 1 / length, out=self.images[slot])
            np.multiply(move, 1 / length, out=self.moves[slot])
            k = min(self.count, len(self.gram))
            self.gram[slot, :k] = self.gram[:k, slot] = self.moves[:k] @ self.moves[slot]
            self.gram[slot, slot] += _RIDGE

    def extrapolate(self, image: Array, move: Array) -> Array:
        k = min(self.count, len(self.gram))
        if not k:
            return image
        _, weights, info = lapack.dposv(self.gram[:k, :k], self.moves[:k] @ move)
        return image if info else image - weights @ self.images[:k]


class _Step(NamedTuple):
    """x, T(x), their difference and its length."""

    x: Array
    image: Array
    move: Array
    length: float


def _step_from(oracle: ProblemOracle, x: Array, lam: float) -> _Step:
    move = (image := oracle.prox(x, x, lam)) - x
    return _Step(x, image, move, norm(move))


def _is_sound(x: Array, move: Array, length: float, new: _Step) -> bool:
    """Tell whether a proposal moves, and if it leaps, whether the plain steps at its two ends agree with that.

    Far along a flat direction the residual can be small and level, and the way back is long.
    """
    leap = new.x - x
    if (distance := norm(leap)) <= _LEAP * length or distance <= norm(x) / 10:
        return distance > _SHORTEST * length
    return (move + new.move) @ leap >= 0 or _LEAP * new.length <= length


def _safe_step(oracle: ProblemOracle, x: Array, lam: float) -> tuple[Array, float]:
    """Take an extragradient step, under a shorter λ if this one is too long."""
    for _ in range(_MOST_SHORTENINGS):
        oracle.monitor(_SAFE_STEP / lam)
        try:
            return extragradient_step(oracle, x, lam)[1], lam
        except TooSteep as error:
            lam = max(0.7 / error.slope, lam / 8)
        except NonFiniteError:
            lam /= 4
    raise Stop("stalled", "the operator has a jump, or is not finite, just beside the iterate")


class Anderson(BaseSolver):
    """Safeguarded Anderson acceleration, which takes any problem and needs no Jacobian.

    With T(x) = argmin over y in C of λ f(x, y) + ½‖y − x‖², it proposes::

        P(Σ αᵢT(xᵢ)),   where α minimises ‖Σ αᵢ(T(xᵢ) − xᵢ)‖ over the last few iterates, with Σ αᵢ = 1

    A proposal is accepted if ‖T(x) − x‖ stays under a bound that falls to zero. Otherwise it takes an
    extragradient step, so it converges on pseudomonotone problems.

    Parameters
    ----------
    lam : float or "auto", default="auto"
        The first step, any λ > 0. It adapts to the slopes that the run meets.
    memory : int, default=20
        How many past steps are combined. Each costs two vectors.
    {shared}

    Attributes
    ----------
    lam_ : float
        The step used last. :class:`BaseSolver` has the other attributes.

    References
    ----------
    .. [1] D. G. Anderson, "Iterative procedures for nonlinear integral equations", Journal of the ACM 12
       (1965).
    .. [2] H. F. Walker and P. Ni, "Anderson acceleration for fixed-point iterations", SIAM Journal on
       Numerical Analysis 49 (2011).

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> problem = ep.AffineVI([[1, 2], [-2, 1]], [-1, 2], ep.sets.Ball([0, 0], 5))
    >>> abs(ep.Anderson().fit(problem).solution_).round(6)
    array([1., 0.])
    """

    lam: float | str = "auto"
    memory: int = 20
    tol: float = 1e-8
    max_iter: int = 20_000

    def _check(self, data: ProblemData) -> None:
        automatic(self.lam, "lam")
        kept = min(as_count(self.memory, "memory"), data.dim)
        require_fit(kept, data.dim, "Anderson", "Lower memory, or use GoldenRatio.", copies=2)

    def _automatic_values(self, driver: Driver) -> dict[str, float]:
        return {"lam": automatic(self.lam, "lam") or _SAFE_STEP / driver.lipschitz_estimate}

    def _solve(self, driver: Driver) -> Stop:
        oracle = (driver.data.as_vi() or driver.data).oracle(driver.work)
        lam = self._automatic_values(driver)["lam"]
        run = PythonRun(self._states(oracle, driver.start, lam))
        stop = driver.run(run)
        driver.report(lam_=float(run.latest.lam if run.latest else lam))
        return stop

    def _states(self, oracle: ProblemOracle, x: Array, lam: float) -> Iterator[State]:
        secants = _Secants(min(int(self.memory), x.size), x.size)
        x, image, move, length = _step_from(oracle, x, lam)
        longest = _MOST_GROWTH * lam
        first = length / lam
        accepted = 0
        refused = 0
        count = 0
        steepest = 0.0
        while True:
            before = lam
            yield State(x, image, length / lam, lam)
            bound = min(_MOST_RISE * length, _ALLOWANCE * lam * first / (accepted + 1) ** _DECAY)
            step = None
            with suppress(NonFiniteError, SubproblemError):
                proposal = secants.extrapolate(image, move)
                if norm(proposal - x) <= _FURTHEST * length:
                    step = _step_from(oracle, oracle.project(proposal), lam)
            if step is not None and step.length <= bound and _is_sound(x, move, length, step):
                accepted = accepted + 1
                new = step.x
                slope = oracle.slope(x, new, x) or 0.0
                lam = lam if lam * slope < _UNSTABLE else _SAFE_STEP / slope
            else:
                new, lam = _safe_step(oracle, x, lam)
                slope = oracle.steepest or 0.0
                step = None
                refused = refused + 1
                oracle.steepest = None
                if refused % _REFUSALS == 0:
                    secants.count = 0
            count = count + 1
            steepest = max(steepest, slope)
            if count % _GROWTH_INTERVAL == 0:
                lam = min(_GROWTH * lam, longest) if lam * steepest < _TOO_SHORT else lam
                steepest = 0.0
            if step is None or lam != before:
                step = _step_from(oracle, new, lam)
            if lam == before:
                secants.add(step.image - image, step.move - move)
            else:
                secants.count = 0
            x, image, move, length = step
