"""Checks of the numbers and the pairs that a user hands to a model."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from .._inputs import Array, as_vector
from ..linalg._basics import dense
from ..problems.interfaces._problem_data import ProblemData
from .statement._lowering import called
from .statement._statement import stated_bounds

_STRUCTURES = {
    "PSD": "positive semidefinite",
    "NSD": "negative semidefinite",
    "symmetric": "symmetric",
    "diag": "diagonal",
    "integer": "a whole number",
    "boolean": "0 or 1",
    "sparsity": "zero outside its pattern",
}
_ROUNDED = 1e-6  # of its largest entry: a value may miss its structure by this, as one in single precision does


def conditions_in(conditions: Any) -> tuple[tuple[Any, Any], ...]:
    """Return the checked pairs (variable, expression)."""
    import cvxpy as cp

    pairs = []
    for pair in conditions.items() if isinstance(conditions, Mapping) else conditions or ():
        if not isinstance(pair, tuple | list) or len(pair) != 2 or not isinstance(pair[0], cp.Expression):
            raise TypeError(
                "conditions must be a list of pairs (variable, expression), such as [(price, supply - demand)], "
                f"but it holds the {type(pair).__name__} {pair!s:.60}."
            )
        variable, expression = pair
        if isinstance(expression, cp.Constraint):
            raise TypeError(
                f"The condition of {variable!s:.60} is a constraint. Give the expression that is to be zero, such as "
                "supply - demand; the variable's bounds say when it may differ from zero."
            )
        if isinstance(expression, list | tuple):
            expression = cp.hstack(expression)
        if not isinstance(expression, cp.Expression):
            expression = cp.Constant(broadcast(variable, expression, "The condition of").reshape(variable.shape))
        pairs.append((variable, expression))
    return tuple(pairs)


def entries_of(values: Any, method: str, example: str) -> Iterable[tuple[Any, Any]]:
    """Return the entries of a dict."""
    if not isinstance(values, Mapping):
        raise TypeError(f"{method} takes a dict {example}, not a {type(values).__name__}.")
    return values.items()


def broadcast(leaf: Any, value: Any, title: str = "The value of", finite: bool = True) -> Array:
    """Return a value for a variable or a parameter as a flat vector."""
    value = as_vector(value, f"{title} the {called(leaf)}") if getattr(value, "requires_grad", False) else dense(value)
    shape = np.shape(value)
    try:
        numbers = as_vector(np.ravel(value), "it", finite=finite).reshape(shape)
        if np.isnan(numbers).any():
            raise ValueError("it contains NaN.")
        if numbers.squeeze().shape == tuple(size for size in leaf.shape if size != 1):
            return numbers.ravel()
        if numbers.ndim > leaf.ndim or any(a not in (1, b) for a, b in zip(shape[::-1], leaf.shape[::-1])):
            raise ValueError(f"it has shape {shape}, but shape {leaf.shape} is needed.")
        return np.broadcast_to(numbers, leaf.shape).ravel()
    except ValueError as error:
        raise ValueError(f"{title} the {called(leaf)} will not do: {error}") from None


def parameter_value(parameter: Any, value: Any) -> Array:
    """Return a parameter's value as a flat vector, within the bounds that it was declared with."""
    if value is None:
        raise ValueError(f"The {called(parameter)} has no value. Give it one before the Model is made.")
    numbers = broadcast(parameter, value, finite=False)
    for side, bound in stated_bounds(parameter):
        if (np.less, np.greater)[side](numbers.reshape(parameter.shape), getattr(bound, "value", bound)).any():
            raise ValueError(f"The value of the {called(parameter)} is outside the sign or the bounds declared for it.")
    for name, words in _STRUCTURES.items():
        if parameter.attributes.get(name):
            matrix = numbers.reshape(parameter.shape)
            if np.abs(dense(parameter.project(matrix)) - matrix).max() > _ROUNDED * np.abs(matrix).max():
                raise ValueError(f"The value of the {called(parameter)} is not {words}, as it was declared to be.")
    return numbers


def allowed_entries(parameter: Any, rows: Array) -> Array:
    """Tell which entries, in rows of values, are within the bounds that a parameter was declared with."""
    allowed = np.ones(rows.shape, bool)
    for side, bound in stated_bounds(parameter):
        limit = np.broadcast_to(getattr(bound, "value", bound), parameter.shape).ravel()
        allowed &= (np.greater_equal, np.less_equal)[side](rows, limit)
    return allowed


def allowed_rows(parameter: Any, rows: Array) -> Array:
    """Tell which rows of values :func:`parameter_value` would take."""
    allowed = np.asarray(allowed_entries(parameter, rows).all(axis=1))
    for row in np.flatnonzero(allowed) if any(map(parameter.attributes.get, _STRUCTURES)) else ():
        try:
            parameter_value(parameter, rows[row].reshape(parameter.shape))
        except ValueError:
            allowed[row] = False
    return allowed


def solution_of(fit: Any, data: ProblemData) -> Array:
    """Return the flat point of a fitted solver, or the checked point itself."""
    if not isinstance(fit, BaseEstimator):
        return data.point(fit, "The point")
    if not hasattr(fit, "solution_"):
        raise NotFittedError(f"This {type(fit).__name__} has no solution_: call fit(model), or take best_estimator_.")
    if isinstance(fit.solution_, list):
        raise ValueError("This fit holds the solutions of several problems. Pass one of them: fit.solution_[i].")
    return data.point(fit.solution_, "The fit's solution_")
