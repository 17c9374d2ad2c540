"""The projected gradient method."""

from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..._inputs import Array
from ..._jit import jitable
from ...engine._driver import Driver
from ...engine._update_rule import RuleSolver, Tuning, reciprocal
from ...linalg._basics import norm
from ...problems.interfaces._oracle import ProblemOracle

_LENGTH_NOISE = 1e-6  # a move may lengthen by this part of itself through the error of its subproblem,
_POINT_NOISE = 1e-9  # and by this part of ‖x‖


class _State(NamedTuple):
    x: Array
    y: Array
    estimate: float
    lam: float  # the step that was taken
    undamped: float
    damping: float  # the next step is undamped * damping
    cautious: bool
    length: float = np.inf  # of the last move, if it had the same step


@jitable
def _update(p: Any, s: _State) -> _State:
    step = s.undamped * s.damping
    x = p.prox(s.x, s.x, step)
    p.require_lipschitz(s.x, x, s.x)
    length = norm(x - s.x)
    # L alone does not give a safe step: under one, the moves never lengthen.
    expands = s.cautious and length > (1 + _LENGTH_NOISE) * s.length + _POINT_NOISE * norm(x)
    damping = s.damping / 2 if expands else s.damping
    return _State(x, x, length / step, step, s.undamped, damping, s.cautious, np.inf if expands else length)


class ProjectedGradient(RuleSolver):
    """The projected gradient method, for a strongly monotone or cocoercive problem.

    ::

        xₙ₊₁ = argmin over y in C of λ f(xₙ, y) + ½‖y − xₙ‖²,   which for an operator is P(xₙ − λF(xₙ))

    On a merely monotone problem, such as a matrix game, it circles for any step.

    Parameters
    ----------
    lam : float, "auto" or callable, default="auto"
        The step, 0 < λ < 2/(c1 + c2). That is enough for a gradient; an operator that is strongly
        monotone with modulus μ needs λ < 2μ/L², so "auto" halves the step whenever the moves lengthen.
        A function gives λₙ for n = 1, 2, ...
    {shared}

    Attributes
    ----------
    lam_ : float
        The step used last. :class:`BaseSolver` has the other attributes.

    References
    ----------
    .. [1] A. A. Goldstein, "Convex programming in Hilbert space", Bulletin of the American Mathematical
       Society 70 (1964).

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> ep.ProjectedGradient().fit(ep.datasets.make_nash_cournot()).solution_.round(2)
    array([-0.73,  0.8 ,  0.69, -0.81,  0.2 ])
    """

    _update = _update
    _takes_sequences = True
    _range: ClassVar[str] = "2/(c1 + c2)"
    _share: ClassVar[float] = 0.45

    def step_limit(self, c1: float, c2: float) -> float:
        return 2 * reciprocal(c1 + c2)

    def _start(self, p: ProblemOracle, driver: Driver, tuning: Tuning) -> _State:
        return _State(driver.start, driver.start, np.inf, tuning.lam, tuning.lam, 1.0, isinstance(self.lam, str))

    def _retune(self, p: ProblemOracle, state: _State, tuning: Tuning) -> _State:
        return state._replace(undamped=tuning.lam, length=np.inf)
