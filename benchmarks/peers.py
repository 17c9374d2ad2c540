"""EquilibriumSolver beside other solvers, all judged by one residual: python benchmarks/peers.py [seed]"""

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import daqp
import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spl
from measure import best_time, duration, table
from quantecon.optimize import lcp_lemke, minmax
from random_problems import onto_simplex
from scipy.optimize import linprog
from threadpoolctl import threadpool_limits

import sklearn_ep as ep
from sklearn_ep import sets

TOL, PATIENCE = 1e-6, 20.0  # the residual that counts as solved, and the seconds that the NumPy loop gets
PEERS = "quantecon", "DAQP", "HiGHS", "NumPy extragradient"


@dataclass
class Contest:
    """The variational inequality of M @ x + q, and the ways to solve it from the raw arrays."""

    label: str
    M: np.ndarray
    q: np.ndarray
    project: Callable
    build: Callable
    peers: dict = field(default_factory=dict)

    def residual(self, x):
        return np.linalg.norm(x - self.project(x - self.M @ x - self.q))

    def ours(self):
        return ep.EquilibriumSolver(tol=TOL / 10).fit(self.build()).solution_

    def extragradient(self):
        M, q, project, deadline = self.M, self.q, self.project, time.perf_counter() + PATIENCE
        step = 0.9 / spl.svds(M, 1, tol=1e-3, return_singular_vectors=False, random_state=0)[0]
        x = project(np.zeros(q.size))
        while self.residual(x) > TOL and time.perf_counter() < deadline:
            for _ in range(20):
                x = project(x - step * (M @ project(x - step * (M @ x + q)) + q))
        return x


def non_negative(v):
    return np.maximum(v, 0)


def by_daqp(M, q, total=None):
    n, equalities = q.size, [] if total is None else [total]
    lower, upper = np.r_[np.zeros(n), equalities], np.r_[np.full(n, np.inf), equalities]
    sense = np.array([0] * n + [5] * len(equalities), dtype=np.intc)
    return daqp.solve(M, q, np.ones((len(equalities), n)), upper, lower, sense, is_avi=True)[0]


def complementarity(n, seed):
    problem = ep.datasets.make_harker_pang(n, random_state=seed)
    M, q = np.array(problem.M), np.array(problem.q)
    peers = {"quantecon": lambda: lcp_lemke(M, q).z, "DAQP": lambda: by_daqp(M, q)}
    return Contest(f"Dense LCP, {n:,}", M, q, non_negative, lambda: ep.AffineVI(M, q, sets.NonNegative(n)), peers)


def on_simplex(n, seed):
    lcp = complementarity(n, seed)
    M, q = lcp.M, lcp.q
    build, peers = lambda: ep.AffineVI(M, q, sets.Simplex(n, n)), {"DAQP": lambda: by_daqp(M, q, n)}
    return Contest(f"The same on a simplex, {n:,}", M, q, lambda v: onto_simplex(v, n), build, peers)


def game(n, seed):
    A = np.random.default_rng(seed).standard_normal((n, n))

    def by_highs():  # shifted to a positive value, the game is max Σc under Ac ≤ 1
        answer = linprog(-np.ones(n), A - A.min() + 1, np.ones(n), method="highs-ipm")
        return np.r_[answer.ineqlin.marginals, -answer.x] / answer.fun

    def project(v):
        return np.r_[onto_simplex(v[:n]), onto_simplex(v[n:])]

    M = spl.LinearOperator((2 * n, 2 * n), lambda x: np.r_[-A @ x[n:], A.T @ x[:n]], lambda x: -M @ x, dtype=float)
    peers = {"quantecon": lambda: np.concatenate(minmax(A)[1:]), "HiGHS": by_highs}
    return Contest(f"Matrix game, {n:,} × {n:,}", M, np.zeros(2 * n), project, lambda: ep.MatrixGame(A), peers)


def obstacle(side, seed):
    problem = ep.datasets.make_obstacle_problem(side, random_state=seed)
    M, q = problem.M, problem.q
    return Contest(f"Sparse obstacle, {q.size:,}", M, q, non_negative, lambda: ep.AffineVI(M, q, problem.feasible_set))


def transport(n, seed):
    """A linear program, as the complementarity problem of its shipments and prices."""
    rng, ones, eye = np.random.default_rng(seed), np.ones((1, n)), sp.eye_array(n)
    A = sp.csr_array(sp.vstack([sp.kron(eye, ones), -sp.kron(ones, eye)]))
    cost, b = rng.uniform(1, 2, n * n), np.r_[rng.uniform(1, 2, n), -rng.uniform(0, 1, n)]
    M, q = sp.block_array([[None, A.T], [-A, None]], format="csr"), np.r_[cost, b]

    def by_highs():
        answer = linprog(cost, A, b)
        return np.r_[answer.x, -answer.ineqlin.marginals]

    label, orthant = f"Transport LP, {n} × {n}", sets.NonNegative(q.size)
    return Contest(label, M, q, non_negative, lambda: ep.AffineVI(M, q, orthant), {"HiGHS": by_highs})


def row(contest):
    entrants = {"ours": contest.ours, **contest.peers, "NumPy extragradient": contest.extragradient}
    cells, ours = {}, None
    for name, solve in entrants.items():
        seconds, x = best_time(solve)
        ours, residual = ours or seconds, contest.residual(x)
        cells[name] = duration(seconds) + (f" ({float(f'{seconds / ours:.2g}'):g}×)" if name != "ours" else "")
        if not residual <= TOL:
            cells[name] = f"residual {residual:.0e} after {duration(seconds)}"
    return [contest.label, *(cells.get(name, "") for name in ("ours", *PEERS))]


def main(seed=0):
    row(game(2, seed))  # compiles quantecon's code and ours
    sizes = {complementarity: (10, 100, 1000), on_simplex: (1000,), game: (10, 100, 1000), obstacle: (316,)}
    contests = (make(n, seed) for make, each in (sizes | {transport: (100,)}).items() for n in each)
    with threadpool_limits(1):
        table(["Problem", "`EquilibriumSolver`", *PEERS], map(row, contests))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
