"""The KKT conditions against their formulas, and against their compiled twin."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from spoilt_data import planted

import sklearn_ep as ep
from sklearn_ep import sets
from sklearn_ep.kkt._compiled import assess_batch
from sklearn_ep.kkt._system import KKT
from sklearn_ep.problems._base import data_of
from sklearn_ep.problems.interfaces._oracle import new_work
from sklearn_ep.problems.interfaces._scaling import Scaling
from sklearn_ep.verify._kkt_criterion import KKTCriterion


def affine(rng):
    M, q, A, b, equal, _ = planted(rng, int(rng.integers(2, 9)))
    shift = rng.choice([0.0, 0.0, 1e3]) * rng.random(q.size)
    b = b + A @ shift
    region = sets.Polyhedron(A[~equal], b[~equal], A[equal], b[equal], lower=shift)
    unit = 10 ** rng.uniform(-8, 8)
    return ep.AffineVI(unit * M, unit * (q - M @ shift), region)


@pytest.mark.parametrize("seed", range(5))
def test_the_backward_error_does_not_depend_on_units(seed):
    rng = np.random.default_rng(seed)
    system = KKT(data_of(affine(rng)).operator, new_work())
    z = system.clip(rng.normal(size=system.size)) + rng.random(system.size)
    G = system.value(z)
    terms = np.abs(system.matrix) @ np.abs(z - np.maximum(system.lower, 0))
    assert_allclose(system.backward_errors(z, G), np.minimum(np.abs(G) / terms, 1), atol=1e-9)
    scaled = system.scaled(Scaling(*2.0 ** rng.integers(-30, 30, (2, system.size))))
    y = z / scaled.scaling.variables
    assert_allclose(scaled.backward_errors(y, scaled.value(y)), system.backward_errors(z, G), atol=1e-9)


@pytest.mark.parametrize("width", [1e-6, 1.0, 1e3])
def test_lengths_follow_the_function_and_not_the_origin(width):
    problem = ep.VariationalInequality(
        lambda x: np.tanh((x - 1e5) / width),
        sets.Reals(1),
        jacobian=lambda x: np.diag(np.cosh((x - 1e5) / width) ** -2 / width),
    )
    x = np.array([1e5])
    assert 1 <= KKT(data_of(problem).operator, new_work()).lengths(x, x)[0] / width <= 100


def test_the_compiled_twin_agrees():
    """It has the same G, passes only what the criterion passes, and passes most of that."""
    rng, counts = np.random.default_rng(0), np.zeros((2, 2), int)
    for _ in range(150):
        form = data_of(problem := affine(rng))
        fit, rows = ep.EquilibriumSolver().fit(problem), form.geometry.rows()
        z = np.r_[fit.solution_, rows.joined(fit.multipliers_)]
        z = z[None] * (1 + rng.choice([0, 1e-15, 1e-12, 1e-9, 1e-6]) * rng.normal(size=z.size))
        G, residual = np.empty_like(z), np.full(1, np.nan)
        arrays = form.M, form.q, rows.dense_rows, rows.b, rows.kkt_bounds
        assess_batch(*(np.array([each]) for each in arrays), 1e-8, z, G, residual)
        criterion = KKTCriterion(form, 1e-8, fit.solution_, lambda form=form: form.scaling)
        terms = criterion.system.terms(z[0], np.abs(z[0]))[0] + np.abs(G[0])
        assert (np.abs(G[0] - criterion.system.value(z[0])) <= 1e-14 * terms).all()
        passes = criterion(z[0, : form.dim], multipliers=z[0, form.dim :]).error <= 1e-8
        counts[int(passes), int(residual[0] >= 0)] += 1
    assert counts[0, 1] == 0 and counts[1, 1] > 2 * counts[1, 0] and counts[0, 0] > 20


def test_a_huge_multiplier_on_a_row_of_noise_does_not_pass():
    """With q ≤ 1e-15·b, a multiplier of 1e14 would pay for a tenth of b."""
    region = ep.sets.Polyhedron([[-1e-15, 1]], [0], lower=0)
    data = data_of(ep.AffineVI(np.eye(2), [-1, -1], region))
    criterion = KKTCriterion(data, 1e-8, np.zeros(2), lambda: data.scaling)
    assert criterion.accepts(criterion(np.array([1, 1e-15]), multipliers=np.ones(1)))
    assert not criterion.accepts(criterion(np.array([1.1, 0]), multipliers=np.array([1e14])))
