"""The hybrid method without an extrapolation step."""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._inputs import Array
from ..._jit import jitable, python_form, vectorised
from ...engine._driver import Driver
from ...engine._step_range import RANGE_MARGIN, number_in
from ...engine._update_rule import Tuning, automatic, reciprocal
from ...problems.interfaces._oracle import ProblemOracle
from ...problems.interfaces._problem_data import ProblemData
from ._cuts import project_two
from ._hybrid_base import Hybrid

_SHARE_UNDER_K = 0.96  # of the longest step that a given k allows, so that the inequality is strict
_K_MARGIN = 1.2  # over the least k: a larger one loosens the cuts
_LEAST_ROOM = 0.05  # stands for 1 − 2λ(c1 + c2) where a given λ is too long for the estimated constants


class _State(NamedTuple):
    x: Array
    y: Array
    estimate: float
    lam: float
    x_before: Array
    y_before: Array
    x0: Array
    k: float
    c1: float
    c2: float


@vectorised
def _squared(a: Array, b: Array) -> float:
    """Return ‖a − b‖² without a temporary, which on a small problem would be most of the cost."""
    total = 0.0
    for i in range(a.size):
        total += np.square(a[i] - b[i])
    return total


@python_form(_squared)
def _squared_of_lists(a: Array, b: Array) -> float:
    total = 0.0
    for difference in (a - b).tolist():
        total += difference * difference
    return total


@jitable
def _update(p: Any, s: _State) -> _State:
    y = p.prox(s.y, s.x, s.lam)
    p.require_lipschitz(s.y_before, s.y, y)
    epsilon = (
        s.k * _squared(s.x, s.x_before)
        + 2 * s.lam * s.c1 * _squared(s.y, s.y_before)
        - (1 - 1 / s.k - 2 * s.lam * s.c2) * _squared(y, s.y)
    )
    gap = _squared(s.x, y)
    x = project_two(s.x0, s.x, s.x - y, (gap - epsilon) / 2)
    return _State(x, y, np.sqrt(gap) / s.lam, s.lam, s.x, s.y, s.x0, s.k, s.c1, s.c2)


def least_k(lam: Any, limit: float) -> Any:
    """Return 1/(1 − 2λ(c1 + c2)), given the limit 1/(2(c1 + c2)) on λ."""
    return 1 / (1 - lam / limit)


class OneProxHybrid(Hybrid):
    """A hybrid method that takes f at the previous subproblem's answer, starting from y0."""

    y0: ArrayLike | None = None

    _range: ClassVar[str] = "1/(2(c1 + c2))"

    def step_limit(self, c1: float, c2: float) -> float:
        return reciprocal(2 * (c1 + c2))

    def _first_y(self, p: ProblemOracle, driver: Driver) -> Array:
        return driver.start if self.y0 is None else p.project(driver.data.point(self.y0, "y0"))


class HybridNoExtrapolation(OneProxHybrid):
    """Van Hieu Dang's hybrid method: one subproblem an iteration, to the equilibrium nearest x0.

    ::

        yₙ₊₁ = argmin over y in C of λ f(yₙ, y) + ½‖y − xₙ‖²
        εₙ   = k‖xₙ − xₙ₋₁‖² + 2λc1‖yₙ − yₙ₋₁‖² − (1 − 1/k − 2λc2)‖yₙ₊₁ − yₙ‖²
        xₙ₊₁ = the projection of x0 onto {z : ‖yₙ₊₁ − z‖² ≤ ‖xₙ − z‖² + εₙ, ⟨x0 − xₙ, z − xₙ⟩ ≤ 0}

    It starts from x₁ = x0 and y₁ = prox(y0, x0), and needs a pseudomonotone f. Iterations are cheap,
    but four digits can take 100,000 of them: for more, use ``EquilibriumSolver(nearest=True)``.

    Parameters
    ----------
    lam : float or "auto", default="auto"
        The step, 0 < λ < 1/(2(c1 + c2)). Where the constants are unknown, "auto" estimates them.
    k : float or "auto", default="auto"
        k > 1/(1 − 2λ(c1 + c2)).
    y0 : array-like of shape (dim,), optional
        The first point at which f is taken; by default x0. It is projected onto C.
    {shared}

    Attributes
    ----------
    lam_, k_ : float
        The values used last. :class:`BaseSolver` has the other attributes.

    References
    ----------
    .. [1] Van Hieu Dang, "An extension of hybrid method without extrapolation step to equilibrium problems",
       arXiv:1510.08201.

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> fit = ep.HybridNoExtrapolation(x0=[4, 4.5]).fit(ep.datasets.make_segment_problem())
    >>> fit.solution_.round(2)
    array([0.25, 0.75])
    """

    k: float | str = "auto"

    _update = _update
    _always_watched: ClassVar[bool] = True

    def _automatic(self, c1: float, c2: float) -> float:
        k = automatic(self.k, "k")
        return min(self._share, _SHARE_UNDER_K * (1 - 1 / k) if k and k > 1 else 1.0) * self.step_limit(c1, c2)

    def _objection(self, data: ProblemData) -> str:
        if objection := super()._objection(data):
            return objection
        lam = automatic(self.lam, "lam")
        limit = self._step_limit(data)
        k = number_in(self.k)
        least = least_k(lam, limit) if lam and limit else 1.0
        if k is None or k > least * (1 + RANGE_MARGIN):
            return ""
        words = f"k={k:g} is out of range: HybridNoExtrapolation needs k > {least:.6g}"
        return words + (f", which is 1/(1 - 2 lam (c1 + c2)) with lam = {lam:g}." if least > 1 else ".")

    def _check(self, data: ProblemData) -> None:
        super()._check(data)
        automatic(self.k, "k")

    def _k_for(self, tuning: Tuning) -> float:
        room = 1 - 2 * tuning.lam * (tuning.c1 + tuning.c2)
        return automatic(self.k, "k") or _K_MARGIN / (room if room > 0 else _LEAST_ROOM)

    def _automatic_values(self, driver: Driver) -> dict[str, float]:
        return super()._automatic_values(driver) | {"k": self._k_for(self._first_tuning(driver))}

    def _start(self, p: ProblemOracle, driver: Driver, tuning: Tuning) -> _State:
        x0 = driver.x0
        y0 = self._first_y(p, driver)
        return self._retune(p, _State(x0, y0, np.inf, 0.0, x0, y0, x0, 0.0, 0.0, 0.0), tuning)

    def _retune(self, p: ProblemOracle, state: _State, tuning: Tuning) -> _State:
        # The cut is only valid if yₙ = prox(yₙ₋₁, xₙ₋₁) under the same λ, so make that true.
        lam, c1, c2 = tuning
        k = self._k_for(tuning)
        y = p.prox(state.y_before, state.x, lam)
        return state._replace(y=y, lam=lam, x_before=state.x, k=k, c1=c1, c2=c2)

    def _used(self, state: _State) -> dict[str, Any]:
        return super()._used(state) | {"k_": state.k}
