"""Games that are not monotone, and the equilibrium that a start is at."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from games import GAMES, Junction, random_game, regrets
from numpy.testing import assert_allclose
from robustness import attempt

import sklearn_ep as ep
from sklearn_ep import sets
from sklearn_ep.linalg import _sparse_lu


@pytest.mark.parametrize("family, count", list(zip(GAMES, (3, 4, 25))))
def test_random_games(family, count):
    assert [attempt(ep.EquilibriumSolver(), random_game(family, seed)) for seed in range(count)] == ["solved"] * count


def test_cars_in_closed_loop_order_their_pattern_once(monkeypatch):
    junction = Junction(np.random.default_rng(1), 3, 15)
    fit = ep.EquilibriumSolver(x0=junction.x0, warm_start=True).fit(junction.model)
    monkeypatch.setattr(_sparse_lu, "minimum_degree", lambda *_: pytest.fail("it was ordered again"))
    for _ in range(3):
        fit.fit(junction.model.at({junction.now: np.array([fit.values_[x.name()][1] for x in junction.states])}))
        assert fit.n_iter_ <= 25
    assert junction.gain(fit.solution_) < 1e-6


def test_ones_are_a_second_start():
    """Consumption c and inflation p with an interest rate that rests on its floor. All are 1 in the steady state."""
    c, p, rate = cp.Variable(8, nonneg=True), cp.Variable(8, nonneg=True), cp.Variable(8, bounds=[1, None])
    patience = 0.99 * np.exp(0.02 * 0.7 ** np.arange(8))
    later_c, later_p = cp.hstack([c[1:], 1]), cp.hstack([p[1:], 1])
    euler = cp.multiply(patience, rate) / cp.multiply(later_c, later_p) - 1 / c
    pricing = 50 * (p**2 - p) - 6 * (c**2 - 1) - 50 * cp.multiply(patience, later_p**2 - later_p)
    model = ep.Model(conditions=[(c, euler), (p, pricing), (rate, rate - p**1.5 / 0.99)])
    model.unpack(ep.EquilibriumSolver().fit(model))
    assert_allclose(np.r_[euler.value, pricing.value, rate.value - np.maximum(1, p.value**1.5 / 0.99)], 0, atol=1e-7)


def coordination(kind, a):
    """Two players who want to match, with the pure equilibria and one mixed: (2, a)/(2 + a) for each."""
    A = np.diag([a, 2.0])
    if kind == "FiniteGame":
        return ep.FiniteGame([A, A])
    M = -np.kron([[0, 1], [1, 0]], A)
    if kind == "Model":
        x, y = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True)
        return ep.Model([ep.Agent([own], cp.Maximize(x @ A @ y), [cp.sum(own) == 1]) for own in (x, y)])
    region = sets.Product(sets.Simplex(2), sets.Simplex(2))
    return ep.AffineVI(M, np.zeros(4), region) if kind == "AffineVI" else ep.VariationalInequality(M.dot, region)


KINDS = ["FiniteGame", "Model", "AffineVI", "function"]


@pytest.mark.parametrize(
    "method", [ep.EquilibriumSolver, ep.InteriorPoint, ep.SemismoothNewton, ep.Lemke, ep.BlockPivoting]
)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("x0", [[1, 0, 1, 0], [0, 1, 0, 1], [0.4, 0.6, 0.4, 0.6]])
def test_a_start_that_is_an_equilibrium_is_returned(x0, kind, method):
    method = ep.InteriorPoint if kind == "function" and method in (ep.Lemke, ep.BlockPivoting) else method
    assert_allclose(method(x0=x0).fit(coordination(kind, 3.0)).solution_, x0, atol=1e-8)


def test_so_is_the_default_start_and_a_point_among_many():
    saddle = ep.AffineVI([[0, -1], [-1, 0]], [0, 0], sets.Polyhedron([[1, 1]], [1], lower=-1, upper=1))
    assert_allclose(ep.EquilibriumSolver().fit([saddle] * 5).solution_, np.zeros((5, 2)))
    assert_allclose(ep.EquilibriumSolver(x0=[0.2, 0.8]).fit(ep.datasets.make_segment_problem()).solution_, [0.2, 0.8])


@pytest.mark.parametrize("kind", KINDS)
def test_a_warm_start_follows_an_unstable_branch(kind):
    stakes = np.linspace(2, 6, 6)
    fit = ep.EquilibriumSolver(x0=np.full(4, 0.5), warm_start=True).fit([coordination(kind, a) for a in stakes])
    assert_allclose(np.array(fit.solution_)[:, 0], 2 / (2 + stakes), atol=1e-7)


@pytest.mark.parametrize("shape", [(4,), (1, 5), (6, 1, 3), (120, 90)])
@pytest.mark.parametrize("levels", [1, 2, 1000])
def test_finite_games_with_ties(shape, levels):
    payoffs = np.random.default_rng(0).integers(0, levels, (len(shape), *shape))
    game = pickle.loads(pickle.dumps(ep.FiniteGame(payoffs)))
    x = ep.EquilibriumSolver().fit(game).solution_
    assert regrets(payoffs, x).max() < 1e-9 and game.regret(x).max() < 1e-6
    assert_allclose([each.sum() for each in game.split(x)], 1)


def test_value_and_regret_of_a_pure_profile():
    payoffs = np.random.default_rng(0).normal(size=(3, 2, 3, 2))
    game, x = ep.FiniteGame(payoffs), [0, 1, 1, 0, 0, 0, 1]
    best = payoffs[0, :, 0, 1].max(), payoffs[1, 1, :, 1].max(), payoffs[2, 1, 0, :].max()
    assert_allclose(game.value(x), payoffs[:, 1, 0, 1])
    assert_allclose(game.regret(x), best - payoffs[:, 1, 0, 1], atol=1e-14)


@pytest.mark.parametrize(
    "payoffs, cause",
    [
        (np.ones((3, 3)), "3 players need 3 axes"),
        ([np.ones((2, 3)), np.ones((3, 2))], "axis i is the strategy of player i"),
        ([[[1, np.nan]], [[0, 0]]], r"payoffs\[0\].*NaN"),
        ([], "one array for each player"),
    ],
)
def test_mistakes_in_payoffs_are_named(payoffs, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        ep.FiniteGame(payoffs)
