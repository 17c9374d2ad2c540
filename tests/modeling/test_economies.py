"""Textbook models as an economist first writes them, from the default start, against answers found otherwise."""

import warnings

import cvxpy as cp
import games
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, fixed_point
from sklearn.exceptions import ConvergenceWarning

import sklearn_ep as ep
from sklearn_ep.modeling.conditions import _system


def solve(*agents, **rest):
    model = ep.Model(agents, **rest)
    fit = ep.EquilibriumSolver(max_time=20).fit(model)
    model.unpack(fit)
    return model, fit


def amounts(*shapes):
    return [cp.Variable(shape, nonneg=True) for shape in shapes]


SHARES, ENDOWED = np.array([[0.2, 0.3, 0.5], [0.6, 0.3, 0.1]]), np.array([[10.0, 0, 2], [1, 30, 5]])
UTILITIES = {
    "log": lambda x, a: a @ cp.log(x),
    "geo_mean": lambda x, a: cp.geo_mean(x, a),
    "product": lambda x, a: x[0] ** a[0] * x[1] ** a[1] * x[2] ** a[2],
}


@pytest.mark.parametrize("numeraire", ["stacked", "bounds", "condition", "shared"])
@pytest.mark.parametrize("utility", UTILITIES)
def test_exchange(utility, numeraire):
    first, second, free, p = amounts(3, 3, 2, 3)
    if numeraire == "bounds":
        p = cp.Variable(3, bounds=[np.array([1.0, 0, 0]), np.array([1, np.inf, np.inf])])
    p = cp.hstack([1, free]) if numeraire == "stacked" else p
    people = [
        ep.Agent([x], cp.Maximize(UTILITIES[utility](x, a)), [p @ x <= p @ e])
        for x, a, e in zip((first, second), SHARES, ENDOWED)
    ]
    excess = ENDOWED.sum(0) - first - second
    conditions = {"stacked": [(free, excess[1:])], "condition": [(p[0], p[0] - 1), (p[1:], excess[1:])]}
    solve(
        *people, conditions=conditions.get(numeraire, [(p, excess)]), shared=[cp.sum(p) == 1] * (numeraire == "shared")
    )
    spending = np.diag(ENDOWED.sum(0)) - SHARES.T @ ENDOWED
    assert_allclose(p.value[1:] / p.value[0], np.linalg.solve(spending[1:, 1:], -spending[1:, 0]), rtol=1e-6)


@pytest.mark.parametrize("scale", [1, 1000])
@pytest.mark.parametrize("form", ["constraint", "objective"])
def test_production_with_constant_returns(form, scale):
    (y, bought, K, L, p), r = amounts(2, 2, 2, 2, 2), cp.Variable(nonneg=True)
    alpha, beta, capital, labour = [0.3, 0.6], np.array([0.4, 0.6]), 2.0 * scale, 5.0 * scale
    made = [K[j] ** alpha[j] * L[j] ** (1 - alpha[j]) for j in range(2)]
    if form == "constraint":
        firms = [
            ep.Agent([y[j], K[j], L[j]], cp.Maximize(p[j] * y[j] - r * K[j] - L[j]), [y[j] <= made[j]]) for j in (0, 1)
        ]
    else:
        y, firms = (
            cp.hstack(made),
            [ep.Agent([K[j], L[j]], cp.Maximize(p[j] * made[j] - r * K[j] - L[j])) for j in (0, 1)],
        )
    household = ep.Agent([bought], cp.Maximize(beta @ cp.log(bought)), [p @ bought <= r * capital + labour])
    solve(*firms, household, conditions=[(p, y - bought), (r, capital - cp.sum(K))])
    share = beta @ alpha
    assert_allclose(r.value, share / (1 - share) * labour / capital, rtol=1e-6)


def test_leontief_tastes():
    first, second, free = amounts(2, 2, ())
    p = cp.hstack([1, free])
    fixed = ep.Agent([first], cp.Maximize(cp.minimum(first[0], first[1] / 2)), [p @ first <= 4])
    flexible = ep.Agent([second], cp.Maximize(cp.sum(cp.log(second))), [p @ second <= 6 * free])
    solve(fixed, flexible, conditions=[(free, 6 - first[1] - second[1])])
    assert_allclose(free.value, 5 / 6, rtol=1e-7)  # 8 / (1 + 2p) + 3 = 6


@pytest.mark.parametrize("power", [1.0, 0.5])
@pytest.mark.parametrize("nonneg", [True, False])
def test_contest(nonneg, power):
    x, y = cp.Variable(nonneg=nonneg), cp.Variable(nonneg=nonneg)
    won = x**power / (x**power + y**power)
    solve(ep.Agent(x, cp.Maximize(100 * won - x), [x >= 0]), ep.Agent(y, cp.Maximize(50 * (1 - won) - y), [y >= 0]))
    odds = 2**power
    assert_allclose([x.value, y.value], power * odds / (1 + odds) ** 2 * np.array([100, 50]), rtol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_logit_pricing(seed):
    rng, p = np.random.default_rng(seed), cp.Variable(seed + 1, nonneg=True)
    quality, cost = rng.uniform(1, 8, p.size), rng.uniform(1, 3, p.size)
    share = cp.exp(quality - p) / (1 + cp.sum(cp.exp(quality - p)))
    solve(*(ep.Agent([p[i]], cp.Maximize((p[i] - cost[i]) * share[i])) for i in range(p.size)))

    def markup(price):
        return cost + 1 + (price - cost) * np.exp(quality - price) / (1 + np.exp(quality - price).sum())

    assert_allclose(p.value, fixed_point(markup, cost + 1, xtol=1e-12, maxiter=5000, method="iteration"), rtol=1e-6)


def test_cournot_with_isoelastic_demand_and_an_idle_firm():
    q, cost = amounts((), (), ()), np.array([1.0, 1.2, 9.0])
    price = (5000 / sum(q)) ** (1 / 1.1)
    solve(*(ep.Agent(v, cp.Maximize(price * v - c * v - 0 * v**1.5)) for v, c in zip(q, cost)))
    assert_allclose([price.value, q[2].value], [cost[:2].sum() / (2 - 1 / 1.1), 0], atol=1e-7)


def test_wardrop():
    flow, time = cp.Variable(2, nonneg=True), cp.Variable()
    delay = cp.multiply([10, 15], 1 + 0.15 * (flow / np.array([2000, 4000])) ** 4)
    solve(conditions=[(flow, delay - time), (time, cp.sum(flow) - 8000)])
    first = brentq(lambda f: 10 * (1 + 0.15 * (f / 2000) ** 4) - 15 * (1 + 0.15 * ((8000 - f) / 4000) ** 4), 0, 8000)
    assert_allclose(flow.value, [first, 8000 - first], rtol=1e-7)


def test_spatial_prices_of_linear_traders():
    shipped, made, bought = amounts((2, 3), 2, 3)
    at_plant, at_market, freight = cp.Variable(2), cp.Variable(3), np.array([[1.0, 4, 6], [5, 2, 1]])
    cost, worth = cp.sum_squares(made), np.array([30, 20, 25]) @ bought - cp.sum_squares(bought) / 2
    trade = cp.sum(cp.multiply(at_market[None, :] - at_plant[:, None] - freight, shipped))
    plants, markets = made - cp.sum(shipped, 1), cp.sum(shipped, 0) - bought
    welfare = cp.Problem(cp.Maximize(worth - cost - cp.sum(cp.multiply(freight, shipped))), [plants >= 0, markets >= 0])
    welfare.solve("CLARABEL")
    solve(
        ep.Agent(made, cp.Maximize(at_plant @ made - cost)),
        ep.Agent(shipped, cp.Maximize(trade)),
        ep.Agent(bought, cp.Maximize(worth - at_market @ bought)),
        conditions=[(at_plant, plants), (at_market, markets)],
    )
    assert_allclose(at_market.value, welfare.constraints[1].dual_value, atol=1e-5)


def test_kinks_in_what_is_taken_as_given():
    p = cp.Variable(nonneg=True)
    solve(conditions=[(p, cp.minimum(cp.pos(p - 2) * 3, 5) - cp.pos(12 - p))])
    assert_allclose(p.value, 7)


def test_a_kink_that_two_agents_share():
    x, y = amounts((), ())
    fine = 10 * cp.pos(x + y - 3)
    model, fit = solve(ep.Agent(x, cp.Minimize((x - 4) ** 2 + fine)), ep.Agent(y, cp.Minimize((y - 9) ** 2 + fine)))
    assert_allclose([x.value, y.value], [0, 4], atol=1e-7)
    assert model.regret(fit).max() < 1e-7


def test_a_kink_whose_weight_has_no_known_sign():
    q, price = cp.Variable(nonneg=True), cp.Variable()
    seller = ep.Agent(q, cp.Maximize(price * cp.minimum(q, 2) - q**2 / 2))
    solve(seller, conditions=[(price, q - (10 - price))])
    assert_allclose([q.value, price.value], [2, 8], atol=1e-7)


def test_a_shared_curved_cap_has_one_price():
    x, y = amounts((), ())
    cap = x**2 + y**2 <= 25
    solve(ep.Agent(x, cp.Maximize(3 * x)), ep.Agent(y, cp.Maximize(4 * y)), shared=[cap])
    assert_allclose([x.value, y.value, cap.dual_value], [3, 4, 0.5], atol=1e-7)


def test_a_shared_constraint_leaves_a_condition_exact():
    x, revenue = cp.Variable(), cp.Variable()
    solve(ep.Agent(x, cp.Maximize(x)), shared=[x <= revenue], conditions=[(revenue, revenue - 2 - x / 2)])
    assert_allclose([x.value, revenue.value], [4, 4])


TARGET = np.array([3.0, -0.2, 0.1, 1.5])
PROGRAMS = {
    "lasso": lambda x: (cp.norm1(x), []),
    "group at its apex": lambda x: (cp.norm2(x[1:3]) + cp.norm2(x[::3]), []),
    "ball": lambda x: (0, [cp.norm2(x) <= 1]),
    "idle ball": lambda x: (0, [cp.norm2(x - TARGET) <= 1]),
    "cone": lambda x: (0, [cp.norm2(x[1:]) <= x[0] - 4]),
    "diamond": lambda x: (0, [cp.norm1(x) <= 2, cp.norm_inf(x) <= 1.5]),
    "p-norms": lambda x: (cp.pnorm(x, 3) + cp.pnorm(x - 1, 1.5), []),
    "nested": lambda x: (cp.norm2(cp.pos(x - 1)) + cp.square(cp.norm1(x)) / 9 + cp.max(cp.abs(x)), []),
    "hinge": lambda x: (cp.sum_squares(cp.pos(x - 1)) + cp.sum(cp.huber(cp.pos(x))), []),
    "tail": lambda x: (cp.sum_largest(x, 2) + cp.tv(x), []),
    "curved kink": lambda x: (cp.maximum(cp.exp(x[0]), cp.sum_squares(x[1:]) + 3), []),
    "free logs": lambda x: (-cp.sum(cp.log(x - 5)) - cp.log(30 - cp.sum(x)), []),
    "nested domains": lambda x: (-cp.log(cp.log(x[0] - x[1]) - 2), [cp.sum(x) == 1]),
    "start projects onto a pole": lambda x: (-cp.sum(cp.log(x)), [np.array([1, 50, 1, 1]) @ x <= 1]),
    "edge of a domain": lambda x: (cp.sum(x**1.5), []),
    "bounds as constraints": lambda x: (0, [2 * x[0] <= 4, x[1] >= 0, -3 * x[2] == 1, x <= [np.inf, 5, 5, 1]]),
    "cones": lambda x: (0, [cp.NonNeg(x[1:3] - 0.3), cp.Zero(x[0] - x[3])]),
    "equalities": lambda x: (0, [x[0] == x[1] + 1, 2 == x[2] + x[3]]),  # noqa: SIM300
    "entropy": lambda x: (-cp.sum(cp.entr(x)), [cp.log_sum_exp(x) <= 2]),
}


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("name", PROGRAMS)
def test_one_agent_agrees_with_cvxpy(name, sense):
    x = cp.Variable(4)
    term, rules = PROGRAMS[name](x)
    cost = cp.sum_squares(x - TARGET) / 2 + term
    objective = cp.Minimize(cost) if sense == 1 else cp.Maximize(-cost)
    cp.Problem(objective, rules).solve("CLARABEL")
    expected = np.hstack([x.value, *(rule.dual_value for rule in rules)])
    model, fit = solve(ep.Agent(x, objective, rules))
    assert_allclose(np.hstack([x.value, *(rule.dual_value for rule in rules)]), expected, rtol=1e-3, atol=1e-3)
    assert model.regret(fit)[0] < 1e-7


@pytest.mark.parametrize("curved", [False, True])
def test_long_sums_get_variables_and_change_nothing(curved, monkeypatch):
    rng, q = np.random.default_rng(0), amounts(*[3] * 20)
    price, cap = 300 * cp.sqrt(1 / sum(q)) if curved else 100 - sum(q), sum(q)[0] <= 30
    firms = [ep.Agent(v, cp.Maximize((price - rng.uniform(1, 9, 3)) @ v - cp.sum_squares(v))) for v in q]
    plain, expected = solve(*firms, shared=[cap])[1], cap.dual_value
    monkeypatch.setattr(_system, "FULL", 0)
    model, fit = solve(*firms, shared=[cap])
    assert model.dim > 60 and expected > 1
    assert_allclose(np.r_[fit.solution_[:60], cap.dual_value], np.r_[plain.solution_, expected], atol=1e-6)
    assert model.regret(fit).max() < 1e-7


@pytest.mark.parametrize("wealth, aversion", [(100, 5), (5e4, 2), (1e6, 8)])
def test_marginal_utilities_may_be_tiny(wealth, aversion):
    goods, p = amounts((2, 2), ())
    owned = wealth * np.array([[2, 1], [1, 3]])
    people = [
        ep.Agent([c], cp.Minimize(cp.sum(c ** (1 - aversion))), [c[0] + p * c[1] <= e[0] + p * e[1]])
        for c, e in zip((goods[0], goods[1]), owned)
    ]
    solve(*people, conditions=[(p, 4 * wealth - cp.sum(goods[:, 1]))])
    assert_allclose(p.value, 0.75**aversion, rtol=1e-6)


def test_a_discounted_path_is_right_to_its_end():
    k, c = amounts(81, 80)
    solve(ep.Agent([k, c], cp.Maximize(0.7 ** np.arange(80) @ cp.log(c)), [k[0] == 0.05, c + k[1:] == k[:-1] ** 0.3]))
    assert_allclose(k.value[20:68], 0.21 ** (1 / 0.7), rtol=1e-6)


@pytest.mark.parametrize("by_a_row", [False, True])
def test_a_tiny_force_does_not_hold_an_agent_at_its_worst(by_a_row):
    x, y = cp.Variable(2, bounds=[0, 1]), cp.Variable(2, bounds=[0, 1])
    limit, apart = [cp.sum(x) <= 1] * by_a_row, cp.sum(x - y) ** 2
    model = ep.Model([ep.Agent([x], cp.Maximize(apart), limit), ep.Agent([y], cp.Minimize(apart))])
    start = model.pack({x: 1 / (1 + by_a_row), y: 1 / (1 + by_a_row) - 1e-9})
    with pytest.warns(ConvergenceWarning):
        ep.EquilibriumSolver(x0=start, max_iter=100).fit(model)


def test_many_markets_whose_costs_are_steep_at_zero():
    """Most firms sell nothing or nearly so, where the units of the whole model say little about the slopes."""
    rng = np.random.default_rng(0)
    choke, costs = rng.uniform(5, 15, 100), rng.uniform(1, 3, (100, 100))
    sales = [cp.Variable(100, nonneg=True) for _ in costs]
    price = choke - 2 * cp.log(1 + sum(sales))
    firms = [ep.Agent([q], cp.Maximize((price - c) @ q - 0.1 * cp.sum(q**1.5))) for q, c in zip(sales, costs)]
    model = ep.Model(firms)
    fit = ep.EquilibriumSolver(max_iter=60).fit(model)
    q = np.array([model.value(fit, each) for each in sales])
    total = 1 + q.sum(axis=0)
    loss = costs + 0.15 * np.sqrt(q) + 2 * q / total + 2 * np.log(total) - choke
    assert np.abs(np.minimum(q, loss)).max() < 1e-7


def test_a_saddle_beside_bounds_with_large_multipliers_is_left():
    """Newton's method meets it on its way. A test that let the controls off their bounds saw no gain there."""
    case = games.random_game("cars", 1402843)
    with warnings.catch_warnings(action="ignore"):
        fit = ep.SemismoothNewton(x0=case.x0).fit(case.problem)
    assert fit.converged_ == (case.error(fit.solution_) < 1e-6)
