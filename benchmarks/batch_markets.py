"""Nonlinear models for a layer. Each gives a model, a parameter, an output, a batch of values, and an unrolled loop."""

import cvxpy as cp
import numpy as np

import sklearn_ep as ep


def logit_prices(count, firms=5):
    quality = np.linspace(1, 3, firms)
    price, cost = cp.Variable(firms, nonneg=True), cp.Parameter(firms, value=np.ones(firms))
    share = cp.exp(quality - price) / (1 + cp.sum(cp.exp(quality - price)))
    model = ep.Model([ep.Agent([price[i]], cp.Maximize((price[i] - cost[i]) * share[i])) for i in range(firms)])

    def unrolled(costs):
        prices = costs + 1
        for _ in range(60):
            pull = (costs.new_tensor(quality) - prices).exp()
            prices = costs + 1 + (prices - costs) * pull / (1 + pull.sum(1, keepdim=True))
        return prices

    return model, cost, price, np.random.default_rng(0).uniform(0.5, 2.5, (count, firms)), unrolled


def quantal_response(count, moves=8, heat=0.3):
    """A zero-sum game in which each player also values entropy. The payoffs are the parameter."""
    a, b = cp.Variable(moves, nonneg=True), cp.Variable(moves, nonneg=True)
    payoff = cp.Parameter((moves, moves), value=np.zeros((moves, moves)))
    players = [
        ep.Agent([own], cp.Maximize(sign * (a @ payoff @ b) + heat * cp.sum(cp.entr(own))), [cp.sum(own) == 1])
        for own, sign in ((a, 1), (b, -1))
    ]

    def unrolled(payoffs):
        left = right = payoffs.new_zeros(len(payoffs), moves)
        for _ in range(200):
            left = 0.8 * left + 0.2 / heat * (payoffs @ right.softmax(1)[..., None])[..., 0]
            right = 0.8 * right - 0.2 / heat * (left.softmax(1)[:, None] @ payoffs)[:, 0]
        return left.softmax(1)

    return ep.Model(players), payoff, a, np.random.default_rng(0).normal(size=(count, moves, moves)), unrolled


def road_tolls(count, side=3):
    """Drivers between both pairs of opposite corners of a grid, with BPR delays. The loop shifts flow between paths."""
    rng = np.random.default_rng(0)
    nodes = [(i, j) for i in range(side) for j in range(side)]
    roads = [(u, v) for u in nodes for v in nodes if abs(u[0] - v[0]) + abs(u[1] - v[1]) == 1]
    ends = np.array([[(node == u) - (node == v) for u, v in roads] for node in nodes], float)
    free, room = rng.uniform(2, 10, len(roads)), rng.uniform(1, 2, len(roads))
    trips = [(nodes[0], nodes[-1]), (nodes[side - 1], nodes[-side])]
    toll, time = cp.Parameter(len(roads), value=np.zeros(len(roads))), cp.Variable(len(roads))
    flows = [cp.Variable(len(roads), nonneg=True) for _ in trips]
    drivers = [
        ep.Agent(
            [flow], cp.Minimize((time + toll) @ flow), [ends @ flow == [5.0 * ((n == u) - (n == v)) for n in nodes]]
        )
        for flow, (u, v) in zip(flows, trips)
    ]
    model = ep.Model(drivers, conditions=[(time, time - cp.multiply(free, 1 + 0.15 * (sum(flows) / room) ** 4))])

    def paths(route, goal):
        if route[-1] == goal:
            return [[road in zip(route, route[1:]) for road in roads]]
        return [each for u, v in roads if u == route[-1] and v not in route for each in paths([*route, v], goal)]

    def unrolled(tolls):
        uses = tolls.new_tensor([paths([u], v) for u, v in trips])
        scores = tolls.new_zeros(len(tolls), *uses.shape[:2])
        for _ in range(1000):
            volume = 5 * scores.softmax(2).flatten(1) @ uses.flatten(0, 1)
            times = tolls.new_tensor(free) * (1 + 0.15 * (volume / tolls.new_tensor(room)) ** 4) + tolls
            costs = (times @ uses.flatten(0, 1).T).reshape(scores.shape)
            scores = scores - 0.5 * costs / costs.detach().mean(2, keepdim=True)
        return volume

    return model, toll, sum(flows), rng.uniform(0, 5, (count, len(roads))), unrolled


MARKETS = {"logit prices": logit_prices, "quantal response": quantal_response, "road tolls": road_tolls}
