"""The layers in PyTorch, against single fits and against differences."""

import copy
import io
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from helpers import solve
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

import sklearn_ep as ep
from sklearn_ep import sets
from sklearn_ep.layers._operator import OperatorLayer

torch = pytest.importorskip("torch")
et = pytest.importorskip("sklearn_ep.torch")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NAMES = "A_ub", "b_ub", "A_eq", "b_eq", "lower", "upper"


def leaves(*arrays, dtype=torch.float64):
    return [torch.tensor(np.asarray(array), dtype=dtype, requires_grad=True) for array in arrays]


def gradcheck(function, arrays):
    assert torch.autograd.gradcheck(function, leaves(*arrays), atol=1e-6, rtol=1e-5, fast_mode=True)


@pytest.mark.parametrize("solver", [None, ep.InteriorPoint()], ids=["compiled", "by a solver"])
@pytest.mark.parametrize("shared", [False, True])
def test_affine_values_and_gradients(arrays, solver, shared):
    def layer(M, q, *rest):
        return et.solve_affine(M, q, **dict(zip(NAMES, rest)), solver=solver)

    M, q, A, b, *rest = arrays
    x = layer(*leaves(M[1] if shared else M, *arrays[1:])).detach()
    assert_allclose(
        x[1, 1],
        ep.SemismoothNewton().fit(ep.AffineVI(M[1], q[1, 1], sets.Polyhedron(A, b[1, 0], *rest))).solution_,
        atol=1e-8,
    )
    gradcheck(layer, [M[1] if shared else M, *arrays[1:]])


def test_gradients_agree_with_sensitivity_to_rounding(arrays):
    M, q, A, b, *_ = arrays
    (costs,) = leaves(q[0])
    et.solve_affine(M[0], costs, A_ub=A, b_ub=b[0, 0], lower=-1)[:, 0].sum().backward()
    for row, gradient in zip(q[0], costs.grad):
        slopes = ep.sensitivity(lambda c: ep.AffineVI(M[0], c, sets.Polyhedron(A, b[0, 0], lower=-1)), row)
        assert_allclose(gradient, slopes[0], atol=1e-9)


def test_a_linear_program_and_redundant_rows():
    (b,) = leaves([2.0, 3.0])
    limits = torch.stack([b, 2 * b, b * 0 + np.inf], dim=1)
    x = et.solve_affine(
        np.zeros((2, 2)), [-2, -1], A_ub=[[1, 1], [2, 2], [1, 0]], b_ub=limits, lower=0, upper=[1, None]
    )
    x.sum().backward()
    assert_allclose([*x.detach().ravel(), *b.grad], [1, 1, 1, 2, 1, 1], atol=1e-9)


def test_transport_between_marginals_in_single_precision():
    scores = torch.randn(2, 6, 3, generator=torch.Generator().manual_seed(0), requires_grad=True)
    marginals = torch.cat([*scores.softmax(dim=2)], dim=1)
    sums = np.vstack([np.kron(np.eye(3), np.ones(3)), np.tile(np.eye(3), 3)])
    plans = et.solve_affine(np.eye(9), np.arange(9.0) % 4, A_eq=sums, b_eq=marginals, lower=0)
    assert_allclose(plans.detach().numpy() @ sums.T, marginals.detach(), atol=1e-6)
    (gradient,) = torch.autograd.grad(plans[:, :3].sum(), scores, retain_graph=True)
    assert_allclose(gradient, torch.autograd.grad(marginals[:, 0].sum(), scores)[0], atol=1e-5)


def test_a_row_that_fails_raises_or_is_nan():
    q, upper = leaves([[-1.0, -2]] * 3, [[0.5], [np.inf], [-1]] * np.ones(2))
    with pytest.raises(RuntimeError, match="Row 1 of the batch.*no solution"):
        et.solve_affine(np.diag([1, 0]), q, lower=0, upper=upper)
    with pytest.warns(ConvergenceWarning, match="Rows 1, 2 "):
        x = et.solve_affine(np.diag([1, 0]), q, lower=0, upper=upper, on_failure="nan")
    x.sum().backward()
    assert x.isnan().all(dim=1).tolist() == [False, True, True]
    assert_allclose(upper.grad, [[1, 1], [0, 0], [0, 0]])


def test_errors_name_their_cause():
    (q,) = leaves([[1.0, 2]] * 3)
    with pytest.raises(ValueError, match="upper has shape .* does not broadcast"):
        et.solve_affine(np.eye(2), q, upper=np.ones((2, 2)))
    with pytest.raises(ValueError, match="b_ub contains NaN"):
        et.solve_affine(np.eye(2), q, A_ub=[[1, 1]], b_ub=[np.nan])
    (gradient,) = torch.autograd.grad(et.solve_affine(np.eye(2), q).sum(), q, create_graph=True)
    with pytest.raises(RuntimeError, match="no second derivative"):
        gradient.sum().backward()
    with pytest.raises(TypeError, match="sklearn_ep.torch"):
        ep.AffineVI(np.eye(2), q[0], sets.Reals(2))
    assert et.solve_affine(np.eye(2), q[:0]).shape == (0, 2)


def test_a_model_as_a_layer(model_case):
    model, parameters, outputs, values = model_case
    layer = et.EquilibriumLayer(model, parameters, outputs)
    found = layer(*leaves(*values))
    for row, given in enumerate(zip(*values)):
        moved = model.at(dict(zip(parameters, given)))
        fit = ep.InteriorPoint().fit(moved)
        for tensor, of in zip(found, outputs):
            assert_allclose(tensor[row].detach(), moved.value(fit, of), atol=1e-6)
    gradcheck(layer, values)
    gradcheck(layer, [values[0], 3.3])
    assert outputs[0].value is None and layer(*leaves(*values, dtype=torch.float32))[0].dtype == torch.float32
    torch.save(layer, stored := io.BytesIO())
    assert b"sklearn_ep.layers" not in stored.getvalue()
    for twin in copy.deepcopy(layer), torch.load(io.BytesIO(stored.getvalue()), weights_only=False):
        torch.testing.assert_close(twin(*leaves(*values)), found)
    with pytest.raises(RuntimeError, match="Row 1 .*outside the sign"):
        layer([1, 1], [1, -1])


def test_a_layer_does_not_rest_at_an_agents_maximum():
    x, a = cp.Variable(bounds=[-1, 2]), cp.Parameter(value=1.0)
    layer = et.EquilibriumLayer(ep.Model([ep.Agent([x], cp.Minimize(a * x**2))]), [a], [x])
    assert layer([1.0, -1.0])[0].tolist() in ([0, 2], [0, -1])


def test_a_row_may_change_the_form_of_the_conditions():
    x, p, c = cp.Variable(), cp.Parameter(value=2.0), cp.Parameter(value=1.0)
    layer = et.EquilibriumLayer(ep.Model([ep.Agent([x], cp.Minimize(x**p + c * x))]), [p, c], [x])
    (costs,) = leaves([1.0, 1.0, -3.0])
    (found,) = layer([2, 1.5, 1.5], costs)
    found.sum().backward()
    assert_allclose([*found.detach(), *costs.grad], [-0.5, 0, 4, -0.5, 0, -8 / 3], atol=1e-8)


REGIONS = [
    sets.Box(-0.3, 0.5, dim=4),
    sets.Simplex(4),
    sets.Polyhedron([[1, 2, 0, -1]], [0.2], [[1, 1, 1, 1]], [1], lower=-1),
    sets.Product(sets.Ball([0.1, 0], 0.4), sets.HalfSpace([1, 1], -0.2)),
    sets.SecondOrderCone(4, slope=0.5),
]


@pytest.mark.parametrize("region", REGIONS, ids=repr)
def test_an_operator_in_torch(region, monkeypatch):
    def layer(W, u):
        return et.solve_vi(lambda x: x @ (W @ W.T + W - W.T) + x + x**3 - u, torch.zeros_like(u), region)

    monkeypatch.setattr(OperatorLayer, "_solve_row", lambda *_: pytest.fail("a row left the batch"))
    rng = np.random.default_rng(0)
    W, u = rng.normal(size=(4, 4)), 3 * rng.normal(size=(5, 4))
    wanted = [solve(ep.VariationalInequality(lambda x, v=v: x @ (W @ W.T + W - W.T) + x + x**3 - v, region)) for v in u]
    assert_allclose(layer(*leaves(W, u)).detach(), wanted, atol=1e-7)
    with torch.inference_mode():
        assert_allclose(layer(*leaves(W, u, dtype=torch.float32)), wanted, atol=1e-4)
    gradcheck(layer, [W, u])


def test_an_operator_that_saturates_has_no_root():
    with pytest.raises(RuntimeError, match="not solved"):
        et.solve_vi(lambda x: torch.sigmoid(x) - 1, torch.zeros(1, dtype=torch.float64), sets.Reals(1))


def test_an_operator_with_a_row_that_only_fades():
    (u,) = leaves([[0.5], [0.0]])
    with pytest.warns(ConvergenceWarning, match="Row 1 "):
        x = et.solve_vi(lambda x: u - torch.exp(-x), torch.zeros_like(u), sets.NonNegative(1), on_failure="nan")
    x[0].sum().backward()
    assert_allclose([*x.detach()[:, 0], *u.grad[:, 0]], [np.log(2), np.nan, -2, 0])


@pytest.mark.parametrize("name", ["torch", "jax"])
def test_a_missing_framework_says_what_to_install(name):
    code = f"import sys, sklearn_ep; assert '{name}' not in sys.modules; sys.modules['{name}'] = None"
    code += f"; import sklearn_ep.{name}"
    assert f"sklearn-ep[{name}]" in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr


def test_a_row_that_batched_steps_cannot_solve_takes_the_usual_route(monkeypatch):
    monkeypatch.setattr("sklearn_ep.layers._newton._NEWTON_STEPS", 0)
    monkeypatch.setattr("sklearn_ep.layers._operator._ROUNDS", 1)
    (a,) = leaves([[2.0, 30.0], [0.5, 5.0]])
    x = et.solve_vi(lambda z: z.exp() - a, torch.ones_like(a), sets.NonNegative(2))
    x.sum().backward()
    assert_allclose(x.detach(), np.log([[2, 30], [1, 5]]), atol=1e-8)
    assert_allclose(a.grad, [[1 / 2, 1 / 30], [0, 1 / 5]], atol=1e-8)


def test_a_layer_with_its_own_solver_and_a_row_that_the_model_refuses():
    x, M = cp.Variable(2), cp.Parameter((2, 2), PSD=True, value=np.eye(2))
    model = ep.Model(conditions=[(x, M @ x - 1)])
    rows = torch.tensor([[[2.0, 0], [0, 4]], [[1, 0], [0, -1]]], dtype=torch.float64)
    for solver in None, ep.SemismoothNewton():
        with pytest.warns(ConvergenceWarning, match="semidefinite"):
            (found,) = et.EquilibriumLayer(model, [M], [x], solver=solver, on_failure="nan")(rows)
        assert_allclose(found, [[0.5, 0.25], [np.nan, np.nan]])
