"""Converged means an equilibrium, whatever the units and however F behaves far away."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import quiet_fit, solve
from numpy.testing import assert_allclose
from random_models import FAMILIES, random_model
from scipy.special import lambertw
from sklearn.exceptions import ConvergenceWarning

import sklearn_ep as ep
from sklearn_ep import sets

LINE = sets.NonNegative(1)
VANISHING = {
    "operator": lambda: ep.VariationalInequality(lambda x: -np.exp(-x), LINE),
    "half-space": lambda: ep.VariationalInequality(lambda x: -np.exp(-x), sets.HalfSpace([-1], 0)),
    "beside another": lambda: ep.VariationalInequality(lambda x: [-np.exp(-x[0]), x[1] - 1], sets.Reals(2)),
    "saturating": lambda: ep.VariationalInequality(lambda x: np.tanh(x) - 1, LINE),
    "costs": lambda: ep.NashGame([1], LINE, costs=[lambda x: 5 + np.exp(-x[0])]),
    "bifunction": lambda: ep.EquilibriumProblem(lambda x, y: np.exp(-y[0]) - np.exp(-x[0]), LINE),
    "prox": lambda: ep.EquilibriumProblem(
        lambda x, y: -np.exp(-x) @ (y - x), LINE, prox=lambda at, center, lam: np.maximum(center + lam * np.exp(-at), 0)
    ),
    "mixed": lambda: ep.MixedVI(lambda x: -np.exp(-x), LINE, lambda y: cp.sum(cp.pos(1 - y))),
    "beside a kink": lambda: ep.MixedVI(lambda x: -np.exp(-x), sets.NonNegative(2), lambda y: 2 * cp.abs(y[1])),
    "beside a price": lambda: ep.VariationalInequality(
        lambda x: [-np.exp(-x[0]), 1, 2], sets.Polyhedron(A_eq=[[0, 1, 1]], b_eq=[1], lower=0)
    ),
    "multivalued": lambda: ep.MultivaluedVI(lambda x: sets.Box(-2 * np.exp(-x), -np.exp(-x)), LINE),
}


@pytest.mark.parametrize("start", [0, 40, 800])
@pytest.mark.parametrize("name", VANISHING)
def test_an_operator_that_vanishes_asymptotically_is_never_solved(name, start):
    problem = VANISHING[name]()
    fit = quiet_fit(ep.EquilibriumSolver(x0=[start] * problem.dim), problem)
    assert fit.status_ in ("stalled", "diverged")


@pytest.mark.parametrize("power", [1, 2, 3])
def test_an_operator_that_truly_reaches_zero_is_solved(power):
    flat = ep.VariationalInequality(lambda x: -(np.maximum(1 - x, 0) ** power), LINE)
    assert solve(flat)[0] > 1 - 1e-4 and solve(flat, x0=[7]) == 7
    root = ep.VariationalInequality(lambda x: np.polyval(np.poly([1.5] * power), x), sets.Reals(1))
    assert_allclose(solve(root), 1.5, atol=1e-4)


@pytest.mark.parametrize("lower", [0, 1e-9, None])
def test_collapsed_prices_are_no_equilibrium(lower):
    shares = np.array([[0.6, 0.2, 0.5], [0.3, 0.5, 0.1], [0.1, 0.3, 0.4]])
    wages = np.linalg.svd(np.eye(3) - shares)[2][-1]
    trade = ep.VariationalInequality(lambda w: w * (1 - shares @ w / w), sets.Box(lower, None, dim=3))
    with pytest.warns(ConvergenceWarning, match="numeraire"):
        ep.Extragradient(x0=[2e-9, 5e-9, 3e-9], max_iter=1).fit(trade)
    found = solve(trade, x0=np.ones(3))
    assert_allclose(found / found[0], wages / wages[0], rtol=1e-6)


def test_a_tiny_variable_may_be_right():
    problem = ep.VariationalInequality(lambda x: [np.log(x[0]) + 21, x[1]], sets.Box([0, -1], 1))
    assert_allclose(solve(problem, x0=[0.5, 0.5]), [np.exp(-21), 0], atol=1e-8)


@pytest.mark.parametrize(
    "C",
    [
        sets.Ball([0, 0], 10),
        sets.HalfSpace([1, 1], 9),
        sets.Polyhedron([[1, 1]], [9], lower=0),
        sets.ProjectionSet(2, lambda x: np.clip(x, 0, 9)),
    ],
    ids=repr,
)
def test_a_large_equation_excuses_no_small_one(C):
    problem = ep.AffineVI(np.diag([1e12, 1e-9]), [-1e12 / 3, -1e-9], C)
    assert not quiet_fit(ep.Extragradient(x0=[1 / 3, 0.5], max_iter=100), problem).converged_
    assert ep.Extragradient(x0=[1 / 3, 1], max_iter=100).fit(problem).converged_


@pytest.mark.parametrize("factor", [1, 0.37])
@pytest.mark.parametrize("fixed", [1e12, 1e15])
def test_a_hidden_fixed_cost_is_named(fixed, factor):
    def f(x, y):
        return factor * ((fixed + (y[0] - 3) ** 2) - (fixed + (x[0] - 3) ** 2))

    with pytest.warns(ConvergenceWarning, match="fixed cost"):
        assert not ep.EquilibriumSolver(max_iter=300).fit(ep.EquilibriumProblem(f, LINE)).converged_


@pytest.mark.parametrize("method", [ep.EquilibriumSolver, ep.Extragradient])
def test_a_fit_goes_on_from_a_better_reply(method):
    game = ep.NashGame([1], sets.Box(-2, 2, dim=1), costs=[lambda x: (x[0] ** 2 - 1) ** 2])
    assert_allclose(abs(method().fit(game).solution_), 1, atol=1e-5)


def test_a_failed_fit_returns_nothing_worse_than_its_start():
    spiral = ep.AffineVI([[-0.1, 1], [-1, -0.1]], [0, 0], sets.Reals(2))
    fit = quiet_fit(ep.ProjectedGradient(lam=0.5, x0=[1, 0], max_iter=50), spiral)
    assert fit.residual_ <= spiral.residual([1, 0])


def test_rounding_is_blamed_only_where_it_is_the_cause():
    with pytest.warns(ConvergenceWarning) as caught:
        ep.EquilibriumSolver(max_iter=300).fit(
            ep.VariationalInequality(lambda x: [1e18 * (x[0] - 1), x[1] ** 2 + 10], sets.Reals(2))
        )
    assert "rounding error" not in str(caught[0].message)


@pytest.mark.parametrize("family", FAMILIES)
def test_textbook_models_get_no_false_success(family):
    for seed in range(3):
        model = random_model(family, seed)
        fit = quiet_fit(ep.EquilibriumSolver(x0=model.x0, max_iter=200), model.problem)
        assert not fit.converged_ or model.accepts(fit.solution_, fit.tol), model.label
        if model.solvable and not model.advice:
            fit = ep.EquilibriumSolver(x0=model.x0).fit(model.problem)
            assert model.accepts(fit.solution_, fit.tol), model.label


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_a_runaway_gains_nothing_by_its_size(scale):
    unsolvable = ep.AffineVI(scale * np.array([[1, -1], [-1, 1]]), [-scale, 0], sets.NonNegative(2))
    for far in 1e9, 1e12, 1e17:

        class Leap(ep.BaseSolver):
            def iterate(self, oracle, x, far=far):
                yield ep.Step(np.array([far + 0.5, far]), residual=0)

        assert not quiet_fit(Leap(), unsolvable).converged_


@pytest.mark.parametrize("method", [ep.EquilibriumSolver, ep.InteriorPoint, ep.GoldenRatio])
@pytest.mark.parametrize(
    "operator, C",
    [
        (lambda x: 10 + 100 / x**2, LINE),
        (lambda x: -1 / np.sqrt(3 - x), sets.Box(0, 3, dim=1)),
        (lambda x: 1 - np.array([2, 1]) * x.prod() * x[::-1] / (x @ x) ** 2, sets.NonNegative(2)),
    ],
    ids=["lower", "upper", "contest"],
)
def test_a_point_beside_a_pole_is_no_equilibrium(operator, C, method):
    fit = quiet_fit(method(x0=np.full(C.dim, 1e-10), max_iter=300), ep.VariationalInequality(operator, C))
    assert not fit.converged_ or np.abs(operator(fit.solution_)).max() < 1e-5
    if C.dim == 1:  # F has no root
        assert not fit.converged_
    elif method is ep.EquilibriumSolver:
        fit = method(x0=np.full(2, 1e-10)).fit(ep.VariationalInequality(operator, C))
        assert np.abs(operator(fit.solution_)).max() < 1e-5


@pytest.mark.parametrize("operator", [lambda x: np.log(x) + 60, lambda x: 1 + x * np.log(x)])
def test_a_logarithm_is_no_pole(operator):
    assert solve(ep.VariationalInequality(operator, LINE), x0=[0.1]) <= 1e-8


def test_a_tiny_multiplier_excuses_no_other_equation():
    def conditions(x):  # of two goods with the marginal utility c⁻⁵, under a budget of 400
        return np.r_[x[2] - x[:2] ** -5.0, 400 - x[:2].sum()]

    problem = ep.VariationalInequality(conditions, sets.NonNegative(3))
    for start in [150, 250, 1e-11], [150, 150, 0]:
        assert problem.residual(start) < 1e-10
        assert_allclose(solve(problem, x0=start)[:2], 200, rtol=1e-5)


@pytest.mark.parametrize("size", [1e8, 1e10])
def test_a_binding_cap_may_be_as_large_as_its_rounding_is_beside_tol(size):
    C = sets.Polyhedron([[1, 1, 1]], [1.3 * size], lower=0)
    slopes, free = np.array([100, 200, 400]), np.array([0.9, 0.6, 0.3])
    fit = ep.EquilibriumSolver().fit(ep.AffineVI(np.diag(slopes / size), -slopes * free, C))
    assert_allclose(fit.solution_ / size, free - 200 / 7 / slopes, rtol=1e-12)


@pytest.mark.parametrize("method", [ep.EquilibriumSolver, ep.Anderson, ep.NewtonKrylov])
def test_a_gap_between_variables_does_not_hide_that_their_sum_fades(method):
    problem = ep.VariationalInequality(lambda x: [x[0] - x[1] - np.exp(-x[0]), x[1] - x[0]], sets.NonNegative(2))
    assert not quiet_fit(method(max_iter=500), problem).converged_


def test_a_plateau_may_lie_along_a_joint_move():
    def cost(p):  # of two stores under logit demand, whose prices should stay close
        return -((p - 1) / (1 + np.exp(p - 1))).sum() + (p[0] - p[1]) ** 2 / 2

    best = 2 + lambertw(np.exp(-1)).real
    assert_allclose(solve(ep.NashGame([2], sets.NonNegative(2), costs=[cost]), x0=[50, 50]), best, rtol=1e-7)


@pytest.mark.parametrize("unit", [1e-6, 1e-5, 1e4])
def test_costs_in_any_units(unit):
    costs = [lambda x, i=i: x[i] * (1 - (x.sum() / unit) ** -0.5) for i in (0, 1)]
    assert_allclose(solve(ep.NashGame([1, 1], sets.NonNegative(2), costs=costs)), 9 / 32 * unit, rtol=1e-5)
    wells = ep.NashGame([1], sets.Reals(1), costs=[lambda x: ((x[0] / unit) ** 2 - 1) ** 2])
    assert_allclose(np.abs(solve(wells)), unit, rtol=1e-5)


def test_a_point_just_outside_a_dead_zone_passes():
    problem = ep.VariationalInequality(lambda x: x - np.clip(x, -1, 1), sets.Reals(3))
    assert_allclose(ep.BundleHybrid(x0=[5, 0.3, -4]).fit(problem).solution_, [1, 0.3, -1], atol=1e-5)


@pytest.mark.parametrize("best, fixed", [(1.2, 1e15), (1.26, 1e15), (2, 1e18)])
def test_a_staircase_of_few_steps_is_seen(best, fixed):
    problem = ep.EquilibriumProblem(lambda x, y: (fixed + (y[0] - best) ** 2) - (fixed + (x[0] - best) ** 2), LINE)
    with pytest.warns(ConvergenceWarning, match="rounding in the values"):
        ep.EquilibriumSolver(x0=[1]).fit(problem)


def test_an_equation_that_is_always_zero_excuses_no_other():
    problem = ep.VariationalInequality(lambda x: [0, 1e-9 * (x[1] - 0.5)], sets.Ball([0, 0], 1))
    assert_allclose(ep.Extragradient(x0=[3, 0.3]).fit(problem).solution_[1], 0.5, atol=1e-5)


@pytest.mark.parametrize("total", [1e6, 1e9, 1e11])
def test_a_function_of_large_shares_is_accepted(total):
    """The projection rounds each share by more than tol. The solution is planted."""
    shares = np.array([0.1, 0.2, 0.3, 0.4, 0.0])
    root = np.random.default_rng(0).normal(size=(5, 5))
    M = root @ root.T + np.eye(5)
    for nudge in 1, 1 + 3e-16, 1 - 7e-16:
        problem = ep.VariationalInequality(
            lambda x, nudge=nudge: nudge * M @ (x / total - shares) + (shares == 0) + 1, sets.Simplex(5, total)
        )
        assert_allclose(ep.EquilibriumSolver().fit(problem).solution_ / total, shares, atol=1e-8)
