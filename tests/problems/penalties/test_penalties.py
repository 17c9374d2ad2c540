"""Penalties with a closed form, and with the user's own prox."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from helpers import ALL, argmin, quiet_fit, solve
from numpy.testing import assert_allclose

import sklearn_ep as ep
from sklearn_ep import sets
from sklearn_ep.problems._base import data_of

W, S = np.array([1, 0.3, 0, 2, 0.7, 1.5]), np.array([0.2, -0.4, 0.1, 0.3, 0, 0.6])
SIMPLE = {
    "norm1": cp.norm1,
    "norm": lambda x: 0.5 * cp.norm(x, 1),
    "sum of abs": lambda x: cp.sum(cp.abs(x)) / 3,
    "weights outside": lambda x: W @ cp.abs(x),
    "weights multiplied": lambda x: cp.sum(cp.multiply(W, cp.abs(x - S))),
    "weights inside": lambda x: cp.norm1(cp.multiply(W - 1, x)),
    "diagonal matrix": lambda x: cp.norm1(np.diag(W) @ x - S),
    "one by one": lambda x: sum(w * cp.abs(x[i]) for i, w in enumerate(W)) + 7,
    "slice": lambda x: cp.norm1(x[1:]),
    "two kinks": lambda x: cp.norm1(x) + 0.4 * cp.norm1(S - x) + S @ x,
    "buy and sell": lambda x: W @ cp.pos(x - S) + 0.2 * cp.sum(cp.neg(x - S)),
    "maximum": lambda x: cp.sum(cp.maximum(x, 3 * x - 1)),
    "elastic net": lambda x: cp.norm1(x) + 0.5 * cp.sum_squares(x),
    "other squares": lambda x: W @ (x - S) ** 2 + cp.norm(x) ** 2 + cp.quad_form(x, np.diag(W)) + cp.norm1(x),
    "one norm": lambda x: cp.norm(x[:3] - S[:3]),
    "groups": lambda x: cp.norm(x[[0, 2]]) + 3 * cp.norm2(x[3:]),
    "groups by axis": lambda x: W[:2] @ cp.norm(cp.reshape(x, (2, 3), order="C"), 2, axis=1),
    "mixed norm": lambda x: cp.mixed_norm(cp.reshape(x, (2, 3), order="C"), 2, 1),
    "sparse groups": lambda x: cp.norm(x[:3]) + cp.norm(x[3:]) + 0.3 * cp.norm1(x) + W @ x**2,
    "weighted group": lambda x: cp.norm(cp.multiply(W[3:], x[3:] - S[3:])) + 0.2 * cp.norm1(x),
    "none": lambda x: 0,
}
SETS = {
    "reals": (sets.Reals(6), lambda x: []),
    "orthant": (sets.NonNegative(6), lambda x: [x >= 0]),
    "box": (sets.Box(S - 0.1, 1), lambda x: [x >= S - 0.1, x <= 1]),
    "ball": (sets.Ball(S, 0.8), lambda x: [cp.norm(x - S) <= 0.8]),
    "half-space": (sets.HalfSpace(W, -1), lambda x: [W @ x <= -1]),
    "simplex": (sets.Simplex(6, 2), lambda x: [x >= 0, cp.sum(x) == 2]),
    "product": (sets.Product(sets.Simplex(3), sets.Reals(1), sets.Reals(2)), lambda x: [x[:3] >= 0, sum(x[:3]) == 1]),
}


@pytest.mark.parametrize("name", SIMPLE)
def test_a_closed_form_agrees_with_cvxpy(name):
    rng, g = np.random.default_rng(len(name)), SIMPLE[name]
    for C, constraints in SETS.values():
        form, v, t = data_of(ep.MixedVI(lambda x: x, C, g)), 2 * rng.standard_normal(6), rng.choice([0.2, 1, 3])
        assert not form.inexact
        expected = argmin(6, lambda x: t * g(x) + cp.sum_squares(x - v) / 2, constraints)  # noqa: B023
        y = form.penalty.prox(v, t)
        assert_allclose(y, expected, atol=1e-6)
        assert C.contains(y, 1e-14)
        slope = form.penalty.subgradient(y, rng.standard_normal(6))
        for z in y + rng.standard_normal((10, 6)) * np.geomspace(1e-3, 1, 10)[:, None]:
            assert form.penalty.value(z) >= form.penalty.value(y) + slope @ (z - y) - 1e-12


@pytest.mark.parametrize(
    "g",
    [
        lambda x: cp.norm1(cp.diff(x)),
        lambda x: cp.norm(x[:4]) + cp.norm(x[2:]),
        lambda x: cp.norm(cp.hstack([x, [1]])),
        lambda x: cp.norm1(x) ** 2,
        lambda x: cp.sum(cp.pos(x) ** 2),
        lambda x: cp.quad_form(x, np.eye(6) + 1),
        cp.norm_inf,
    ],
)
def test_other_penalties_go_to_clarabel(g):
    problem, v = ep.MixedVI(lambda x: x - 3 * S, sets.Reals(6), lambda x: g(x) / 4), 3 * S
    assert data_of(problem).inexact
    assert_allclose(
        solve(problem, tol=1e-6), argmin(6, lambda x: g(x) / 2 + cp.sum_squares(x - v), lambda x: []), 0, 1e-5
    )


def test_there_is_no_error_floor():
    target = np.array([3, 4, 0.1, -0.2, 1e-3, 1])
    problem = ep.MixedVI(
        lambda x: x - target, sets.Reals(6), lambda x: cp.norm(x[:2]) + cp.norm(x[2:4]) + 1e12 * cp.pos(-x[4])
    )
    x = solve(problem, tol=1e-14)
    assert_allclose(x, [2.4, 3.2, 0, 0, 1e-3, 1], rtol=1e-11)


@pytest.mark.parametrize("g", [cp.sum_squares, cp.norm1, cp.norm_inf])
def test_a_small_penalty_is_judged_in_its_own_units(g):
    problem = ep.MixedVI(np.zeros_like, sets.Reals(2), lambda x: 1e-9 * g(x - 3))
    assert_allclose(solve(problem), 3, atol=1e-6)
    assert not quiet_fit(ep.Extragradient(lam=1.0, max_iter=3), problem).converged_


def shrink(v, t):
    return v - np.clip(v, -t, t)


def total(x):
    return np.abs(x).sum()


def turning(x):
    return np.array([[1, 0.5], [-0.5, 1]]) @ (x - [2, 0]) - [1, 0.5]


@pytest.mark.parametrize("prox", [None, shrink], ids=["recognised", "given"])
@pytest.mark.parametrize("method", ALL)
def test_every_method_solves_it_or_names_another(method, prox):
    problem = ep.MixedVI(turning, sets.Reals(2), total if prox else cp.norm1, prox=prox)
    tol = 0.2 if method is ep.HybridLinesearch else 1e-2  # it crawls where a kink is active
    try:
        fit = quiet_fit(method(tol=tol, max_iter=2000, x0=[1, 1]), pickle.loads(pickle.dumps(problem)))
    except ValueError as error:
        assert " Use " in str(error)
        assert "smooth" in str(error) or (method is ep.HybridLinesearch and prox)
    else:
        assert fit.converged_
        assert_allclose(fit.solution_, [2, 0], atol=3 * tol)


def test_a_prox_serves_a_set_with_no_constraints():
    C = sets.ProjectionSet(2, lambda x: np.maximum(x, 0))
    problem = ep.MixedVI(lambda x: x - [3, -5], C, cp.norm1, prox=lambda v, t: np.maximum(v - t, 0))
    assert_allclose(solve(problem), [2, 0], atol=1e-8)
    assert ep.check_problem(problem, n_samples=20)["prox"].status == "sampled"


@pytest.mark.parametrize("C", [sets.NonNegative(2), sets.HalfSpace([1, 1], -5)], ids=repr)
def test_a_prox_that_ignores_the_set_is_reported(C):
    with pytest.raises(ValueError, match="outside the feasible set"):
        solve(ep.MixedVI(lambda x: x - [3, -5], C, total, prox=shrink))


@pytest.mark.parametrize("weight", [0.5, 3])
def test_a_prox_that_lacks_the_weight_is_reported(weight):
    with pytest.raises(ValueError, match="weight"):
        solve(ep.MixedVI(turning, sets.Reals(2), lambda x: weight * total(x), prox=shrink))


def test_a_numpy_penalty_without_a_prox_says_what_is_missing():
    with pytest.raises(Exception, match="Without prox="):
        ep.MixedVI(turning, sets.Reals(2), total)
