"""The hybrid extragradient method."""

from typing import Any

from ..._jit import jitable
from ..first_order._extragradient import extragradient_step
from ._cuts import CutState, halve
from ._hybrid_base import FeasibleHybrid


@jitable
def hybrid_extragradient_update(p: Any, s: CutState) -> CutState:
    y, z = extragradient_step(p, s.x, s.lam)
    return halve(p, s, y, z)


class HybridExtragradient(FeasibleHybrid):
    """The hybrid extragradient method, which finds the equilibrium nearest x0 for a pseudomonotone f.

    With prox(a, x) = argmin over y in C of λ f(a, y) + ½‖y − x‖²::

        yₙ = prox(xₙ, xₙ),   zₙ = prox(yₙ, xₙ)
        xₙ₊₁ = the projection of x0 onto {z in C : ‖zₙ − z‖ ≤ ‖xₙ − z‖, ⟨x0 − xₙ, z − xₙ⟩ ≤ 0}

    Parameters
    ----------
    lam : float or "auto", default="auto"
        The step, 0 < λ < 1/(2 max(c1, c2)). Where the constants are unknown, "auto" adapts it.
    {shared}

    Attributes
    ----------
    lam_ : float
        The step used last. :class:`BaseSolver` has the other attributes.

    References
    ----------
    .. [1] Vuong et al. (2012), as stated in Section 2 of Van Hieu Dang, "An extension of hybrid method
       without extrapolation step to equilibrium problems", arXiv:1510.08201.

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> ep.HybridExtragradient(x0=[4, 4.5]).fit(ep.datasets.make_segment_problem()).solution_.round(2)
    array([0.25, 0.75])
    """

    _update = hybrid_extragradient_update
