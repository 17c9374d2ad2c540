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


class NearTheSolution:
    """Table 1 stops at |x_n - x†| <= TOL, where x† is the point of the segment nearest x0."""

    def __init__(self, method, x0):
        share = np.clip((x0[0] - x0[1] + 1) / 2, 0, 1)
        self.nearest = np.array([share, 1 - share])

    def __call__(self, state):
        return np.linalg.norm(state.x - self.nearest) <= TOL


class ShortStep:
    """Table 2 stops at |y_n - x_n| <= TOL. An iteration gives x_{n+1} and y_n, or with one subproblem y_{n+1}."""

    def __init__(self, method, x0):
        self.one_subproblem = "y0" in method().get_params()
        self.x = np.array(x0)

    def __call__(self, state):
        distance = np.linalg.norm(state.y - (state.x if self.one_subproblem else self.x))
        self.x = state.x
        return distance <= TOL


def table(title, problem, lam, printed, rule):
    settings = {"lam": lam, "k": 6, "eta": 0.5, "y0": np.zeros(problem.dim), "tol": 0}
    columns = []
    for x0, counts in printed.items():
        solvers = [
            method(
                callback=rule(method, x0), **{name: settings[name] for name in settings.keys() & method().get_params()}
            )
            for method in (*METHODS, ep.BundleHybrid)
        ]
        runs = ep.model_selection.compare(solvers, problem, tol=None, starts=[x0])
        theirs = [f" [{count}]" for count in counts] + [""]
        columns.append([f"{n}{its} {1e3 * time:5.0f} ms" for n, its, time in zip(runs["n_iter"], theirs, runs["time"])])
    print(f"\n{title}: our iterations [the paper's] and milliseconds")
    for name, *cells in ["", *map(str, printed)], *zip(runs["method"], *columns):
        print(f"{name:<23}" + "".join(f"{cell:>24}" for cell in cells))


market = ep.datasets.make_nash_cournot()
table("Table 1", ep.datasets.make_segment_problem(), 0.2, TABLE_1, NearTheSolution)
table("Table 2", market, 1 / (5 * market.lipschitz_constants[0]), TABLE_2, ShortStep)
print("\nMost printed counts do not follow from the paper's formulas: see docs/paper.md.")
