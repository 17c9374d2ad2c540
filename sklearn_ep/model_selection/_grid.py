"""Grids that respect a problem's Lipschitz constants."""

from typing import Any

import numpy as np

from .._inputs import as_count
from ..engine._base_solver import BaseSolver, as_problems, step_limit_of
from ..problems._base import Problem, data_of
from ..solvers.hybrid._hybrid_no_extrapolation import HybridNoExtrapolation, least_k


def step_limit(estimator: BaseSolver, problems: list[Problem]) -> float | None:
    """Return the bound on λ that suits every problem, or ``None`` if there is none to be had."""
    limits = [step_limit_of(estimator, data_of(p)) for p in problems]
    known = [limit for limit in limits if limit is not None]
    return min(known) if len(known) == len(limits) and min(known) < np.inf else None


def admissible_grid(
    problem: Problem | list[Problem], estimator: BaseSolver | None = None, *, n_lam: int = 5, n_k: int = 5
) -> list[dict[str, list[Any]]]:
    """Make a grid with 0 < λ < 1/(2(c1 + c2)) and k > 1/(1 − 2λ(c1 + c2)), or another method's range.

    λ is evenly spaced in its range. For each λ, k goes from 1.1 to 10 times its least value.

    Parameters
    ----------
    problem : Problem or list of Problem
    estimator : BaseSolver, default=HybridNoExtrapolation()
        For a method without k, the grid has only ``lam``.
    n_lam, n_k : int, default=5

    Returns
    -------
    list of dict
        A ``param_grid`` for :class:`SolverSearchCV` or ``GridSearchCV``.

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> ep.model_selection.admissible_grid(ep.datasets.make_segment_problem(), n_lam=1, n_k=2)
    [{'lam': [0.125], 'k': [2.2, 20.0]}]
    """
    estimator = HybridNoExtrapolation() if estimator is None else estimator
    limit = step_limit(estimator, as_problems(problem))
    if limit is None:
        raise ValueError(
            f"There is no range of lam to fill: {type(estimator).__name__} sets no bound, or the problem's "
            "constants are zero or unknown. Pass lipschitz= to the problem, or write the grid yourself."
        )
    steps = [float(f"{lam:.6g}") for lam in np.linspace(0, limit, as_count(n_lam, "n_lam") + 2)[1:-1]]
    if not isinstance(estimator, HybridNoExtrapolation):
        return [{"lam": steps}]
    factors = np.geomspace(1.1, 10, as_count(n_k, "n_k"))
    return [{"lam": [lam], "k": [float(f"{k:.6g}") for k in factors * least_k(lam, limit)]} for lam in steps]
