"""How a solver's parameters are declared, documented and compared."""

import dataclasses
import inspect
import sys
import textwrap
from copy import copy
from functools import cache, partial
from typing import Any, dataclass_transform

import joblib
import numpy as np
from sklearn.base import BaseEstimator

_PLAIN = type(None), float, int, str, np.generic
_RANGE_DOC = """\
check_range : bool, default=True
    With ``False``, the parameters may lie outside the range that the method's theory allows.
"""
_SHARED_DOC = """\
x0 : array-like of shape (dim,), optional
    The start; by default the origin. It need not be feasible.
tol : float, default={tol:g}
    The largest error that counts as converged, with each equation measured on its own scale. ``residual_`` is
    in your units, and may be larger where the terms are large.
max_iter : int, default={max_iter:_}
max_time : float, optional
    A limit in seconds, not counting compilation.
warm_start : bool, default=False
    Whether the previous solution takes the place of ``x0``.
callback : callable, optional
    ``callback(state)`` runs after each iteration, and stops the fit by returning true.
    ``state`` has ``n_iter``, ``x``, ``y`` and the step ``lam``.
record : dict of callables, optional
    For each name, ``function(state)`` is added to ``history_`` at each iteration.
verbose : int, default=0
    1 shows a progress bar."""


def _own_annotations(cls: type) -> dict[str, Any]:
    """Return a class's annotations. From Python 3.14 they are evaluated late, and may name what was never imported."""
    if sys.version_info >= (3, 14):
        from annotationlib import Format

        return inspect.get_annotations(cls, format=Format.FORWARDREF)
    return inspect.get_annotations(cls)


def has_step_limit(cls: Any) -> bool:
    """Tell whether a class has a method ``step_limit``, and not a parameter of that name."""
    return inspect.isroutine(getattr(cls, "step_limit", None))


def _annotate_overrides(cls: Any) -> None:
    """Make ``tol = 1e-12`` in a subclass a new default, though it has no annotation.

    A class that states its range also gets the parameter ``check_range``.
    """
    annotations = _own_annotations(cls)
    if has_step_limit(cls) and "check_range" not in annotations | getattr(cls, "__dataclass_fields__", {}):
        annotations["check_range"] = bool
        cls.check_range = getattr(cls, "check_range", True)
    for name, inherited in getattr(cls, "__dataclass_fields__", {}).items():
        value = inspect.getattr_static(cls, name, inherited.default)
        if name not in annotations and value is not inherited.default and not isinstance(value, property):
            annotations[name] = inherited.type
            value = getattr(cls, name)
            mutable = type(value).__hash__ is None  # which dataclass refuses as a plain default
            setattr(cls, name, dataclasses.field(default_factory=partial(copy, value)) if mutable else value)
    cls.__annotations__ = annotations


@dataclass_transform(kw_only_default=True, eq_default=False)
class DeclaredParameters(BaseEstimator):
    """Turns annotated class attributes into the keyword-only parameters of ``__init__``."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        doc = cls.__doc__
        _annotate_overrides(cls)
        # Type: ignore[call-overload].
        dataclasses.dataclass(cls, init="__init__" not in vars(cls), kw_only=True, eq=False, repr=False)
        if doc and "{shared}" in doc:
            indent = doc[: doc.index("{shared}")].rpartition("\n")[2]
            text = _SHARED_DOC.format(tol=cls.tol, max_iter=cls.max_iter)
            if hasattr(cls, "check_range"):
                text = _RANGE_DOC + text
            shared = textwrap.indent(text, indent)
            cls.__doc__ = doc.replace("{shared}", shared.lstrip())


@cache
def _names(cls: Any) -> list[str]:
    """Return the names of a class's parameters. ``get_params`` would cost a tenth of a small fit."""
    found = inspect.signature(cls.__init__).parameters.values()
    return [
        p.name for p in found if p.name not in ("self", "verbose") and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
    ]


def snapshot(value: Any) -> Any:
    """Return something that equals an earlier snapshot only if no parameter, however nested, has changed."""
    if isinstance(value, _PLAIN):
        return type(value), value
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, BaseEstimator):
        values = [getattr(value, name, None) for name in _names(value.__class__)]
        return type(value), [(type(v), v) if isinstance(v, _PLAIN) else snapshot(v) for v in values]
    if isinstance(value, list | tuple | dict):
        return [snapshot(entry) for entry in (value.items() if isinstance(value, dict) else value)]
    if callable(value):
        return value
    try:
        return joblib.hash(value)
    except Exception:  # it cannot be pickled, so a change would not show
        return object()
