"""Checks of the numbers and the pairs that a user hands to a model."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from .._inputs import Array, as_vector
from ..linalg._basics import dense
from ..problems.interfaces._problem_data import ProblemData
from .labels._alignment import aligned, data_axes
from .labels._axes import at_entry, is_labelled, leaf_axes, require_one_order
from .labels._expressions import at_entry_of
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


def require_order_of_data(given: list[tuple[Any, Any]], leaves: Iterable[Any]) -> None:
    """Refuse labelled data for leaves with no labels, if other such data or any leaf has them in another order."""
    unaligned = [
        (f"data for the {called(leaf)}", axes)
        for leaf, data in given
        if (axes := data_axes(data)) and not is_labelled(leaf_axes(leaf))
    ]
    if unaligned:
        titled = [(called(leaf), leaf_axes(leaf)) for leaf in leaves]
        advice = "reindex the data, or give the leaves labels with sklearn_ep.variable and sklearn_ep.parameter"
        require_one_order([*titled, *unaligned], advice)


def broadcast(leaf: Any, value: Any, title: str = "The value of", finite: bool = True) -> Array:
    """Return a value for a variable or a parameter as a flat vector. If both have labels, those set the order."""
    title = f"{title} the {called(leaf)}"
    own_axes = data_axes(value)
    value = aligned(value, leaf.shape, leaf_axes(leaf), title)
    value = as_vector(value, title) if getattr(value, "requires_grad", False) else dense(value)
    shape = np.shape(value)
    try:
        numbers = as_vector(np.ravel(value), "it", finite=False).reshape(shape)
        if numbers.squeeze().shape != tuple(size for size in leaf.shape if size != 1):
            if numbers.ndim > leaf.ndim or any(a not in (1, b) for a, b in zip(shape[::-1], leaf.shape[::-1])):
                raise ValueError(f"it has shape {shape}, but shape {leaf.shape} is needed.")
            numbers = np.broadcast_to(numbers, leaf.shape)
        numbers = numbers.ravel()
        if (wrong := ~np.isfinite(numbers) if finite else np.isnan(numbers)).any():
            place = int(np.argmax(wrong))
            has_own_labels = own_axes and shape == leaf.shape and not is_labelled(leaf_axes(leaf))
            where = at_entry(place, shape, own_axes) if has_own_labels else at_entry_of(leaf, place)
            raise ValueError(f"it contains {'NaN' if np.isnan(numbers[place]) else 'infinity'}{where}.")
        return numbers
    except ValueError as error:
        raise ValueError(f"{title} will not do: {error}") from None


def parameter_value(parameter: Any, value: Any) -> Array:
    """Return a parameter's value as a flat vector, within the bounds that it was declared with."""
    if value is None:
        raise ValueError(f"The {called(parameter)} has no value. Give it one before the Model is made.")
    numbers = broadcast(parameter, value, finite=False)
    if not (allowed := allowed_entries(parameter, numbers)).all():
        where = f"{called(parameter)}{at_entry_of(parameter, int(np.argmin(allowed)))}"
        raise ValueError(f"The value of the {where} is outside the sign or the bounds declared for it.")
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
    if hasattr(fit, "bound_") and not hasattr(fit, "residual_"):
        raise ValueError("This is the fit of a Stackelberg game. Ask the game, as in game.value(fit, of).")
    if isinstance(fit.solution_, list):
        raise ValueError("This fit holds the solutions of several problems. Pass one of them: fit.solution_[i].")
    return data.point(fit.solution_, "The fit's solution_")
