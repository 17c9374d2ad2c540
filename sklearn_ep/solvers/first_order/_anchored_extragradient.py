"""Halpern's iteration on the extragradient step, extrapolated to its limit."""

from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..._inputs import Array
from ..._jit import jitable, vectorised
from ...engine._driver import Driver
from ...engine._update_rule import RuleSolver, Tuning
from ...linalg._basics import norm
from ...problems.interfaces._oracle import ProblemOracle
from ...problems.interfaces._problem_data import ProblemData
from ...verify._residual_criterion import nearest_accuracy
from ._extragradient import extragradient_step

_SHORTEST_WINDOW = 32  # z is compared with its value at least this many iterations before,
_WINDOWS = 8  # and at least 1/_WINDOWS of the run before, since it slows down
_SETTLED = 0.02  # of ‖x − z‖: a z that moves less in a window has lost its transients
_JUMP = 10.0  # the factor by which k jumps, and x comes nearer z
_CLOSER = 0.5  # k jumps only if ‖x − z‖ is at most this many times its value at the last jump
_NO_FURTHER = 3.0  # x moves to z only if ‖x − z‖ is at most this many times that value
_FINAL_K = 5.0  # times size/accuracy: by then a direction as flat as the accuracy has shown itself
_LEAST_FOR_SUBPROBLEMS = 1e-3  # the step then grows a thousandfold, which leaves such subproblems their digits
_DRIFT = 2.0  # times the accuracy: how far the last, plain steps may go from the point that was certified


class _State(NamedTuple):
    x: Array
    y: Array
    estimate: float
    lam: float
    x0: Array
    k: float  # infinite once the anchor is released
    mark: Array  # z at the start of the window; after the release, the point that was certified
    span: float  # ‖x − z‖ at the last leap
    iteration: int
    window_end: int
    relative: float  # the accuracy, as a part of the size of z,
    absolute: float  # and at least


@vectorised
def _largest(v: Array) -> float:
    found = 0.0
    for entry in v:
        found = max(found, abs(entry))
    return found


@jitable
def _update(p: Any, s: _State) -> _State:
    y, image = extragradient_step(p, p.project(s.x), s.lam)
    k = s.k
    mark = s.mark
    span = s.span
    window_end = s.window_end
    if k == np.inf:
        accuracy = max(s.absolute, s.relative * max(1.0, _largest(mark)))
        drift = _largest(image - mark)
        x = image
        gap = norm(s.x - y) if drift <= _DRIFT * accuracy else drift
    else:
        z = s.x0 + k * (image - s.x)  # this is (k + 1)xₖ − k·xₖ₋₁, with less cancellation
        x = image + (s.x0 - image) / (k + 1)
        y = p.project(z)
        size = max(1.0, _largest(z))
        accuracy = max(s.absolute, s.relative * size)
        distance = _largest(x - z)
        gap = max(distance, _DRIFT * accuracy)
        k = k + 1
        if s.iteration == window_end:
            if distance <= accuracy and k * accuracy >= _FINAL_K * size:
                x = y
                k = np.inf
                z = y
            elif distance <= accuracy or (_largest(z - mark) <= _SETTLED * distance <= _SETTLED * _NO_FURTHER * span):
                x = z + (x - z) / _JUMP
                if distance <= max(_CLOSER * span, accuracy):
                    k = _JUMP * k
                    span = distance
            mark = z
            window_end = s.iteration + max(_SHORTEST_WINDOW, s.iteration // _WINDOWS)
    return _State(x, y, gap / s.lam, s.lam, s.x0, k, mark, span, s.iteration + 1, window_end, s.relative, s.absolute)


class AnchoredExtragradient(RuleSolver):
    """Halpern's iteration on the extragradient step T, which finds the equilibrium nearest x0 for a pseudomonotone f.

    ::

        xₖ = x0/(k + 1) + k/(k + 1)·T(P(xₖ₋₁)),   zₖ = (k + 1)xₖ − k·xₖ₋₁

    The error of xₖ is c/k plus terms that decay faster, so the projection of zₖ is offered as the solution. But zₖ can
    rest on a wrong active set, which xₖ would leave only much later. So whenever zₖ has settled, the method leaps to
    the iterate that it predicts for ten times k. It certifies zₖ only once xₖ itself has come within
    max(tol, 5e-7·max(1, ‖z‖∞)) of it, and then ends with plain steps. Where cvxpy solves the subproblems, 5e-7 is 1e-4.

    Like any first-order method it is slow on an ill-conditioned problem, and then warns.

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
    .. [1] B. Halpern, "Fixed points of nonexpanding maps", Bulletin of the American Mathematical Society 73
       (1967).
    .. [2] G. M. Korpelevich, "The extragradient method for finding saddle points and other problems",
       Ekonomika i Matematicheskie Metody 12 (1976).

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> ep.AnchoredExtragradient(x0=[4, 4.5]).fit(ep.datasets.make_segment_problem()).solution_.round(6)
    array([0.25, 0.75])
    """

    seeks_nearest = True
    _update = _update
    _rarity: ClassVar[float] = 2.0  # each change of step unsettles z
    _other: ClassVar[str] = ", or use EquilibriumSolver(nearest=True)"

    def _least_constant(self, view: ProblemData) -> float:
        # A bifunction's constants may be zero, and z magnifies the error of so long a subproblem.
        return super()._least_constant(view) if view.has_operator else _LEAST_FOR_SUBPROBLEMS

    def _start(self, p: ProblemOracle, driver: Driver, tuning: Tuning) -> _State:
        x0 = driver.x0
        accuracy = (nearest_accuracy(driver.data), driver.settings.tol)
        return _State(x0, driver.start, np.inf, tuning.lam, x0, 1.0, x0, np.inf, 1, _SHORTEST_WINDOW, *accuracy)
