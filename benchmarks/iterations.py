"""What an iteration costs, beside the step that any hand-written loop must take: python benchmarks/iterations.py"""

import cvxpy as cp
import daqp
import numpy as np
from measure import best_time, duration, fixed_run, in_new_process, table
from threadpoolctl import threadpool_limits

import sklearn_ep as ep

WITHOUT_A_QP = [
    ep.HybridNoExtrapolation,
    ep.HybridSubgradientExtragradient,
    ep.ProjectedGradient,
    ep.Extragradient,
    ep.GeneralExtragradient,
    ep.SubgradientExtragradient,
    ep.Popov,
    ep.ForwardBackwardForward,
    ep.GoldenRatio,
    ep.ProximalPoint,
]


def per(count, method, problem, iterations, **params):
    """Return the seconds of a whole fit for each of its iterations, programs or operator calls."""
    fixed_run(method, problem, 2, **params)
    seconds, fit = best_time(lambda: fixed_run(method, problem, iterations, **params))
    return seconds / getattr(fit, count)


def per_call(function, points):
    function(points[0])
    return best_time(lambda: [function(point) for point in points])[0] / len(points)


def parametrised(dim, objective, constraints):
    """Return c ↦ argmin of objective(y) + ½‖y − c‖², written in cvxpy as its manual advises."""
    y, center = cp.Variable(dim), cp.Parameter(dim)
    program = cp.Problem(cp.Minimize(objective(y) + cp.sum_squares(y) / 2 - center @ y), constraints(y))

    def solve(point):
        center.value = point
        program.solve("CLARABEL")

    return solve


def pairs():
    rng, market = np.random.default_rng(0), ep.datasets.make_nash_cournot()
    ours, points = per("n_iter_", ep.HybridNoExtrapolation, market, 100_000), rng.normal(size=(100, 5))
    limits = np.ones((1, 5)), np.array([5.0] * 5 + [np.inf]), np.array([-5.0] * 5 + [-1.0])
    hessian, label = np.eye(5) + 0.2 * market.Q, "`HybridNoExtrapolation` iteration, Example 2"
    yield label, ours, "its subproblem in DAQP", per_call(lambda c: daqp.solve(hessian, c, *limits), points)
    by_cvxpy = parametrised(5, lambda y: cp.quad_form(y, market.Q) / 10, lambda y: [cp.sum(y) >= -1, y >= -5, y <= 5])
    yield label, ours, "its subproblem in cvxpy", per_call(by_cvxpy, points)

    for name, problem in (
        ("dense, 1,000 variables", ep.datasets.make_harker_pang(1000)),
        ("sparse, a million variables", ep.datasets.make_obstacle_problem(1000)),
    ):
        ours = per("n_iter_", ep.HybridNoExtrapolation, problem, 2000 if problem.dim == 1000 else 200)
        yield f"The same, {name}", ours, "`M @ x`", per_call(problem.M.__matmul__, [np.array(problem.q)] * 20)

    def ellipsoid(y):
        return [cp.norm(shape @ y) <= 1, y >= -0.1]

    for dim in 10, 100:
        lcp, shape = ep.datasets.make_harker_pang(dim), np.eye(dim) + np.eye(dim, k=1) / 2
        M, q = lcp.M / sum(lcp.lipschitz_constants), rng.normal(size=dim)
        mixed = ep.MixedVI(lambda x, M=M, q=q: M @ x + q, ep.sets.Box(-1, 1, dim=dim), cp.norm1, lipschitz=1)
        curved = ep.AffineVI(M, q, ep.sets.CvxpySet(dim, ellipsoid))
        for name, problem, objective, constraints in (
            ("MixedVI", mixed, cp.norm1, lambda y: [y >= -1, y <= 1]),
            ("CvxpySet", curved, lambda y: 0, ellipsoid),
        ):
            ours, points = per("n_prox_", ep.Extragradient, problem, 30), rng.normal(size=(50, dim))
            by_hand = parametrised(dim, objective, constraints)
            yield f"`{name}` subproblem, {dim} variables", ours, "parametrised cvxpy", per_call(by_hand, points)


def operator_shares():
    lcp = ep.datasets.make_harker_pang(1000)
    problem = ep.AffineVI(lcp.M, lcp.q, ep.sets.Box(0, 1, dim=1000))
    for method in WITHOUT_A_QP:
        product = per_call(problem.M.__matmul__, [np.array(lcp.q)] * 200)
        ours = per("n_operator_", method, problem, 30 if method is ep.ProximalPoint else 500)
        yield f"`{method.__name__}`", f"{product / ours:.0%}"


def iterate_on_obstacle(side, iterations):
    problem = ep.datasets.make_obstacle_problem(side)
    fixed_run(ep.HybridNoExtrapolation, problem, iterations)
    return problem.M.nnz


def memory():
    for side, iterations in (10, 10), (316, 100), (1000, 100), (1000, 2000):
        non_zeros, peak = in_new_process(iterate_on_obstacle, side, iterations)
        yield f"{side**2:,}", f"{non_zeros:,}", f"{iterations:,}", f"{peak:.0f} MB"


if __name__ == "__main__":
    with threadpool_limits(1):
        rows = ((a, duration(ours), b, duration(peer), f"{peer / ours:.2f}") for a, ours, b, peer in pairs())
        table(["Ours", "Time", "Peer", "Time", "Times as fast"], rows)
        table(["Method", "Time in the operator"], operator_shares())
    table(["Variables", "Non-zeros", "Iterations", "Peak of the process"], memory())
