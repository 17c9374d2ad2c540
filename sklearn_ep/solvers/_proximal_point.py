"""The proximal point method."""

from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._inputs import Array, as_number
from .._jit import jitable
from .._linalg import EPS, norm
from ..problems._base import Problem
from ..problems._oracle import Oracle
from ._driver import Driver
from ._rule import RuleSolver, Tuning, reciprocal


class _State(NamedTuple):
    x: Array
    y: Array
    estimate: float
    lam: float
    step: float  # of the inner iteration
    inner_tol: float


@jitable
def _update(p: Any, s: _State) -> _State:
    # Extragradient steps on f(x, y) + (‖y − xₙ‖² − ‖x − xₙ‖²)/(2λ), whose programs are those of f.
    keep = s.lam / (s.lam + s.step)
    z, last = s.x, np.inf
    for _ in range(min(1000, 20 + 1_000_000 // s.x.size)):  # bounded, so that Ctrl-C is heard
        center = keep * z + (1 - keep) * s.x
        y = p.prox(z, center, keep * s.step)
        following = p.prox(y, center, keep * s.step)
        p._require_lipschitz(z, y, following)
        change, z = norm(following - z), following
        if change <= s.inner_tol * (1 - keep) * norm(z - s.x) + EPS * norm(z):
            break
        if last <= change <= 1e-7 * norm(z):  # the noise of an inexact program
            break
        last = change
    return _State(z, z, norm(z - s.x) / s.lam, s.lam, s.step, s.inner_tol)


class ProximalPoint(RuleSolver):
    """The proximal point method, for a monotone f.

    ::

        xₙ₊₁ in C solves   f(xₙ₊₁, y) + ⟨xₙ₊₁ − xₙ, y − xₙ₊₁⟩/λ ≥ 0 for every y in C

    Each iteration is an equilibrium problem of its own, solved by at most 1,000 extragradient steps.
    Iterations are therefore few and dear: compare methods by ``n_prox_``.

    Parameters
    ----------
    lam : float or "auto", default="auto"
        Any λ > 0; "auto" is 3/(c1 + c2).
    inner_tol : float, default=1e-6
        The error allowed in xₙ₊₁, as a part of ‖xₙ₊₁ − xₙ‖.
    {shared}

    Attributes
    ----------
    lam_ : float
        The step used last. :class:`BaseSolver` has the other attributes.

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> ep.ProximalPoint().fit(ep.datasets.make_nash_cournot()).solution_.round(2)
    array([-0.73,  0.8 ,  0.69, -0.81,  0.2 ])
    """

    inner_tol: float = 1e-6
    max_iter: int = 10_000

    _update = _update
    _always_watched: ClassVar[bool] = True

    def _limit(self, c1: float, c2: float) -> float:
        return np.inf

    def _automatic(self, c1: float, c2: float) -> float:
        return 3 * reciprocal(c1 + c2)

    def _check(self, problem: Problem) -> None:
        super()._check(problem)
        as_number(self.inner_tol, "inner_tol")

    def _start(self, p: Oracle, driver: Driver, tuning: Tuning) -> _State:
        return self._retune(p, _State(driver.start, driver.start, np.inf, 0.0, 0.0, float(self.inner_tol)), tuning)

    def _retune(self, p: Oracle, state: _State, tuning: Tuning) -> _State:
        step = min(0.7 * reciprocal(2 * max(tuning.c1, tuning.c2)), 1e6 * tuning.lam)
        return state._replace(lam=tuning.lam, step=step)
