"""Time and memory of EquilibriumSolver at ten times the size, on one and two threads: python benchmarks/growth.py"""

import numpy as np
from measure import best_time, duration, in_new_process, table
from threadpoolctl import threadpool_limits

import sklearn_ep as ep


def dense_lcp(n):
    return ep.datasets.make_harker_pang(n), {}


def matrix_game(n):
    return ep.MatrixGame(np.random.default_rng(0).standard_normal((n // 2, n // 2))), {}


def sparse_obstacle(n):
    return ep.datasets.make_obstacle_problem(round(n**0.5)), {}


def nearest_affine(n):
    return ep.datasets.make_many_solutions(n), {"nearest": True, "x0": np.random.default_rng(1).normal(0.5, 1, n)}


def nearest_nonlinear(n):
    rng = np.random.default_rng(0)
    B, inside = rng.normal(0, n**-0.5, (n // 2, n)), rng.uniform(0.1, 0.9, n)
    problem = ep.VariationalInequality(
        lambda x: B.T @ np.sinh(B @ (x - inside)),
        ep.sets.Box(0, 1, dim=n),
        jacobian=lambda x: (B.T * np.cosh(B @ (x - inside))) @ B,
    )
    return problem, {"nearest": True, "x0": rng.normal(0.5, 1, n)}


def no_jacobian(n):
    load = np.random.default_rng(0).standard_normal(n)
    return ep.VariationalInequality(lambda x: 2 * x + x**3 - np.roll(x, 1) - load, ep.sets.NonNegative(n)), {}


def solve(make, n):
    problem, params = make(n)
    times = []
    for threads in 1, 2:
        with threadpool_limits(threads):
            seconds, fit = best_time(lambda: ep.EquilibriumSolver(**params).fit(problem), budget=4)
        assert fit.converged_
        times.append(duration(seconds))
    return *times, fit.method_


def rows():
    sizes = {dense_lcp: 500, matrix_game: 400, sparse_obstacle: 10_000, nearest_affine: 100, nearest_nonlinear: 100}
    for make, small in (sizes | {no_jacobian: 100_000}).items():
        for n in small, 10 * small:
            (*times, method), peak = in_new_process(solve, make, n)
            yield make.__name__.replace("_", " "), f"{n:,}", *times, f"{peak:.0f} MB", method


if __name__ == "__main__":
    table(["Problem", "Variables", "One thread", "Two threads", "Peak of the process", "`method_`"], rows())
