"""The residual against the cost."""

from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._inputs import Array
from ..model_selection._compare import named
from ._axes import LABELS, axes_for, choose


class ConvergenceDisplay:
    """The residual of one or more fits against iterations, programs, operator calls or time.

    A line follows ``history_``, which is mostly the method's own estimate. Its dot is a true residual.

    Parameters
    ----------
    histories : dict
        A ``history_`` for each name.

    Attributes
    ----------
    lines_, ax_, figure_
        The matplotlib objects.

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> fits = [method.fit(ep.datasets.make_nash_cournot()) for method in (ep.Popov(), ep.GoldenRatio())]
    >>> len(ep.plotting.ConvergenceDisplay.from_estimator(fits, x="n_prox").lines_)
    2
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
        for name, fit in named(estimator).items():
            check_is_fitted(fit)
            runs = fit.history_
            several = isinstance(runs, list)
            histories |= {f"{name} [{i}]": run for i, run in enumerate(runs)} if several else {name: runs}
        return cls(histories).plot(ax, **options)

    def plot(self, ax: Any = None, *, x: str = "iteration", best: bool = False, **style: Any) -> Self:
        """Draw the lines.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        x : {"iteration", "n_prox", "n_operator", "time"}, default="iteration"
        best : bool, default=False
            Whether to show the least residual so far, which calms the hybrid methods' lines.
        **style
            Passed to ``Axes.plot``.

        Returns
        -------
        self
        """
        x = choose(x, "x", ("iteration", "n_prox", "n_operator", "time"))
        ax, self.lines_ = axes_for(self, ax), []
        for name, history in self.histories.items():
            residual = np.minimum.accumulate(history["residual"]) if best else history["residual"].copy()
            residual[-1] = history["residual"][-1]
            # An exact zero has no place on a log scale, so it is drawn at the level of rounding.
            residual = np.where(residual > 0, residual, 1e-16 * (residual.max() or 1.0))
            options = {"label": name, "marker": "o", "markevery": [-1], "markersize": 4, "linewidth": 1.2}
            self.lines_ += ax.plot(history[x], residual, **(options | style))
        ends = [history[x][-1] for history in self.histories.values()]
        ax.set(xlabel=LABELS[x], ylabel="Least residual so far" if best else "Residual", yscale="log")
        if max(ends) > 20 * min(ends):
            ax.set_xscale("log")
        ax.grid(alpha=0.25)
        ax.legend(fontsize="small")
        return self
