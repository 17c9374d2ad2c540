"""Add a method in plain NumPy. It gets the stopping test, history, warnings and sweeps from BaseSolver."""

import numpy as np

import sklearn_ep as ep


class ForwardReflected(ep.BaseSolver):
    """Malitsky and Tam's method: x⁺ = P(x − λ(2F(x) − F(x⁻))), for λ < 1/(2L)."""

    lam: float = 0.05

    def iterate(self, oracle, x):
        before = oracle.operator(x)
        while True:
            value = oracle.operator(x)
            new = oracle.project(x - self.lam * (2 * value - before))
            yield ep.Step(new, residual=np.linalg.norm(new - x) / self.lam)
            x, before = new, value


market = ep.datasets.make_nash_cournot()
fit = ForwardReflected(tol=1e-8).fit(market)
print(f"{fit}: {fit.status_} in {fit.n_iter_} iterations, at {fit.solution_.round(4)}")

search = ep.model_selection.SolverSearchCV(ForwardReflected(), {"lam": [0.01, 0.03, 0.06]}).fit(market)
print("The best step:", search.best_params_)
