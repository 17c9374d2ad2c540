"""Data with noise, offsets and huge limits are solved, and what has no solution is not."""

import os
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import grid_matrix, quiet_fit
from numpy.testing import assert_allclose
from robustness import attempt
from scipy.optimize import linprog, minimize_scalar
from scipy.special import softmax
from sklearn.exceptions import ConvergenceWarning
from spoilt_data import SPOILT, spoilt_model

import sklearn_ep as ep
from sklearn_ep import sets
from sklearn_ep._errors import SubproblemError
from sklearn_ep.linalg import _memory, _shifted
from sklearn_ep.linalg._budget import TooCostly
from sklearn_ep.problems._base import data_of
from sklearn_ep.sets import _polyhedron
from sklearn_ep.solvers.auto import _problem_properties

NUDGES = [1.0, 1 + 4e-16, 1 - 9e-16]


def alone(x, cost, rules=(), **params):
    model = ep.Model([ep.Agent([x], cp.Minimize(cost), rules)])
    return model, quiet_fit(ep.EquilibriumSolver(**params), model)


@pytest.mark.parametrize("family", SPOILT)
def test_spoilt_data_change_nothing(family):
    assert [attempt(ep.EquilibriumSolver(), spoilt_model(family, seed)) for seed in range(12)] == ["solved"] * 12


def test_noise_in_the_majority_does_not_move_the_units():
    rng = np.random.default_rng(0)
    A = np.eye(30) + np.eye(30, k=1)
    noisy = A + (A == 0) * rng.normal(0, 1e-17, A.shape), np.r_[500.0, rng.normal(0, 1e-15, 29)]
    for rows, sides in (A, np.r_[500.0, np.zeros(29)]), noisy:
        problem = ep.AffineVI(np.zeros((30, 30)), np.ones(30), sets.Polyhedron(A_eq=rows, b_eq=sides))
        assert_allclose(np.log10(data_of(problem).scaling.variables[:30]), 2.6, atol=0.5)


def test_bounds_give_a_size_where_nothing_else_does():
    region = sets.Polyhedron(A_eq=np.diff(np.eye(5), axis=0), b_eq=np.zeros(4), lower=0, upper=3e7)
    assert_allclose(data_of(ep.AffineVI(np.zeros((5, 5)), -np.ones(5), region)).scaling.variables[:5], 3e7, rtol=0.5)


def test_a_transport_problem_goes_to_highs():
    rng = np.random.default_rng(0)
    A = sp.vstack([sp.kron(sp.eye_array(20), np.ones((1, 20))), sp.kron(np.ones((1, 20)), sp.eye_array(20))])
    cost, b = rng.uniform(1, 9, 400), np.concatenate(rng.dirichlet(np.ones(20), 2))
    fit = ep.EquilibriumSolver().fit(
        ep.AffineVI(sp.csr_array((400, 400)), cost, sets.Polyhedron(A_eq=A, b_eq=b, lower=0))
    )
    assert fit.method_ == "HiGHS"
    assert_allclose(cost @ fit.solution_, linprog(cost, A_eq=A, b_eq=b, method="highs-ipm").fun)


def test_a_market_with_capped_prices_is_a_program_in_disguise():
    """Its equations are in other units, its prices have one or two bounds, and its demand has a slope."""
    rng, n = np.random.default_rng(0), 150
    cost, choke, cap = rng.uniform(1, 5, n), rng.uniform(4, 12, n), rng.choice([5.0, np.inf], n)
    q, p = cp.Variable(n, nonneg=True), cp.Variable(n, bounds=[rng.choice([3.0, -np.inf], n), cap])
    firm = ep.Agent([q], cp.Maximize(7 * ((p - cost) @ q - cp.sum_squares(q) / 2)))
    model = ep.Model([firm], conditions=[(p, cp.multiply(10 ** rng.uniform(-3, 3, n), q - choke + p))])
    fit = ep.EquilibriumSolver().fit(model)
    assert fit.method_ == "Clarabel"
    assert_allclose(model.value(fit, p), np.clip(np.minimum(choke, (choke + cost) / 2), *p.bounds), atol=1e-9)


@pytest.mark.parametrize("nudge", NUDGES)
@pytest.mark.parametrize("heat", [1e-2, 1e-5])
def test_a_share_may_underflow(heat, nudge):
    x, score = cp.Variable(4, nonneg=True), nudge * np.array([1.0, 0.3, 0.99, -4])
    fit = alone(x, -score @ x - heat * cp.sum(cp.entr(x)), [cp.sum(x) == 1])[1]
    assert fit.converged_
    assert_allclose(fit.solution_, softmax(score / heat), atol=1e-8)


def test_a_pole_at_a_bound_is_no_solution():
    x = cp.Variable(2, nonneg=True)
    assert not alone(x, cp.log(x[0]) + (x[1] - 1) ** 2, max_iter=300)[1].converged_


@pytest.mark.parametrize("nudge", NUDGES)
@pytest.mark.parametrize("far", [1e5, 1e9])
def test_a_curved_constraint_far_from_the_origin(far, nudge):
    centre, x = nudge * far * np.array([3.0, 1.0]), cp.Variable(2)
    fit = alone(x, x[0] - x[1], [cp.sum_squares(x - centre) <= 2], x0=[*centre + 0.5, 1])[1]
    assert fit.converged_
    assert_allclose(fit.solution_[:2] - centre, [-1, 1], atol=1e-12 * far + 1e-7)
    apart = [cp.sum_squares(x - centre - shift) <= 1 for shift in (0, 1.5)]
    assert not alone(x, x[0], apart, max_iter=300)[1].converged_


@pytest.mark.parametrize("nudge", NUDGES)
@pytest.mark.parametrize("lack", [1e-3, 1e-5])
@pytest.mark.parametrize("method", [ep.EquilibriumSolver, ep.InteriorPoint, ep.SemismoothNewton, ep.NewtonKrylov])
def test_a_small_shortage_beside_a_large_market(method, lack, nudge):
    M = sp.block_diag([[[2, -2], [-2, 2]], [[1]]]).toarray()
    problem = ep.AffineVI(M, nudge * np.array([50 - lack, -50, -1e7]), sets.NonNegative(3))
    assert not quiet_fit(method(), problem).converged_


@pytest.mark.parametrize("centre", [300.0, 1e6])
@pytest.mark.parametrize("power", [2, 3])
def test_a_maximum_or_an_inflection_far_from_the_origin_is_left(centre, power):
    x = cp.Variable()
    fit = alone(x, 4 * (x - centre) ** 4 - (x - centre) ** power, x0=[centre])[1]
    assert_allclose(abs(fit.solution_ - centre), (power / 16) ** (1 / (4 - power)), atol=1e-5)
    costs = [lambda x: 4 * (x[0] - centre) ** 4 - (x[0] - centre) ** power]
    game = ep.NashGame([1], sets.Reals(1), costs=costs)
    fit = quiet_fit(ep.EquilibriumSolver(x0=[centre], max_iter=200), game)
    assert not fit.converged_ or abs(fit.solution_[0] - centre) > 0.1


@pytest.mark.parametrize("angle", [2.0**-17, 2.0**-27])
def test_a_derivative_under_nearly_parallel_equalities(angle):
    x, aim = cp.Variable(3), cp.Parameter(3, value=[2, 2, 2])
    model, fit = alone(x, cp.sum_squares(x - aim), [x[0] + x[1] == 2, x[0] + (1 + angle) * x[1] == 2 + angle])
    assert_allclose(model.sensitivity(fit, x, aim), np.diag([0, 0, 1]), atol=1e-5)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_derivative_far_from_the_origin():
    x, shift = cp.Variable(bounds=[1e8, None]), cp.Parameter(value=1e8 + 1)
    model, fit = alone(x, cp.exp(x - shift) - 2 * x, x0=[1e8 + 1])
    assert_allclose(model.sensitivity(fit, x, shift), 1, rtol=1e-6)


@pytest.fixture(scope="module")
def crowded():
    """Rows that each allow 1, and their sum, which needs more."""
    rows = sp.random_array((60, 500), density=0.03, rng=0)
    return sp.vstack([rows, -rows.sum(axis=0)[None]]), np.r_[np.ones(60), -61]


@pytest.mark.parametrize("method", [ep.EquilibriumSolver, ep.InteriorPoint, ep.Extragradient])
def test_a_large_empty_set_ends_as_infeasible(method, crowded, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(_polyhedron, "_is_empty", lambda _: pytest.fail("it was tested"))
        region = sets.Polyhedron(*crowded, lower=0)
    with pytest.warns(ConvergenceWarning, match="set is empty"):
        assert method().fit(ep.AffineVI(sp.eye_array(500), np.ones(500), region)).status_ == "infeasible"


@pytest.mark.parametrize("cost", [cp.square, cp.exp])
def test_a_large_model_names_its_conflict(cost, crowded):
    x = cp.Variable(500, nonneg=True)
    model = ep.Model([ep.Agent([x], cp.Minimize(cp.sum(cost(x))), [crowded[0] @ x <= crowded[1]], name="mill")])
    with pytest.warns(ConvergenceWarning, match="No choice meets .* of agent 'mill'"):
        assert ep.EquilibriumSolver().fit(model).status_ == "infeasible"


@pytest.mark.parametrize("error", [SubproblemError, TooCostly])
def test_a_failure_between_stages_is_a_status(error, monkeypatch):
    def fail(_):
        raise error("no way")

    monkeypatch.setattr(_problem_properties.Properties, "has_noisy_gradients", property(fail))
    with pytest.warns(ConvergenceWarning, match="no way"):
        assert ep.EquilibriumSolver().fit(ep.VariationalInequality(np.exp, sets.Reals(1))).status_ == "stalled"


def test_one_poor_solve_does_not_change_the_next(monkeypatch):
    """A zero diagonal defeats static pivots, and a large one does not."""
    J = sp.csr_array(sp.eye_array(400, k=1) + sp.eye_array(400, k=-399))
    matrix, right = _shifted.Shifted(J), np.arange(400.0)
    assert_allclose(J @ matrix.factor(np.zeros(400))(right), right, atol=1e-6)
    attempts, solver = [], matrix._sparse_solver
    monkeypatch.setattr(matrix, "_sparse_solver", lambda d, pivoting: attempts.append(pivoting) or solver(d, pivoting))
    v = matrix.factor(np.full(400, 3.0))(right)
    assert_allclose(J @ v + 3 * v, right, atol=1e-6)
    assert attempts == [False]


def test_a_solid_under_one_budget_needs_no_factorisation():
    weights = sp.diags_array(np.random.default_rng(1).lognormal(0, 0.5, 28**3))
    M = weights @ grid_matrix(28, 3) @ weights
    q = -np.abs(np.random.default_rng(0).normal(size=M.shape[0]))
    problem = ep.AffineVI(M, q, sets.Polyhedron(np.ones((1, q.size)), [20 * q.size], lower=0))
    fit = ep.EquilibriumSolver().fit(problem)
    force = M @ fit.solution_ + q + fit.multipliers_.ub
    assert fit.method_ == "NewtonKrylov" and np.abs(np.minimum(fit.solution_, force)).max() < 1e-7


@pytest.mark.parametrize("centre", [40.0, 1e4])
def test_the_default_start_enters_a_small_curved_domain(centre):
    x = cp.Variable(2)
    fit = alone(x, -cp.log(1 - cp.sum_squares(x - centre)) - x[0])[1]
    assert_allclose(fit.solution_ - centre, [2**0.5 - 1, 0], atol=1e-7)


def test_log_sum_exp_of_a_long_vector_stays_sparse():
    x, aim = cp.Variable(1000), np.sin(np.arange(1000))
    model, fit = alone(x, cp.log_sum_exp(x) + cp.sum_squares(x - aim))
    assert data_of(model).operator.derivative(fit.solution_).nnz < 5000
    assert_allclose(softmax(fit.solution_[:1000]), 2 * (aim - fit.solution_[:1000]), atol=1e-8)


def test_huber_under_its_coming_name():
    atom = type("HuberAtom", (type(cp.huber(0)),), {"__module__": "cvxpy.atoms.elementwise.huber"})
    x = cp.Variable()
    assert_allclose(alone(x, atom(x - 5, 2) + x**2)[1].solution_, [2])


def test_unknown_memory_is_not_told_as_a_fact(monkeypatch):
    monkeypatch.setattr(_memory, "_installed_memory", lambda: None)
    with pytest.raises(ValueError, match="assumed"):
        _memory.require_fit(10**6, 10**6, "It", "")


def test_a_cache_that_cannot_be_written(tmp_path):
    code = """
import resource, sklearn_ep as ep
resource.setrlimit(resource.RLIMIT_FSIZE, (512, 512))
print(ep.sets.Simplex(5000).project(range(5000))[-1])"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    pytest.importorskip("resource")
    assert (
        subprocess.run([sys.executable, "-B", "-c", code], env=environment, capture_output=True).stdout.strip()
        == b"1.0"
    )


@pytest.mark.parametrize("seed", range(6))
def test_a_limit_of_sin_pi_in_random_units_is_decided(seed):
    """Solar power at dusk is limited by 1e-16 of what is built, and its multiplier is as large as the price."""
    rng = np.random.default_rng(seed)
    hours = 96
    sun = np.maximum(np.sin(np.arange(hours) * np.pi / 12), 0)
    demand = 5e4 + 1e4 * rng.random(hours)
    built_unit, row_units = 10.0 ** rng.uniform(-6, 6), 10.0 ** rng.uniform(-6, 6, hours)
    built, solar, gas = cp.Variable(nonneg=True), cp.Variable(hours, nonneg=True), cp.Variable(hours, nonneg=True)
    cost = 900 * built_unit * built + 80 * cp.sum(gas) + 1e-3 * cp.sum_squares(gas)
    rules = [cp.multiply(row_units, solar) <= row_units * sun * built_unit * built, solar + gas >= demand]
    model = ep.Model([ep.Agent([built, solar, gas], cp.Minimize(cost), rules)])
    fit = ep.EquilibriumSolver().fit(model)

    def total(capacity):
        rest = np.maximum(demand - sun * capacity, 0)
        return 900 * capacity + 80 * rest.sum() + 1e-3 * rest @ rest

    best = minimize_scalar(total, bounds=(0, 1e6), method="bounded", options={"xatol": 1e-6})
    assert fit.converged_ and model.value(fit, cost) == pytest.approx(best.fun, rel=1e-7)
