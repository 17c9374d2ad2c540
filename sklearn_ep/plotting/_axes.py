"""What the displays share."""

from typing import Any

LABELS = {
    "iteration": "Iterations",
    "n_iter": "Iterations",
    "n_prox": "Subproblems over C",
    "n_operator": "Operator calls",
    "time": "Seconds",
    "residual": "Residual",
}


def axes_for(display: Any, ax: Any) -> Any:
    """Give a display its ``ax_`` and ``figure_``, making a figure if there is no ``ax``."""
    if ax is None:
        try:
            import matplotlib.pyplot as plt
        except ImportError:
            raise ImportError("Plotting needs matplotlib: pip install matplotlib.") from None
        _, ax = plt.subplots(layout="constrained")
    display.ax_ = ax
    display.figure_ = ax.figure
    return ax


def choose(value: str, name: str, options: tuple[str, ...]) -> str:
    """Return ``value`` if it is one of the options."""
    if value not in options:
        raise ValueError(f"{name} must be one of {options}, not {value!r}.")
    return value
