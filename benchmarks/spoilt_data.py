"""Seeded programs whose data are spoilt as arithmetic and habit spoil them. The tests use them too.

Each has one planted solution in small integers. Zeros then become rounding noise, the variables move far from the
origin, or rows with huge limits are added. None of that changes the solution, which is how an answer is judged.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from random_models import Model

import sklearn_ep as ep

SPOILT = ["noise", "offsets", "big-M"]


def planted(rng, n):
    """Return M, q, A, b, which rows are equalities, and the only solution on x ≥ 0."""
    m = int(rng.integers(1, n))
    A = rng.integers(-3, 4, (m, n)) * (rng.random((m, n)) < 3 / n)
    A[np.arange(m), rng.integers(0, n, m)] = rng.choice([-1, 1, 2], m)
    x = rng.integers(0, 4, n) * (rng.random(n) < 0.6)
    equal = rng.random(m) < 0.3
    multipliers = rng.integers(0, 3, m)
    root = rng.integers(-1, 2, (n, n)) * (rng.random((n, n)) < 2 / n)
    M = root @ root.T + np.eye(n) + rng.integers(2) * (root - root.T)
    q = (x == 0) * rng.integers(0, 3, n) - M @ x - A.T @ multipliers
    b = A @ x + (~equal & (multipliers == 0)) * rng.integers(0, 3, m)
    return M, q, 1.0 * A, 1.0 * b, equal, 1.0 * x


def with_noise(rng, values):
    """Replace most zeros by what a subtraction leaves. With nothing else, that would be a problem in tiny units."""
    return values + values.any() * (values == 0) * (rng.random(values.shape) < 0.8) * rng.normal(0, 1e-16, values.shape)


def spoilt_model(family, seed):
    rng = np.random.default_rng(seed)
    n = int(rng.choice([3, 8, 25, 60, 200]))
    M, q, A, b, equal, answer = planted(rng, n)
    origin, upper = np.zeros(n), np.full(n, np.inf)
    if family == "noise":
        M, q, A, b = (with_noise(rng, each) for each in (M, q, A, b))
    elif family == "offsets":
        origin = rng.integers(0, 3, n) * 10.0 ** rng.integers(2, 8)
        q, b = q - M @ origin, b + A @ origin
    else:
        limit, extra = 10.0 ** rng.integers(6, 16), rng.integers(0, 2, (2 * len(A), n)) + np.eye(n)[0]
        A, b = np.vstack([A, extra]), np.r_[b, np.full(len(extra), limit)]
        equal = np.r_[equal, np.zeros(len(extra), bool)]
        upper = rng.choice([limit, np.inf], n)
    form = rng.choice(["dense", "sparse", "model"])
    if form == "model":
        x = cp.Variable(n, bounds=[origin, upper])
        rules = [A[~equal] @ x <= b[~equal]] if not equal.all() else []
        rules += [A[equal] @ x == b[equal]] if equal.any() else []
        problem = ep.Model(conditions=[(x, M @ x + q)], shared=rules)
    else:
        stored = sp.csr_array if form == "sparse" else np.array
        region = ep.sets.Polyhedron(stored(A[~equal]), b[~equal], stored(A[equal]), b[equal], origin, upper)
        problem = ep.AffineVI(stored(M), q, region)

    def error(x):
        return max(0.0, np.abs(x[:n] - origin - answer).max() - 1e-11 * origin.max())

    return Model("", problem, error, {}, kind=family, label=f"{family}, seed {seed}, {form} n={n}")
