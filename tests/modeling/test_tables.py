"""Labelled data, tables, and the listing of a model at any point."""

import copy
import pickle
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

import sklearn_ep as ep

NODES = pd.Index(["west", "east", "mid"], name="node")
HOURS = pd.date_range("2031-05-01", periods=3, freq="h", name="hour")
COST = pd.Series([1.0, 2, 3], NODES)
LOAD = pd.DataFrame(np.arange(1.0, 10).reshape(3, 3), NODES, HOURS)


def solve(model):
    return ep.EquilibriumSolver().fit(model)


def market(size=20.0):
    made, price = (ep.variable(NODES, HOURS, nonneg=True, name=name) for name in ("made", "price"))
    cost, load = ep.parameter(COST, name="cost", nonneg=True), ep.parameter(LOAD, name="load")
    cap = made <= size
    firm = ep.Agent([made], cp.Maximize(cp.sum(cp.multiply(price - cost[:, None], made)) - cp.sum_squares(made)), [cap])
    return ep.Model([firm], conditions=[(price, made - load)]), made, price, cap


@pytest.mark.parametrize("twin", [lambda model: model, copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
@pytest.mark.parametrize("form", [lambda f: f.iloc[::-1, [1, 2, 0]], lambda f: f.T, lambda f: f.stack().sort_index()])
def test_data_in_any_order_give_the_same_table(twin, form):
    model, _, price, _ = market()
    moved = twin(model).at({"load": form(2 * LOAD), "cost": COST.sort_index().to_dict()})
    found = moved.table(solve(moved), price)["value"].unstack()
    pd.testing.assert_frame_equal(found, (4 * LOAD).add(COST, axis=0), check_freq=False)
    assert_allclose(moved.pack({"made": COST.sort_index()})[:9], np.repeat(COST, 3))


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (COST.drop("east"), "lacks 'east'"),
        (COST.rename({"mid": "moon"}), "unknown label 'moon', and lacks 'mid'"),
        (COST.iloc[[0, 1, 2, 1]], "repeats the label 'east'"),
        (COST.where(COST != 2).sort_index(), "NaN at 'east'"),
        (COST.astype("Float64").where(COST != 3), "NaN at 'mid'"),
        (COST - 1.5, "'cost' at 'west' is outside"),
    ],
)
def test_a_fault_in_the_data_is_named(data, words):
    with pytest.raises(ValueError, match=words):
        market()[0].at({"cost": data})


def test_two_orders_are_refused():
    x, plain = ep.variable(NODES, name="x"), cp.Parameter(3, value=np.ones(3))
    with pytest.raises(ValueError, match="'x' and the parameter 'other'"):
        ep.Model(conditions=[(x, x - ep.parameter(COST.sort_index(), name="other"))])
    model = ep.Model(conditions=[(x, x - plain)])
    assert_allclose(solve(model.at({plain: COST})).solution_, COST)
    with pytest.raises(ValueError, match="two orders"):
        model.at({plain: COST.sort_index()})
    with pytest.raises(ValueError, match="two orders"):
        model.value(np.ones(3), ep.parameter(COST.sort_index()) @ x)
    with pytest.raises(ValueError, match="repeats the label 'a'"):
        ep.variable(["a", "b", "a"])


def test_the_labels_of_expressions():
    model, made, price, cap = market()
    point = np.arange(model.dim, dtype=float)
    positions = [0, 1, 2]
    for expression, wanted in [
        (cp.sum(made, 0), HOURS),
        (cp.max(made.T, 0), NODES),
        (made[::-1, 0], NODES[::-1]),
        (made[1, 1:] + price[2, 1:], HOURS[1:]),
        (made[0, 1:] - made[0, :-1], [0, 1]),
        (made @ np.ones(3), NODES),
        (np.eye(3)[::-1] @ made[:, 0], positions),
        (made[:, 0] + made[0], positions),
        (cp.diag(made), positions),
        (cp.vstack([made[0], price[1]])[1], HOURS),
        (cp.cumsum(ep.dual(cap), 1)[:, 2], NODES),
    ]:
        table = model.table(point, expression)
        assert table.index.tolist() == list(wanted), expression
        assert_allclose(table["value"], model.value(point, expression), atol=1e-9)


def test_bounds_marginals_and_nested_labels():
    units = pd.MultiIndex.from_tuples([("b", 2), ("a", 1)], names=["site", "unit"])
    top = cp.Parameter(value=1.0)
    x = ep.variable(units, 2, bounds=[0, top], name="x")
    y = ep.variable(NODES, bounds=[COST.sort_index(), None], name="y")
    model = ep.Model([ep.Agent([x, y], cp.Minimize(cp.sum_squares(x - 3) + cp.sum(y)), [cp.sum(y) <= np.inf])])
    fit = solve(model)
    assert model.table(fit, x).loc[("a", 1, 0)].tolist() == pytest.approx([1, 0, 1, -4])
    assert model.table(fit, "y").loc["mid"].tolist() == pytest.approx([3, 3, np.inf, 1])
    whole = model.table(fit)
    assert whole["label"].tolist()[3:] == [("a", 1, 1), *NODES, None]
    assert whole["slack"].iloc[-1] == np.inf
    assert whole["miss"].max() < 1e-9


def economy():
    p = ep.variable(["corn", "cloth"], nonneg=True, name="p")
    bundles = [ep.variable(["corn", "cloth"], nonneg=True, name=name) for name in ("ann", "bo")]
    tastes, owned = np.array([[0.5, 0.5], [0.2, 0.8]]), np.array([[1e6, 0], [0, 5e5]])
    people = [ep.Agent([c], cp.Maximize(a @ cp.log(c)), [p @ c <= p @ e]) for c, a, e in zip(bundles, tastes, owned)]
    return ep.Model(people, shared=[cp.sum(p) == 6], conditions=[(p, owned.sum(axis=0) - sum(bundles))])


def kinked(kind):
    x, y = cp.Variable(4, name="x"), cp.Variable(name="y")
    fee = {"abs": cp.norm1(x - 1), "cvar": cp.sum_largest(x, 2.5), "norm": cp.norm(x), "product": y * cp.norm1(x - 1)}[
        kind
    ]
    rules = [cp.sum(x) <= 6, cp.sum_squares(x) <= 20]
    return ep.Model(
        [
            ep.Agent([x], cp.Minimize(cp.sum_squares(x - np.array([1.2, 1.3, 5, -2])) + fee), rules),
            ep.Agent([y], cp.Minimize((y - 2) ** 2)),
        ]
    )


@pytest.mark.parametrize("nudge", [0, 2e-16])
@pytest.mark.parametrize("kind", ["economy", "abs", "cvar", "norm", "product"])
def test_a_solution_without_its_multipliers_is_recognised(kind, nudge):
    model = economy() if kind == "economy" else kinked(kind)
    fit = solve(model)
    point = model.pack({name: value * (1 + nudge) for name, value in fit.values_.items()})
    table = model.table(point)
    assert table["miss"].max() < 1e-7
    assert_allclose(table["dual"], model.table(fit)["dual"], atol=1e-7)
    assert ep.EquilibriumSolver(x0=point).fit(model).n_iter_ <= 2


def test_a_wrong_benchmark_shows_where():
    model = economy()
    table = model.table(model.pack({"p": [1, 5], "ann": [5e5, 1e5], "bo": [5e5, 0]})).set_index(["name", "label"])[
        "miss"
    ]
    assert table["ann"].max() < 1e-9
    assert table["bo", "cloth"] == np.inf
    assert table["p", "cloth"] > 0.05


def test_messages_use_labels():
    with pytest.warns(ConvergenceWarning, match=r"'price' at \('mid', 2031-05-01 02:00:00\)"):
        ep.EquilibriumSolver().fit(market(size=8.5)[0])
    assert "from 3 at ('west', 2031-05-01) to 21 at ('mid'" in str(solve(market()[0]))
    assert "'corn': 1, 'cloth': 5" in str(solve(economy()))


def test_only_a_table_needs_pandas():
    code = """
import sys
sys.modules["pandas"] = None
import sklearn_ep as ep
x, cost = ep.variable(["a", "b"]), ep.parameter({"a": 1, "b": 2})
model = ep.Model(conditions=[(x, x - cost)]).at({cost: {"b": 4, "a": 3}})
fit = ep.EquilibriumSolver().fit(model)
print(fit)
model.table(fit)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "'a': 3, 'b': 4" in done.stdout
    assert "A table needs pandas" in done.stderr


def test_a_fit_from_a_rounded_benchmark_takes_a_few_steps():
    model = economy()
    start = model.pack({"p": [1.0001, 4.9999], "ann": [5.001e5, 1e5], "bo": [5e5, 3.999e5]})
    assert ep.EquilibriumSolver(x0=start).fit(model).n_iter_ <= 4


def test_a_point_at_a_kink_that_cannot_hold_it():
    x = cp.Variable(2)
    model = ep.Model([ep.Agent([x], cp.Minimize(cp.norm(x) + cp.sum_squares(x - 3)))])
    assert model.table(model.pack({x: 0}))["miss"].min() > 0.1


def test_names_tell_apart_axes_with_the_same_labels():
    distance = pd.DataFrame([[0.0, 1], [2, 3]], pd.Index(["a", "b"], name="from"), pd.Index(["a", "b"], name="to"))
    for data, wanted in (distance.T, distance), (distance.T.stack(), distance), (distance["b"], [[1, 1], [3, 3]]):
        x = ep.variable(*distance.axes)
        assert_allclose(ep.Model(conditions=[(x, x)]).pack({x: data}), np.ravel(wanted))
    x = ep.variable(distance.stack().index)
    assert_allclose(ep.Model(conditions=[(x, x)]).pack({x: distance.T.stack()}), [0, 1, 2, 3])


def test_the_same_hours_in_another_zone():
    hours = pd.date_range("2030-10-27", periods=5, freq="h", tz="Europe/Berlin")
    x = ep.variable(hours)
    assert_allclose(
        ep.Model(conditions=[(x, x)]).pack({x: pd.Series(range(5), hours.tz_convert("UTC"))[::-1]}), range(5)
    )
