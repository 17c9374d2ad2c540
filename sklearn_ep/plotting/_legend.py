"""The names of solvers in a legend."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..engine._parameters import snapshot
from ..model_selection._compare import named

_MOST_ENTRIES = 4  # of an array


def labelled(solvers: Any) -> dict[str, Any]:
    """Return solvers by name. Those of one class are told apart by the parameters that differ, or else numbered."""
    numbered = named(solvers)
    if isinstance(solvers, Mapping):
        return numbered
    fits = list(numbered.values())
    labels = [_label(fit, [other for other in fits if type(other) is type(fit)]) for fit in fits]
    return {label if labels.count(label) == 1 else name: fit for label, (name, fit) in zip(labels, numbered.items())}


def _label(fit: Any, others: list[Any]) -> str:
    parameters = fit.get_params(deep=False) if hasattr(fit, "get_params") else {}
    differing = [
        f"{name}={words}"
        for name, value in parameters.items()
        if (words := _words(value)) and any(snapshot(getattr(other, name)) != snapshot(value) for other in others)
    ]
    return f"{type(fit).__name__}({', '.join(differing)})" if differing else type(fit).__name__


def _words(value: Any) -> str:
    """Return a short text for a value, or "" if there is none."""
    if callable(value) or isinstance(value, Mapping):
        return getattr(value, "__name__", "").replace("<lambda>", "")
    if isinstance(value, list | tuple) or hasattr(value, "__array__"):
        entries = np.ravel(np.array(value, object)).tolist()
        words = ", ".join(map(_words, entries[:_MOST_ENTRIES])) + (", …" if len(entries) > _MOST_ENTRIES else "")
        return words if np.isscalar(value) or getattr(value, "ndim", 1) == 0 else f"[{words}]"
    return f"{value:g}" if isinstance(value, float) else str(value)
