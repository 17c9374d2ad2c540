"""Popov's method."""

from typing import Any, ClassVar

from ..._jit import jitable
from ...engine._update_rule import RuleSolver, State, reciprocal
from ...linalg._basics import norm


@jitable
def _update(p: Any, s: State) -> State:
    y = p.prox(s.y, s.x, s.lam)
    x = p.prox(y, s.x, s.lam)
    p.require_lipschitz(s.y, y, x)
    return State(x, y, (norm(x - s.x) + norm(x - y)) / s.lam, s.lam)


class Popov(RuleSolver):
    """Popov's method: an extragradient step that reuses the last value of a pseudomonotone f.

    With prox(a, x) = argmin over y in C of λ f(a, y) + ½‖y − x‖²::

        yₙ = prox(yₙ₋₁, xₙ),   xₙ₊₁ = prox(yₙ, xₙ)

    Parameters
    ----------
    lam : float or "auto", default="auto"
        The step, 0 < λ < 1/(2(2c1 + c2)), which is 1/(3L). Where the constants are unknown, "auto" adapts it.
    {shared}

    Attributes
    ----------
    lam_ : float
        The step used last. :class:`BaseSolver` has the other attributes.

    References
    ----------
    .. [1] L. D. Popov, "A modification of the Arrow-Hurwicz method for search of saddle points", Mathematical
       Notes of the Academy of Sciences of the USSR 28 (1980).

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> ep.Popov().fit(ep.datasets.make_nash_cournot()).solution_.round(2)
    array([-0.73,  0.8 ,  0.69, -0.81,  0.2 ])
    """

    _update = _update
    _range: ClassVar[str] = "1/(2(2 c1 + c2))"
    _share: ClassVar[float] = 0.95

    def step_limit(self, c1: float, c2: float) -> float:
        return reciprocal(2 * (2 * c1 + c2))
