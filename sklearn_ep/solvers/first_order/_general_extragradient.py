"""The extragradient method with three subproblems."""

from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..._errors import ParameterRangeError
from ..._inputs import Array, as_number
from ..._jit import jitable
from ...engine._driver import Driver
from ...engine._update_rule import RuleSolver, Tuning
from ...linalg._basics import norm
from ...problems.interfaces._oracle import ProblemOracle
from ...problems.interfaces._problem_data import ProblemData


class _State(NamedTuple):
    x: Array
    y: Array
    estimate: float
    lam: float
    ratio: float


@jitable
def _update(p: Any, s: _State) -> _State:
    y = p.prox(s.x, s.x, s.ratio * s.lam)
    z = p.prox(y, y, s.lam)
    x = p.prox(z, s.x, s.lam)
    p.require_lipschitz(y, z, x)
    return _State(x, y, norm(y - z) / s.lam, s.lam, s.ratio)


class GeneralExtragradient(RuleSolver):
    """The general extragradient method, with three subproblems an iteration, for a pseudomonotone f.

    With prox(a, x, t) = argmin over y in C of t·f(a, y) + ½‖y − x‖²::

        yₙ = prox(xₙ, xₙ, ratio·λ),   zₙ = prox(yₙ, yₙ, λ),   xₙ₊₁ = prox(zₙ, xₙ, λ)

    Parameters
    ----------
    lam : float, "auto" or callable, default="auto"
        The step, 0 < λ < 1/(2 max(c1, c2)). With ``ratio=1`` the distance to a solution is only sure to
        fall below 0.42 of that bound, so "auto" takes 0.4 of it, and adapts to unknown constants.
        A function gives λₙ for n = 1, 2, ...
    ratio : float, default=1.0
        The first subproblem's step as a part of λ, from 0 to 1. At 0 this is :class:`Extragradient`.
    {shared}

    Attributes
    ----------
    lam_ : float
        The step used last. :class:`BaseSolver` has the other attributes.

    References
    ----------
    .. [1] Nguyen et al., as described in Section 2 of Van Hieu Dang, "An extension of hybrid method without
       extrapolation step to equilibrium problems", arXiv:1510.08201.

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> ep.GeneralExtragradient().fit(ep.datasets.make_nash_cournot()).solution_.round(2)
    array([-0.73,  0.8 ,  0.69, -0.81,  0.2 ])
    """

    ratio: float = 1.0

    _update = _update
    _takes_sequences = True
    _share: ClassVar[float] = 0.4

    def _check(self, data: ProblemData) -> None:
        super()._check(data)
        if not as_number(self.ratio, "ratio") <= 1:
            raise ParameterRangeError(f"ratio={self.ratio:g} is out of range: it must be in 0 <= ratio <= 1.")

    def _start(self, p: ProblemOracle, driver: Driver, tuning: Tuning) -> _State:
        return _State(driver.start, driver.start, np.inf, tuning.lam, float(self.ratio))
