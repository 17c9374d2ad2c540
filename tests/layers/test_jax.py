"""The layers in JAX, under its transformations."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

jax = pytest.importorskip("jax")
ej = pytest.importorskip("sklearn_ep.jax")
NAMES = "A_ub", "b_ub", "A_eq", "b_eq", "lower", "upper"


@pytest.fixture
def double():
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", before)


def check_gradients(function, arrays):
    def loss(*given):
        return sum((each**2).sum() for each in jax.tree.leaves(function(*given)))

    rng = np.random.default_rng(0)
    for place, gradient in enumerate(jax.jit(jax.grad(loss, range(len(arrays))))(*arrays)):
        move = 1e-6 * rng.normal(size=gradient.shape)
        ahead, behind = (loss(*arrays[:place], arrays[place] + step, *arrays[place + 1 :]) for step in (move, -move))
        assert_allclose((gradient * move).sum(), (ahead - behind) / 2, rtol=1e-5, atol=1e-12)


def test_affine_gradients(arrays, double):
    check_gradients(lambda M, q, *rest: ej.solve_affine(M, q, **dict(zip(NAMES, rest))), arrays)


def test_a_model_as_a_layer(model_case, double):
    *stated, values = model_case
    layer = pickle.loads(pickle.dumps(ej.EquilibriumLayer(*stated)))
    check_gradients(layer, values)
    gradient = jax.grad(lambda cost, room: layer(cost, room)[1].sum(), 1)
    assert_allclose(
        jax.vmap(gradient, (0, None))(values[0], 3.3), [gradient(each, 3.3) for each in values[0]], atol=1e-9
    )


def test_gradients_by_example_and_jacobians_in_single_precision(arrays):
    M, q = (jax.numpy.asarray(each[0]) for each in arrays[:2])
    gradient = jax.grad(lambda M, q: ej.solve_affine(M, q, lower=0).sum())
    assert_allclose(jax.jit(jax.vmap(gradient, (None, 0)))(M, q), [gradient(M, row) for row in q], atol=1e-5)
    jacobian = jax.jacrev(lambda q: ej.solve_affine(M, q))(q[0])
    assert jacobian.dtype == np.float32
    assert_allclose(jacobian, -np.linalg.inv(M), atol=1e-5)


def test_failures_and_second_derivatives():
    def total(q, **options):
        return jax.numpy.nansum(ej.solve_affine(np.diag([1.0, 0]), q, lower=0, **options) ** 2)

    q = jax.numpy.array([[-1.0, 1], [-1, -1]])
    with pytest.raises(RuntimeError, match="Row 1"):
        jax.jit(total)(q).block_until_ready()
    with pytest.warns(ConvergenceWarning):
        assert_allclose(jax.grad(lambda q: total(q, on_failure="nan"))(q), [[-2, 0], [0, 0]])
    with pytest.raises(RuntimeError, match="no second derivative"):
        jax.hessian(total)(q[0])
    with pytest.raises(ValueError, match="q contains NaN"):
        total(q * np.nan)


def test_forward_mode_is_refused_in_our_words():
    def function(q):
        return ej.solve_affine(np.eye(2), q, lower=0)

    for transform in jax.jacfwd(function), jax.jit(jax.jacfwd(function)):
        with pytest.raises(RuntimeError, match="forward mode"):
            transform(jax.numpy.array([-1.0, 2]))


def test_a_limit_of_zero_in_single_precision():
    def total(room):
        return ej.solve_affine(np.eye(2), [-3.0, -4], A_ub=np.eye(2), b_ub=room, lower=0).sum()

    assert_allclose(
        jax.jit(jax.vmap(jax.grad(total)))(jax.numpy.array([[0.0, 0], [0, 9]])), [[1, 1], [1, 0]], atol=1e-6
    )


def test_transforms_in_any_order(double):
    M, q = np.array([[2.0, 1], [1, 2]]), jax.numpy.array([[-10.0, -9], [-4, 1], [-1, -1]])

    def loss(M, q):
        return (ej.solve_affine(M, q, lower=0) ** 2).sum()

    def scanned(M, q):
        return jax.lax.scan(lambda total, row: (total + loss(M, row), None), 0.0, q)[0]

    wanted = jax.grad(loss, (0, 1))(M, q)
    for other in lambda M, q: jax.vmap(loss, (None, 0))(M, q).sum(), scanned, jax.checkpoint(jax.jit(loss)):
        for found, each in zip(jax.grad(other, (0, 1))(M, q), wanted):
            assert_allclose(found, each)
