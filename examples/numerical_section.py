"""A paper's numerical section: a table in LaTeX, convergence curves and a performance profile, in section.png.

It needs pandas with jinja2, and the plot extra.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.base import clone

import sklearn_ep as ep
from sklearn_ep.model_selection import compare


class Relaxed(ep.BaseSolver):
    """The method of one's own: an extragradient step, taken further than its end."""

    relaxation: float = 1.3

    def iterate(self, oracle, x):
        lam = 0.4 / max(oracle.problem.lipschitz_constants)
        while True:
            y = oracle.prox(x, x, lam)
            residual = np.linalg.norm(x - y) / lam
            x = x + self.relaxation * (oracle.prox(y, x, lam) - x)
            yield ep.Step(x, y, residual)


methods = {
    "Hybrid": ep.HybridNoExtrapolation(max_iter=50_000),
    "Bundle": ep.BundleHybrid(max_iter=50_000),
    "Extragradient": ep.Extragradient(),
    "Inertial": ep.InertialExtragradient(),
    "Relaxed": Relaxed(),
}
problems = {f"n = {n}": ep.datasets.make_nash_cournot(n, random_state=0) for n in (5, 10)}
starts = {"ones": lambda p: np.ones(p.dim), "ramp": lambda p: np.linspace(-3, 3, p.dim)}
runs = pd.DataFrame(compare(methods, problems, starts=starts, tol=1e-2, return_estimator=True))

# Subproblems are comparable across all runs. Times are so only among runs that were all compiled, or none.
runs["subproblems"] = runs["n_prox"].astype(str).where(runs["converged"], "--")
table = runs.pivot(index=["problem", "start"], columns="method", values="subproblems")[list(methods)]
print(table.style.to_latex(caption="Subproblems solved, to a residual of 0.01.", hrules=True))
print("Not compiled:", *runs.loc[~runs["compiled"], "method"].unique())

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
# A true residual at every iteration costs time, so the curves come from runs of their own.
problem = problems["n = 5"]
record = {"true residual": lambda state: problem.residual(state.x)}
first = runs.head(len(methods))
fits = {
    name: clone(fit).set_params(record=record).fit(problem) for name, fit in zip(first["method"], first["estimator"])
}
ep.plotting.ConvergenceDisplay.from_estimator(fits, x="n_prox", y="true residual", ax=left)
ep.plotting.PerformanceProfileDisplay.from_results(runs, cost="n_prox", ax=right)
figure.savefig("section.png", dpi=90)
