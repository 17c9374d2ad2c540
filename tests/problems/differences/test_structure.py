"""What is learnt of a plain function: its pattern, its colours, and whether it is affine."""

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import grid_matrix, quiet_fit
from numpy.testing import assert_allclose

import sklearn_ep as ep
from sklearn_ep import sets
from sklearn_ep.problems._base import data_of
from sklearn_ep.problems.differences._structure import as_affine, with_sparse_jacobian
from sklearn_ep.problems.interfaces._oracle import CALLS, new_work

PATTERNS = {
    "grid": lambda: grid_matrix(70, 2, 0.3),
    "scattered": lambda: sp.csr_array(sp.random_array((5000, 5000), density=1e-3, rng=0) + sp.eye_array(5000)),
    "strided": lambda: sp.kron(np.eye(12) + 1, sp.eye_array(181), "csr"),
    "a full column": lambda: sp.hstack([np.ones((2000, 1)), sp.eye_array(2000, 1999)], "csr"),
}


@pytest.mark.parametrize("name", PATTERNS)
def test_the_jacobian_is_found_from_a_point_where_it_vanishes(name):
    A, work = PATTERNS[name](), new_work()
    n = A.shape[0]

    def operator(x):
        assert x.min() >= 0 and x.max() <= 1
        return A @ x**3 / 3

    form = data_of(ep.VariationalInequality(operator, sets.Box(0, 1, dim=n)))
    stand_in, x = with_sparse_jacobian(form, np.zeros(n), work), np.random.default_rng(0).uniform(0.5, 1, n)
    assert work[CALLS] < 1200
    J = stand_in.operator.jacobian(x, operator(x), work := new_work())
    assert abs(J - A * x**2).max() < 1e-5 and J.nnz == A.nnz and work[CALLS] < 40


def test_a_dense_function_is_given_up_at_once():
    form, work = data_of(ep.VariationalInequality(lambda x: x + np.cumsum(x), sets.Reals(50_000))), new_work()
    assert with_sparse_jacobian(form, np.zeros(50_000), work) is form and work[CALLS] < 15


def test_entries_that_were_hidden_at_the_start_are_added():
    def operator(x):
        return x + 3 * np.maximum(np.roll(x, 1) - 1, 0)

    form, x = data_of(ep.VariationalInequality(operator, sets.Reals(400))), np.full(400, 2.0)
    J = with_sparse_jacobian(form, np.zeros(400), new_work()).operator.jacobian(x, operator(x), new_work())
    assert_allclose(J.toarray(), np.eye(400) + 3 * np.roll(np.eye(400), 1, axis=0), atol=1e-6)


@pytest.mark.parametrize("given", ["nothing", "the pattern", "too little", "jacobian"])
def test_a_large_ill_conditioned_game(given):
    n, M = 3000, grid_matrix(3000, 1)
    trial = np.sin(np.arange(n) / 100)
    solution = np.maximum(trial, 0)

    def gradient(x):
        return M @ (x - solution) + 1e-4 * (np.exp(x) - np.exp(solution)) + solution - trial

    extra = {
        "nothing": {},
        "the pattern": {"jac_sparsity": M},
        "too little": {"jac_sparsity": sp.eye_array(n)},
        "jacobian": {"jacobian": lambda x: M + sp.diags_array(1e-4 * np.exp(x))},
    }[given]
    gradients = [lambda x: gradient(x)[:1000], lambda x: gradient(x)[1000:]]
    fit = ep.SemismoothNewton().fit(ep.NashGame([1000, 2000], sets.NonNegative(n), gradients=gradients, **extra))
    assert_allclose(fit.solution_, solution, atol=1e-4)
    assert fit.n_operator_ < (400 if given in ("the pattern", "jacobian") else 3000)


def test_affine_functions_are_told_from_others():
    M, q = np.random.default_rng(0).standard_normal((20, 20)), np.arange(20.0)

    def guess(function):
        return as_affine(data_of(ep.VariationalInequality(function, sets.Box(0, 2, dim=20))), np.zeros(20), new_work())

    assert_allclose(np.c_[guess(lambda x: M @ x + q).operator.affine], np.c_[M, q], atol=1e-11)
    assert guess(lambda x: M @ x + q + 1e-6 * x**2) is None
    assert guess(lambda x: M @ x + np.abs(x[::-1] - x)) is None


@pytest.mark.parametrize("seed", range(2))
def test_a_bimatrix_game_from_its_costs(seed):
    A, B = np.random.default_rng(seed).random((2, 12, 12))
    costs = [lambda z: -z[:12] @ A @ z[12:], lambda z: -z[:12] @ B @ z[12:]]
    fit = ep.EquilibriumSolver().fit(ep.NashGame([12, 12], sets.Product(*[sets.Simplex(12)] * 2), costs=costs))
    r, c = np.split(fit.solution_, 2)
    assert (A @ c).max() - r @ A @ c < 1e-7 and (r @ B).max() - r @ B @ c < 1e-7 and fit.n_operator_ < 300


def test_a_function_that_is_affine_only_near_the_start_is_judged_as_it_is():
    bent = ep.VariationalInequality(lambda x: x - 10 + 4 * np.maximum(x - 5, 0), sets.NonNegative(20))
    assert_allclose(ep.EquilibriumSolver().fit(bent).solution_, 6)
    # Its matrix near the start, zero, would prove that there is no solution.
    flat = ep.VariationalInequality(lambda x: np.maximum(x - 5, 0) - 1, sets.NonNegative(20))
    assert_allclose(quiet_fit(ep.EquilibriumSolver(), flat).solution_, 6)
