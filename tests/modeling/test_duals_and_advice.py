"""Multipliers in formulas, and what is said of the usual mistakes."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

import sklearn_ep as ep


def solve(model):
    return ep.EquilibriumSolver().fit(model)


def test_paying_the_dual_gives_the_planners_optimum():
    made, used, worth = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True), cp.Parameter(value=20.0)
    sent = cp.Variable(bounds=[-1, 1])
    balance = used + cp.hstack([sent, -sent]) - made == 0
    cost, benefit = np.array([1, 8]) @ made + cp.sum_squares(made), worth * cp.sum(used) - cp.sum_squares(used)
    cp.Problem(cp.Maximize(benefit - cost), [balance]).solve(cp.CLARABEL)
    prices, bought = balance.dual_value.copy(), used.value.copy()
    buyers = ep.Agent([used], cp.Maximize(benefit - ep.dual(balance) @ used))
    model = ep.Model([ep.Agent([made, sent], cp.Minimize(cost), [balance]), buyers])
    assert model.lipschitz_constants is not None
    for twin in model, copy.deepcopy(model), pickle.loads(pickle.dumps(model)):
        fit = solve(twin)
        assert_allclose(twin.value(fit, ep.dual(balance) - used), prices - bought, rtol=1e-5)
        assert_allclose(twin.sensitivity(fit, 2 * ep.dual(balance), worth), 1, rtol=1e-8)
        assert_allclose(twin.regret(fit), 0, atol=1e-8)
    model.unpack(np.ones(model.dim))
    assert_allclose((ep.dual(balance) @ used).value, 2)


def test_an_agent_takes_the_dual_of_its_own_constraint_as_given():
    x = cp.Variable()
    cap = x <= 1
    model = ep.Model([ep.Agent([x], cp.Minimize((x - 4) ** 2 + ep.dual(cap) * x), [cap])])
    assert_allclose(solve(model).solution_, [1, 3])
    assert_allclose(model.regret([1.0, 10]), 4)  # at that price it would choose −1


def test_a_dual_in_a_condition_and_one_that_is_not_in_the_model():
    x, rent = cp.Variable(), cp.Variable(name="rent")
    cap = cp.square(x) <= 1
    agent = ep.Agent([x], cp.Maximize(4 * x))
    assert solve(ep.Model([agent], shared=[cap], conditions=[(rent, rent - ep.dual(cap))])).values_[
        "rent"
    ] == pytest.approx(2)
    with pytest.raises(ValueError, match="not in this model"):
        ep.Model([agent], conditions=[(rent, rent - ep.dual(cap))])
    with pytest.raises(ValueError, match="Nobody can own"):
        ep.Model([agent], shared=[cap], conditions=[(ep.dual(cap), x)])


def one_market(cost, excess, most=np.inf):
    q, p = cp.Variable(nonneg=True, name="q"), cp.Variable(nonneg=True, name="p")
    return ep.Model(
        [ep.Agent([q], cp.Maximize(p * q - cost(q)), [q <= most], name="mill")], conditions=[(p, excess(q, p))]
    )


@pytest.mark.parametrize("demand", [lambda p: 10, lambda p: 10 - p, lambda p: 10 / p])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_reversed_condition_is_named(demand, sign):
    finding = ep.check_problem(one_market(cp.square, lambda q, p: sign * (q - demand(p))), n_samples=5)["signs"]
    assert (finding.status == "failed") == ("'p'" in finding.detail) == (sign < 0)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((cp.square, lambda q, p: q - 10, 5), "'p' cannot be met.*grows without limit"),
        ((cp.square, lambda q, p: q - 10 - 3 / p, 5), "'p' cannot be met.*grows without limit"),
        ((cp.square, lambda q, p: q - 5 - 3 * p**-0.5, 5), "'p' cannot be met.*grows without limit"),
        ((lambda q: 2 * q, lambda q, p: p - 5), "'mill' is unbounded"),
        ((lambda q: -cp.log(q), lambda q, p: p - 5), "'mill' seems unbounded"),
        ((lambda q: -(q**3), lambda q, p: p - 5), "'mill' .* unbounded"),
    ],
)
def test_what_has_no_limit_is_named(arguments, words):
    with pytest.warns(ConvergenceWarning, match=words) as caught:
        ep.EquilibriumSolver().fit(one_market(*arguments))
    assert "Raise tol" not in str(caught[0].message)
