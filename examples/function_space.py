"""Norm convergence in L²[0, 1]: finer grids give the same limit, in about the same number of iterations.

We seek a density u >= 0 with mass 1 and mean 0.6. There are infinitely many: they solve the variational
inequality of F(u) = K(u - g), where K projects onto the linear functions and g is one such density.
A hybrid method finds the one nearest a first guess u0.

With quadrature weights w, the vector x = sqrt(w)·u has the norm of L², so nothing depends on the grid.
"""

import numpy as np
from scipy.optimize import fsolve

import sklearn_ep as ep


def first_guess(t):
    return 3 * np.sin(3 * np.pi * t)


def solve(method, n):
    t, root = (np.arange(n) + 0.5) / n, np.full(n, np.sqrt(1 / n))  # the midpoint rule
    linear = np.linalg.qr(np.column_stack([root, root * t]))[0]
    g = root * (0.4 + 1.2 * t)
    problem = ep.VariationalInequality(lambda x: linear @ (linear.T @ (x - g)), ep.sets.NonNegative(n), lipschitz=1)
    fit = method(x0=root * first_guess(t), tol=3e-3).fit(problem)
    return fit.n_iter_, fit.solution_ / root


# The exact answer is max(u0 + a + b·t, 0), with a and b set by the mass and the mean.
fine = (np.arange(2**16) + 0.5) / 2**16


def shifted(a, b):
    return np.maximum(first_guess(fine) + a + b * fine, 0)


limit = shifted(*fsolve(lambda ab: [shifted(*ab).mean() - 1, (fine * shifted(*ab)).mean() - 0.6], [0, 0]))
print(f"{'method':<23}{'grid':>6}{'iterations':>12}   L² distance from the exact answer")
for method in ep.HybridNoExtrapolation, ep.BundleHybrid:
    for n in 128, 512, 2048, 8192:
        iterations, u = solve(method, n)
        distance = np.sqrt(np.mean((np.repeat(u, fine.size // n) - limit) ** 2))
        print(f"{method.__name__:<23}{n:>6}{iterations:>12}   {distance:.4f}")
