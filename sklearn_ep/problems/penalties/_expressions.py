"""Checking, evaluating and differentiating the user's cvxpy expressions. Callers hold the conic lock."""

import numbers
from typing import Any

import numpy as np

from ..._errors import NonFiniteError
from ..._inputs import Array, show_point
from ...sets import _conic


def convex_scalar(expression: Any, name: str) -> Any:
    """Return what a user's function built as a convex scalar expression, or say what is wrong with it."""
    import cvxpy as cp

    if isinstance(expression, numbers.Real):
        expression = cp.Constant(expression)
    if not isinstance(expression, cp.Expression):
        raise TypeError(f"{name} must return a cvxpy expression in y, but returned {expression!r}.")
    if expression.size != 1:
        raise ValueError(f"{name} must return a scalar, but its expression has shape {expression.shape}.")
    if not expression.is_convex():
        raise ValueError(
            f"{name} is not convex in y by cvxpy's rules (DCP). Build it from convex atoms such as "
            "cp.sum_squares, cp.quad_form and cp.norm, and do not multiply y by y."
        )
    return cp.sum(expression) if expression.ndim else expression


def value_at(expression: Any, y: Any, point: Array, name: str) -> float:
    """Return the value of an expression at y = point."""
    y.value = point
    with np.errstate(all="ignore"):
        value = expression.value
    if value is None:
        raise ValueError(f"{name} has no value at a given y: it must not hold variables of its own.")
    if not np.isfinite(value):
        raise NonFiniteError(f"{name} is {'NaN' if np.isnan(value) else 'infinite'} at {show_point(point)}.")
    return np.float64(value)


def subgradient_at(expression: Any, y: Any, point: Array) -> Array:
    """Return a subgradient as the multiplier of y = point, since not every atom has a ``grad``."""
    import cvxpy as cp

    pinned = y == point
    _conic.solve(cp.Problem(cp.Minimize(expression), [pinned]), y, point)
    return -np.ravel(pinned.dual_value)
