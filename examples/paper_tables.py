"""Tables 1 and 2 of the paper, with its parameters and stopping rules, beside the counts that it prints."""

import numpy as np

import sklearn_ep as ep

TOL = 1e-3
METHODS = [ep.HybridNoExtrapolation, ep.HybridExtragradient, ep.ShrinkingExtragradient, ep.HybridLinesearch]
# For each start, the printed iterations of those four methods.
TABLE_1 = {
    (2, 5): (57, 123, 57, 68),
    (5, 5): (51, 95, 55, 65),
    (4, 4.5): (54, 97, 64, 65),
    (-0.75, 0): (54, 98, 59, 65),
}
TABLE_2 = {
    (1, 3, 1, 1, 2): (225, 1022, 958, 798),
    (-3, 4, 1, -5, 6): (369, 1666, 1021, 1187),
    (3, -2, 1, 9, -8): (435, 2854, 923, 1226),
    (-2, 3, -1, 8, 8): (411, 2385, 1501, 1228),
}


def near_the_solution(estimator):
    """Table 1 stops at |x_n - x†| <= TOL, where x† is the point of the segment nearest x0."""
    share = np.clip((estimator.x0[0] - estimator.x0[1] + 1) / 2, 0, 1)
    nearest = np.array([share, 1 - share])
    return lambda state: np.linalg.norm(state.x - nearest) <= TOL


def short_step(estimator):
    """Table 2 stops at |y_n - x_n| <= TOL."""
    if "y0" in estimator.get_params():  # an iteration gives y_{n+1} and x_{n+1}
        return lambda state: np.linalg.norm(state.y - state.x) <= TOL
    x = np.array(estimator.x0)

    def stop(state):  # an iteration gives y_n and x_{n+1}
        nonlocal x
        distance, x = np.linalg.norm(state.y - x), state.x
        return distance <= TOL

    return stop


def table(title, problem, lam, printed, rule):
    print(f"\n{title}: our iterations [the paper's] and milliseconds")
    print(" " * 23 + "".join(f"{str(x0):>24}" for x0 in printed))
    settings = {"lam": lam, "k": 6, "eta": 0.5, "y0": np.zeros(problem.dim), "tol": 0}
    for column, method in enumerate([*METHODS, ep.BundleHybrid]):
        cells = []
        for x0, counts in printed.items():
            solver = method(x0=x0, **{name: settings[name] for name in method().get_params() if name in settings})
            fit = solver.set_params(callback=rule(solver)).fit(problem)
            theirs = f" [{counts[column]}]" if method in METHODS else ""
            cells.append(f"{fit.n_iter_}{theirs} {1e3 * fit.history_['time'][-1]:5.0f} ms")
        print(f"{method.__name__:<23}" + "".join(f"{cell:>24}" for cell in cells))


market = ep.datasets.make_nash_cournot()
table("Table 1", ep.datasets.make_segment_problem(), 0.2, TABLE_1, near_the_solution)
table("Table 2", market, 1 / (5 * market.lipschitz_constants[0]), TABLE_2, short_step)
print("\nMost printed counts do not follow from the paper's formulas: see docs/paper.md.")
