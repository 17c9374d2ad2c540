"""Tseng's forward-backward-forward method."""

from typing import Any

from ..._jit import jitable
from ...engine._requirements import Requirement
from ...engine._update_rule import RuleSolver, State
from ...linalg._basics import norm


@jitable
def _update(p: Any, s: State) -> State:
    y = p.prox(s.x, s.x, s.lam)
    x = y + s.lam * (p.forward(s.x) - p.forward(y))
    p.require_lipschitz(s.x, y, x)
    return State(x, y, norm(s.x - y) / s.lam, s.lam)


class ForwardBackwardForward(RuleSolver):
    """Tseng's method, with one subproblem and two operator values an iteration.

    ::

        yₙ = P(xₙ − λF(xₙ)),   xₙ₊₁ = yₙ − λ(F(yₙ) − F(xₙ))

    It takes a pseudomonotone operator, a :class:`MixedVI` (P is then the proximal map of the penalty),
    or a smooth bifunction as F(x) = ∇₂f(x, x). **It evaluates F outside C.**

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
    .. [1] P. Tseng, "A modified forward-backward splitting method for maximal monotone mappings", SIAM
       Journal on Control and Optimization 38 (2000).

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> ep.ForwardBackwardForward().fit(ep.datasets.make_nash_cournot()).solution_.round(2)
    array([-0.73,  0.8 ,  0.69, -0.81,  0.2 ])
    """

    _update = _update
    _takes_sequences = True
    _requirements = Requirement.OPERATOR_AND_PENALTY
