"""From tables of plants, lines and loads to a table of nodal prices. A smelter answers to the price at its node."""

import cvxpy as cp
import pandas as pd

import sklearn_ep as ep

hours = pd.Index(["night", "morning", "evening"], name="hour")
nodes = pd.Index(["coast", "valley", "city"], name="node")
loads = pd.DataFrame([[40, 60, 70], [80, 120, 150], [200, 380, 520]], nodes, hours)
plants = pd.DataFrame(
    {"node": nodes, "cost": [0, 25, 45], "rise": [0.01, 0.04, 0.1], "size": [420, 400, 400]}, ["wind", "coal", "gas"]
)
lines = pd.DataFrame({"from": ["coast", "valley", "coast"], "to": ["valley", "city", "city"], "limit": [300, 300, 200]})

load, limit = ep.parameter(loads, name="load"), ep.parameter(lines["limit"], name="limit")
cost, rise, size = (ep.parameter(plants[column], name=column)[:, None] for column in ("cost", "rise", "size"))
sited = ep.parameter(pd.crosstab(plants["node"], plants.index).reindex(index=nodes, columns=plants.index))
leaves = ep.parameter(pd.DataFrame({node: 1 * (lines["from"] == node) - (lines["to"] == node) for node in nodes}))

made = ep.variable(plants.index, hours, nonneg=True, name="made")
angle = ep.variable(nodes, hours, name="angle")
smelted = ep.variable(hours, nonneg=True, name="smelted")
flow = leaves @ angle
demand = load + cp.outer(1.0 * (nodes == "valley"), smelted)
balance = (demand + leaves.T @ flow - sited @ made == 0).set_label("balance")

running_cost = cp.sum(cp.multiply(cost, made) + cp.multiply(rise, made**2) / 2)
rules = [balance, made <= size, flow <= limit[:, None], -flow <= limit[:, None], angle[0] == 0]
operator = ep.Agent([made, angle], cp.Minimize(running_cost), rules, name="operator")
margin = 60 - ep.dual(balance)[nodes.get_loc("valley")]
smelter = ep.Agent([smelted], cp.Maximize(margin @ smelted - 0.2 * cp.sum_squares(smelted)), name="smelter")

market = ep.Model([operator, smelter])
fit = ep.EquilibriumSolver().fit(market)
prices = market.table(fit, balance)["dual"]
print(prices.unstack().round(2), market.table(fit, smelted)["value"].round(1), sep="\n\n")
print("\nThe dearest node and hour: {}, {}".format(*prices.idxmax()))
