"""A primal-dual interior-point method."""

from collections.abc import Iterator

from ..._inputs import Array
from ...engine._iteration_backends import Iterate
from ...kkt._system import KKT
from ._active_set_polish import final_polish, polish
from ._barrier import BarrierPath
from ._kkt_base import KKTSolver
from ._mehrotra import MehrotraPath
from ._newton_base import iterate_of
from ._pseudo_transient import with_safeguard

_POLISH_BELOW = 1e-10  # of the first merit: active-set steps are tried from here,
_POLISH_AGAIN = 1e-2  # and again each time that the merit falls by this factor
_EXHAUSTED = 1e-60  # of the first merit: the run ends


class InteriorPoint(KKTSolver):
    """A primal-dual interior-point method, for a smooth problem on polyhedra, balls and cones.

    It takes damped Newton steps on the KKT conditions, with s the slacks of the inequalities and w
    their multipliers, as μ falls to zero::

        F(x) + Aᵀν − w_lower + w_upper = 0,   sᵢwᵢ = μ

    On affine conditions the steps are Mehrotra's, which solve any monotone problem. On others μ falls only once the
    equations nearly hold, each step has a proximal term on the variables that is as large as the residual, and the
    residual may rise for a while. That solves many games that are not monotone. With ``warm_start=True`` such a run
    keeps the previous multipliers, and starts at a small μ.

    Each step is one LU factorisation, dense or sparse, regularised so that singular Jacobians and
    redundant equalities do no harm. Cones are scaled as by Nesterov and Todd. Active-set steps finish
    the job. F is called within the bounds, but the other constraints may hold only in the limit.

    Parameters
    ----------
    {shared}

    Attributes
    ----------
    multipliers_ : Bunch
        As for :class:`EquilibriumSolver`. :class:`BaseSolver` has the other attributes.

    References
    ----------
    .. [1] S. Mehrotra, "On the implementation of a primal-dual interior point method", SIAM Journal on
       Optimization 2 (1992).
    .. [2] A. Wächter and L. T. Biegler, "On the implementation of an interior-point filter line-search algorithm for
       large-scale nonlinear programming", Mathematical Programming 106 (2006).

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> ep.InteriorPoint().fit(ep.MatrixGame([[1, -1], [-1, 1]])).solution_.round(6)
    array([0.5, 0.5, 0.5, 0.5])
    """

    max_iter: int = 300

    def _from(self, system: KKT, x: Array, multipliers: Array | None) -> Iterator[Iterate]:
        def method(system: KKT) -> Iterator[Iterate]:
            return self._iterates(system, system.lift(x, multipliers), self.warm_start and multipliers is not None)

        # In a model's own units the proximal term keeps the steps short. A function has no such units.
        return method(system) if system.is_equilibrated or system.operator.affine else with_safeguard(system, x, method)

    def _iterates(self, system: KKT, z: Array, is_warm: bool = False) -> Iterator[Iterate]:
        path = MehrotraPath(system, z) if system.affine else BarrierPath(system, z, is_warm)
        polish_below = _POLISH_BELOW
        while path.advance():
            yield iterate_of(system, path.point.z, path.G)
            if path.progress <= polish_below:
                polish_below = _POLISH_AGAIN * path.progress
                yield from polish(system, path.point.z, path.G)
            if path.progress <= _EXHAUSTED:
                break
        yield from final_polish(system, path.point.z, path.G)
        yield iterate_of(system, path.point.z, path.G)
