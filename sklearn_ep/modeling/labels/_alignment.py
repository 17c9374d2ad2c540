"""Putting labelled data in the order of a leaf."""

from collections.abc import Mapping
from itertools import permutations
from typing import Any

import numpy as np

from ._axes import Axes, Axis, are_same, is_labelled, listing, require_distinct


def data_axes(data: Any) -> Axes:
    """Return the axes of a Series, a DataFrame or a dict, and none for anything else."""
    if isinstance(data, Mapping):
        return (tuple(data),)
    axes = getattr(data, "axes", None)
    return tuple(axes) if isinstance(axes, list) else ()


def numbers_of(data: Any, title: str) -> Any:
    """Return the entries of labelled data, with NaN for those that are missing."""
    try:
        if isinstance(data, Mapping):
            return np.array(list(data.values()), float).reshape(len(data))
        return data.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{title} must hold only numbers: {error}") from None


def _names(axis: Axis) -> list[Any]:
    return list(getattr(axis, "names", [None]))


def _order(given: Axis, wanted: Axis, title: str) -> Any:
    """Return the place in ``given`` of each wanted label."""
    if wanted is None or (are_same(given, wanted) and len(_names(given)) == 1):
        return slice(None)
    require_distinct(given, title)
    if _names(given) != _names(wanted) and None not in _names(wanted) and set(_names(given)) == set(_names(wanted)):
        given = given.reorder_levels(_names(wanted))
    if type(given) is type(wanted) is not tuple:  # pandas knows equal times in different zones
        order = given.get_indexer(wanted)
    else:
        places = {label: place for place, label in enumerate(given)}
        order = np.array([places.get(label, -1) for label in wanted])
    unknown = np.setdiff1d(np.arange(len(given)), order)
    faults = [f"has the unknown label {listing(given[k] for k in unknown)}"] if unknown.size else []
    if -1 in order:
        faults.append(f"lacks {listing(label for label, place in zip(wanted, order) if place < 0)}")
    if faults:
        raise ValueError(f"{title} {', and '.join(faults)}.")
    return order


def _likeness(given: Axis, wanted: Axis) -> float:
    """Return the share of two axes' labels that they have in common, or more than all if they have one name."""
    if _names(given) == _names(wanted) != [None]:
        return 2.0
    if wanted is None or are_same(given, wanted):
        return float(wanted is not None)
    return len(set(given) & set(wanted)) / len({*given, *wanted})


def aligned(data: Any, shape: tuple[int, ...], axes: Axes, title: str) -> Any:
    """Return labelled data as an array that broadcasts to a labelled leaf, and anything else as it is.

    A Series may run along one axis of the leaf, or have a level for each. A DataFrame may be transposed. Names of
    axes and levels decide which is which, and without them the labels do.
    """
    given = data_axes(data)
    if not given or not is_labelled(axes):
        return data
    numbers = numbers_of(data, title)
    if len(given) == 2 and len(shape) == 1 and 1 in numbers.shape:
        given = (given[int(numbers.shape[1] > 1)],)
        numbers = numbers.ravel()
    depths = [getattr(axis, "nlevels", 1) for axis in axes]
    if (
        len(given) == 1 < len(shape)
        and len(given[0])
        and isinstance(given[0][0], tuple)
        and len(given[0][0]) == sum(depths)
    ):
        entries: list[tuple[Any, ...]] = [()]
        for axis, size, depth in zip(axes, shape, depths):
            labels: list[Any] = [label if depth > 1 else (label,) for label in (range(size) if axis is None else axis)]
            entries = [entry + label for entry in entries for label in labels]
        names = [name for axis in axes for name in _names(axis)]
        has_names = None not in names and len(set(names)) == len(names) and set(names) == set(_names(given[0]))
        levels = given[0].reorder_levels(names) if has_names else given[0]
        return numbers[_order(levels, tuple(entries), title)].reshape(shape)
    if len(given) > len(shape):
        raise ValueError(f"{title} has shape {numbers.shape}, but shape {shape} is needed.")
    places = max(  # the axes with the same labels; of equals the last, as in broadcasting
        sorted(permutations(range(len(shape)), len(given)), key=lambda each: (list(each) != sorted(each), -sum(each))),
        key=lambda each: sum(_likeness(labels, axes[place]) for labels, place in zip(given, each)),
    )
    for number, (labels, place) in enumerate(zip(given, places)):
        numbers = numbers[(slice(None),) * number + (_order(labels, axes[place], title),)]
    numbers = numbers.reshape(numbers.shape + (1,) * (len(shape) - len(given)))
    return np.moveaxis(numbers, range(len(given)), places)
