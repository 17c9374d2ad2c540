"""The subgradient extragradient method."""

from typing import Any, NamedTuple

import numpy as np

from ..._inputs import Array
from ..._jit import jitable
from ...engine._driver import Driver
from ...engine._requirements import Requirement
from ...engine._update_rule import RuleSolver, Tuning
from ...linalg._basics import norm
from ...problems.interfaces._oracle import ProblemOracle


class _State(NamedTuple):
    x: Array
    y: Array
    estimate: float
    lam: float
    accuracy: float


@jitable
def subgradient_step(p: Any, x: Array, lam: float, accuracy: float) -> tuple[Array, Array]:
    shifted = x - lam * p.operator(x)
    y = p.project(shifted)
    z = x - lam * p.operator(y)
    normal = shifted - y
    p.require_lipschitz(x, y, z)
    # Inside C the normal is the projection's own error, and must not cut.
    excess = normal @ (z - y) - accuracy * norm(y) * norm(z - y)
    return y, z - (excess / (normal @ normal)) * normal if excess > 0 else z


@jitable
def _update(p: Any, s: _State) -> _State:
    y, x = subgradient_step(p, s.x, s.lam, s.accuracy)
    return _State(x, y, norm(s.x - y) / s.lam, s.lam, s.accuracy)


class SubgradientExtragradient(RuleSolver):
    """The extragradient method of Censor, Gibali and Reich, whose second projection is onto a half-space.

    ::

        yₙ = P(xₙ − λF(xₙ)),   Tₙ = {z : ⟨xₙ − λF(xₙ) − yₙ, z − yₙ⟩ ≤ 0}
        xₙ₊₁ = the projection of xₙ − λF(yₙ) onto Tₙ

    It takes a pseudomonotone operator, or a smooth bifunction as F(x) = ∇₂f(x, x).
    **It evaluates F outside C.**

    Parameters
    ----------
    lam : float, "auto" or callable, default="auto"
        The step, 0 < λ < 1/L, where L is that of F. Where the constants are unknown, "auto" adapts it.
        A function gives λₙ for n = 1, 2, ...
    {shared}

    Attributes
    ----------
    lam_ : float
        The step used last. :class:`BaseSolver` has the other attributes.

    References
    ----------
    .. [1] Y. Censor, A. Gibali and S. Reich, "The subgradient extragradient method for solving variational
       inequalities in Hilbert space", Journal of Optimization Theory and Applications 148 (2011).

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> ep.SubgradientExtragradient().fit(ep.datasets.make_nash_cournot()).solution_.round(2)
    array([-0.73,  0.8 ,  0.69, -0.81,  0.2 ])
    """

    _update = _update
    _takes_sequences = True
    _requirements = Requirement.OPERATOR

    def _start(self, p: ProblemOracle, driver: Driver, tuning: Tuning) -> _State:
        return _State(driver.start, driver.start, np.inf, tuning.lam, driver.data.geometry.accuracy)
