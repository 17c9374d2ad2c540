"""A plant names its price to the operator of a market, and is paid the price that clears it. Which bid earns most?

Its profit is flat over some bids and jumps at others, so steps along a gradient would not find the answer.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import sklearn_ep as ep

COST, SIZE, LOAD = 15, 400, 700
RIVAL_COSTS, RIVAL_SIZES = np.array([20, 32, 41, 64, 85]), np.array([250, 120, 130, 110, 300])

bid = cp.Parameter(value=COST, bounds=[COST, 100], name="bid")
own, others = cp.Variable(bounds=[0, SIZE]), cp.Variable(5, bounds=[0, RIVAL_SIZES])
balance = LOAD - own - cp.sum(others) == 0
market = ep.Model([ep.Agent([own, others], cp.Minimize(bid * own + RIVAL_COSTS @ others), [balance], name="operator")])
profit = (ep.dual(balance) - COST) * own

game = ep.Stackelberg(ep.Agent([bid], cp.Maximize(profit), name="plant"), market)
fit = ep.StackelbergSolver().fit(game)
print(f"It bids {game.value(fit, bid):.2f}, sells {game.value(fit, own):.0f} MW and earns {fit.objective_:.0f}.")

bids = np.linspace(COST, 100, 400)
markets = [market.at({bid: each}) for each in bids]
scan = [each.value(ep.EquilibriumSolver().fit(each), profit) for each in markets]
print("The scan finds no better bid:", max(scan) <= fit.objective_ + 1e-6)

figure, axes = plt.subplots(figsize=(6, 3.2), layout="constrained")
axes.plot(bids, scan, label="the market's reply to each bid")
axes.plot(game.value(fit, bid), fit.objective_, "o", label="StackelbergSolver")
axes.set(xlabel="bid per MWh", ylabel="profit")
axes.legend()
figure.savefig("bidder.png", dpi=90)
