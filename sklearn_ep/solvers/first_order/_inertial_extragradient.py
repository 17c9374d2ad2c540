"""The extragradient method with inertia and a self-adaptive step."""

from typing import Any, NamedTuple

import numpy as np

from ..._errors import ParameterRangeError
from ..._inputs import Array, as_number
from ..._jit import jitable
from ...engine._driver import Driver
from ...engine._update_rule import RuleSolver, Tuning
from ...linalg._basics import norm
from ...problems.interfaces._oracle import ProblemOracle
from ...problems.interfaces._problem_data import Constants, ProblemData
from ._extragradient import extragradient_step

_APART = 1e-7  # between points nearer than this, relatively, the excess is only the rounding of f


class _State(NamedTuple):
    x: Array
    y: Array
    estimate: float
    lam: float
    next_lam: float
    x_before: Array
    mu: float
    inertia: float


@jitable
def _update(p: Any, s: _State) -> _State:
    lam = next_lam = s.next_lam
    w = s.x + s.inertia * (s.x - s.x_before)
    y, x = extragradient_step(p, w, lam)
    excess = p.bifunction(w, x) - p.bifunction(w, y) - p.bifunction(y, x)
    spread = (w - y) @ (w - y) + (x - y) @ (x - y)
    if excess > 0 and np.sqrt(spread) > _APART * norm(y):
        next_lam = min(lam, s.mu * spread / (2 * excess))
    return _State(x, y, norm(w - y) / lam, lam, next_lam, s.x, s.mu, s.inertia)


class InertialExtragradient(RuleSolver):
    """The inertial extragradient method with a self-adaptive step, for a pseudomonotone f. It needs no constants.

    With prox(a, x) = argmin over y in C of λₙ f(a, y) + ½‖y − x‖², and x₋₁ = x₀::

        wₙ = xₙ + inertia·(xₙ − xₙ₋₁),   yₙ = prox(wₙ, wₙ),   xₙ₊₁ = prox(yₙ, wₙ)
        eₙ = f(wₙ, xₙ₊₁) − f(wₙ, yₙ) − f(yₙ, xₙ₊₁)
        λₙ₊₁ = min(λₙ, mu·(‖wₙ − yₙ‖² + ‖xₙ₊₁ − yₙ‖²)/(2eₙ)) if eₙ > 0, and else λₙ

    The step never grows, so too short a first one stays short. **It evaluates f outside C.**

    Parameters
    ----------
    lam : float, default=1.0
        The first step, any λ > 0.
    mu : float, default=0.5
        0 < mu < (1 − 4·inertia − inertia²)/(1 − inertia)², which is 0.728 for the default inertia.
    inertia : float, default=0.1
        0 ≤ inertia < √5 − 2.
    {shared}

    Attributes
    ----------
    lam_ : float
        The step used last. :class:`BaseSolver` has the other attributes.

    References
    ----------
    .. [1] H. ur Rehman, P. Kumam, Y. J. Cho and P. Yordsorn, "Weak convergence of explicit extragradient algorithms
       for solving equilibirum [sic] problems", Journal of Inequalities and Applications (2019),
       doi:10.1186/s13660-019-2233-1.

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> ep.InertialExtragradient().fit(ep.datasets.make_nash_cournot()).solution_.round(2)
    array([-0.73,  0.8 ,  0.69, -0.81,  0.2 ])
    """

    lam: float = 1.0
    mu: float = 0.5
    inertia: float = 0.1

    _update = _update

    def _known_constants(self, view: ProblemData) -> Constants:
        return None

    def _objection(self, data: ProblemData) -> str:
        # Each step gains (1 − mu)/2·‖xₙ₊₁ − wₙ‖², and the lemma of Alvarez and Attouch says what inertia that allows.
        mu = float(self.mu)
        inertia = float(self.inertia)
        if inertia >= np.sqrt(5) - 2:
            return f"inertia={inertia:g} is out of range: InertialExtragradient needs 0 <= inertia < 0.236068."
        limit = (1 - 4 * inertia - inertia**2) / (1 - inertia) ** 2
        if mu >= limit:
            return f"mu={mu:g} is out of range: with inertia={inertia:g}, it must be in 0 < mu < {limit:.6g}."
        return ""

    def _check(self, data: ProblemData) -> None:
        for name, positive in ("lam", True), ("mu", True), ("inertia", False):
            try:
                as_number(getattr(self, name), name, positive=positive)
            except ValueError as error:
                raise ParameterRangeError(f"{name} is out of range: {error}") from None
        super()._check(data)

    def _start(self, p: ProblemOracle, driver: Driver, tuning: Tuning) -> _State:
        x = driver.start
        return _State(x, x, np.inf, tuning.lam, tuning.lam, x, float(self.mu), float(self.inertia))
