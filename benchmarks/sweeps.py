"""A sweep of 200 compiled fits of about 50 ms, with one worker and with two: python benchmarks/sweeps.py"""

import time
import warnings

import numpy as np
from measure import duration, fixed_run, table
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV

import sklearn_ep as ep


def seconds(search, problem):
    began = time.perf_counter()
    search.fit([problem])
    return time.perf_counter() - began


def rows():
    market, grid = ep.datasets.make_nash_cournot(), {"lam": np.linspace(0.05, 0.12, 20), "k": np.linspace(4, 13, 10)}
    trial = fixed_run(ep.HybridNoExtrapolation, market, 200_000)
    solver = ep.HybridNoExtrapolation(tol=0, max_iter=int(0.05 * trial.n_iter_ / trial.history_["time"][-1]))
    own, stock = ep.model_selection.SolverSearchCV(solver, grid), GridSearchCV(solver, grid, cv=[([0], [0])])
    for search in own, stock:
        one, first, again = (seconds(search.set_params(n_jobs=n_jobs), market) for n_jobs in (1, 2, 2))
        yield f"`{type(search).__name__}`", duration(one), *(f"{duration(t)} ({one / t:.2f}×)" for t in (first, again))


if __name__ == "__main__":
    warnings.simplefilter("ignore", ConvergenceWarning)
    table(["Search", "`n_jobs=1`", "`n_jobs=2`", "`n_jobs=2` again"], rows())
