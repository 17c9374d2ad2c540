"""A primal-dual interior-point method."""

from collections.abc import Iterator

from ..._inputs import Array
from ...engine._runs import Iterate
from ...kkt._system import KKT
from ._active_set import polish
from ._central_path import CentralPath
from ._kkt_solver import KKTSolver
from ._newton_solver import iterate_of

_WINDOW = 25  # the run has stalled when this many steps
_STALLED_SHARE = 0.8  # leave this share of the merit
_POLISH_BELOW = 1e-10  # of the first merit: active-set steps are tried from here,
_POLISH_AGAIN = 1e-2  # and again each time that the merit falls by this factor
_EXHAUSTED = 1e-40  # of the first merit: the run ends


class InteriorPoint(KKTSolver):
    """Mehrotra's predictor-corrector method, for a monotone problem on polyhedra, balls and cones.

    It takes damped Newton steps on the KKT conditions, with s the slacks of the inequalities and w
    their prices, as μ falls to zero::

        F(x) + Aᵀν − w_lower + w_upper = 0,   sᵢwᵢ = μ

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

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> ep.InteriorPoint().fit(ep.MatrixGame([[1, -1], [-1, 1]])).solution_.round(6)
    array([0.5, 0.5, 0.5, 0.5])
    """

    max_iter: int = 300

    def _iterates(self, system: KKT, z: Array) -> Iterator[Iterate]:
        path = CentralPath(system, z)
        merits: list[float] = []
        polish_below = _POLISH_BELOW * path.merit
        while (len(merits) < _WINDOW or merits[-1] < _STALLED_SHARE * merits[-_WINDOW]) and path.advance():
            yield iterate_of(system, path.point.z, path.G)
            merits.append(path.merit)
            if merits[-1] <= polish_below:
                polish_below = _POLISH_AGAIN * merits[-1]
                yield from polish(system, path.point.z, path.G)
            if merits[-1] <= _EXHAUSTED * merits[0]:
                break
        yield from polish(system, path.point.z, path.G)
        yield iterate_of(system, path.point.z, path.G)
