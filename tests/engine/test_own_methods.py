"""A user's own method gets what a built-in one has, and a fit can be read."""

import pickle
from decimal import Decimal
from fractions import Fraction
from itertools import count

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import sklearn_ep as ep
from sklearn_ep.model_selection import SolverSearchCV, admissible_grid, compare

LINE = ep.AffineVI([[1, 1], [1, 1]], [-1, -1], ep.sets.Box(0, 1, dim=2))  # solved where x1 + x2 = 1; c1 = c2 = 1
CORNER = ep.AffineVI(np.eye(2), [1, 1], ep.sets.Box(0, 1, dim=2))


def two_steps(self, oracle, x):
    while True:
        y = oracle.prox(x, x, self.lam)
        x = oracle.prox(y, x, self.lam)
        yield ep.Step(x, y, lam=self.lam)


class Ranged(ep.BaseSolver):
    lam: float = 0.1
    weight: float = 0.5

    def step_limit(self, c1, c2):
        return 0.4 / c1

    def iterate(self, oracle, x):
        if self.weight >= 1:
            raise ep.ParameterRangeError("weight must be below 1")
        yield from two_steps(self, oracle, x)


class Halpern(ep.BaseSolver):
    target: object = None
    seeks_nearest = True

    def iterate(self, oracle, anchor):
        anchor = anchor if self.target is None else np.array(self.target)
        x = np.array([0.1, 0.9])
        for n in count(1):
            y = oracle.prox(x, x, 0.2)
            x = (anchor + n * oracle.prox(y, x, 0.2)) / (n + 1)
            yield ep.Step(x, y)


@pytest.mark.parametrize("lam", [0.45, np.array(0.45), np.float32(0.45), Fraction(9, 20), Decimal("0.45")], ids=repr)
def test_a_stated_range_holds_for_any_kind_of_number(lam):
    for solver in Ranged(lam=lam), ep.Popov(lam=lam):
        with pytest.raises(ep.ParameterRangeError, match="lam=0.45 is out of range"):
            solver.fit(LINE)


def test_a_stated_range_can_be_lifted_filled_and_is_void_for_zero_constants():
    assert clone(Ranged(lam=0.45, check_range=False)).fit(LINE).converged_
    assert admissible_grid(LINE, Ranged(), n_lam=3) == [{"lam": [0.1, 0.2, 0.3]}]
    assert Ranged(lam=9).fit(ep.AffineVI(np.zeros((1, 1)), [1], ep.sets.NonNegative(1))).converged_


def test_a_parameter_named_step_limit_stays_a_parameter():
    class Capped(ep.BaseSolver):
        lam: float = 0.1
        step_limit: float = 0.01
        iterate = two_steps

    assert "check_range" not in Capped().get_params() and Capped().fit(LINE).converged_


def test_a_refusal_from_iterate_costs_only_its_candidate():
    results = SolverSearchCV(Ranged(), {"weight": [0.5, 2]}).fit(LINE).cv_results_
    assert list(results["status"]) == ["converged", "inadmissible"] and results["reason"][1] == "weight must be below 1"
    assert compare([Ranged(weight=2)], LINE)["status"] == ["inadmissible"]
    with pytest.raises(ValueError, match="Every candidate"):
        SolverSearchCV(Ranged(), {"weight": [2, 3]}).fit(LINE)


@pytest.mark.parametrize("parent", [ep.Extragradient, ep.Popov, ep.GeneralExtragradient])
def test_a_subclass_runs_its_own_iterate_with_a_number_for_auto(parent):
    fit = type("Child", (parent,), {"iterate": two_steps})(x0=[1, 0.8]).fit(LINE)
    x = np.array([1, 0.8])
    for _ in range(fit.n_iter_):
        y = (x - fit.lam_ * (x.sum() - 1)).clip(0, 1)
        x = (x - fit.lam_ * (y.sum() - 1)).clip(0, 1)
    assert fit.converged_ and fit.lam == "auto"
    assert_allclose(fit.last_iterate_, x, atol=1e-12)


def test_nearest_is_claimed_only_at_the_nearest_equilibrium():
    assert_allclose(Halpern(x0=[1.0, 0.4], tol=1e-3).fit(LINE).solution_, [0.8, 0.2], atol=1.1e-3)
    with pytest.warns(ConvergenceWarning, match="nearest"):
        assert not Halpern(x0=[1.0, 0.4], target=[0.1, 0.9], max_iter=2000).fit(LINE).converged_


@pytest.mark.parametrize("method", [ep.Extragradient, ep.ForwardBackwardForward, ep.HybridNoExtrapolation, Ranged])
def test_an_exact_solution_ends_a_run_unless_a_callback_is_the_only_rule(method):
    fit = method(x0=[1, 1], tol=0, callback=lambda state: state.n_iter == 400).fit(CORNER)
    assert (fit.status_, fit.n_iter_) == ("callback", 400)
    if not method.seeks_nearest:
        assert method(x0=[1, 1], tol=0).fit(CORNER).converged_


def test_a_step_keeps_its_lam_and_unpacks_into_three():
    step = pickle.loads(pickle.dumps(ep.Step(1.0, lam=0.5)))
    assert tuple(step) == (1.0, None, None) and step.lam == 0.5


def test_an_oracle_needs_only_a_problem():
    assert_allclose(ep.Oracle(CORNER).operator(np.array([2.0, 3.0])), [3, 4])
    with pytest.raises(TypeError, match="needs a problem"):
        ep.Oracle(np.eye(2))


def test_a_fit_prints_its_outcome():
    fit = ep.EquilibriumSolver().fit(ep.AffineVI(np.eye(2), [-1.5, 1], ep.sets.NonNegative(2)))
    assert str(fit) == "EquilibriumSolver: converged after 1 iteration, residual 0.0e+00\nSolution\n  [1.5 0]"
    assert "converged" in fit._repr_html_() and "converged" in fit._repr_mimebundle_()["text/html"]
    assert "2 of 2 problems converged" in str(ep.Popov().fit([LINE, CORNER])) and str(ep.Popov()) == "Popov()"


def test_a_plot_names_what_differs_and_shows_true_residuals_from_the_start():
    pytest.importorskip("matplotlib").use("Agg")
    market = ep.datasets.make_nash_cournot()
    fits = [ep.Extragradient(lam=lam).fit(market) for lam in (0.05, 0.1)]
    lines = ep.plotting.ConvergenceDisplay.from_estimator(fits).lines_
    assert [line.get_label() for line in lines] == ["Extragradient(lam=0.05)", "Extragradient(lam=0.1)"]
    true = ep.Extragradient(lam=0.05, record={"true": lambda state: market.residual(state.y)}).fit(market)
    iterations, residuals = lines[0].get_data()
    assert list(iterations[:3]) == [1, 2, 4]
    assert_allclose(residuals, true.history_["true"][iterations - 1], rtol=1e-6)
