"""What a user's own method may ask of a problem."""

from .._inputs import Array
from ..problems._base import Problem, data_of
from ..problems.interfaces._oracle import new_work
from ..problems.subproblems._compiled import KernelOracle


class Oracle:
    """A problem as a method sees it. :meth:`BaseSolver.iterate` is handed one.

    It counts the work for ``n_prox_`` and ``n_operator_``, and remembers the last few operator
    values, so a method can follow its formula without paying for a value twice.

    Parameters
    ----------
    problem : Problem
        A method for common or split solutions makes an oracle for each further problem.
    work : ndarray, optional
        The counters of a fit. The work of an oracle that you make yourself is not counted.

    Attributes
    ----------
    problem : Problem
        The problem itself, for its ``dim`` and ``lipschitz_constants``.

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> class Descent(ep.BaseSolver):
    ...     def iterate(self, oracle, x):
    ...         while True:
    ...             x = oracle.project(x - 0.1 * oracle.operator(x))
    ...             yield ep.Step(x)
    >>> Descent().fit(ep.datasets.make_nash_cournot()).converged_
    True
    """

    def __init__(self, problem: Problem, work: Array | None = None) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"Oracle needs a problem, such as AffineVI(M, q, C), not {type(problem).__name__}.")
        work = new_work() if work is None else work
        data = data_of(problem)
        compiled = data.compiled(work)
        self.problem = problem
        self._inner = data.oracle(work) if compiled is None else KernelOracle(compiled, data.dim)

    def project(self, x: Array) -> Array:
        """Return the point of C nearest x."""
        return self._inner.project(x)

    def prox(self, at: Array, center: Array, lam: float) -> Array:
        """Return argmin over y in C of lam·f(at, y) + ½‖y − center‖²."""
        return self._inner.prox(at, center, lam)

    def operator(self, x: Array) -> Array:
        """Return F(x): for a bifunction, a gradient or subgradient of f(x, ·) at x."""
        return self._inner.operator(x)

    def bifunction(self, x: Array, y: Array) -> float:
        """Return f(x, y)."""
        return self._inner.bifunction(x, y)
