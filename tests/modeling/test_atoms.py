"""Each atom's value against cvxpy, and its first and second derivatives against differences."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import sklearn_ep as ep
from sklearn_ep.linalg._basics import dense
from sklearn_ep.problems._base import data_of
from sklearn_ep.problems.interfaces._oracle import new_work

rng = np.random.default_rng(0)
A, B, V = rng.uniform(0.5, 1.5, (3, 3)), rng.normal(size=(2, 3)), np.array([1.0, 2.0, 0.5])
WEIGHTS = cp.Parameter((3, 3), value=A + 1)
EXPONENT, WIDTH = cp.Parameter(value=0.7), cp.Parameter(nonneg=True, value=0.3)

# Each takes a positive 3 × 3 expression.
SMOOTH = {
    "index": lambda X: X[::-1, 1:],
    "fancy index": lambda X: X[[0, 2, 2], [1, 1, 0]],
    "mask": lambda X: X[A > 1],
    "new axis": lambda X: X[0][:, None],
    "transpose": lambda X: X[:2].T,
    "reshape F": lambda X: cp.reshape(X[:2], (3, 2), order="F"),
    "reshape C": lambda X: cp.reshape(X[:2], (6,), order="C"),
    "hstack": lambda X: cp.hstack([1.0, X[0], V, X[1, 1]]),
    "vstack": lambda X: cp.vstack([X[0], B, X]),
    "bmat": lambda X: cp.bmat([[X, B.T], [B, X[:2, :2]]]),
    "concatenate": lambda X: cp.concatenate([X, A], axis=1),
    "diag": lambda X: cp.diag(cp.diag(X)) + cp.diag(X[0, :2], 1),
    "upper_tri": lambda X: cp.vec(cp.upper_tri(X), order="C"),
    "trace": cp.trace,
    "broadcast": lambda X: X[0, 0] + X[:1] + X[:, 1:2] - A,
    "sums": lambda X: cp.sum(X, axis=0) - cp.sum(X, axis=1) * cp.sum(X),
    "keepdims": lambda X: cp.sum(X[:2], axis=1, keepdims=True),
    "three axes": lambda X: cp.sum(cp.reshape(X[:2], (3, 1, 2), order="C") ** 2, axis=(0, 1)),
    "mean": lambda X: cp.mean(X, axis=0),
    "cumsum": lambda X: cp.cumsum(X, axis=0) + 2 * cp.cumsum(X, axis=1),
    "diff": lambda X: cp.diff(X, axis=1),
    "left matrix": lambda X: B @ X,
    "right matrix": lambda X: X @ B.T,
    "sparse": lambda X: sp.csr_array(np.triu(A)) @ X @ sp.csc_array(np.tril(A)) + cp.multiply(sp.eye_array(3), X),
    "vectors": lambda X: V @ X + X @ V + V @ X[0] + B[0] @ X[1],
    "matrix product": lambda X: X[:2] @ X @ X[0] + X[0] @ X[1],
    "parameter product": lambda X: WEIGHTS @ X + X[0] @ WEIGHTS @ X[1],
    "outer": lambda X: cp.outer(X[0], X[1, :2]),
    "kron": lambda X: cp.kron(B, X) + cp.kron(X[:2], A),
    "convolve": lambda X: cp.convolve(V[:2], X[0]) + cp.convolve(WEIGHTS[0, :2], X[1]),
    "quotient": lambda X: X / X.T + 1 / X - X / A + X[0, 0] / -X[1, 1],
    "powers": lambda X: X**2 + X**3 + X**-1.5 + X**0.3 + X**1 + X**0 + cp.inv_pos(X) + cp.sqrt(X),
    "negative base": lambda X: (-X) ** 2 + (-X) ** 3,
    "parameter exponent": lambda X: X**EXPONENT + cp.power(WEIGHTS, EXPONENT),
    "exponentials": lambda X: cp.exp(X) + cp.xexp(X) + cp.logistic(X),
    "logarithms": lambda X: cp.log(X) + cp.log1p(X) + cp.entr(X),
    "divergences": lambda X: cp.kl_div(X, X.T + 1) + cp.rel_entr(X, A),
    "log_sum_exp": lambda X: cp.log_sum_exp(X, axis=0) + cp.log_sum_exp(X) + cp.log_sum_exp(X[0] + 800) / 100,
    "quad_form": lambda X: cp.quad_form(X[0], A @ A.T) + cp.quad_form(X[1], sp.eye_array(3, format="csr")),
    "quad_over_lin": lambda X: cp.quad_over_lin(X[:2], X[2, 2]) + cp.sum_squares(X),
    "matrix_frac": lambda X: cp.matrix_frac(X[0], A @ A.T + np.eye(3)),
    "matrix_frac of a matrix": lambda X: cp.matrix_frac(X[:, :2], cp.Constant(A @ A.T + np.eye(3))),
    "geo_mean": lambda X: cp.geo_mean(X[0]) + cp.geo_mean(X[1], [1, 2, 5]) + cp.geo_mean(X[2], [1, 0, 3]),
    "concave norms": lambda X: cp.pnorm(X, 0.5) + cp.harmonic_mean(X[0]),
    "prod": lambda X: cp.prod(X, axis=1) + cp.prod(X[0]) + cp.cumprod(X[1]),
    "huber": lambda X: cp.huber(X - 1, 0.2) + cp.huber(1 - X, WIDTH),
}
if hasattr(cp, "nlp"):
    SMOOTH["trigonometry"] = lambda X: (
        cp.nlp.sin(X) + cp.nlp.cos(X) + cp.nlp.tan(X / 9) + cp.nlp.tanh(X) + cp.nlp.sinh(X)
    )
if hasattr(getattr(cp, "nlp", None), "normcdf"):
    SMOOTH["normcdf"] = cp.nlp.normcdf
KINKED = {
    "abs": lambda X: cp.abs(X - 1) + cp.pos(X - 1) + cp.neg(X - 1) + cp.scalene(X - 1, 2, 3),
    "maximum": lambda X: cp.maximum(X, X[0, 0] + 0.01, A),
    "minimum": lambda X: cp.minimum(X, A),
    "max": lambda X: cp.max(X, axis=0) + cp.min(X, axis=1) + cp.max(X),
    "cummax": lambda X: cp.cummax(X, axis=1),
    "sum_largest": lambda X: cp.sum_largest(X, 4) + cp.sum_smallest(X[0], 2) + cp.sum_largest(X[1], 3),
    "norms": lambda X: cp.norm1(X - 1, axis=0) + cp.norm_inf(X - 1, axis=1) + cp.norm2(X - 1, axis=0),
    "whole norms": lambda X: cp.norm(X - 1, "fro") + cp.pnorm(X - 1, 3) + cp.pnorm(X[0] - 1, 1.5) + cp.tv(X[0]),
}


def differences(function, x, step=1e-6):
    return np.array([(function(x + move) - function(x - move)) / (2 * step) for move in step * np.eye(x.size)]).T


def by_cvxpy(expression, X):
    def value(x):
        X.value = x[:9].reshape(3, 3)
        return np.ravel(expression.value)

    return value


def assert_as_condition(expression, X, x):
    out = cp.Variable(expression.shape)
    operator = data_of(ep.Model(conditions=[(X, X), (out, expression)])).operator
    point = np.r_[x, np.zeros(out.size)]
    assert_allclose(operator.evaluate(point)[9:], by_cvxpy(expression, X)(x), rtol=1e-11, atol=1e-12)
    jacobian = dense(operator.jacobian(point, None, new_work()))
    assert_allclose(jacobian[9:, :9], differences(by_cvxpy(expression, X), x), rtol=1e-5, atol=1e-6)


def assert_as_objective(expression, X, x):
    cost = cp.sum(cp.multiply(np.random.default_rng(0).normal(size=expression.shape), expression))
    operator = data_of(ep.Model([ep.Agent([X], cp.Minimize(cost))])).operator
    assert_allclose(operator.evaluate(x), differences(by_cvxpy(cost, X), x)[0], rtol=1e-5, atol=1e-6)
    hessian = dense(operator.jacobian(x, None, new_work()))
    assert_allclose(hessian, differences(operator.evaluate, x), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", SMOOTH | KINKED)
def test_atom(name):
    X, x = cp.Variable((3, 3), nonneg=True), np.random.default_rng(1).uniform(0.5, 1.5, 9)
    expression = (SMOOTH | KINKED)[name](X)
    assert_as_condition(expression, X, x)
    if name in SMOOTH:
        assert_as_objective(expression, X, x)


@pytest.mark.parametrize("seed", range(15))
def test_random_expression(seed):
    rng, X = np.random.default_rng(seed), cp.Variable((3, 3), nonneg=True)
    expression = X
    for name in rng.choice(list(SMOOTH), 3):
        flat = cp.vec(SMOOTH[name](expression), order="C")
        mixed = cp.reshape(rng.normal(size=(9, flat.size)) @ flat / flat.size, (3, 3), order="C")
        expression = 0.5 + 1 / (1 + mixed**2)
    x = rng.uniform(0.5, 1.5, 9)
    assert_as_condition(expression, X, x)
    assert_as_objective(expression, X, x)


@pytest.mark.parametrize("share", [np.array([0.0, 1.0]), cp.Parameter(2, value=[0.0, 1.0])])
def test_a_weight_of_zero_switches_off_a_pole(share):
    x = cp.Variable(2, nonneg=True)
    model = ep.Model([ep.Agent([x], cp.Maximize(share @ cp.log(x) - cp.sum(x)))])
    assert_allclose(ep.EquilibriumSolver().fit(model).solution_, [0, 1], atol=1e-8)


def test_a_tree_deeper_than_the_stack():
    x = cp.Variable(name="x")
    level = x
    for _ in range(1500):
        level = -level
    assert_allclose(ep.EquilibriumSolver().fit(ep.Model(conditions=[(x, level - 2)])).solution_, 2)
