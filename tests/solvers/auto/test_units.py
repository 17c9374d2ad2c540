"""Units change neither the status nor the answer, and a limit on time covers the whole fit."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from applied_models import APPLIED, applied_model
from helpers import grid_matrix, quiet_fit
from numpy.testing import assert_allclose
from random_problems import random_case
from scipy.special import lambertw
from sklearn.exceptions import ConvergenceWarning

import sklearn_ep as ep
from sklearn_ep import sets
from sklearn_ep._errors import SubproblemError
from sklearn_ep.linalg._ordering import minimum_degree
from sklearn_ep.linalg._scaling import LogTerms
from sklearn_ep.linalg._thin_lu import ThinLU
from sklearn_ep.problems._base import data_of
from sklearn_ep.verify import _residual_criterion


@pytest.mark.parametrize("decades", [0, 6])
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("family", APPLIED)
def test_applied_models_in_any_units(family, seed, decades):
    case = applied_model(family, seed, decades)
    fit = ep.EquilibriumSolver().fit(case.problem)
    assert case.accepts(fit.solution_, fit.tol) and fit.n_iter_ < 120


def planted(seed, decades, n=30, m=12):
    """Return a monotone problem with a unit for each variable, each row and money; the units; and the solution."""
    rng = np.random.default_rng(seed)
    B, A = rng.normal(size=(n, n)), rng.normal(size=(m, n))
    M = B @ B.T / n + B - B.T
    x, prices = rng.normal(size=n).clip(0), rng.normal(size=m).clip(0)
    q = (x == 0) - M @ x - A.T @ prices
    units, rows, money = (10 ** rng.uniform(-decades, decades, size) for size in (n, m, 1))
    region = sets.Polyhedron(rows[:, None] * A * units, rows * (A @ x + (prices == 0)), lower=0)
    return ep.AffineVI(money * units[:, None] * M * units, money * units * q, region), units, x


@pytest.mark.parametrize("method", [ep.EquilibriumSolver, ep.InteriorPoint, ep.SemismoothNewton, ep.Lemke])
@pytest.mark.parametrize("seed", range(3))
def test_arrays_in_any_units(method, seed):
    problem, units, answer = planted(seed, 6)
    assert_allclose(units * method().fit(problem).solution_, answer, atol=1e-6)


def test_the_units_found_follow_the_units_given():
    (plain, _, _), (restated, units, _) = planted(0, 0), planted(0, 6)
    ratios = units * data_of(restated).scaling.variables[:30] / data_of(plain).scaling.variables[:30]
    assert (np.abs(np.log2(ratios)) < 2.5).all()


def test_a_term_that_is_rounding_does_not_move_the_units():
    M = np.array([[2.0, np.sin(np.pi)], [1.0, 2.0]])
    assert (
        np.abs(np.log10(data_of(ep.AffineVI(M, [-3e6, -3e6], sets.NonNegative(2))).scaling.variables) - 6) < 1
    ).all()


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_a_runaway_is_no_solution_in_any_unit(unit):
    problem = ep.AffineVI([[1, -1], [-1, 1]], [-unit, -unit], sets.NonNegative(2))
    assert quiet_fit(ep.EquilibriumSolver(x0=[1e13 * unit] * 2), problem).status_ == "infeasible"


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_a_demand_that_only_fades_has_no_price_in_any_unit(unit):
    p = cp.Variable(nonneg=True)
    for excess in -cp.exp(-p / unit), -1 / (1 + p / unit), p / (unit + p) - 1, 5 - (5 + cp.exp(-p / unit)):
        assert not quiet_fit(ep.EquilibriumSolver(max_iter=600), ep.Model(conditions=[(p, excess)])).converged_


@pytest.mark.parametrize("quality", [5, 20, 40])
def test_a_monopolist_does_not_rest_where_demand_has_underflowed(quality):
    p = cp.Variable(nonneg=True)
    model = ep.Model([ep.Agent([p], cp.Maximize((p - 10) * cp.exp(quality - p) / (1 + cp.exp(quality - p))))])
    assert_allclose(ep.EquilibriumSolver().fit(model).solution_, 11 + lambertw(np.exp(quality - 11)).real)


@pytest.mark.parametrize("gap", [1e-2, 1e-4, 1e-5])
@pytest.mark.parametrize("size", [1e-6, 1.0, 1e9])
def test_a_small_conflict_is_not_hidden_by_a_large_point(size, gap):
    x, y = cp.Variable(), cp.Variable()
    agents = [
        ep.Agent([x], cp.Minimize((x - y - size * (1 + gap)) ** 2)),
        ep.Agent([y], cp.Minimize((y - x + size) ** 2)),
    ]
    assert not quiet_fit(ep.EquilibriumSolver(max_iter=500), ep.Model(agents)).converged_


@pytest.mark.parametrize("weight", [1e6, 1e9, 1e10])
@pytest.mark.parametrize("money", [1e-12, 1.0])
def test_a_heavy_penalty_does_not_hide_the_rest_of_a_cost(weight, money):
    x, y = cp.Variable(), cp.Variable()
    cost = cp.exp(x) - 3 * x + cp.exp(y) - y + weight * (x - y) ** 2
    fit = ep.EquilibriumSolver().fit(ep.Model([ep.Agent([x, y], cp.Minimize(money * cost))]))
    assert_allclose(fit.solution_, np.log(2), atol=2e-4)


@pytest.mark.parametrize("center", [0.0, 3.0, 3e6])
def test_a_flat_minimum_is_accepted(center):
    x = cp.Variable()
    fit = ep.EquilibriumSolver().fit(ep.Model([ep.Agent([x], cp.Minimize((x - center) ** 4))]))
    assert_allclose(fit.solution_, center, rtol=1e-4, atol=1e-6)


def test_a_warm_start_brings_its_prices_and_its_units(monkeypatch):
    q, stock = cp.Variable(20, nonneg=True), cp.Parameter(value=1e9)
    discount = 0.95 ** np.arange(20)
    model = ep.Model([ep.Agent([q], cp.Maximize(discount @ cp.sqrt(q)), [cp.sum(q) <= stock])])
    solver = ep.EquilibriumSolver(warm_start=True).fit(model)
    monkeypatch.setattr(LogTerms, "sizes", lambda _: pytest.fail("the units were sought again"))
    assert solver.fit(model.at({stock: 1.02e9})).n_iter_ <= 5
    assert_allclose(solver.solution_, 1.02e9 * discount**2 / (discount**2).sum())


def test_a_large_fit_projects_nothing_and_bounds_its_residual(monkeypatch):
    problem = next(p for seed in range(9) if (p := applied_model("investment", seed, 0).problem).dim > 400)
    with monkeypatch.context() as patch:
        patch.setattr(type(data_of(problem).geometry), "_method", lambda _: pytest.fail("it projected"))
        fit = ep.EquilibriumSolver().fit(problem)
    assert problem.residual(fit.solution_) <= fit.residual_ + 1e-12 * np.linalg.norm(fit.solution_)


def test_more_iterations_never_give_a_worse_point():
    problem = ep.AffineVI(grid_matrix(12, 2, 0.4), np.random.default_rng(0).normal(size=144), sets.NonNegative(144))
    residuals = [quiet_fit(ep.InteriorPoint(max_iter=count), problem).residual_ for count in range(1, 14)]
    assert (np.diff(residuals) <= 0).all() and residuals[-1] < 1e-8


def test_no_certificate_is_sought_after_the_last_iteration(monkeypatch):
    monkeypatch.setattr(_residual_criterion, "certificate", lambda *_: pytest.fail("a certificate was sought"))
    assert quiet_fit(ep.InteriorPoint(max_iter=1), planted(0, 0)[0]).status_ == "max_iter"


def test_python_waits_for_an_abandoned_job():
    code = """
import time
from sklearn_ep.linalg._budget import Computed, OutOfTime, time_limit
try:
    with time_limit(0.01):
        Computed(lambda: time.sleep(0.5) or print("ended"), 10)
except OutOfTime:
    print("left")
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (run.returncode, run.stdout.split(), run.stderr) == (0, ["left", "ended"], "")


def test_thin_factors_solve():
    rng = np.random.default_rng(0)
    J = sp.csr_array(grid_matrix(30, 2, 0.3) + 0.1 * sp.random_array((900, 900), density=1e-4, rng=0))
    analysis, expected = ThinLU(J, minimum_degree(J, np.inf).order), rng.normal(size=(900, 2))
    for d in rng.uniform(0.1, 5, (2, 900)):
        assert_allclose(analysis.factor(J, d)(J @ expected + d[:, None] * expected), expected, atol=1e-10)


@pytest.mark.parametrize("skew", [0.0, 1.0])
def test_a_list_that_shares_its_matrix_agrees_with_single_fits(skew):
    rng = np.random.default_rng(0)
    B, A = rng.normal(size=(8, 8)), rng.normal(size=(6, 8))
    region = sets.Polyhedron(A[:5], np.ones(5), A[5:], [0.2], -1, 1)
    problems = [ep.AffineVI(B @ B.T + np.eye(8) + skew * (B - B.T), q, region) for q in 8 * rng.normal(size=(30, 8))]
    together = ep.EquilibriumSolver().fit(problems)
    assert together.method_.count("dual active set") > 25
    for problem, x, prices in zip(problems, together.solution_, together.multipliers_):
        alone = ep.InteriorPoint().fit(problem)
        assert_allclose(x, alone.solution_, atol=1e-7)
        assert_allclose(np.hstack(list(prices.values())), np.hstack(list(alone.multipliers_.values())), atol=1e-6)


@pytest.mark.parametrize("method", [ep.NewtonKrylov, ep.SemismoothNewton, ep.InteriorPoint])
def test_a_runaway_is_no_solution_wherever_it_is_cut_short(method):
    case = random_case(507816, ["unsolvable"])
    assert not any(quiet_fit(method(max_iter=limit), case.problem).converged_ for limit in range(1, 40))


def test_small_units_do_not_end_a_fit_sooner():
    case = random_case(509890, ["skew"])
    fit = ep.EquilibriumSolver().fit(case.problem)
    assert case.scale == 1e-9 and case.accepts(fit.solution_, fit.tol)


def test_a_failed_fit_says_so_if_its_point_could_not_be_projected(monkeypatch):
    def fail(_):
        raise SubproblemError("no projection")

    problem = applied_model("storage", 0, 0).problem
    monkeypatch.setattr(type(data_of(problem).geometry), "projector", lambda _: fail)
    with pytest.warns(ConvergenceWarning, match="may violate the constraints"):
        ep.InteriorPoint(max_iter=1).fit(problem)
