"""The residual, or a recorded measure, against the cost."""

from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._inputs import Array
from ..linalg._basics import EPS
from ._axes import LABELS, axes_for, choose
from ._legend import labelled

_COSTS = "iteration", "n_prox", "n_operator", "time"
_WIDE = 20  # runs whose costs differ by more than this factor are drawn on a log axis
_MOST_DOTS = 100  # more would merge into a thick line


def _measure(history: dict[str, Array], y: str, name: str) -> Array:
    if y not in history or y in (*_COSTS, "exact"):
        recorded = [key for key in history if key not in (*_COSTS, "exact")]
        raise ValueError(
            f"y must be one of {recorded} for {name}, not {y!r}. Add a measure with record= on the solver."
        )
    if history[y].ndim != 1:
        raise ValueError(f"{y!r} must be one number an iteration to be drawn, but has shape {history[y].shape[1:]}.")
    return history[y].astype(float)


def _above_zero(values: Array) -> Array:
    """An exact zero has no place on a log scale, so it is drawn at the level of rounding."""
    floor = EPS * (np.max(values, where=np.isfinite(values), initial=0.0) or 1.0)
    return np.where(values == 0, np.min(values, where=values > 0, initial=floor), values)


class ConvergenceDisplay:
    """The residual of one or more fits, or a recorded measure, against iterations, subproblems, operator calls or time.

    The line of a residual joins only true residuals, which a fit computes now and then and are drawn as dots.
    The method's own estimates, which may be far off, are a faint dotted line. For a true residual at every
    iteration, record it: ``record={"true": lambda state: problem.residual(state.y)}``.

    Parameters
    ----------
    histories : dict
        A ``history_`` for each name.

    Attributes
    ----------
    lines_, estimates_, ax_, figure_
        The matplotlib objects.

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> fits = [method.fit(ep.datasets.make_nash_cournot()) for method in (ep.Popov(), ep.GoldenRatio())]
    >>> len(ep.plotting.ConvergenceDisplay.from_estimator(fits, x="n_prox").lines_)
    2
    >>> fit = ep.Popov(x0=[1, 1], record={"distance": lambda state: abs(state.x - 0.5).max()})
    >>> fit = fit.fit(ep.datasets.make_segment_problem())
    >>> ep.plotting.ConvergenceDisplay.from_estimator(fit, y="distance").ax_.get_ylabel()
    'distance'
    """

    ax_: Any
    figure_: Any

    def __init__(self, histories: dict[str, dict[str, Array]]) -> None:
        self.histories = histories

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None, **options: Any) -> Self:
        """Plot fitted solvers.

        Parameters
        ----------
        estimator : fitted BaseSolver, or a list or dict of them
        ax : matplotlib Axes, optional
        **options
            Passed to :meth:`plot`.

        Returns
        -------
        ConvergenceDisplay
        """
        histories: dict[str, Any] = {}
        for name, fit in labelled(estimator).items():
            check_is_fitted(fit)
            runs = fit.history_
            several = isinstance(runs, list)
            histories |= {f"{name} [{i}]": run for i, run in enumerate(runs)} if several else {name: runs}
        return cls(histories).plot(ax, **options)

    def plot(
        self, ax: Any = None, *, x: str = "iteration", y: str = "residual", best: bool = False, **style: Any
    ) -> Self:
        """Draw the lines.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        x : {"iteration", "n_prox", "n_operator", "time"}, default="iteration"
        y : str, default="residual"
            Or the name of a measure that the solvers were given in ``record``.
        best : bool, default=False
            Whether to show the least value so far, which calms the hybrid methods' lines. Estimates
            are then left out.
        **style
            Passed to ``Axes.plot``.

        Returns
        -------
        self
        """
        x = choose(x, "x", _COSTS)
        measures = {name: _measure(history, y, name) for name, history in self.histories.items()}
        logarithmic = not any((values < 0).any() for values in measures.values())
        ax = axes_for(self, ax)
        self.lines_ = []
        self.estimates_ = []
        for name, history in self.histories.items():
            values = _above_zero(measures[name]) if logarithmic else measures[name]
            true = history["exact"] if y == "residual" else np.ones(values.size, bool)
            shown = np.fmin.accumulate(values[true]) if best else values[true]
            dots = None if y == "residual" and shown.size <= _MOST_DOTS else [-1]
            options = {"label": name, "marker": "o", "markevery": dots, "markersize": 3, "linewidth": 1.2}
            self.lines_ += ax.plot(history[x][true], shown, **(options | style))
            if not best and not true.all():
                faint = {"color": self.lines_[-1].get_color(), "linestyle": ":", "linewidth": 0.8, "alpha": 0.5}
                self.estimates_ += ax.plot(history[x][~true], values[~true], **faint)
        if self.estimates_:
            self.estimates_[-1].set_label("dotted: a method's own estimate")
        label = f"Least {y} so far" if best else LABELS.get(y, y)
        ax.set(xlabel=LABELS[x], ylabel=label, yscale="log" if logarithmic else "linear")
        ends = [history[x][-1] for history in self.histories.values()]
        if max(ends) > _WIDE * min(ends):
            ax.set_xscale("log")
        ax.grid(alpha=0.25)
        ax.legend(fontsize="small")
        return self
