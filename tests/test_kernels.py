"""A kernel gives the same bits as Python and as machine code, and a run may change from one to the other."""

import os
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from helpers import ALL, MARKET, quiet_fit
from numpy.testing import assert_equal

import sklearn_ep as ep
from sklearn_ep import _jit, sets
from sklearn_ep._jit import forced
from sklearn_ep.engine import _iteration_backends


def in_both_forms(run):
    with forced(compiled=False):
        interpreted = run()
    with forced(compiled=True):
        assert_equal(run(), interpreted)


def summary(fit):
    return fit.solution_, fit.n_iter_, fit.status_, fit.history_["residual"]


def affine(region, seed=0):
    rng = np.random.default_rng(seed)
    B = rng.normal(size=(region.dim, region.dim))
    return ep.AffineVI(B @ B.T + B - B.T, 5 * rng.normal(size=region.dim), region)


def polyhedron(n):
    A = np.random.default_rng(1).normal(size=(5, n))
    return sets.Polyhedron(A[:4], np.ones(4), A[4:], [0.1], -1, 1)


def smooth_model():
    x = cp.Variable(3, nonneg=True)
    cost = (
        cp.log_sum_exp(x) - cp.sum(cp.entr(x)) + cp.nlp.sin(x[0]) + cp.sum(cp.huber(x - 3) + x**1.7) + cp.norm(x - 1, 3)
    )
    return ep.Model([ep.Agent([x], cp.Minimize(cost + cp.sum_largest(x, 2)), [cp.sum(x) <= 2])])


PROBLEMS = {
    "box": lambda: affine(sets.Box(-1, 1, dim=6)),
    "polyhedron": lambda: affine(polyhedron(6)),
    "long sums": lambda: affine(polyhedron(20)),
    "blocks": lambda: affine(
        sets.Product(sets.Simplex(3), sets.Ball([0, 0], 1), sets.HalfSpace([1, 2], 1), sets.SecondOrderCone(3))
    ),
    "descent": lambda: ep.QuadraticEP(MARKET().P, MARKET().Q, MARKET().q, sets.Ball(np.zeros(5), 1)),
    "active market": lambda: ep.QuadraticEP(MARKET().P, MARKET().Q, 9 * MARKET().q, polyhedron(5)),
    "game": lambda: ep.MatrixGame(np.random.default_rng(0).normal(size=(5, 7))),
    "constant game": lambda: ep.MatrixGame(np.ones((2, 3))),
    "zero matrix": lambda: ep.AffineVI(np.zeros((3, 3)), [1, -1, 0], sets.Box(0, 1, dim=3)),
    "linear program": lambda: ep.AffineVI(np.zeros((6, 6)), np.arange(6.0), polyhedron(6)),
    "function": lambda: ep.VariationalInequality(lambda x: x**3 + x[::-1] / 9 - [1, -2, 3], sets.NonNegative(3)),
    "penalty": lambda: ep.MixedVI(lambda x: x - [3, 0.5, -2], sets.Ball([0, 0, 0], 2), cp.norm1),
    "model": smooth_model,
}


@pytest.mark.parametrize("method", ALL)
def test_every_method_on_the_market(method):
    in_both_forms(lambda: summary(quiet_fit(method(x0=[1, 3, 1, 1, 2], max_iter=150), MARKET())))


@pytest.mark.parametrize("method", [ep.EquilibriumSolver, ep.HybridNoExtrapolation, ep.ShrinkingExtragradient])
@pytest.mark.parametrize("name", PROBLEMS)
def test_every_kind_of_problem(method, name):
    in_both_forms(lambda: summary(quiet_fit(method(max_iter=60), PROBLEMS[name]())))


def test_a_list():
    region = polyhedron(6)
    M = affine(region).M
    problems = [ep.AffineVI(M, affine(region, seed).q, region) for seed in range(8)]
    in_both_forms(lambda: ep.EquilibriumSolver().fit(problems).solution_)


@pytest.mark.parametrize("method", [ep.HybridNoExtrapolation, ep.BundleHybrid])
def test_a_run_changes_over_on_its_way(method, monkeypatch):
    def fit(**params):
        return quiet_fit(method(x0=[1, 3, 1, 1, 2], tol=0, max_iter=200, **params), MARKET())

    def change(state):
        forms.append(runs[-1].compiled is not None)
        _jit._MODE.forced = state.n_iter >= 100

    runs, forms, begin = [], [], _iteration_backends.CompiledRun.__init__
    monkeypatch.setattr(
        _iteration_backends.CompiledRun, "__init__", lambda run, *rest: runs.append(run) or begin(run, *rest)
    )
    with forced(compiled=False):
        changed = fit(callback=change)
    assert forms == [False] * 100 + [True] * 100
    assert_equal(changed.solution_, fit().solution_)


FIRST_RUN = """
import cvxpy as cp, sklearn_ep as ep
x, y = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
firms = [ep.Agent([v], cp.Maximize(v * (10 - x - y))) for v in (x, y)]
ep.EquilibriumSolver().fit(ep.Model(firms, shared=[x + y <= 5]))
ep.BundleHybrid(x0=[4, 4.5]).fit(ep.datasets.make_segment_problem())
assert ep._jit._TIMER.total == 0
"""
AT_A_TERMINAL = """
import sys, sklearn_ep as ep
ep._jit._LONG_WAIT, sys.stderr.isatty = 0, lambda: True
with ep._jit.forced(compiled=True):
    ep.sets.Simplex(3).project([1, 2, 3]), ep.sets.Ball([0], 1).project([2])
"""


@pytest.mark.parametrize("code, lines", [(FIRST_RUN, 0), (AT_A_TERMINAL, 1)], ids=["small", "a wait"])
def test_a_first_run_compiles_nothing_small_and_explains_a_wait(code, lines, tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    run = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True)
    assert run.returncode == 0 and run.stderr.count("is compiling") == lines, run.stderr


@pytest.mark.skipif(sys.platform == "win32", reason="it needs sigaction")
def test_a_fit_leaves_the_signal_hooks_as_they_were():
    code = """
import faulthandler, signal, sklearn_ep as ep
signal.signal(signal.SIGUSR1, lambda *_: None)
faulthandler.register(signal.SIGUSR1)
ep.Popov(max_iter=500).fit(ep.datasets.make_segment_problem())
signal.raise_signal(signal.SIGUSR1)
"""
    assert (
        "most recent call first" in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    )
