"""The proximal point method."""

from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..._inputs import Array, as_number
from ..._jit import jitable
from ...engine._driver import Driver
from ...engine._update_rule import RuleSolver, Tuning, reciprocal
from ...linalg._basics import EPS, norm
from ...problems.interfaces._oracle import ProblemOracle
from ...problems.interfaces._problem_data import ProblemData

_MOST_INNER = 1000  # steps in one iteration, so that it returns in time for Ctrl-C
_FEWEST_INNER = 20  # steps that even the longest vector is allowed
_INNER_ENTRIES = 1_000_000  # steps times variables that are allowed beyond those
_SUBPROBLEM_NOISE = 1e-7  # relative changes that stop falling below this come from an inexact subproblem
_LONGEST_INNER = 1e6  # times λ: keeps the inner step finite where the constants are zero


class _State(NamedTuple):
    x: Array
    y: Array
    estimate: float
    lam: float
    step: float  # of the inner iteration
    inner_tol: float


@jitable
def _update(p: Any, s: _State) -> _State:
    # Extragradient steps on f(x, y) + (‖y − xₙ‖² − ‖x − xₙ‖²)/(2λ), whose subproblems are those of f.
    keep = s.lam / (s.lam + s.step)
    z = s.x
    last = np.inf
    for _ in range(min(_MOST_INNER, _FEWEST_INNER + _INNER_ENTRIES // s.x.size)):
        center = keep * z + (1 - keep) * s.x
        y = p.prox(z, center, keep * s.step)
        following = p.prox(y, center, keep * s.step)
        p.require_lipschitz(z, y, following)
        change = norm(following - z)
        z = following
        if change <= s.inner_tol * (1 - keep) * norm(z - s.x) + EPS * norm(z):
            break
        if last <= change <= _SUBPROBLEM_NOISE * norm(z):
            break
        last = change
    return _State(z, z, norm(z - s.x) / s.lam, s.lam, s.step, s.inner_tol)


class ProximalPoint(RuleSolver):
    """The proximal point method, for a monotone f.

    ::

        xₙ₊₁ in C solves   f(xₙ₊₁, y) + ⟨xₙ₊₁ − xₙ, y − xₙ₊₁⟩/λ ≥ 0 for every y in C

    Each iteration is an equilibrium problem of its own, solved by at most 1,000 extragradient steps.
    Iterations are therefore few and expensive: compare methods by ``n_prox_``.

    Parameters
    ----------
    lam : float, "auto" or callable, default="auto"
        Any λ > 0; "auto" is 3/(c1 + c2).
        A function gives λₙ for n = 1, 2, ...
    inner_tol : float, default=1e-6
        The error allowed in xₙ₊₁, as a part of ‖xₙ₊₁ − xₙ‖.
    {shared}

    Attributes
    ----------
    lam_ : float
        The step used last. :class:`BaseSolver` has the other attributes.

    References
    ----------
    .. [1] R. T. Rockafellar, "Monotone operators and the proximal point algorithm", SIAM Journal on Control
       and Optimization 14 (1976).

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> ep.ProximalPoint().fit(ep.datasets.make_nash_cournot()).solution_.round(2)
    array([-0.73,  0.8 ,  0.69, -0.81,  0.2 ])
    """

    inner_tol: float = 1e-6
    max_iter: int = 10_000

    _update = _update
    _takes_sequences = True
    _always_watched: ClassVar[bool] = True

    def step_limit(self, c1: float, c2: float) -> float:
        return np.inf

    def _automatic(self, c1: float, c2: float) -> float:
        return 3 * reciprocal(c1 + c2)

    def _check(self, data: ProblemData) -> None:
        super()._check(data)
        as_number(self.inner_tol, "inner_tol")

    def _start(self, p: ProblemOracle, driver: Driver, tuning: Tuning) -> _State:
        return self._retune(p, _State(driver.start, driver.start, np.inf, 0.0, 0.0, float(self.inner_tol)), tuning)

    def _retune(self, p: ProblemOracle, state: _State, tuning: Tuning) -> _State:
        step = min(0.7 * reciprocal(2 * max(tuning.c1, tuning.c2)), _LONGEST_INNER * tuning.lam)
        return state._replace(lam=tuning.lam, step=step)
