"""What a Model offers: values in and out, copies, messages, and its life as a problem among others."""

import copy
import pickle
import pickletools
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning, NotFittedError

import sklearn_ep as ep
from sklearn_ep.model_selection import SolverSearchCV


def solve(model, **params):
    return ep.EquilibriumSolver(**params).fit(model)


@pytest.fixture
def m():
    x, y = cp.Variable(nonneg=True, name="x"), cp.Variable(nonneg=True, name="y")
    room, slope = cp.Parameter(value=5.0, name="room"), cp.Parameter(value=1.0, nonneg=True, name="slope")
    price, cap = 11 - slope * (x + y), x + y <= room
    firms = [ep.Agent([x], cp.Maximize(x * (price - 1)), name="north"), ep.Agent([y], cp.Maximize(y * (price - 2)))]
    return SimpleNamespace(model=ep.Model(firms, shared=[cap]), x=x, y=y, room=room, slope=slope, cap=cap)


def test_only_unpack_writes_to_the_users_objects(m):
    m.room.value = 1.0
    with pytest.warns(UserWarning, match="model.at"):
        fit = solve(m.model)
    m.model.regret(fit), m.model.pack({m.x: 1}), m.model.at({m.room: 2})
    assert m.x.value is None and m.cap.dual_value is None and m.room.value == 1
    for source in fit, fit.solution_:
        m.model.unpack(source)
        assert_allclose([m.x.value, m.y.value, m.cap.dual_value, m.room.value], [3, 2, 2, 5])


def test_at_changes_the_set_and_the_matrix_and_leaves_the_original(m):
    assert_allclose(solve(m.model.at({m.room: 3})).solution_, [2, 1])
    assert_allclose(solve(m.model.at({m.slope: 2})).solution_, [11 / 6, 4 / 3])
    assert_allclose(m.model.at({m.slope: 2}).at({m.room: 1}).lipschitz_constants, [3, 3])
    assert_allclose(solve(m.model).solution_, [3, 2])


def test_a_fit_of_another_model_is_noticed(m):
    with pytest.warns(UserWarning, match="does not solve this model"):
        m.model.unpack(solve(m.model.at({m.slope: 2})))


def test_pack_and_values():
    X, u, v = cp.Variable((2, 3), name="X"), cp.Variable(2, name="v"), cp.Variable(name="v")
    target = np.arange(6.0).reshape(2, 3)
    model = ep.Model(conditions=[(X, X - target), (u, u - 1), (v, v - 2)])
    assert_allclose(model.pack({X: [1, 2, 3], v: 7}), [1, 2, 3, 1, 2, 3, 0, 0, 7])
    values = solve(model).values_
    assert list(values) == ["X", "v", "v#2"]
    assert_allclose(values["X"], target)


def test_a_bound_may_be_a_parameter():
    top = cp.Parameter(2, value=[1.0, 5.0])
    x = cp.Variable(2, bounds=[0, top])
    model = ep.Model([ep.Agent(x, cp.Minimize(cp.sum_squares(x - 3)))])
    assert_allclose([solve(model).solution_, solve(model.at({top: 2})).solution_], [[1, 3], [2, 2]])


def test_a_weight_that_turns_a_kink_concave_is_refused():
    x, fee = cp.Variable(name="x"), cp.Parameter(value=1.0)
    model = ep.Model([ep.Agent(x, cp.Minimize((x - 3) ** 2 + fee * cp.abs(x)))])
    assert_allclose(solve(model.at({fee: 4})).values_["x"], 1)
    with pytest.raises(ValueError, match=r"abs\(x\).*concave"):
        model.at({fee: -1})


def test_a_kink_whose_weight_loses_its_sign_is_derived_again():
    x, y, shift = cp.Variable(name="x"), cp.Variable(nonneg=True), cp.Parameter(value=1.0)
    agent = ep.Agent(x, cp.Minimize((x - 3) ** 2 + (y + shift) * cp.abs(x)))
    model = ep.Model([agent], conditions=[(y, y - 1)]).at({shift: -3})
    assert_allclose(solve(pickle.loads(pickle.dumps(model))).values_["x"], 4)


def test_a_quadratic_model_is_a_matrix_problem(m):
    assert_allclose(m.model.lipschitz_constants, [1.5, 1.5])
    assert ep.check_problem(m.model)["monotone"].status == "proved"
    with pytest.raises(ValueError, match="lam"):
        ep.HybridNoExtrapolation(lam=1).fit(m.model)
    search = SolverSearchCV(ep.HybridNoExtrapolation(k=6, tol=1e-3), {"lam": [0.05, 0.1]}).fit([m.model])
    m.model.unpack(search.best_estimator_)
    assert_allclose([m.x.value, m.y.value, m.cap.dual_value], [3, 2, 2], atol=2e-2)


def test_nearest_ignores_auxiliary_variables_or_says_so():
    x, y = cp.Variable(), cp.Variable()
    plain = ep.Model([ep.Agent([x, y], cp.Minimize((x + y - 1) ** 2), [x <= 9])])
    assert_allclose(solve(plain, nearest=True, x0=plain.pack({x: 4, y: 4.5})).solution_, [0.25, 0.75], atol=1e-6)
    kinked = ep.Model([ep.Agent([x, y], cp.Minimize(cp.abs(x + y - 1)), [cp.norm1(cp.hstack([x, y])) <= 9])])
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = solve(kinked, nearest=True, x0=kinked.pack({x: 4, y: 4.5}))
    assert np.allclose(fit.solution_[:2], [0.25, 0.75], atol=1e-5) if fit.converged_ else "nearest" in str(caught[0])


STATIONARY = {
    "maximum": lambda x: (-(x[0] ** 2) + x[1] ** 2, []),
    "saddle": lambda x: (x[0] * x[1], []),
    "inflection": lambda x: (x[0] ** 3 + x[1] ** 2, []),
    "flat top": lambda x: (-(x[0] ** 4) + x[1] ** 2, []),
    "along a row": lambda x: (x[0] * x[1] + 3 * cp.sum(x), [cp.sum(x) >= 0]),
    "along a curve": lambda x: (x[1], [x[1] >= -(x[0] ** 2)]),
    "ridge": lambda x: ((cp.abs(x[0]) - 0.5) ** 2 + x[1] ** 2, []),
}


@pytest.mark.parametrize("name", STATIONARY)
def test_a_stationary_point_at_which_an_agent_gains_is_left(name):
    x = cp.Variable(2, bounds=[-1, 1])
    cost, rules = STATIONARY[name](x)
    model = ep.Model([ep.Agent(x, cp.Minimize(cost), rules)])
    origin = model.pack({x: 0})
    assert model.regret(origin)[0] > 0.2
    model.unpack(solve(model, x0=origin))
    assert cost.value < -0.99 or (name == "ridge" and cost.value < 1e-12)


def test_regret(m):
    assert_allclose(m.model.regret([1, 1]), [12, 9])  # each would fill the cap
    x, y = cp.Variable(bounds=[-3, 3]), cp.Variable(nonneg=True)
    wells = ep.Model([ep.Agent(x, cp.Minimize((x**2 - 1) ** 2 + x / 2)), ep.Agent(y, cp.Maximize(y * x))])
    grid = np.linspace(-3, 3, 600_001)
    costs = (grid**2 - 1) ** 2 + grid / 2
    assert_allclose(wells.regret([1, 0])[0], 0.5 - costs.min(), atol=1e-8)
    assert wells.regret([1, 0])[1] > 100


def test_a_failure_names_what_does_not_hold():
    p = cp.Variable(3, nonneg=True, name="price")
    with pytest.warns(ConvergenceWarning, match="condition of the variable 'price' at index 1"):
        solve(ep.Model(conditions=[(p, cp.multiply([1, 0, 1], p) - 2)]))
    with pytest.warns(ConvergenceWarning, match="agent 'trader' is unbounded.* the variable 'price' at index 2"):
        solve(ep.Model([ep.Agent(p, cp.Maximize(p[2] - p[0]), name="trader")]))
    x = cp.Variable(bounds=[2, 3], name="x")
    with pytest.warns(ConvergenceWarning, match="constraint 0 of agent 'mill'"):
        solve(ep.Model([ep.Agent(x, cp.Minimize(x), [x**2 <= 1], name="mill")]), max_iter=200)


def test_a_fit_prints_values_and_prices(m):
    lines = [" ".join(line.split()) for line in str(solve(m.model)).splitlines()]
    assert {"x 3", "y 2", "shared constraint 0 (x + y <= room) 2"} <= set(lines)


def mistakes():
    x, v, other = cp.Variable(name="wheat"), cp.Variable(3, name="rye"), cp.Variable(name="barley")
    rate, square = cp.Parameter(value=1.0, nonneg=True, name="rate"), cp.Variable((2, 2), name="square")
    agent = ep.Agent(x, cp.Minimize((x - rate) ** 2), name="farm")

    def alone(variable, cost, *rules):
        return lambda: ep.Model([ep.Agent(variable, cp.Minimize(cost), rules, name="farm")])

    def declared(**attribute):
        variable = cp.Variable((2, 2), name="ships", **attribute)
        return alone(variable, cp.sum(variable))

    return {
        "'barley' in the objective of agent 'farm' has no owner": alone(x, (x - other) ** 2),
        "'barley' in shared constraint 0 has no owner": lambda: ep.Model([agent], shared=[other <= 1]),
        "'rye' at index 2 has no owner": alone(v[:2], cp.sum(v)),
        "'wheat' has two owners: agent 'farm' and a condition": lambda: ep.Model([agent], conditions=[(x, x)]),
        "'wheat' has two owners": alone([x, x], x),
        "can own a variable": alone(2 * x, x),
        r"'rye' has shape \(2,\)": lambda: ep.Model(conditions=[(v, v[1:])]),
        "'ships' is declared integer": declared(integer=True),
        "'ships' is declared PSD": declared(PSD=True),
        "'tariff' has no value": alone(x, x * cp.Parameter(name="tariff")),
        r"abs\(wheat\) of agent 'farm' is in a concave": alone(x, x**2 - cp.abs(x)),
        "minimum.* concave": alone(v, cp.sum(v), cp.minimum(v[0], v[1]) <= 1),
        "norm.* concave": alone(v, -cp.norm2(v)),
        "is in an equality": alone(v, cp.sum(v), v[2] == cp.maximum(v[0], v[1])),
        "lambda_max in the objective of agent 'farm' is not supported": alone(square, cp.lambda_max(square)),
        "ceil .* not supported": lambda: ep.Model(conditions=[(x, cp.ceil(x))]),
        "kind SOC": alone(v, v[0], cp.SOC(v[0], v[1:])),
        "constant in the objective .* NaN": alone(x, x * np.nan),
        "'wheat' has no feasible value: constraint 0 .* constraint 1": alone(x, x, x >= 2, x <= 1),
        "see constraint [12] .* and constraint [12]": alone(v, v[0], v[0] <= v[1], cp.sum(v) >= 2, cp.sum(v) <= 1),
        "cannot hold": alone(x, x, rate <= 0),
        "must be cvxpy constraints": alone(x, x, True),
        "cp.Minimize": lambda: ep.Agent(x, x**2),
        "list of Agent": lambda: ep.Model([x]),
        "at least one": ep.Model,
        "list of pairs": lambda: ep.Model(conditions=(x, x - 1)),
        "is a constraint": lambda: ep.Model(conditions=[(x, x >= 1)]),
        "'toll' is not in this model": lambda: ep.Model([agent]).at({cp.Parameter(name="toll"): 1}),
        "Expected a cvxpy Parameter": lambda: ep.Model([agent]).at({x: 1}),
        "'rate' is outside": lambda: ep.Model([agent]).at({rate: -1}),
        "'rate' will not do.*NaN": lambda: ep.Model([agent]).at({rate: np.nan}),
        r"'wheat' will not do.*shape \(2,\)": lambda: ep.Model([agent]).pack({x: [1, 2]}),
        "several problems": lambda: ep.Model([agent]).unpack(solve([ep.Model([agent])] * 2)),
        "call fit": lambda: ep.Model([agent]).unpack(ep.EquilibriumSolver()),
    }


@pytest.mark.parametrize("message", mistakes())
def test_mistakes_are_named(message):
    with pytest.raises((ValueError, TypeError, NotFittedError), match=message):
        mistakes()[message]()


@pytest.mark.parametrize("trip", [lambda model: pickle.loads(pickle.dumps(model)), copy.deepcopy])
def test_a_copy_works_with_the_users_objects(m, trip):
    model = trip(m.model.at({m.room: 3})).at({m.slope: 1})
    model.unpack(solve(model, x0=model.pack({m.x: 1})))
    assert_allclose([m.x.value, m.cap.dual_value, m.room.value], [2, 5, 3])


def test_a_pickle_names_only_public_classes(m):
    words = {arg for _, arg, _ in pickletools.genops(pickle.dumps(m.model)) if isinstance(arg, str)}
    assert {word for word in words if word.startswith("sklearn_ep")} == {"sklearn_ep"}


def test_a_model_works_in_a_process_where_its_ids_clash(m):
    code = """
import pickle, sys, cvxpy as cp, sklearn_ep as ep
blob, room = pickle.load(sys.stdin.buffer)
model, room = pickle.loads(blob), pickle.loads(room)
stranger = cp.Parameter(value=1.0, id=room.id)
try:
    model.at({stranger: 1})
except ValueError:
    pickle.dump(ep.EquilibriumSolver().fit(model.at({room: 3})), sys.stdout.buffer)
"""
    sent = pickle.dumps((pickle.dumps(m.model), pickle.dumps(m.room)))
    fit = pickle.loads(subprocess.run([sys.executable, "-c", code], input=sent, capture_output=True, check=True).stdout)
    m.model.at({m.room: 3}).unpack(fit)
    assert_allclose([m.x.value, m.cap.dual_value], [2, 5])


def test_variables_that_share_an_id_stay_apart():
    x = cp.Variable(name="x")
    y = cp.Variable(name="y", var_id=x.id)
    assert_allclose(solve(ep.Model(conditions=[(x, x - 1), (y, y - 2 * x)])).solution_, [1, 2])


def test_threads_share_a_model():
    p, demand = cp.Variable(nonneg=True), cp.Parameter(value=1.0)
    model = ep.Model(conditions=[(p, p - demand / p)])
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda level: solve(model.at({demand: level})).solution_[0], range(1, 17)))
    assert_allclose(found, np.sqrt(range(1, 17)))


def test_names_serve_as_keys():
    x, a = cp.Variable(2, name="x"), cp.Parameter(value=1.0, name="a")
    model = ep.Model([ep.Agent([x], cp.Minimize(cp.sum_squares(x - a)))])
    assert_allclose(model.pack(ep.EquilibriumSolver().fit(model.at({"a": 3})).values_), [3, 3])
    with pytest.raises(ValueError, match="named 'b'.*'a'"):
        model.at({"b": 3})
    with pytest.raises(TypeError, match="pack"):
        ep.EquilibriumSolver(x0={x: 1}).fit(model)
