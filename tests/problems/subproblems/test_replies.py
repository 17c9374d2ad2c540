"""What a player could gain by a move of its own."""

import math

import cvxpy as cp
import numpy as np
import pytest
from helpers import quiet_fit, solve
from numpy.testing import assert_allclose
from random_models import random_model

import sklearn_ep as ep
from sklearn_ep import sets
from sklearn_ep.problems._base import data_of

LINE, PLANE, CORNER = sets.Reals(1), sets.Reals(2), sets.NonNegative(2)
DISCS = {
    "ball": lambda: sets.Ball([0, 0], 1),
    "cvxpy": lambda: sets.CvxpySet(2, lambda x: [cp.norm(x) <= 1]),
    "projection": lambda: sets.ProjectionSet(2, lambda x: x / max(1, np.linalg.norm(x))),
}


def reply(cost, C, x):
    return data_of(ep.NashGame([C.dim], C, costs=[cost])).better_reply(np.array(x, float))


TRAPS = {
    "maximum": (lambda x: (x[0] ** 2 - 1) ** 2, LINE, [0]),
    "flat maximum": (lambda x: -(x[0] ** 6), LINE, [0]),
    "inflection": (lambda x: x[0] ** 3, LINE, [0]),
    "inflection on a bound": (lambda x: -(x[0] ** 3), sets.NonNegative(1), [0]),
    "narrow hump": (lambda x: ((1e4 * x[0]) ** 2 - 1) ** 2, LINE, [0]),
    "far maximum": (lambda x: -((x[0] - 1e6) ** 2), LINE, [1e6]),
    "peak": (lambda x: -abs(x[0]), LINE, [0]),
    "saddle": (lambda x: x[0] * x[1], PLANE, [0, 0]),
    "narrow saddle": (lambda x: 1e4 * (x[0] - x[1]) ** 2 - (x[0] + x[1]) ** 2, PLANE, [0, 0]),
    "turned inflection": (lambda x: 50 * (x[0] - x[1]) ** 2 + (x[0] + x[1]) ** 3, PLANE, [0, 0]),
    "product": (lambda x: x.prod(), sets.Reals(3), [0, 0, 0]),
    "corner": (lambda x: x @ x - 3 * x[0] * x[1], CORNER, [0, 0]),
    "flat corner": (lambda x: -((x[0] * x[1]) ** 2), CORNER, [0, 0]),
    "face": (lambda x: x[0] * x[1] + 5 * x[2], sets.Box([-1, -1, 0], 1), [0, 0, 0]),
    "simplex": (lambda x: -x @ x, sets.Simplex(3), [1 / 3] * 3),
    "circle": (lambda x: -2 * x[0] ** 2 - x[1] ** 2, sets.Ball([0, 0], 1), [0, 1]),
    "cobb-douglas": (lambda x: x.sum() - 3 * x.prod() ** 0.1, CORNER, [0, 0]),
    "leontief": (lambda x: x.sum() - 2.1 * x.min(), CORNER, [0, 0]),
    "many variables": (lambda x: x @ x - x.sum() ** 2 / 25, sets.Reals(30), [0] * 30),
}


@pytest.mark.parametrize(("unit", "fixed"), [(1, 0), (1e-9, 0), (1e9, 0), (1, 1e3)])
@pytest.mark.parametrize("name", TRAPS)
def test_a_stationary_point_that_is_no_minimum_has_a_better_reply(name, unit, fixed):
    cost, C, x = TRAPS[name]
    found = reply(lambda x: fixed + unit * cost(x), C, x)
    assert C.contains(found) and cost(found) < cost(np.array(x, float))
    assert np.abs(found - x).max() <= 0.2 * max(1, *x)


def test_a_seller_with_no_buyers_looks_beyond_the_plateau():
    costs = [lambda p, i=i: -(p[i] - 1) * max(10 - 2 * p[i] + p[1 - i], 0) for i in range(2)]
    assert_allclose(solve(ep.NashGame([1, 1], CORNER, costs=costs), x0=[20, 20]), 4, atol=1e-6)


def test_gradients_that_contradict_the_costs_give_no_converged_fit():
    game = ep.NashGame([1], LINE, costs=[lambda x: (x[0] - 3) ** 2], gradients=[lambda x: 2 * x - 3])
    assert not quiet_fit(ep.EquilibriumSolver(max_iter=200), game).converged_


MINIMA = {
    "flat": (lambda x: 0.0, PLANE, [1, 2]),
    "flat but for rounding": (lambda x: (x[0] + 1e3) ** 2 - x[0] ** 2 - 2e3 * x[0] - 1e6, LINE, [0.3]),
    "dead zone": (lambda x: max(x[0] - 5, 0) ** 2, LINE, [1]),
    "valley": (lambda x: (x[0] - x[1]) ** 2, PLANE, [0.3, 0.3]),
    "loose tolerance": (lambda x: x @ x, PLANE, [0.01, -0.02]),
    "fixed cost": (lambda x: 1e14 + (x[0] - 3) ** 2, LINE, [3.2]),
    "hidden fixed cost": (lambda x: (1e12 + (x - 3) @ (x - 3)) - 1e12, PLANE, [3.02, 2.99]),
    "kink": (lambda x: abs(x[0]), LINE, [1e-3]),
    "well": (lambda x: (x[0] ** 2 - 1) ** 2, LINE, [1 + 1e-5]),
    "concave, on a bound": (lambda x: -x @ x, sets.Box(0, 2, dim=2), [2, 2 - 1e-5]),
    "saddle that the set hides": (lambda x: x[0] * x[1], CORNER, [0, 0]),
    "vertex": (lambda x: -x @ x, sets.Simplex(3), [1, 0, 0]),
    "circle": (lambda x: -2 * x[0] ** 2 - x[1] ** 2, sets.Ball([0, 0], 1), [1, 0]),
    "pole": (lambda x: x[0] - 1e-3 * np.log(x[0]), sets.NonNegative(1), [1e-3]),
}


@pytest.mark.parametrize("name", MINIMA)
def test_no_false_alarm(name):
    assert reply(*MINIMA[name]) is None


def test_rounding_is_never_a_gain():
    for x in np.random.default_rng(0).uniform(-5, 5, (40, 2)):
        assert reply(lambda z: (z.sum() + 1e4) ** 2 - z.sum() ** 2 - 2e4 * z.sum() - 1e8, PLANE, x) is None


@pytest.mark.parametrize("C", [lambda: sets.Polyhedron([[1, 1]], [1.4]), *DISCS.values()], ids=["row", *DISCS])
def test_a_shared_constraint_limits_replies(C):
    costs = [lambda x: -(x[0] ** 2) - 9 * x[0], lambda x: -x[1]]
    game = ep.NashGame([1, 1], C(), costs=costs)
    assert data_of(game).better_reply(np.array([0.6, 0.8])) is None
    assert_allclose(game.regret([0.6, 0.5])[1], 0.3, atol=1e-6)


@pytest.mark.parametrize("disc", DISCS)
def test_regret_of_several_variables_on_a_curved_set(disc):
    C = sets.Product(DISCS[disc](), sets.Box(0, 1, dim=1))
    game = ep.NashGame([2, 1], C, costs=[lambda x: x[:2] @ [3, 4], lambda x: x[2]])
    assert_allclose(game.regret([0, 0, 0.5]), [5, 0.5], atol=1e-6)


def test_regret_finds_the_best_of_many_basins():
    def cost(x):
        return np.sin(3 * x[0]) + (x[0] - 4) ** 2 / 20

    grid, game = np.linspace(-10, 10, 400_001), ep.NashGame([1], sets.Box(-10, 10, dim=1), costs=[cost])
    for x in -9, -0.5, 3.7, 10:
        assert_allclose(game.regret([x]), cost([x]) - cost([grid]).min(), atol=1e-6)


@pytest.mark.parametrize("price", [0, 3, 60, 121.7, 900])
def test_regret_where_demand_has_faded(price):
    def cost(p):
        return -(p[0] - 1) / (1 + np.exp(p[0] - 4))

    best = cost([np.linspace(1, 10, 100_001)]).min()
    with np.errstate(over="ignore"):
        assert_allclose(ep.NashGame([1], sets.NonNegative(1), costs=[cost]).regret([price]), cost([price]) - best, 1e-6)


def test_a_search_may_meet_points_that_the_cost_does_not_expect():
    game = ep.NashGame([1], sets.NonNegative(1), costs=[lambda x: -math.log(10 - x[0]) - math.log(x[0])])
    assert_allclose(game.regret([9.5]), math.log(25 / 4.75))


def test_regret_without_a_least_cost_is_huge():
    assert ep.NashGame([1], LINE, costs=[lambda x: x[0] ** 3]).regret([0]) > 1e9


@pytest.mark.parametrize("seed", range(8))
def test_the_origin_of_each_game_that_is_not_convex_is_rejected(seed):
    game = random_model("not-convex", seed).problem
    assert data_of(game).better_reply(np.zeros(game.dim)) is not None


def test_a_fixed_cost_that_is_taken_away_again_passes_off_no_wrong_answer():
    costs = [lambda x: (1e13 + (x[0] - 3) ** 2 + np.exp(x[0] - 3) - x[0]) - 1e13, lambda x: (x[1] - x[0]) ** 2]
    for start in 1, 2.9, 3.1, 5:
        fit = quiet_fit(ep.EquilibriumSolver(x0=[start, 1], max_iter=100), ep.NashGame([1, 1], CORNER, costs=costs))
        assert not fit.converged_ or np.allclose(fit.solution_, 3, atol=1e-5)
    errors = data_of(ep.NashGame([1, 1], CORNER, costs=costs)).hidden_error(np.array([3.0, 3]))
    assert errors[0] > 1e-4 and errors[1] < 1e-12
