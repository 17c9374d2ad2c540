"""Leaders above a model, against closed forms, scans, convex programs and SCIP."""

import copy
import pickle
import signal
import threading

import cvxpy as cp
import leader_games
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import sklearn_ep as ep


def solve(leader, followers, n_starts=4, **parameters):
    game = ep.Stackelberg(leader, followers)
    return game, ep.StackelbergSolver(n_starts, **parameters).fit(game)


def tracking(low=-np.inf, high=np.inf):
    """The follower copies x as far as its bounds allow."""
    x, y = cp.Parameter(value=0.0, name="x"), cp.Variable(bounds=[low, high], name="y")
    return x, y, ep.Model([ep.Agent([y], cp.Minimize((y - x) ** 2))])


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize(("mass", "money"), [(1, 1), (1 + 2e-16, 1 - 2e-16), (1e6, 1e-3), (1e-4, 1e5)])
def test_an_investor_gets_the_highest_price_in_any_units(mass, money, exact):
    size, made = cp.Parameter(nonneg=True, value=100.0 * mass), cp.Variable(3, nonneg=True)
    balance = 200 * mass - cp.sum(made) == 0
    rules = [balance, made <= cp.hstack([size, 120 * mass, 200 * mass])]
    market = ep.Model([ep.Agent([made], cp.Minimize(money * np.array([10, 20, 50]) @ made), rules)])
    profit = (ep.dual(balance) - 10 * money) * made[0] - 6 * money * size
    game, fit = solve(ep.Agent([size], cp.Maximize(profit), [size <= 250 * mass]), market, "auto", exact=exact)
    assert_allclose([game.value(fit, size) / mass, game.value(fit, balance) / money], [80, 50])
    assert_allclose(fit.objective_, 2720 * mass * money)
    assert fit.bound_ == (pytest.approx(fit.objective_, rel=1e-5) if exact else None)
    assert size.value == 100 * mass and made.value is None


@pytest.mark.parametrize("family", [leader_games.linear, leader_games.taxes, leader_games.bidder])
def test_the_search_and_the_proof_agree(family):
    game = ep.Stackelberg(*family(1))
    found, proof = ep.StackelbergSolver().fit(game), ep.StackelbergSolver(1, exact=True).fit(game)
    assert_allclose([found.objective_, proof.bound_], proof.objective_, rtol=1e-5)
    assert game.table(found)["miss"].max() < 1e-9


def test_tolls_bring_about_the_least_total_time():
    leader, followers, least = leader_games.tolls(0, 2, 3, 3)
    assert_allclose(solve(leader, followers, 2)[1].objective_, least, rtol=1e-6)


def test_ahead_of_a_rival_under_logit_demand():
    own, rival = cp.Parameter(value=2.0, bounds=[1, 10]), cp.Variable(bounds=[1, 10])
    total = 1 + cp.exp(3 - own) + cp.exp(2 - rival)
    market = ep.Model([ep.Agent([rival], cp.Maximize((rival - 1) * cp.exp(2 - rival) / total))])

    def loss(price):
        outside = 1 + np.exp(3 - price)
        reply = minimize_scalar(lambda p: (1 - p) / (1 + outside * np.exp(p - 2)), (1, 3), tol=1e-12).x
        return (1 - price) * np.exp(3 - price) / (outside + np.exp(2 - reply))

    fit = solve(ep.Agent([own], cp.Maximize((own - 1) * cp.exp(3 - own) / total)), market)[1]
    assert_allclose(fit.objective_, -minimize_scalar(loss, (2, 4)).fun, rtol=1e-6)


def test_kinks_above_and_below():
    x, y, z = cp.Parameter(2, value=[0, 0]), cp.Variable(2), cp.Variable()
    soft = ep.Agent([y], cp.Minimize(cp.sum_squares(y - x) / 2 + cp.norm1(y)))
    followers = ep.Model([soft], conditions=[(z, z - cp.maximum(y[0], 2 * y[1]))])
    for miss in cp.norm1, cp.norm, cp.norm_inf, lambda u: cp.sum_largest(cp.abs(u), 1.5):
        game, fit = solve(ep.Agent([x], cp.Minimize(miss(y - np.array([3, -2])) + cp.abs(z - 3))), followers)
        assert_allclose(game.value(fit, x), [4, -3], atol=1e-6)


def test_one_start_leaves_a_kink_and_a_maximum():
    x, y, followers = tracking(0)
    assert_allclose(solve(ep.Agent([x], cp.Minimize((y - 2) ** 2)), followers, 1)[1].objective_, 0, atol=1e-12)
    x, y, followers = tracking()
    assert_allclose(solve(ep.Agent([x], cp.Minimize(y**4 - 2 * y**2)), followers, 1)[1].objective_, -1)


def test_a_start_at_which_the_followers_have_no_equilibrium():
    load, made = cp.Parameter(value=30.0), cp.Variable(bounds=[0, 10])
    price = cp.Variable(nonneg=True)
    market = ep.Model([ep.Agent([made], cp.Maximize(price * made - made**2))], conditions=[(price, made - load)])
    assert_allclose(solve(ep.Agent([load], cp.Maximize(50 * load - price)), market, 1)[1].objective_, 480)


def test_a_follower_is_not_held_at_its_worst_choice():
    x, y = cp.Parameter(value=0.5, bounds=[-1, 1]), cp.Variable(bounds=[-1, 1])
    followers = ep.Model([ep.Agent([y], cp.Minimize(x * y / 10 - y**2))])
    game, fit = solve(ep.Agent([x], cp.Minimize(y**2 + (x - 0.3) ** 2)), followers)
    assert_allclose([game.value(fit, x), abs(game.value(fit, y))], [0.3, 1])


def test_own_variables_tables_copies_and_unpack():
    tax, spent = ep.parameter({"ale": 0, "tea": 0}, name="tax", nonneg=True), cp.Variable(name="spent")
    bought, worth = ep.variable(["ale", "tea"], nonneg=True, name="bought"), cp.Parameter(value=2.0)
    buyers = ep.Model([ep.Agent([bought], cp.Maximize((np.array([10, 6]) - tax) @ bought - cp.sum_squares(bought)))])
    budget = spent <= tax @ bought
    game, fit = solve(state := ep.Agent([tax, spent], cp.Maximize(worth * spent), [budget]), buyers)
    worth.value = 5.0
    for twin in game, copy.deepcopy(game), pickle.loads(pickle.dumps(game)):
        assert twin.table(fit, tax)["value"].to_dict() == pytest.approx({"ale": 5, "tea": 3})
        assert twin.value(fit, state) == pytest.approx(34) == fit.objective_
        assert twin.table(fit, budget)["slack"].item() == pytest.approx(0, abs=1e-9)
    assert game.table(fit)["name"].tolist() == ["bought"] * 2 + ["tax"] * 2 + ["spent", "constraint 0 of the leader"]
    assert "'ale': 5, 'tea': 3" in str(pickle.loads(pickle.dumps(fit)))
    assert_allclose(clone(fit).set_params(n_jobs=2).fit(game).history_["objective"], fit.history_["objective"], rtol=0)
    twin.unpack(fit)
    assert_allclose([spent.value, (tax @ bought).value], 17)


def test_leaders_reach_the_equilibrium_among_themselves():
    ahead, behind = cp.Parameter(2, nonneg=True, value=[0, 0]), cp.Variable(nonneg=True)
    margin = 12 - cp.sum(ahead) - behind
    leaders = [ep.Agent([ahead[i]], cp.Maximize(ahead[i] * (margin - i))) for i in range(2)]
    game, fit = solve(leaders, ep.Model([ep.Agent([behind], cp.Maximize(behind * margin))]), 2)
    assert_allclose(game.value(fit, ahead), [14 / 3, 8 / 3], rtol=1e-6)
    assert_allclose(fit.objective_, [98 / 9, 32 / 9], rtol=1e-6)


def test_leaders_who_never_settle_are_told_who_gains():
    a, b, gap = cp.Parameter(value=0.0, bounds=[0, 1]), cp.Parameter(value=0.3, bounds=[0, 1]), cp.Variable()
    leaders = [ep.Agent([a], cp.Minimize(gap**2), name="cat"), ep.Agent([b], cp.Maximize(gap**2), name="mouse")]
    with pytest.warns(ConvergenceWarning, match="no equilibrium: leader 'cat' still gains 1"):
        assert solve(leaders, ep.Model(conditions=[(gap, gap - a + b)]), 3)[1].status_ == "stalled"


@pytest.mark.parametrize("exact", [False, True])
def test_failures_are_named(exact):
    x, y, followers = tracking()
    for rules, status in ([], "diverged"), ([x <= 1, y >= 2], "infeasible"), ([x <= 1, x >= 2], "infeasible"):
        with pytest.warns(ConvergenceWarning, match=status):
            assert solve(ep.Agent([x], cp.Maximize(y), rules), followers, 2, exact=exact)[1].status_ == status


def test_limits_keep_an_equilibrium_and_a_bound():
    game = ep.Stackelberg(*leader_games.toll_revenue(0, 4, 12))
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        fit = ep.StackelbergSolver(2, max_iter=2).fit(game)
    assert fit.n_iter_ <= 2 and game.table(fit)["miss"].max() < 1e-8
    with pytest.warns(ConvergenceWarning, match="proved only"):
        fit = ep.StackelbergSolver(exact=True, max_time=2).fit(game)
    assert fit.status_ == "max_time" and fit.bound_ > fit.objective_


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="it sends a signal")
@pytest.mark.parametrize("n_jobs", [None, 2])
def test_ctrl_c(n_jobs):
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("signals reach only the main thread")
    solver = ep.StackelbergSolver(100, n_jobs=n_jobs)
    game = ep.Stackelberg(*leader_games.taxes(0))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it
    timer = threading.Timer(1.0, signal.pthread_kill, (threading.get_ident(), signal.SIGINT))
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            solver.fit(game)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, before)
    assert not hasattr(solver, "solution_")


def test_mistakes_are_named():
    x, y, followers = tracking()
    leader = ep.Agent([x], cp.Minimize(y**4))
    for error, words, attempt in (
        (ValueError, "followers determine the variable 'y'", lambda: solve(ep.Agent([y], cp.Minimize(y)), followers)),
        (ValueError, "Both leader 0 and leader 1 choose x", lambda: solve([leader, leader], followers)),
        (ValueError, "but not", lambda: solve(ep.Agent([2 * x], cp.Minimize(y)), followers)),
        (ValueError, "exponent", lambda: solve(ep.Agent([x], cp.Minimize(cp.power(y, x))), followers)),
        (ValueError, "at most quadratic", lambda: solve(leader, followers, exact=True)),
        (TypeError, "StackelbergSolver", lambda: ep.EquilibriumSolver().fit(ep.Stackelberg(leader, followers))),
        (TypeError, "StackelbergSolver", lambda: ep.check_problem(ep.Stackelberg(leader, followers))),
        (TypeError, "EquilibriumSolver", lambda: ep.StackelbergSolver().fit(followers)),
    ):
        with pytest.raises(error, match=words):
            attempt()


@pytest.mark.parametrize("exact", [False, True])
def test_huge_bounds_and_slight_gains_without_limit(exact):
    x, y, followers = tracking(0, 6)
    for most in 1e9, 1e20:
        leader = ep.Agent([x], cp.Maximize(x * (6 - y)), [x >= 0, x <= most])
        assert_allclose(solve(leader, followers, 3, exact=exact)[1].objective_, 9)
    with pytest.warns(ConvergenceWarning, match="infeasible"):
        solve(ep.Agent([x], cp.Maximize(y), [x <= 1e9, y >= 6.01]), followers, 3, exact=exact)
    with pytest.warns(ConvergenceWarning, match="unbounded"):
        fit = solve(ep.Agent([x], cp.Maximize(y * (6 - y) + 1e-7 * x)), followers, 3, exact=exact)[1]
    assert fit.bound_ == (np.inf if exact else None)


def test_a_follower_is_not_held_at_a_poor_local_optimum():
    x, y = cp.Parameter(value=-0.5, bounds=[-1, 1]), cp.Variable(bounds=[-2, 2])
    followers = ep.Model([ep.Agent([y], cp.Minimize(x * y - y**2))])
    with pytest.warns(ConvergenceWarning, match="a follower gains by a large move"):
        game, fit = solve(ep.Agent([x], cp.Maximize(x + y)), followers)
    assert followers.at({x: game.value(fit, x)}).regret([game.value(fit, y)]) < 1e-9


def test_leaders_start_outside_a_constraint_that_they_share():
    ahead, total = cp.Parameter(2, nonneg=True, value=[5, 5]), cp.Variable()
    leaders = [ep.Agent([ahead[i]], cp.Maximize(ahead[i] * (12 - total)), [total <= 4]) for i in range(2)]
    game, fit = solve(leaders, ep.Model(conditions=[(total, total - cp.sum(ahead))]), 2)
    assert_allclose(game.value(fit, total), 4)


@pytest.mark.parametrize("nudge", [0, 2e-16, -2e-16, 4e-16])
def test_the_best_choice_leaves_the_follower_one_point(nudge):
    x, y = cp.Parameter(2, value=[0, 0], bounds=[0, 1]), cp.Variable(2, nonneg=True)
    rule = cp.sum(y) <= 0.3 - np.array([0.1 * (1 + nudge), 0.7]) @ x
    game, fit = solve(ep.Agent([x], cp.Maximize(cp.sum(x))), ep.Model([ep.Agent([y], cp.Maximize(y[0]), [rule])]), 2)
    assert_allclose(game.value(fit, x), [1, 2 / 7])
