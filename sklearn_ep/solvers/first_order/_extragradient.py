"""The extragradient method."""

from typing import Any

from ..._inputs import Array
from ..._jit import jitable
from ...engine._update_rule import RuleSolver, State
from ...linalg._basics import norm


@jitable
def extragradient_step(p: Any, x: Array, lam: float) -> tuple[Array, Array]:
    y = p.prox(x, x, lam)
    z = p.prox(y, x, lam)
    p.require_lipschitz(x, y, z)
    return y, z


@jitable
def _update(p: Any, s: State) -> State:
    y, x = extragradient_step(p, s.x, s.lam)
    return State(x, y, norm(s.x - y) / s.lam, s.lam)


class Extragradient(RuleSolver):
    """Korpelevich's extragradient method, for any pseudomonotone bifunction.

    With prox(a, x) = argmin over y in C of λ f(a, y) + ½‖y − x‖²::

        yₙ = prox(xₙ, xₙ),   xₙ₊₁ = prox(yₙ, xₙ)

    Parameters
    ----------
    lam : float, "auto" or callable, default="auto"
        The step, 0 < λ < 1/(2 max(c1, c2)). Where the constants are unknown, "auto" adapts it.
        A function gives λₙ for n = 1, 2, ...
    {shared}

    Attributes
    ----------
    lam_ : float
        The step used last. :class:`BaseSolver` has the other attributes.

    References
    ----------
    .. [1] G. M. Korpelevich, "The extragradient method for finding saddle points and other problems",
       Ekonomika i Matematicheskie Metody 12 (1976).
    .. [2] Quoc et al. (2008) extended it to bifunctions; see Section 2 of Van Hieu Dang, "An extension of
       hybrid method without extrapolation step to equilibrium problems", arXiv:1510.08201.

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> ep.Extragradient().fit(ep.datasets.make_nash_cournot()).solution_.round(2)
    array([-0.73,  0.8 ,  0.69, -0.81,  0.2 ])
    """

    _update = _update
    _takes_sequences = True
