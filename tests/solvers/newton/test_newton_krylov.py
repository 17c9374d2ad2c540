"""Newton's method by products alone."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import MARKET, MARKET_SOLUTION, argmin, grid_matrix, quiet_fit
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator
from set_cases import CASES

import sklearn_ep as ep
from sklearn_ep import sets
from sklearn_ep.problems._base import data_of
from sklearn_ep.problems.interfaces._oracle import CALLS, new_work
from sklearn_ep.solvers.newton._newton_krylov import regularised_solution


@pytest.mark.parametrize("drift", [0, 0.5, 3])
@pytest.mark.parametrize("given", ["matrix", "products", "function", "jacobian"])
def test_a_planted_solution_between_two_obstacles(drift, given):
    M = grid_matrix(12, 3, drift)
    trial = np.sin(np.arange(12**3) / 40) + 0.5
    solution = np.clip(trial, 0, 1)
    q, box = solution - trial - M @ solution, sets.Box(0, 1, dim=trial.size)

    def operator(x):
        assert x.min() >= 0 and x.max() <= 1
        return M @ x + q + x**3 - solution**3

    problem = {
        "matrix": ep.AffineVI(M, q, box),
        "products": ep.AffineVI(aslinearoperator(M), q, box),
        "function": ep.VariationalInequality(operator, box),
        "jacobian": ep.VariationalInequality(operator, box, jacobian=lambda x: M + sp.diags_array(3 * x**2)),
    }[given]
    fit = ep.NewtonKrylov().fit(problem)
    assert_allclose(fit.solution_, solution, atol=1e-7)
    assert fit.n_operator_ < 1500


@pytest.mark.parametrize("name", CASES)
def test_every_kind_of_set(name):
    (C, constraints), M, q = CASES[name], np.diag([1.0, 2, 3, 9]) + 0.3, np.array([-3.0, 1, -5, 2])
    expected = argmin(4, lambda x: cp.quad_form(x, M) / 2 + q @ x, constraints)
    assert_allclose(ep.NewtonKrylov(tol=1e-6).fit(ep.AffineVI(M, q, C)).solution_, expected, atol=1e-5)


def test_a_penalty_and_a_bifunction_with_kinks():
    rng = np.random.default_rng(0)
    A, y = rng.standard_normal((20, 6)), rng.standard_normal(20)
    expected = argmin(6, lambda x: cp.sum_squares(A @ x - y) / 2 + 3 * cp.norm1(x), lambda x: [])
    lasso = ep.MixedVI(lambda x: A.T @ (A @ x - y), sets.Reals(6), lambda x: 3 * cp.norm1(x))
    assert_allclose(ep.NewtonKrylov(tol=1e-6).fit(lasso).solution_, expected, atol=1e-6)
    kinked = ep.CvxpyEP(lambda x, y: (x - [3, 0.5]) @ (y - x) + cp.norm1(y) - cp.norm1(x), sets.Reals(2))
    assert_allclose(ep.NewtonKrylov(tol=1e-6).fit(kinked).solution_, [2, 0], atol=1e-5)
    assert_allclose(ep.NewtonKrylov().fit(MARKET()).solution_, MARKET_SOLUTION, atol=1e-7)


def test_it_does_not_jump_to_where_the_operator_underflows():
    def marginal_loss(price):
        share = 1 / (1 + np.exp(price - 8))
        return -share * (1 - price * (1 - share))

    price = ep.NewtonKrylov().fit(ep.VariationalInequality(marginal_loss, sets.NonNegative(1))).solution_[0]
    assert price == pytest.approx(1 + np.exp(8 - price))


def test_it_gives_up_on_a_problem_with_no_solution():
    fit = quiet_fit(ep.NewtonKrylov(), ep.AffineVI([[1, -1], [-1, 1]], [-1, 0], sets.NonNegative(2)))
    assert fit.status_ == "infeasible" and fit.n_iter_ < 300


@pytest.mark.parametrize("skew", [0, 1])
def test_the_tikhonov_path_leads_to_the_nearest_solution(skew):
    n, rng = 800, np.random.default_rng(0)
    A = sp.random_array((n // 4, n), density=30 / n, rng=rng, data_sampler=rng.standard_normal).tocsr() / 30**0.5
    x0 = rng.standard_normal(n)
    nearest = np.maximum(x0 + A.T @ rng.standard_normal(n // 4), 0)

    def operator(x):
        miss = A @ (x - nearest)
        return A.T @ (miss + np.tanh(miss) + skew * (np.roll(miss, 1) - np.roll(miss, -1)))

    form, work = data_of(ep.VariationalInequality(operator, sets.NonNegative(n))), new_work()
    x = limit = np.maximum(x0, 0)
    for epsilon in 0.1 ** np.arange(1, 7):
        before, guess = x, np.maximum(0.1 * x + 0.9 * limit, 0)
        x, residual = regularised_solution(form, work, guess, 2.0, x0, epsilon, 1e-7 * epsilon, 5000)
        limit = x + (x - before) / 9
        assert residual <= 1e-7 * epsilon
    assert_allclose(limit, nearest, atol=1e-6)
    assert work[CALLS] < 5000
