"""The labels that a leaf carries, and the words for an entry."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np

Axis: TypeAlias = Any  # a pandas index, a tuple of labels, or None for positions
Axes: TypeAlias = tuple[Axis, ...]

ATTRIBUTE = "_sklearn_ep_axes"  # of a cvxpy leaf; pickles hold it
_LISTED = 3  # labels in a message


def leaf_axes(leaf: Any) -> Axes:
    return getattr(leaf, ATTRIBUTE, None) or (None,) * leaf.ndim


def is_labelled(axes: Axes) -> bool:
    return any(axis is not None for axis in axes)


def are_same(first: Axis, second: Axis) -> bool:
    """Tell whether two axes have the same labels in the same order."""
    if first is second or first is None or second is None or len(first) != len(second):
        return first is second
    return bool(first.equals(second) if type(first) is type(second) is not tuple else tuple(first) == tuple(second))


def label_words(label: Any) -> str:
    if isinstance(label, tuple):
        return f"({', '.join(map(label_words, label))})"
    return repr(str(label)) if isinstance(label, str) else str(label).removesuffix(" 00:00:00")


def listing(labels: Iterable[Any]) -> str:
    """Return the first few of some labels, for a message."""
    labels = list(labels)
    more = f" and {len(labels) - _LISTED} more" if len(labels) > _LISTED else ""
    return ", ".join(map(label_words, labels[:_LISTED])) + more


def entry_label(place: int, shape: tuple[int, ...], axes: Axes) -> str:
    """Return the labels of a flat place in an array."""
    labels = tuple(i if axis is None else axis[i] for i, axis in zip(map(int, np.unravel_index(place, shape)), axes))
    return label_words(labels[0] if len(labels) == 1 else labels)


def at_entry(place: int, shape: tuple[int, ...], axes: Axes) -> str:
    """Return the words for a flat place in an array, or none if it has one entry and no label."""
    if is_labelled(axes):
        return f" at {entry_label(place, shape, axes)}"
    return f" at index {entry_label(place, shape, axes)}" if math.prod(shape) > 1 else ""


def require_distinct(axis: Axis, title: str) -> None:
    """Refuse a label that is repeated, or is NaN."""
    if getattr(axis, "is_unique", False) and getattr(axis, "nlevels", 1) == 1 and not axis.hasnans:
        return
    counts = Counter[Any](axis)
    if repeated := [label for label, count in counts.items() if count > 1]:
        raise ValueError(f"{title} repeats the label {listing(repeated)}.")
    if missing := [label for label in counts if (label == label) is not True and (label == label) is not np.True_]:
        raise ValueError(f"{title} has {listing(missing)} for a label.")


def require_one_order(titled: Iterable[tuple[str, Axes]], advice: str) -> None:
    """Refuse two axes that list the same labels in different orders, since arithmetic goes by position."""
    seen: set[int] = set()
    by_labels: dict[frozenset[Any], tuple[str, Axis]] = {}
    by_length = defaultdict[int, list[tuple[str, Axis]]](list)
    for title, axes in titled:
        for axis in axes:
            if axis is not None and id(axis) not in seen:
                seen.add(id(axis))
                by_length[len(axis)].append((title, axis))
    for group in by_length.values():
        others = [(title, axis) for title, axis in group[1:] if not are_same(axis, group[0][1])]
        for title, axis in [group[0], *others] if others else ():
            first_title, first = by_labels.setdefault(frozenset(axis), (title, axis))
            if not are_same(first, axis):
                raise ValueError(
                    f"The {first_title} and the {title} list the same labels in two orders: {listing(first)}, and "
                    f"{listing(axis)}. Arithmetic goes by position, so {advice}."
                )
