"""The labels of an expression or a constraint, which follow from those of its leaves through each atom."""

from typing import Any

import numpy as np

from ...linalg._basics import dense
from ..statement._atoms import moves_entries
from ._axes import Axes, Axis, are_same, at_entry, is_labelled, leaf_axes

_DOUBTFUL: Any = object()  # an axis along which entries with different labels were combined


def axes_of(thing: Any) -> Axes:
    """Return the labels along each axis, or ``None`` where the leaves leave any doubt."""
    known: dict[int, Axes] = {}
    pending = [thing]
    while pending:  # a loop, since a recursion over time periods makes a deep tree
        part = pending[-1]
        inner = _inner(part) if part.shape else []
        if missing := [each for each in inner if id(each) not in known]:
            pending += missing
        else:
            known[id(pending.pop())] = _through(part, inner, [known[id(each)] for each in inner])
    return tuple(None if axis is _DOUBTFUL else axis for axis in known[id(thing)])


def at_entry_of(thing: Any, place: int) -> str:
    """Return the words for a flat place in an expression or a constraint."""
    return at_entry(place, thing.shape, axes_of(thing))


def _inner(part: Any) -> list[Any]:
    return [part.dual_of] if hasattr(part, "dual_of") else part.args


def _through(atom: Any, inner: list[Any], axes: list[Axes]) -> Axes:
    import cvxpy as cp

    unlabelled = (None,) * len(atom.shape)
    if not inner:
        return leaf_axes(atom)
    if not any(map(is_labelled, axes)):
        return unlabelled
    name = type(atom).__name__
    if moves_entries(atom):
        return _moved(atom, axes)
    if name == "MulExpression" and all(axes):
        found = axes[0][:-1] + axes[1][1:]
        return found if max(map(len, axes)) <= 2 and len(found) == len(unlabelled) else unlabelled
    if isinstance(atom, cp.atoms.axis_atom.AxisAtom) and atom.shape != inner[0].shape:
        dropped = np.arange(len(axes[0]))[slice(None) if atom.axis is None else np.atleast_1d(atom.axis)]
        found = tuple(
            None if k in dropped else axis for k, axis in enumerate(axes[0]) if atom.keepdims or k not in dropped
        )
        return found if len(found) == len(unlabelled) else unlabelled
    if name in ("kron", "conv", "convolve"):
        return unlabelled
    return tuple(
        _agreed([own[k] for each, own in zip(inner, axes) if len(own) >= -k and each.shape[k] == atom.shape[k]])
        for k in range(-len(unlabelled), 0)
    )


def _agreed(candidates: list[Axis]) -> Axis:
    labelled = [axis for axis in candidates if axis is not None]
    if any(axis is _DOUBTFUL for axis in labelled) or not all(are_same(axis, labelled[0]) for axis in labelled):
        return _DOUBTFUL
    return labelled[0] if labelled else None


def _moved(atom: Any, axes: list[Axes]) -> Axes:
    """Run an atom that only moves entries on their positions along each axis, and see where those end up."""
    candidates: list[list[Axis]] = [[] for _ in atom.shape]
    for source in range(max(map(len, axes))):
        axis = _agreed([own[source] for own in axes if source < len(own)])
        if axis is None or axis is _DOUBTFUL:
            continue
        positions = [  # from one, since an atom may fill in zeros
            1.0 + np.indices(each.shape)[source]
            if each.shape[source : source + 1] == (len(axis),)
            else np.zeros(each.shape)
            for each in atom.args
        ]
        moved = np.reshape(dense(atom.numeric(positions)), atom.shape).astype(np.int64) - 1
        for target, size in enumerate(atom.shape):
            lines = np.moveaxis(moved, target, -1).reshape(-1, size)
            order = lines[0]
            if (
                (size > 1 or len(axis) == 1)
                and (lines == order).all()
                and order.min() >= 0
                and np.unique(order).size == size
            ):
                is_whole = np.array_equal(order, np.arange(len(axis)))
                chosen = axis if is_whole else tuple(axis[k] for k in order) if isinstance(axis, tuple) else axis[order]
                candidates[target].append(chosen)
    return tuple(map(_agreed, candidates))
