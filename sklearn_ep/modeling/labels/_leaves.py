"""Variables and parameters with labels."""

from numbers import Integral
from typing import Any

import numpy as np

from ._alignment import aligned, data_axes, numbers_of
from ._axes import ATTRIBUTE, Axes, Axis, at_entry, require_distinct


def _as_axis(labels: Any, title: str) -> Axis:
    if isinstance(labels, str | bytes | set | frozenset) or getattr(labels, "ndim", 1) != 1 or not np.iterable(labels):
        raise TypeError(f"{title} must be a pandas index, a list of labels or a length, not a {type(labels).__name__}.")
    axis: Axis = (
        labels if hasattr(labels, "nlevels") else tuple(labels.tolist() if hasattr(labels, "tolist") else labels)
    )
    if not len(axis):
        raise ValueError(f"{title} is empty.")
    require_distinct(axis, title)
    return axis


def _without_nan(numbers: Any, shape: tuple[int, ...], axes: Axes, title: str) -> Any:
    numbers = np.broadcast_to(numbers, shape).copy()
    if np.isnan(numbers).any():
        raise ValueError(f"{title} is NaN{at_entry(int(np.argmax(np.isnan(numbers))), shape, axes)}.")
    return numbers


def _leaf(
    kind: Any, shape: tuple[int, ...], axes: Axes, name: str | None, title: str, attributes: dict[str, Any]
) -> Any:
    def in_order(data: Any, what: str) -> Any:
        if not data_axes(data):
            return data
        return _without_nan(aligned(data, shape, axes, f"{what} of {title}"), shape, axes, f"{what} of {title}")

    if isinstance(attributes.get("bounds"), list | tuple):
        attributes["bounds"] = [in_order(bound, "A bound") for bound in attributes["bounds"]]
    if "value" in attributes:
        attributes["value"] = in_order(attributes["value"], "The value")
    leaf = kind(shape, name=name, **attributes)
    setattr(leaf, ATTRIBUTE, axes)
    return leaf


def variable(*axes: Any, name: str | None = None, **attributes: Any) -> Any:
    """Return a cvxpy variable with labels along each axis, which tables and messages show.

    Arithmetic stays cvxpy's, by position. So a :class:`Model` refuses the same labels in two orders.

    Parameters
    ----------
    *axes : pandas.Index, list of labels, or int
        An int is the length of an axis with no labels.
    name : str, optional
    **attributes
        Those of ``cvxpy.Variable``, such as ``nonneg``. Bounds that have labels are aligned by them.

    Returns
    -------
    cvxpy.Variable

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> ep.variable(["north", "south"], range(24), nonneg=True, name="made").shape
    (2, 24)
    """
    import cvxpy as cp

    title = "the variable" if name is None else f"the variable {name!r}"
    found = tuple(
        None if isinstance(each, Integral) else _as_axis(each, f"Axis {k} of {title}") for k, each in enumerate(axes)
    )
    shape = tuple(int(given) if axis is None else len(axis) for given, axis in zip(axes, found))
    return _leaf(cp.Variable, shape, found, name, title, attributes)


def parameter(data: Any, name: str | None = None, **attributes: Any) -> Any:
    """Return a cvxpy parameter with the values and the labels of some data. :meth:`Model.at` aligns by those labels.

    Parameters
    ----------
    data : pandas.Series, pandas.DataFrame, or dict from labels to numbers
        Plain numbers give a parameter with no labels.
    name : str, optional
    **attributes
        Those of ``cvxpy.Parameter``, such as ``nonneg``.

    Returns
    -------
    cvxpy.Parameter

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> ep.parameter({"north": 10, "south": 20}, name="cost").value
    array([10., 20.])
    """
    import cvxpy as cp

    title = "the parameter" if name is None else f"the parameter {name!r}"
    axes = tuple(_as_axis(each, f"Axis {k} of {title}") for k, each in enumerate(data_axes(data)))
    numbers = numbers_of(data, f"The data of {title}") if axes else np.asarray(data, float)
    axes = axes or (None,) * numbers.ndim
    value = _without_nan(numbers, numbers.shape, axes, f"The value of {title}")
    return _leaf(cp.Parameter, numbers.shape, axes, name, title, attributes | {"value": value})
