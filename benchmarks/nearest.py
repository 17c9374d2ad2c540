"""The nearest equilibrium without a matrix, and with kinks, on one thread: python benchmarks/nearest.py [seed]"""

import sys
import time
import tracemalloc

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from measure import best_time, duration, table
from threadpoolctl import threadpool_limits

import sklearn_ep as ep


def without_a_matrix(n, seed):
    """Solve Ax = b in x >= 0, with a quarter as many rows as variables, and the nearest solution planted."""
    rng, spent = np.random.default_rng(seed), [0.0]
    A = sp.random_array((n // 4, n), density=30 / n, rng=rng, data_sampler=rng.standard_normal).tocsr() / np.sqrt(30)
    x0 = rng.standard_normal(n)
    nearest = np.maximum(x0 + A.T @ rng.standard_normal(n // 4), 0)
    b = A @ nearest

    def operator(x):
        began = time.perf_counter()
        miss = A @ x - b
        value = A.T @ (miss + np.tanh(miss))
        spent[0] += time.perf_counter() - began
        return value

    solver = ep.EquilibriumSolver(nearest=True, x0=x0)
    problem = ep.VariationalInequality(operator, ep.sets.NonNegative(n))
    solver.fit(problem)  # compiles
    spent[0], began = 0.0, time.perf_counter()
    solver.fit(problem)
    seconds, share = time.perf_counter() - began, spent[0]
    tracemalloc.start()
    solver.fit(problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    error = np.abs(solver.solution_ - nearest).max()
    return (
        f"{n:,}",
        f"{solver.n_operator_:,}",
        duration(seconds),
        f"{share / seconds:.0%}",
        f"{peak / 1e6:.1f} MB",
        f"{error:.0e}",
    )


def lasso(n, seed):
    """Fit a lasso whose columns all come twice, beside one solve of its proximal program in cvxpy."""
    rng = np.random.default_rng(seed)
    half, target, x0 = rng.standard_normal((3 * n, n // 2)), rng.standard_normal(3 * n), rng.standard_normal(n)
    A = np.hstack([half, half])

    def fit():
        problem = ep.MixedVI(lambda x: A.T @ (A @ x - target), ep.sets.Reals(n), cp.norm1)
        return ep.EquilibriumSolver(nearest=True, x0=x0).fit(problem)

    assert fit().converged_
    y, center = cp.Variable(n), cp.Parameter(n, value=x0)
    program = cp.Problem(cp.Minimize(cp.norm1(y) + cp.sum_squares(y) / 2 - center @ y))
    ours, peer = best_time(fit)[0], best_time(lambda: program.solve("CLARABEL"))[0]
    return n, duration(ours), duration(peer), f"{ours / peer:,.0f}"


def main(seed=0):
    with threadpool_limits(1):
        header = ["Variables", "Values of F", "Time", "Time in F", "Peak of arrays", "Error"]
        table(header, (without_a_matrix(n, seed) for n in (2000, 20_000)))
        table(["Variables", "Nearest lasso", "One subproblem in cvxpy", "Ratio"], (lasso(n, seed) for n in (10, 40)))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
