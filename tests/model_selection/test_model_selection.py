import os

import joblib
import numpy as np
import pandas as pd
import pytest
from helpers import MARKET, MARKET_SOLUTION, SEGMENT, as_callable, quiet_fit
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.model_selection import GridSearchCV, HalvingGridSearchCV, RandomizedSearchCV

import sklearn_ep as ep
from sklearn_ep import model_selection as ms

FAMILY = [ep.datasets.make_nash_cournot(4, random_state=seed) for seed in range(4)]
ONE = [([0], [0])]


def counted():
    calls, vi = [], MARKET().to_vi()
    return ep.VariationalInequality(lambda x: calls.append(1) or vi.operator(x), vi.feasible_set, lipschitz=8.1), calls


def test_score_orders_runs():
    market = MARKET()
    runs = [dict(lam=0.2), dict(lam=0.001), dict(lam=0.2, max_iter=10), dict(lam=0.2, max_iter=2)]
    scores = [ep.Extragradient(**params).score(market) for params in runs]
    assert scores == sorted(set(scores), reverse=True)
    fit = ep.Extragradient(lam=0.2).fit(market)
    # Two subproblems and two values of F an iteration, without the values that only the checks took.
    assert scores[0] == fit.score(market) == pytest.approx(-4 * fit.n_iter_, abs=3)


def test_score_reuses_a_fit_only_where_it_holds():
    (problem, calls), x0 = counted(), np.ones(5)
    fit = ep.Extragradient(x0=x0).fit(problem)
    before, solution, score = len(calls), fit.solution_, fit.score(problem)
    assert len(calls) == before
    assert fit.score(MARKET()) == clone(fit).score(MARKET()) and fit.solution_ is solution
    x0[:] = MARKET_SOLUTION
    assert fit.score(problem) > score > fit.set_params(x0=np.ones(5), lam=0.01).score(problem)


def test_several_scorers_share_one_solve():
    (problem, calls), solver = counted(), ep.Extragradient()
    assert ms.iteration_scorer(1e-6)(solver, problem) < 0
    before = len(calls)
    assert -1e-6 <= ms.residual_scorer()(solver, problem) < 0
    assert -1e-5 < ms.distance_scorer(MARKET_SOLUTION)(solver, problem) < 0
    assert -1e15 < ms.time_scorer(1e-6)(solver, problem) < 0 and len(calls) == before


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("problems, cv", [(FAMILY[:1], ONE), (FAMILY, 2)])
def test_stock_searches(problems, cv):
    solver, grid = ep.Extragradient(), {"lam": [0.001, 0.01, 0.2]}
    for search in (
        GridSearchCV(solver, grid, cv=cv, n_jobs=2),
        RandomizedSearchCV(solver, grid, n_iter=3, cv=cv),
        HalvingGridSearchCV(solver, grid, resource="max_iter", min_resources=30, max_resources=1000, cv=cv),
    ):
        assert search.fit(problems).best_params_["lam"] == 0.2


def test_a_loose_tolerance_does_not_win():
    grid = {"tol": [1e-2, 1e-6, 1e-10]}
    stock = GridSearchCV(ep.Extragradient(), grid, cv=ONE, scoring=ms.iteration_scorer(1e-6))
    assert stock.fit([MARKET()]).best_params_ == {"tol": 1e-6}
    assert ms.SolverSearchCV(ep.Extragradient(), grid).fit(MARKET()).best_params_ == {"tol": 1e-10}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("n_jobs", [None, 2])
def test_solver_search_reports_each_candidate(n_jobs):
    grid = {"lam": [0.05, 0.2, 0.3], "max_iter": [3, 10_000]}
    search = ms.SolverSearchCV(ep.HybridNoExtrapolation(x0=[5, 5]), grid, n_jobs=n_jobs).fit(SEGMENT())
    table = pd.DataFrame(search.cv_results_)
    assert table["status"].tolist() == ["max_iter", "converged"] * 2 + ["inadmissible"] * 2
    assert table["mean_test_score"].isna().tolist() == [False] * 4 + [True] * 2 and "0.25" in table["reason"][4]
    assert search.best_params_ == {"lam": 0.2, "max_iter": 10_000} and table["rank_test_score"][3] == 1
    assert table["n_iter"][3] == search.best_estimator_.n_iter_ and table["param_lam"][3] == 0.2
    assert search.score(SEGMENT()) == search.best_score_


def test_solver_search_solves_once_and_raises_real_errors():
    problem, calls = counted()
    search = ms.SolverSearchCV(ep.Extragradient(), {"lam": [0.05, 0.1]}, refit=False).fit(problem)
    assert len(calls) == search.cv_results_["n_operator"].sum()
    with pytest.raises(ZeroDivisionError):
        search.fit(ep.VariationalInequality(lambda x: 1 / 0, problem.feasible_set))
    with pytest.raises(ValueError, match="Every candidate"):
        ms.SolverSearchCV(ep.Extragradient(), {"lam": [9]}).fit(problem)


def test_the_admissible_grid_is_admissible():
    for solver in ep.HybridNoExtrapolation(tol=0.1), ep.Popov():
        search = ms.SolverSearchCV(solver, ms.admissible_grid(FAMILY, solver, n_lam=3, n_k=2)).fit(FAMILY)
        assert set(search.cv_results_["status"]) == {"converged"}
    with pytest.raises(ValueError, match="lipschitz="):
        ms.admissible_grid(as_callable(SEGMENT(), known=False))


def test_compare():
    broken = ep.VariationalInequality(lambda x: 1 / 0, ep.sets.Reals(1))
    solvers = [ep.Extragradient(tol=0.1), ep.Extragradient(lam=9), ep.Popov(max_iter=2), ep.Lemke()]
    table = pd.DataFrame(ms.compare(solvers, {"market": MARKET(), "broken": broken}, tol=1e-7))
    assert table["method"][:4].tolist() == ["Extragradient 1", "Extragradient 2", "Popov", "Lemke"]
    expected = ["converged", "inadmissible", "max_iter", "converged", "error", "error", "error", "unsupported"]
    assert table["status"].tolist() == expected and "ZeroDivisionError" in table["message"][4]
    assert (table["residual"][table["converged"]] <= 1e-7).all()
    assert table["n_iter"][0] == quiet_fit(ep.Extragradient(tol=1e-7), MARKET()).n_iter_


def test_dask_workers_take_lambdas(tmp_path):
    from dask.distributed import Client, LocalCluster

    problem = ep.VariationalInequality(
        lambda x: (tmp_path / str(os.getpid())).touch() or x - 1, ep.sets.NonNegative(2), lipschitz=1
    )
    search = ms.SolverSearchCV(ep.Extragradient(), {"lam": [0.1, 0.5, 2]}, n_jobs=-1, refit=False)
    local = dict(host="127.0.0.1", processes=True, dashboard_address=None, worker_dashboard_address=None)
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, scheduler_kwargs=scheduler, **local) as cluster,
        Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        remote = clone(search).fit(problem)
        table = ms.compare([ep.Extragradient(), ep.Popov()], [problem, MARKET()], n_jobs=-1)
        workers = set(client.run(os.getpid).values())
    assert {int(file.name) for file in tmp_path.iterdir()} <= workers and any(tmp_path.iterdir())
    assert table["converged"] == [True] * 4
    assert_array_equal(remote.cv_results_["n_iter"], search.set_params(n_jobs=None).fit(problem).cv_results_["n_iter"])
