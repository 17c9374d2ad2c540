"""The (λ, k) map of a sweep."""

from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._inputs import Array
from ..engine._base_solver import as_problems
from ..engine._outcome_and_score import FINISHED, LARGEST_COST
from ..model_selection._grid import step_limit
from ..solvers.hybrid._hybrid_no_extrapolation import least_k
from ._axes import LABELS, axes_for, choose

_MEASURES = "n_iter", "n_prox", "n_operator", "residual"


class SweepDisplay:
    """The cost of each (λ, k), with the region outside λ < limit and k > 1/(1 − λ/limit) hatched.

    For a sweep over λ alone, the cost takes the place of k on the vertical axis.

    Parameters
    ----------
    results : dict
        The ``cv_results_`` of a :class:`~sklearn_ep.model_selection.SolverSearchCV`, or of one of
        scikit-learn's searches, over ``lam`` and perhaps ``k``.
    limit : float, optional
        The bound 1/(2(c1 + c2)) on λ, where it is known.

    Attributes
    ----------
    scatter_, ax_, figure_
        The matplotlib objects.

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> grid = {"lam": [0.1, 0.2, 0.3], "k": [2, 8]}
    >>> search = ep.model_selection.SolverSearchCV(ep.HybridNoExtrapolation(x0=[5, 5]), grid)
    >>> display = ep.plotting.SweepDisplay.from_search(search.fit(ep.datasets.make_segment_problem()))
    >>> len(display.scatter_.get_offsets())
    3
    """

    ax_: Any
    figure_: Any

    def __init__(self, results: dict[str, Any], limit: float | None = None) -> None:
        self.results = results
        self.limit = limit

    @classmethod
    def from_search(cls, search: Any, *, problem: Any = None, ax: Any = None, **options: Any) -> Self:
        """Plot a fitted search.

        Parameters
        ----------
        search : SolverSearchCV, GridSearchCV or RandomizedSearchCV
        problem : Problem or list of Problem, optional
            What was searched on. scikit-learn's searches do not keep it, so they need it for the hatching.
        ax : matplotlib Axes, optional
        **options
            Passed to :meth:`plot`.

        Returns
        -------
        SweepDisplay
        """
        check_is_fitted(search)
        limit = getattr(search, "_step_limit", None)
        if problem is not None:
            limit = step_limit(search.estimator, as_problems(problem))
        return cls(search.cv_results_, limit).plot(ax, **options)

    def _parameter(self, name: str) -> Array:
        values = [params.get(name) for params in self.results["params"]]
        if any(value is None or isinstance(value, str) or callable(value) for value in values):
            raise ValueError("The map needs a search whose candidates all have numbers for lam, and for k if any has.")
        return np.array(values, dtype=float)

    def _costs(self, value: str | None) -> tuple[Array, str, Array, Array]:
        """Return each candidate's cost, the name of that, which candidates finished, and which rank first."""
        results = self.results
        scores = [name.removeprefix("mean_test_") for name in results if name.startswith("mean_test_")]
        options = (*(name for name in _MEASURES if name in results), *scores)
        value = options[0] if value is None else choose(value, "value", options)
        best = np.asarray(results[f"rank_test_{value if value in scores else 'score'}"]) == 1
        if value in scores:
            cost = -np.asarray(results[f"mean_test_{value}"])
            label = f"Cost (minus the mean {value})"
        else:
            cost = np.asarray(results[value], dtype=float)
            label = LABELS[value]
        finished = np.isin(results["status"], FINISHED) if "status" in results else cost < LARGEST_COST
        return cost, label, finished, best

    def plot(self, ax: Any = None, *, value: str | None = None, **style: Any) -> Self:
        """Draw the map.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        value : str, optional
            What gives the colour: "n_iter", which is the default, "n_prox", "n_operator", "residual" or
            "score". scikit-learn's searches have only "score", or the names of their several scorers.
        **style
            Passed to ``Axes.scatter``.

        Returns
        -------
        self
        """
        has_k = any("k" in params for params in self.results["params"])
        lam = self._parameter("lam")
        cost, name, good, best = self._costs(value)
        ax = axes_for(self, ax)
        barred = np.isnan(cost)
        scale = "log" if (cost[good] > 0).all() else "linear"
        # A candidate with no cost of its own is drawn level with the dearest.
        k = self._parameter("k") if has_k else np.where(cost < LARGEST_COST, cost, max(cost[good], default=1.0))
        options = {"s": 150, "marker": "s", "cmap": "viridis_r", "norm": scale, "zorder": 2}
        self.scatter_ = ax.scatter(lam[good], k[good], c=cost[good], **(options | style))
        if good.any() and has_k:
            self.figure_.colorbar(self.scatter_, ax=ax, label=name)
        for chosen, label, look in (
            (
                barred,
                "out of range" if "status" in self.results else "out of range, or an error",
                {"marker": "x", "color": "0.4"},
            ),
            (~good & ~barred, "not converged", {"marker": "o", "facecolor": "none", "edgecolor": "tab:red"}),
            (best & good, "best", {"marker": "*", "color": "white", "edgecolor": "black", "s": 110}),
        ):
            if chosen.any():
                ax.scatter(lam[chosen], k[chosen], label=label, zorder=3, **look)
        self._shade(1.08 * lam.max(), 1.4 * k.max() if has_k else None)
        ax.set(xlabel="λ", ylabel="k" if has_k else name, yscale="log" if has_k else scale)
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, fontsize="small", frameon=False)
        return self

    def _shade(self, right: float, top: float | None) -> None:
        """Hatch the inadmissible region, up to these values of λ and k."""
        shade = {"facecolor": "0.93", "edgecolor": "0.7", "hatch": "//", "label": "inadmissible"}
        if self.limit is not None and top is None:
            self.ax_.axvspan(self.limit, max(right, self.limit), **shade)
        elif self.limit is not None and top is not None:
            edge = np.linspace(0, self.limit * (1 - 1 / top), 200)
            floor = np.append(least_k(edge, self.limit), top)
            self.ax_.fill_between(np.append(edge, max(right, self.limit)), 0.5, floor, **shade)
        self.ax_.set(xlim=(0, right), **({} if top is None else {"ylim": (1, top)}))
