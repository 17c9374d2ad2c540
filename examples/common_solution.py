"""A method of one's own: the common solution of two problems, by extragradient steps on each in turn."""

import numpy as np

import sklearn_ep as ep

cube = ep.sets.Box(0, 1, dim=3)


def plane(normal, level):
    """The problem that every point of the cube with normal·x = level solves."""
    normal = np.array(normal, float)
    return ep.AffineVI(np.outer(normal, normal), -level * normal, cube)


class Alternating(ep.BaseSolver):
    other: object = None
    lam: float = 0.1

    def step_limit(self, c1, c2):
        return 1 / (2 * max(c1, c2, *self.other.lipschitz_constants))

    def iterate(self, oracle, x):
        oracles = ep.Oracle(self.other), oracle
        while True:
            for each in oracles:
                y = each.prox(x, x, self.lam)
                x = each.prox(y, x, self.lam)
            yield ep.Step(x, y, lam=self.lam)


first, second = plane([1, 1, 0], 1), plane([0, 1, 1], 0.5)


def solves_both(state):
    return max(first.residual(state.x), second.residual(state.x)) <= 1e-8


# The built-in test knows only the problem that is fitted, so tol=0 leaves the decision to the callback.
method = Alternating(other=second, x0=[1, 1, 1], tol=0, callback=solves_both)
search = ep.model_selection.SolverSearchCV(method, {"lam": [0.05, 0.25, 0.45, 0.6]}).fit(first)
print(dict(zip(search.cv_results_["param_lam"].tolist(), search.cv_results_["status"].tolist())))
fit = search.best_estimator_
x = fit.last_iterate_
print(f"lam={fit.lam_} reaches {x.round(4)} in {fit.n_iter_} iterations")
print(f"x1 + x2 = {x[0] + x[1]:.6f}, and x2 + x3 = {x[1] + x[2]:.6f}")
