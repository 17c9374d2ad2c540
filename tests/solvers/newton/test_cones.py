"""Second-order cones, and products of many curved sets."""

import pickle
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import argmin, grid_matrix, quiet_fit
from numpy.testing import assert_allclose

import sklearn_ep as ep
from sklearn_ep import sets

METHODS = [ep.InteriorPoint, ep.SemismoothNewton, ep.NewtonKrylov, ep.EquilibriumSolver]
CONES = [(3, 0.4), (2, 3.0), (5, 1.0), (3, 0.2), (1, 1.0), (3, 0.0)]


def mixture():
    """Return cones of several sizes among other sets, and the same as constraints."""
    others = sets.Simplex(2), sets.Ball([1, 0], 0.5), sets.Polyhedron([[1, 1]], [1], lower=0), sets.Box([0], [1])
    C, ends = (
        sets.Product(sets.Product(*(sets.SecondOrderCone(*cone) for cone in CONES)), *others),
        [0, 3, 5, 10, 13, 14, 17],
    )

    def constraints(x):
        cones = [cp.norm(x[a + 1 : b]) <= slope * x[a] for a, b, (dim, slope) in zip(ends, ends[1:], CONES) if dim > 1]
        flat = [x[ends[:-1]] >= 0, x[17:19] >= 0, cp.sum(x[17:19]) == 1, x[21:] >= 0, x[21] + x[22] <= 1, x[23] <= 1]
        return [*cones, *flat, cp.norm(x[19:21] - [1, 0]) <= 0.5]

    return C, constraints


@pytest.mark.parametrize("seed", range(3))
def test_a_quadratic_program_agrees_with_clarabel(seed):
    (C, constraints), rng = mixture(), np.random.default_rng(seed)
    B, q = rng.standard_normal((30, 24)), 5 * rng.standard_normal(24)
    expected = argmin(24, lambda x: cp.sum_squares(B @ x) / 2 + q @ x, constraints)
    assert_allclose(C.project(q), argmin(24, lambda x: cp.sum_squares(x - q), constraints), atol=1e-5)
    assert C.contains(expected, 1e-6) and not C.contains(q)
    for method in METHODS:
        assert_allclose(method().fit(ep.AffineVI(B.T @ B, q, C)).solution_, expected, atol=1e-5)
    in_cvxpy = ep.MixedVI(lambda x: B.T @ (B @ x), pickle.loads(pickle.dumps(C)), lambda x: q @ x + 0 * cp.max(x))
    assert in_cvxpy.residual(expected) < 1e-3 < in_cvxpy.residual(C.project(q))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(4))
def test_a_planted_solution_of_a_nonlinear_unsymmetric_problem(method, seed):
    C, rng = mixture()[0], np.random.default_rng(seed)
    S, outside = rng.standard_normal((24, 24)), 2 * rng.standard_normal(24)
    solution = C.project(outside)

    def operator(x):
        assert x[0] >= 0
        return (0.3 * np.eye(24) + S - S.T) @ (x - solution) + x**3 - solution**3 + solution - outside

    assert_allclose(method().fit(ep.VariationalInequality(operator, C)).solution_, solution, atol=1e-6)


def test_a_direction_outside_the_cone_is_no_certificate():
    problem = ep.AffineVI(np.zeros((2, 2)), [2, -1], sets.SecondOrderCone(2))
    assert quiet_fit(ep.InteriorPoint(x0=[5, 1], max_iter=1), problem).status_ == "max_iter"


@pytest.mark.parametrize("factor", [sets.SecondOrderCone(3, 0.5), sets.Ball([0, 0, 1], 1)], ids=repr)
@pytest.mark.parametrize("method", [ep.InteriorPoint, ep.SemismoothNewton])
def test_memory_is_in_proportion_to_the_factors(factor, method):
    peaks = []
    for count in 601, 600, 3000:
        M = sp.csr_array(grid_matrix(3 * count, 1) + sp.eye_array(3 * count))
        problem = ep.AffineVI(M, 3 * np.sin(np.arange(3 * count)), sets.Product(*[factor] * count))
        tracemalloc.start()
        assert quiet_fit(method(max_iter=2), problem).n_iter_ == 2
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 6 * peaks[1]


def test_mistakes_are_named():
    for arguments, cause in [((0,), "dim"), ((3, -1), "slope"), ((3, np.inf), "slope")]:
        with pytest.raises(ValueError, match=cause):
            sets.SecondOrderCone(*arguments)
