"""The hybrid method with an Armijo line search."""

from typing import Any

import numpy as np

from ..._errors import ParameterRangeError
from ..._inputs import as_number
from ..._jit import jitable
from ...engine._driver import Driver
from ...engine._update_rule import Tuning, reciprocal
from ...problems.interfaces._oracle import ProblemOracle
from ...problems.interfaces._problem_data import ProblemData
from ._cuts import CutState, halve
from ._hybrid_base import FeasibleHybrid

_SHORTEST = 1e-12  # a smaller part of the move would leave z at x, to rounding


@jitable
def _update(p: Any, s: CutState) -> CutState:
    y = p.prox(s.x, s.x, s.lam)
    move = y - s.x
    share = s.eta
    while True:
        z = np.minimum(np.maximum(s.x + share * move, s.cuts.lower), s.cuts.upper)
        value = p.bifunction(z, y)
        if value + (move @ move) / (2 * s.lam) <= 0 or share < _SHORTEST:
            break
        share *= s.eta
    g = p.operator(z)
    sigma = -share * value / ((1 - share) * (g @ g)) if value < 0 < g @ g else 0.0
    return halve(p, s, y, p.project(s.x - sigma * g))


class HybridLinesearch(FeasibleHybrid):
    """The hybrid method with a line search, which needs no Lipschitz constants to find the nearest equilibrium.

    ::

        yₙ = argmin over y in C of λ f(xₙ, y) + ½‖y − xₙ‖²
        zₙ = xₙ + ηᵐ(yₙ − xₙ), for the least m ≥ 1 with f(zₙ, yₙ) + ‖xₙ − yₙ‖²/(2λ) ≤ 0
        uₙ = P(xₙ − σₙgₙ), with gₙ in ∂₂f(zₙ, zₙ) and σₙ = −ηᵐ f(zₙ, yₙ)/((1 − ηᵐ)‖gₙ‖²)
        xₙ₊₁ = the projection of x0 onto {z in C : ‖uₙ − z‖ ≤ ‖xₙ − z‖, ⟨x0 − xₙ, z − xₙ⟩ ≤ 0}

    It needs a pseudomonotone f. It is a poor choice where a constraint or a kink is active at the solution:
    gₙ then stays large, and the steps shrink with the square of the residual.

    Parameters
    ----------
    lam : float or "auto", default="auto"
        Any λ > 0.
    eta : float, default=0.5
        The factor of the line search, 0 < η < 1.
    {shared}

    Attributes
    ----------
    lam_ : float
        The step used last. :class:`BaseSolver` has the other attributes.

    References
    ----------
    .. [1] Dinh et al. (2014), as stated in Section 2 of Van Hieu Dang, "An extension of hybrid method without
       extrapolation step to equilibrium problems", arXiv:1510.08201.

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> ep.HybridLinesearch(x0=[4, 4.5]).fit(ep.datasets.make_segment_problem()).solution_.round(2)
    array([0.25, 0.75])
    """

    eta: float = 0.5

    _update = _update

    def step_limit(self, c1: float, c2: float) -> float:
        return np.inf

    def _automatic(self, c1: float, c2: float) -> float:
        return reciprocal(c1 + c2)

    def _check(self, data: ProblemData) -> None:
        super()._check(data)
        if not 0 < as_number(self.eta, "eta") < 1:
            raise ParameterRangeError(f"eta={self.eta:g} is out of range: HybridLinesearch needs 0 < eta < 1.")

    def _start(self, p: ProblemOracle, driver: Driver, tuning: Tuning) -> CutState:
        return super()._start(p, driver, tuning)._replace(eta=float(self.eta))
