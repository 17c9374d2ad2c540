"""The one-program hybrid method with a deeper cut, and memory."""

from typing import Any, NamedTuple

import numpy as np

from ..._inputs import Array, as_count
from ..._jit import jitable
from ...engine._base_solver import BaseSolver
from ...engine._driver import Driver
from ...engine._update_rule import Tuning, automatic
from ...linalg._basics import norm
from ...linalg._memory import require_fit
from ...problems.interfaces._oracle import ProblemOracle
from ...problems.interfaces._problem_data import ProblemData
from ._cuts import Cuts, affordable_cuts, new_cuts, project_cuts
from ._hybrid_no_extrapolation import OneProxHybrid

_MOST_CUTS = 100  # beyond this, the subproblem over the cuts costs more than they gain


class _State(NamedTuple):
    x: Array
    y: Array
    estimate: float
    lam: float
    y_before: Array
    cuts: Cuts


@jitable
def _update(p: Any, s: _State) -> _State:
    y = p.prox(s.y, s.x, s.lam)
    p.require_lipschitz(s.y_before, s.y, y)
    normal = s.x - y
    violation = normal @ normal + s.lam * p.bifunction(s.y, y) - p.cut_error(s.y, s.x, y, s.lam)
    x = project_cuts(s.cuts, s.x, normal, violation)
    return _State(x, y, norm(normal) / s.lam, s.lam, s.y, s.cuts)


class BundleHybrid(OneProxHybrid):
    """One subproblem an iteration, as in :class:`HybridNoExtrapolation`, but with deeper cuts that are kept.

    ::

        yₙ₊₁ = argmin over y in C of λ f(yₙ, y) + ½‖y − xₙ‖²
        Hₙ   = {z : ⟨xₙ − yₙ₊₁, z − yₙ₊₁⟩ ≤ −λ f(yₙ, yₙ₊₁)}
        xₙ₊₁ = the projection of x0 onto the kept Hᵢ and {z : ⟨x0 − xₙ, z − xₙ⟩ ≤ 0}

    It converges to the equilibrium nearest x0 for a pseudomonotone f, in far fewer iterations on small
    problems. Cuts lose their power beyond a few dozen variables, and rounding stops them near a
    residual of 1e-7 where a general constraint is active.

    Parameters
    ----------
    lam : float or "auto", default="auto"
        The step, 0 < λ < 1/(2(c1 + c2)). Where the constants are unknown, "auto" estimates them.
    memory : int or "auto", default="auto"
        How many cuts are kept; inactive ones go first. "auto" is 2·dim + 2, and at most 100.
    y0 : array-like of shape (dim,), optional
        The first point at which f is taken; by default x0. It is projected onto C.
    {shared}

    Attributes
    ----------
    lam_ : float
    memory_ : int
        The values used. :class:`BaseSolver` has the other attributes.

    References
    ----------
    .. [1] Van Hieu Dang, "An extension of hybrid method without extrapolation step to equilibrium problems",
       arXiv:1510.08201, whose proof contains the cut. The method itself is not in the paper.

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> ep.BundleHybrid(x0=[4, 4.5]).fit(ep.datasets.make_segment_problem()).solution_.round(4)
    array([0.25, 0.75])
    """

    memory: int | str = "auto"
    tol: float = 1e-6
    max_iter: int = 100_000

    _update = _update

    def _kept(self, dim: int) -> int:
        if automatic(self.memory, "memory") is None:
            return max(2, affordable_cuts(dim, _MOST_CUTS))
        return as_count(self.memory, "memory")

    def _check(self, data: ProblemData) -> None:
        advice = "Lower memory, or use HybridNoExtrapolation."
        require_fit(self._kept(data.dim), data.dim, "BundleHybrid", advice, copies=2)
        super()._check(data)

    def _why_not_nearest(self, driver: Driver) -> str:
        """Its cuts keep every solution whatever the step."""
        return BaseSolver._why_not_nearest(self, driver)  # noqa: SLF001

    def _start(self, p: ProblemOracle, driver: Driver, tuning: Tuning) -> _State:
        x0 = driver.x0
        y0 = self._first_y(p, driver)
        return _State(x0, y0, np.inf, tuning.lam, y0, new_cuts(x0, self._kept(x0.size)))

    def _used(self, state: _State) -> dict[str, Any]:
        return super()._used(state) | {"memory_": state.cuts.memory}
