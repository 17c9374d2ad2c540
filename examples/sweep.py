"""Sweep λ and k for the paper's method, and draw the map in sweep.png. It needs the plot extra."""

import numpy as np

import sklearn_ep as ep

market = ep.datasets.make_nash_cournot()
solver = ep.HybridNoExtrapolation(x0=[1, 3, 1, 1, 2], tol=1e-3)
grid = {"lam": np.linspace(0.015, 0.18, 12), "k": np.geomspace(1.3, 60, 11)}
search = ep.model_selection.SolverSearchCV(solver, grid, n_jobs=2).fit(market)

print("Best:", {name: round(float(value), 3) for name, value in search.best_params_.items()})
print("Iterations:", search.best_estimator_.n_iter_)
print("Out of range:", np.sum(search.cv_results_["status"] == "inadmissible"), "candidates")
ep.plotting.SweepDisplay.from_search(search).figure_.savefig("sweep.png", dpi=90)
