"""Gradients where multipliers are not unique or constraints are only just tight, against differences."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sklearn_ep as ep

torch = pytest.importorskip("torch")
et = pytest.importorskip("sklearn_ep.torch")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")
STEP = 1e-5


def sides(function, theta):
    """Return the quotients to the right and to the left in each entry, which are NaN where there is no solution."""
    moves = STEP * np.eye(theta.size)
    with pytest.warns() as caught:
        values = function(torch.tensor(np.vstack([theta, theta + moves, theta - moves, np.full(theta.size, -1e3)])))
    assert len(caught) == 1  # the last row is infeasible, so that there always is one
    here, right, left = np.split(values.numpy()[:-1], [1, 1 + theta.size])
    return (right - here) / STEP, (here - left) / STEP


def degenerate_program(seed, kind):
    """Return a loss of a program with whole numbers and repeated rows, in its costs and limits, and such data."""
    rng = np.random.default_rng(seed)
    A = rng.integers(0, 2, (3, 4)).astype(float)
    A = np.vstack([A, A[0] + A[1], np.ones(4)])
    weights = torch.tensor(rng.normal(size=4))
    theta = np.r_[rng.integers(-3, 2, 4), A @ rng.integers(0, 2, 4) + rng.integers(0, 2, 5) * (seed % 2)].astype(float)
    if kind == "arrays":
        return (
            lambda t: (
                et.solve_affine(np.eye(4), t[..., :4], A_ub=A, b_ub=t[..., 4:], lower=0, on_failure="nan") @ weights
            ),
            theta,
        )
    x, given = cp.Variable(4, nonneg=True), cp.Parameter(9, value=np.ones(9))
    curve = cp.sum_squares(x) / 2 + (cp.sum(cp.multiply(x, x - 1) ** 2) / 8 if kind == "nonlinear" else 0)
    model = ep.Model([ep.Agent([x], cp.Minimize(curve + given[:4] @ x), [A @ x <= given[4:]])])
    layer = et.EquilibriumLayer(model, [given], [x], on_failure="nan")
    return lambda t: layer(t)[0] @ weights, theta


@pytest.mark.parametrize("kind", ["arrays", "affine", "nonlinear"])
@pytest.mark.parametrize("nudge", [0, 2e-16])
def test_the_gradient_is_the_derivative_in_the_costs_wherever_there_is_one(kind, nudge):
    checked = 0
    for seed in range(12):
        loss, theta = degenerate_program(seed, kind)
        theta *= 1 + nudge * np.random.default_rng(seed).choice([-1, 1], theta.size)
        given = torch.tensor(theta, requires_grad=True)
        (found,) = torch.autograd.grad(loss(given), given)
        right, left = sides(loss, theta)
        assert found.isfinite().all()
        if np.allclose(right[:4], left[:4], atol=1e-3):
            assert_allclose(found[:4], right[:4], atol=1e-3, err_msg=f"seed {seed}")
            checked += 1
        if np.allclose(right, left, atol=1e-3):
            assert_allclose(found, right, atol=1e-3, err_msg=f"seed {seed}")
    assert checked >= 4


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e7])
@pytest.mark.parametrize("form", ["row", "bound", "two rows", "nonlinear"])
def test_a_capacity_of_zero_has_the_gradient_of_its_only_side(form, unit):
    room = cp.Parameter(2, value=np.full(2, unit))
    x = cp.Variable(2, nonneg=form != "two rows", bounds=[0, room] if form == "bound" else None)
    rules = {"bound": [], "two rows": [x >= 0, x <= room]}.get(form, [x <= room])
    cost = cp.sum(cp.exp(3 - x / unit)) if form == "nonlinear" else cp.sum_squares(x / unit - 3)
    layer = et.EquilibriumLayer(ep.Model([ep.Agent([x], cp.Minimize(cost), rules)]), [room], [x])
    given = torch.tensor([[0.0, 0], [0, unit]], dtype=torch.float64, requires_grad=True)
    assert_allclose(torch.autograd.grad(layer(given)[0].sum(), given)[0], 1.0, rtol=1e-6)


def test_two_kinks_that_cancel_and_a_parameter_at_its_declared_bound():
    parts, t = cp.Variable(2, nonneg=True), cp.Parameter(value=1.0)
    split = ep.Model(conditions=[(parts, parts - cp.hstack([t, -t]))])
    y, s = cp.Variable(nonneg=True), cp.Parameter(value=-1.0, nonpos=True)
    for model, parameter, output, slope in (
        (split, t, parts[0] - parts[1], 1),
        (ep.Model(conditions=[(y, y + s)]), s, y, -1),
    ):
        given = torch.zeros((), requires_grad=True)
        assert torch.autograd.grad(et.EquilibriumLayer(model, [parameter], [output])(given)[0], given)[0] == slope
