"""What ``print(fit)`` shows of a model."""

from collections.abc import Iterable
from itertools import islice
from typing import Any

import numpy as np

from .._inputs import Array
from .labels._axes import Axes, entry_label, is_labelled

_LINES = 12  # the most variables or constraints in a summary, so that it fits a screen
_NUMBERS = 6  # the most entries that are shown of each, so that they fit a line


def _shown(values: Array, axes: Axes) -> str:
    values = values + 0.0
    if values.size > _NUMBERS:
        least, most = (
            f"{values.flat[place]:.6g}" + (f" at {entry_label(place, values.shape, axes)}" if is_labelled(axes) else "")
            for place in (int(values.argmin()), int(values.argmax()))
        )
        return f"{' × '.join(map(str, values.shape))} values from {least} to {most}, mean {values.mean():.6g}"
    if is_labelled(axes):
        return ", ".join(f"{entry_label(k, values.shape, axes)}: {value:.6g}" for k, value in enumerate(values.flat))
    return f"[{', '.join(_shown(part, ()) for part in values)}]" if values.ndim else f"{values:.6g}"


def section(title: str, count: int, entries: Iterable[tuple[str, Any, Axes]]) -> list[str]:
    """Return the lines for the first of ``count`` arrays, each given with its name and its axes."""
    shown = list(islice(entries, _LINES))
    width = max((len(name) for name, _, _ in shown), default=0)
    lines = [f"  {name:<{width}}  {_shown(np.asarray(values), axes)}" for name, values, axes in shown]
    if count > _LINES:
        lines.append(f"  and {count - _LINES} more")
    return [title, *lines] if lines else []
