"""A constraint's multiplier as an expression."""

from functools import cache
from typing import Any

from ._agent import constraints_in, is_equality
from .statement._lowering import quote


@cache
def _dual_class() -> Any:
    """Return the class, which is made late since importing cvxpy is slow."""
    import cvxpy as cp

    class Dual(cp.Variable):
        def __init__(self, constraint: Any) -> None:
            words = getattr(constraint, "label", None) or quote(constraint) or "..."
            super().__init__(constraint.shape, f"dual({words})", nonneg=not is_equality(constraint))
            self.dual_of = constraint

        @property
        def value(self) -> Any:
            return self.dual_of.dual_value

        def __reduce__(self) -> tuple[Any, ...]:
            return dual, (self.dual_of,)

    return Dual


def dual(constraint: Any) -> Any:
    """Return an expression for the multiplier of a constraint, with the sign of its ``dual_value``.

    For ``a <= b`` and ``a == b`` it is what the constraint's agent would gain from one more unit of b. So the price
    of a market is the dual of ``demand - supply == 0``. It may stand in any objective, constraint or condition of a
    :class:`Model` that has the constraint, and every agent takes it as given.

    Parameters
    ----------
    constraint : cvxpy constraint

    Returns
    -------
    cvxpy expression of the constraint's shape

    Examples
    --------
    >>> import cvxpy as cp
    >>> import sklearn_ep as ep
    >>> made, used = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    >>> balance = used - made == 0
    >>> operator = ep.Agent([made], cp.Minimize(made**2), [balance])
    >>> buyer = ep.Agent([used], cp.Maximize((12 - ep.dual(balance)) * used - used**2))
    >>> model = ep.Model([operator, buyer])
    >>> print(model.value(ep.EquilibriumSolver().fit(model), ep.dual(balance)).round(6))
    6.0
    """
    import cvxpy as cp

    if not isinstance(constraint, cp.Constraint):
        raise TypeError(f"dual takes one cvxpy constraint, such as x <= 1, not a {type(constraint).__name__}.")
    return _dual_class()(constraints_in(constraint, "The arguments of dual")[0])
