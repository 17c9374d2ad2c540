"""Malitsky's golden ratio algorithm."""

from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..._inputs import Array
from ..._jit import jitable
from ...engine._driver import Driver
from ...engine._update_rule import RuleSolver, Tuning, reciprocal
from ...linalg._basics import norm
from ...problems.interfaces._oracle import ProblemOracle
from ...problems.interfaces._problem_data import Constants, ProblemData

_PHI = 1.5  # below the golden ratio, which leaves the step room to grow
_LONGEST_STEP = 1e12  # in units of 1/slope: keeps λ finite where F is flat
_GROWTH = 1 / _PHI + 1 / _PHI**2


class _State(NamedTuple):
    x: Array
    y: Array
    estimate: float
    lam: float
    before: Array
    average: Array
    theta: float
    ceiling: float  # 0 for a fixed step


@jitable
def _update(p: Any, s: _State) -> _State:
    lam = s.lam
    if s.ceiling:
        lam = min(_GROWTH * lam, s.ceiling)
        change = norm(p.forward(s.before) - p.forward(s.x))
        distance = norm(s.before - s.x)
        if change > 0:
            lam = min(lam, _PHI * s.theta / (4 * s.lam) * np.square(distance / change))
    average = ((_PHI - 1) * s.x + s.average) / _PHI
    x = p.prox(s.x, average, lam)
    if not s.ceiling:
        p.require_lipschitz(s.before, s.x, x)
    estimate = (norm(x - s.x) + norm(x - average)) / lam
    return _State(x, x, estimate, lam, s.x, average, _PHI * lam / s.lam, s.ceiling)


class GoldenRatio(RuleSolver):
    """Malitsky's adaptive golden ratio algorithm: one subproblem and one value of a monotone F an iteration.

    With φ = 1.5::

        λₙ = min{(1/φ + 1/φ²)λₙ₋₁, φθₙ₋₁/(4λₙ₋₁)·‖xₙ − xₙ₋₁‖²/‖F(xₙ) − F(xₙ₋₁)‖²},   θₙ = φλₙ/λₙ₋₁
        x̄ₙ = ((φ − 1)xₙ + x̄ₙ₋₁)/φ,   xₙ₊₁ = P(x̄ₙ − λₙF(xₙ))

    F need only be locally Lipschitz. A smooth bifunction is taken as F(x) = ∇₂f(x, x). One with no
    operator at all, such as a :class:`CvxpyEP`, gets the fixed-step form of the method.

    Parameters
    ----------
    lam : float or "auto", default="auto"
        The first step, any λ > 0. In the fixed-step form, 0 < λ < φ/(4 max(c1, c2)).
    {shared}

    Attributes
    ----------
    lam_ : float
        The step used last. :class:`BaseSolver` has the other attributes.

    References
    ----------
    .. [1] Y. Malitsky, "Golden ratio algorithms for variational inequalities", Mathematical Programming 184
       (2020).

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> ep.GoldenRatio().fit(ep.datasets.make_nash_cournot()).solution_.round(2)
    array([-0.73,  0.8 ,  0.69, -0.81,  0.2 ])
    """

    _update = _update
    _range: ClassVar[str] = "1.5/(4 max(c1, c2))"

    def step_limit(self, c1: float, c2: float) -> float:
        return _PHI * reciprocal(4 * max(c1, c2))

    def _view(self, data: ProblemData) -> ProblemData:
        return data.as_vi() or data

    def _known_constants(self, view: ProblemData) -> Constants:
        return None if view.has_operator else view.constants

    def _start(self, p: ProblemOracle, driver: Driver, tuning: Tuning) -> _State:
        x = driver.start
        ceiling = _LONGEST_STEP / driver.lipschitz_estimate if self._view(driver.data).has_operator else 0.0
        return _State(x, x, np.inf, tuning.lam, x, x, 1.0, ceiling)
