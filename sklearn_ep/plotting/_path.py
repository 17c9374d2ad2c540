"""The path of the iterates in the plane."""

from typing import Any, Self

import numpy as np
from sklearn.base import clone

from .._inputs import Array
from ..engine._base_solver import BaseSolver
from ..problems._base import Problem, data_of
from ..sets import ConvexSet
from ._axes import axes_for


class PathDisplay:
    """The iterates x₀, x₁, … of a method on a problem in two variables, over the feasible set.

    Parameters
    ----------
    path : ndarray of shape (n, 2)
    feasible_set : ConvexSet
    name : str, optional
        The label in the legend.

    Attributes
    ----------
    line_, ax_, figure_
        The matplotlib objects.

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> segment = ep.datasets.make_segment_problem()
    >>> ep.plotting.PathDisplay.from_estimator(ep.BundleHybrid(x0=[1.5, 2]), segment).path[-1].round(3)
    array([0.25, 0.75])
    """

    ax_: Any
    figure_: Any

    def __init__(self, path: Array, feasible_set: ConvexSet, name: str | None = None) -> None:
        self.path = np.asarray(path, dtype=float)
        self.feasible_set = feasible_set
        self.name = name

    @classmethod
    def from_estimator(
        cls, estimator: BaseSolver, problem: Problem, *, name: str | None = None, ax: Any = None, **style: Any
    ) -> Self:
        """Run a clone of a solver, and plot where it went.

        Parameters
        ----------
        estimator : BaseSolver
        problem : Problem
            With ``dim == 2``.
        name : str, optional
        ax : matplotlib Axes, optional
        **style
            Passed to ``Axes.plot``.

        Returns
        -------
        PathDisplay
        """
        if problem.dim != 2:
            raise ValueError(f"A path needs a problem in 2 variables, not {problem.dim}.")
        data = data_of(problem)
        path = [data.default_start() if estimator.x0 is None else data.point(estimator.x0, "x0")]

        def record(state: Any) -> Any:
            path.append(state.x)
            return estimator.callback is not None and estimator.callback(state)

        clone(estimator).set_params(callback=record).fit(problem)
        return cls(np.array(path), problem.feasible_set, name or type(estimator).__name__).plot(ax, **style)

    def _outline(self, center: Array, radius: float) -> Array:
        """Project a wide circle, which traces the boundary of any convex set."""
        angles = np.linspace(0, 2 * np.pi, 721)
        return np.array([self.feasible_set.project(center + radius * np.array([np.cos(a), np.sin(a)])) for a in angles])

    def plot(self, ax: Any = None, **style: Any) -> Self:
        """Draw the path, and the set unless these axes already have it.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        **style
            Passed to ``Axes.plot``.

        Returns
        -------
        self
        """
        ax = axes_for(self, ax)
        path = self.path
        options = {"label": self.name, "marker": ".", "markersize": 5, "linewidth": 1}
        (self.line_,) = ax.plot(*path.T, **(options | style))
        ax.scatter(*path[0], facecolor="white", edgecolor=self.line_.get_color(), zorder=3)
        ax.scatter(*path[-1], marker="*", s=140, color=self.line_.get_color(), edgecolor="black", zorder=4)
        if not any(patch.get_label() == "C" for patch in ax.patches):
            from matplotlib.patches import Polygon

            span = max(np.ptp(path, axis=0).max(), 1.0)
            outline = self._outline(path[-1], 30 * span)
            patch = Polygon(outline, facecolor="0.92", edgecolor="0.55", label="C", zorder=0)
            # Only a set of about the path's size may widen the view.
            (ax.add_patch if np.ptp(outline, axis=0).max() <= 10 * span else ax.add_artist)(patch)
            ax.autoscale_view()
        ax.set(xlabel="x₁", ylabel="x₂")
        ax.set_aspect("equal", adjustable="datalim")
        ax.legend(fontsize="small")
        return self
