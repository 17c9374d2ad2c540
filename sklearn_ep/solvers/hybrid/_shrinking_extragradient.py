"""The shrinking projection method."""

from typing import ClassVar

from ...linalg._memory import require_fit
from ...problems.interfaces._problem_data import ProblemData
from ._hybrid_base import FeasibleHybrid
from ._hybrid_extragradient import hybrid_extragradient_update


class ShrinkingExtragradient(FeasibleHybrid):
    """The hybrid extragradient method that keeps every cut, to the equilibrium nearest x0.

    With prox(a, x) = argmin over y in C of λ f(a, y) + ½‖y − x‖², and C₁ = C::

        yₙ = prox(xₙ, xₙ),   zₙ = prox(yₙ, xₙ)
        Cₙ₊₁ = {z in Cₙ : ‖zₙ − z‖ ≤ ‖xₙ − z‖},   xₙ₊₁ = the projection of x0 onto Cₙ₊₁

    It needs a pseudomonotone f. Each projection starts from the last one's active cuts and adds only
    violated ones, but memory grows by one vector an iteration.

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
    .. [1] A method of 2013, as stated in Section 2 of Van Hieu Dang, "An extension of hybrid method without
       extrapolation step to equilibrium problems", arXiv:1510.08201.

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> ep.ShrinkingExtragradient(x0=[4, 4.5]).fit(ep.datasets.make_segment_problem()).solution_.round(2)
    array([0.25, 0.75])
    """

    max_iter: int = 20_000

    _update = hybrid_extragradient_update
    _memory: ClassVar[int] = 0

    def _check(self, data: ProblemData) -> None:
        advice = "It keeps a cut for each of max_iter iterations: lower that, or use HybridNoExtrapolation."
        require_fit(int(self.max_iter), data.dim, "ShrinkingExtragradient", advice)
        super()._check(data)
