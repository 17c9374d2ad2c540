"""The hybrid subgradient extragradient method."""

from typing import Any, NamedTuple

import numpy as np

from ..._errors import ParameterRangeError
from ..._inputs import Array, as_number
from ..._jit import jitable
from ...engine._driver import Driver
from ...engine._requirements import Requirement
from ...engine._update_rule import Tuning
from ...linalg._basics import norm
from ...problems.interfaces._oracle import ProblemOracle
from ...problems.interfaces._problem_data import ProblemData
from ..first_order._subgradient_extragradient import subgradient_step
from ._cuts import project_two
from ._hybrid_base import Hybrid


class _State(NamedTuple):
    x: Array
    y: Array
    estimate: float
    lam: float
    x0: Array
    alpha: float
    accuracy: float


@jitable
def _update(p: Any, s: _State) -> _State:
    y, z = subgradient_step(p, s.x, s.lam, s.accuracy)
    normal = (1 - s.alpha) * (s.x - z)
    x = project_two(s.x0, s.x, normal, (normal @ normal) / 2)
    return _State(x, y, norm(s.x - y) / s.lam, s.lam, s.x0, s.alpha, s.accuracy)


class HybridSubgradientExtragradient(Hybrid):
    """The hybrid form of :class:`SubgradientExtragradient`, which finds the equilibrium nearest x0.

    ::

        yₙ = P(xₙ − λF(xₙ)),   Tₙ = {z : ⟨xₙ − λF(xₙ) − yₙ, z − yₙ⟩ ≤ 0}
        zₙ = αxₙ + (1 − α)·(the projection of xₙ − λF(yₙ) onto Tₙ)
        xₙ₊₁ = the projection of x0 onto {z : ‖zₙ − z‖ ≤ ‖xₙ − z‖, ⟨x0 − xₙ, z − xₙ⟩ ≤ 0}

    It takes a pseudomonotone operator, or a smooth bifunction as F(x) = ∇₂f(x, x).
    **It evaluates F outside C.**

    Parameters
    ----------
    lam : float or "auto", default="auto"
        The step, 0 < λ < 1/L, where L is that of F. Where the constants are unknown, "auto" adapts it.
    alpha : float, default=0.0
        The weight on xₙ, 0 ≤ α < 1.
    {shared}

    Attributes
    ----------
    lam_ : float
        The step used last. :class:`BaseSolver` has the other attributes.

    References
    ----------
    .. [1] "Strong convergence of subgradient extragradient methods for the variational inequality problem in
       Hilbert space", as stated in Section 5 of Van Hieu Dang, "An extension of hybrid method without
       extrapolation step to equilibrium problems", arXiv:1510.08201.

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> ep.HybridSubgradientExtragradient(x0=[4, 4.5]).fit(ep.datasets.make_segment_problem()).solution_.round(2)
    array([0.25, 0.75])
    """

    alpha: float = 0.0

    _update = _update
    _requirements = Requirement.OPERATOR

    def _check(self, data: ProblemData) -> None:
        super()._check(data)
        if not as_number(self.alpha, "alpha") < 1:
            raise ParameterRangeError(f"alpha={self.alpha:g} is out of range: it must be in 0 <= alpha < 1.")

    def _start(self, p: ProblemOracle, driver: Driver, tuning: Tuning) -> _State:
        accuracy = driver.data.geometry.accuracy
        return _State(driver.x0, driver.start, np.inf, tuning.lam, driver.x0, float(self.alpha), accuracy)
