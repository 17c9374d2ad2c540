"""Whole batches of nonlinear models, data in low precision, and PyTorch's transforms."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from batch_markets import MARKETS
from helpers import solve
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

import sklearn_ep as ep
from sklearn_ep.layers._model_batch import ModelBatch

torch = pytest.importorskip("torch")
et = pytest.importorskip("sklearn_ep.torch")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("dense_size", [200, 0], ids=["dense", "sparse"])
@pytest.mark.parametrize("name", MARKETS)
def test_a_market_is_solved_at_once_and_agrees_with_single_fits(name, dense_size, monkeypatch):
    monkeypatch.setattr(ModelBatch, "solve_row", lambda *_: pytest.fail("a row left the batch"))
    monkeypatch.setattr("sklearn_ep.layers._model_batch._DENSE_SIZE", dense_size)
    model, parameter, output, values, _ = MARKETS[name](4)
    given = torch.tensor(values, requires_grad=True)
    (found,) = et.EquilibriumLayer(model, [parameter], [output])(given)
    (slopes,) = torch.autograd.grad(found[:, 0].sum(), given)
    for row in 0, 3:
        moved = model.at({parameter: values[row]})
        fit = solve(moved)
        assert_allclose(found[row].detach(), moved.value(fit, output), rtol=1e-6, atol=1e-8)
        assert_allclose(slopes[row], moved.sensitivity(fit, output[0], parameter), rtol=1e-5, atol=1e-7)


def test_rows_with_no_equilibrium_do_not_spoil_the_others():
    x, t = cp.Variable(), cp.Parameter(value=2.0)
    layer = et.EquilibriumLayer(ep.Model(conditions=[(x, cp.exp(x) - t)]), [t], [x], on_failure="nan")
    with pytest.warns(ConvergenceWarning, match="Rows 1, 3"):
        (found,) = layer(torch.tensor([3.0, 0, 1e9, -1], dtype=torch.float64))
    assert_allclose(found, [np.log(3), np.nan, np.log(1e9), np.nan])


def test_a_nonlinear_batch_does_not_rest_at_an_agents_worst_choice():
    x, t = cp.Variable(), cp.Parameter(value=-1.0)
    layer = et.EquilibriumLayer(ep.Model([ep.Agent([x], cp.Minimize(x**4 / 4 - t * x**2 / 2))]), [t], [x])
    assert_allclose(layer(torch.tensor([-2.0, 4]))[0].abs(), [0, 2], atol=1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("solver", [None, ep.InteriorPoint()])
@pytest.mark.parametrize("equal", [True, False])
def test_marginals_are_held_to_the_precision_of_their_type(equal, solver, dtype):
    rng = np.random.default_rng(0)
    plan, a, b = cp.Variable((3, 3), nonneg=True), *(cp.Parameter(3, value=np.full(3, 1 / 3)) for _ in range(2))
    rules = [cp.sum(plan, 1) == a if equal else cp.sum(plan, 1) <= a, cp.sum(plan, 0) == b]
    model = ep.Model([ep.Agent([plan], cp.Maximize(cp.sum(cp.entr(plan))), rules)])
    scores = torch.tensor(rng.normal(size=(2, 5, 3)) / 2, dtype=torch.float32, requires_grad=True)
    rows, columns = scores.softmax(-1).to(dtype)
    (found,) = et.EquilibriumLayer(model, [a, b], [plan], solver=solver)(rows, columns)
    wanted = rows[..., None] * columns[:, None]
    tolerance = 30 * torch.finfo(dtype).eps
    assert_allclose(found.detach().float(), wanted.detach().float(), atol=tolerance)
    if equal:
        ours, theirs = (
            torch.autograd.grad(each[:, 0, 1].sum(), scores, retain_graph=True)[0] for each in (found, wanted)
        )
        assert_allclose(ours, theirs, atol=tolerance)


@pytest.mark.parametrize("region", [ep.sets.Reals(2), ep.sets.Ball([0, 0], 1e12)], ids=repr)
@pytest.mark.parametrize(("large", "dtype"), [(1e6, torch.float32), (1e10, torch.float64)])
def test_a_large_variable_does_not_excuse_a_small_one(large, dtype, region):
    def solve_with(small):
        return et.solve_vi(
            lambda x: torch.stack([x[..., 0] - large, small(x[..., 1])], -1), torch.full((1, 2), 5, dtype=dtype), region
        )

    assert_allclose(solve_with(lambda y: y.exp() - 2)[0], [large, np.log(2)], rtol=1e-5)
    if isinstance(region, ep.sets.Reals):
        for small in (lambda y: y**2 + 1), (lambda y: y.erf() - 1.5):
            with pytest.raises(RuntimeError):
                solve_with(small)


def test_the_transforms_agree_with_autograd(arrays, model_case):
    model, parameters, outputs, values = model_case
    layer = et.EquilibriumLayer(model, parameters, outputs)
    M, q, A = map(torch.tensor, arrays[:3])
    for function, given in (
        (lambda cost: layer(cost, 3.0)[1], torch.tensor(values[0])),
        (lambda room: layer(values[0], room)[0], torch.tensor(values[1])),
        (lambda M: et.solve_affine(M, q[:, 0], A_ub=A, b_ub=[1, 1], lower=0), M),
        (lambda top: et.solve_affine(M, q, upper=top), torch.tensor([0.1, 0.3])),
    ):
        wanted = torch.stack([torch.autograd.functional.jacobian(function, row) for row in given])
        assert_allclose(torch.func.vmap(function)(given), torch.stack(list(map(function, given))), atol=1e-10)
        assert_allclose(torch.func.vmap(torch.func.jacrev(function))(given), wanted, atol=1e-9)
        assert_allclose(torch.autograd.functional.jacobian(function, given[0], vectorize=True), wanted[0], atol=1e-9)


def by_operator(q):
    return et.solve_vi(lambda x: 2 * x + q, torch.zeros(2), ep.sets.NonNegative(2))


def by_arrays(q):
    return et.solve_affine(2 * np.eye(2), q, lower=0)


@pytest.mark.parametrize("function", [by_operator, by_arrays])
def test_the_compiler_leaves_the_solver_alone(function):
    graphs = []
    q = torch.tensor([-3.0, 4], requires_grad=True)
    compiled = torch.compile(
        lambda q: 2 * function(q + 1), backend=lambda graph, _: graphs.append(graph) or graph.forward
    )
    with warnings.catch_warnings(action="ignore"):  # the compiler reads .grad at any break in its graph
        compiled(q).sum().backward()
    assert_allclose(q.grad, [-1, 0])
    assert len(graphs) <= 3


def test_what_cannot_work_says_so():
    q = torch.tensor([-3.0, 4])
    with pytest.raises(RuntimeError, match="forward mode"):
        torch.func.jacfwd(by_arrays)(q)
    with pytest.raises(RuntimeError, match="forward mode"), torch.autograd.forward_ad.dual_level():
        by_operator(torch.autograd.forward_ad.make_dual(q, q))
    with pytest.raises(RuntimeError, match="second derivative"):
        torch.func.jacrev(torch.func.jacrev(lambda q: by_arrays(q) ** 2))(q)
    with pytest.raises(RuntimeError, match="solve_vi does not work inside"):
        torch.func.jacrev(by_operator)(q)
    assert_allclose(torch.autograd.functional.jacobian(by_operator, q, vectorize=True), [[-0.5, 0], [0, 0]])


def test_a_network_under_autocast():
    torch.manual_seed(0)
    encoder, inner = torch.nn.Linear(3, 8), torch.nn.Linear(8, 8)
    inputs = torch.randn(5, 3)
    found = []
    for enabled in False, True:
        with torch.autocast("cpu", enabled=enabled):
            u = encoder(inputs)
            inner(u)  # autocast now holds its weights in half precision
            x = et.solve_vi(lambda x: x - torch.tanh(inner(x) / 2 + u), torch.zeros_like(u), ep.sets.Reals(8))  # noqa: B023
            assert x.dtype == u.dtype == inner(u).dtype
        found.append(torch.autograd.grad(x.sum(), inner.weight)[0])
    assert_allclose(*found, atol=0.05)


def test_labelled_arguments_are_aligned():
    import pandas as pd

    cost, x = ep.parameter({"a": 1, "b": 2}), cp.Variable(2)
    layer = et.EquilibriumLayer(ep.Model(conditions=[(x, x - cost)]), [cost], [x])
    assert_allclose(layer(pd.Series({"b": 5.0, "a": 3}))[0], [3, 5])
    assert_allclose(layer(pd.DataFrame({"b": [5.0, 6], "a": [3, 4]}))[0], [[3, 5], [4, 6]])


@pytest.mark.parametrize("F", [lambda x: x.erf() - 1, lambda x: x.sigmoid() - 1])
def test_an_operator_that_saturates_in_single_precision_has_no_root(F):
    with pytest.raises(RuntimeError, match="not solved"):
        et.solve_vi(F, torch.ones(1, 1), ep.sets.Reals(1))
