"""Performance profiles."""

from itertools import cycle
from typing import Any, Self

import numpy as np

from .._inputs import Array
from ..engine._outcome_and_score import FINISHED
from ._axes import LABELS, axes_for, choose

_LEAST_COST = 1e-12  # so that a run which cost nothing still has a ratio


class PerformanceProfileDisplay:
    """Dolan and Moré's profiles: for each τ, the share of problems solved within τ times the best cost.

    Parameters
    ----------
    ratios : dict
        For each method, its cost on each problem divided by the least; infinite where it failed.
    cost : str, default="n_prox"
        The name of the cost.

    Attributes
    ----------
    lines_, ax_, figure_
        The matplotlib objects.

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> problems = [ep.datasets.make_nash_cournot(4, random_state=seed) for seed in range(3)]
    >>> table = ep.model_selection.compare([ep.Extragradient(), ep.Popov()], problems)
    >>> list(ep.plotting.PerformanceProfileDisplay.from_results(table).ratios)
    ['Extragradient', 'Popov']
    """

    ax_: Any
    figure_: Any

    def __init__(self, ratios: dict[str, Array], cost: str = "n_prox") -> None:
        self.ratios = ratios
        self.cost = cost

    @classmethod
    def from_results(cls, results: Any, *, cost: str = "n_prox", ax: Any = None, **style: Any) -> Self:
        """Plot the table of :func:`~sklearn_ep.model_selection.compare`.

        A run counts as solved if it converged, or if its callback stopped it. Each start counts as a problem.

        Parameters
        ----------
        results : dict or DataFrame
        cost : {"n_prox", "n_operator", "n_iter", "time"}, default="n_prox"
        ax : matplotlib Axes, optional
        **style
            Passed to ``Axes.step``.

        Returns
        -------
        PerformanceProfileDisplay
        """
        spent = results[choose(cost, "cost", ("n_prox", "n_operator", "n_iter", "time"))]
        runs = list(zip(results["problem"], results.get("start", [None] * len(spent))))
        methods = list(dict.fromkeys(results["method"]))
        problems = list(dict.fromkeys(runs))
        costs = np.full((len(methods), len(problems)), np.inf)
        statuses = results.get("status", [None] * len(spent))
        for method, problem, converged, status, value in zip(
            results["method"], runs, results["converged"], statuses, spent
        ):
            if converged or status in FINISHED:
                costs[methods.index(method), problems.index(problem)] = max(value, _LEAST_COST)
        least = costs.min(axis=0)
        return cls(dict(zip(methods, costs / np.where(least < np.inf, least, 1.0))), cost).plot(ax, **style)

    def plot(self, ax: Any = None, **style: Any) -> Self:
        """Draw the profiles.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        **style
            Passed to ``Axes.step``.

        Returns
        -------
        self
        """
        ax = axes_for(self, ax)
        self.lines_ = []
        widest = 1.3 * max(np.max(ratios, where=np.isfinite(ratios), initial=2) for ratios in self.ratios.values())
        for (name, ratios), dashes in zip(self.ratios.items(), cycle(["-", "--", "-.", ":"])):
            taus = np.unique(np.concatenate([[1, widest], ratios[np.isfinite(ratios)]]))
            shares = (ratios <= taus[:, None]).mean(axis=1)
            self.lines_ += ax.step(taus, shares, **({"where": "post", "label": name, "linestyle": dashes} | style))
        ax.set_xscale("log", base=2)
        ax.xaxis.set_major_formatter("{x:g}")
        ax.set(xlabel=f"{LABELS[self.cost]}, as a multiple of the best", ylabel="Share of problems solved")
        ax.set(xlim=(1, widest), ylim=(-0.02, 1.02))
        ax.grid(alpha=0.25)
        ax.legend(fontsize="small", loc="lower right")
        return self
