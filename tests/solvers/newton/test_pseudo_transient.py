"""Newton's method where a small residual can mislead."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from random_models import random_model
from robustness import attempt

import sklearn_ep as ep
from sklearn_ep import sets


@pytest.mark.parametrize("method", [ep.SemismoothNewton, ep.InteriorPoint])
@pytest.mark.parametrize("quality", [[8.0], [2, 7.5], [6, 1, 8, 4]])
@pytest.mark.parametrize("start", [0, 15])
def test_logit_prices(method, quality, start):
    def share(p):
        return np.exp(quality - p) / (1 + np.exp(quality - p).sum())

    price, n = np.full(len(quality), 3.0), len(quality)
    for _ in range(2000):
        price = 3 + (price - 2) * share(price)
    problem = ep.VariationalInequality(lambda p: -share(p) * (1 - (p - 2) * (1 - share(p))), sets.NonNegative(n))
    assert_allclose(method(x0=np.full(n, start)).fit(problem).solution_, price, atol=1e-5)


@pytest.mark.parametrize("family", ["exchange-no-numeraire", "production-no-numeraire"])
def test_prices_with_no_numeraire_do_not_collapse(family):
    assert [attempt(ep.SemismoothNewton(), random_model(family, seed)) for seed in range(12)] == ["solved"] * 12


def test_a_flat_region_of_solutions_is_still_reached():
    problem = ep.VariationalInequality(lambda x: -np.maximum(40 - x, 0) * np.exp(x / 100), sets.NonNegative(1))
    assert ep.SemismoothNewton().fit(problem).solution_[0] >= 40 - 1e-8
