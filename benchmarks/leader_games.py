"""Seeded games with one leader. Each function returns the leader and the followers."""

import cvxpy as cp
import numpy as np

import sklearn_ep as ep


def linear(seed, choices=3, replies=6, rows=6):
    """Two linear programs, one above the other. The follower has no feasible reply to some choices."""
    rng = np.random.default_rng(seed)
    x, y = cp.Parameter(choices, value=np.zeros(choices), bounds=[0, 10]), cp.Variable(replies, bounds=[0, 10])
    rule = rng.normal(size=(rows, choices)) @ x + rng.normal(size=(rows, replies)) @ y <= rng.uniform(1, 10, rows)
    follower = ep.Agent([y], cp.Minimize(rng.normal(size=replies) @ y), [rule])
    return ep.Agent([x], cp.Minimize(rng.normal(size=choices) @ x + rng.normal(size=replies) @ y)), ep.Model([follower])


def taxes(seed, firms=6, goods=2):
    """A government taxes the goods of Cournot firms with limited capacity, for revenue less the harm that they do."""
    rng = np.random.default_rng(seed)
    tax, sold = cp.Parameter(goods, nonneg=True, value=np.zeros(goods)), cp.Variable((firms, goods), nonneg=True)
    price = rng.uniform(80, 120, goods) - 0.05 * cp.sum(sold, 0)
    agents = [
        ep.Agent(
            [own],
            cp.Maximize((price - tax - rng.uniform(10, 70, goods)) @ own),
            [cp.sum(own) <= rng.uniform(300, 2400) / firms],
        )
        for own in (sold[i] for i in range(firms))
    ]
    welfare = tax @ cp.sum(sold, 0) - rng.uniform(0, 30, firms) @ cp.sum(sold, 1)
    return ep.Agent([tax], cp.Maximize(welfare), [tax <= 120]), ep.Model(agents)


def grid(rng, buses, hours):
    """Return a meshed grid's map from injections to flows, its limits, and the costs, sizes and loads at its buses."""
    links = [(i, (i + 1) % buses) for i in range(buses)] + [(i, (i + buses // 3) % buses) for i in range(0, buses, 4)]
    ends = np.array([np.eye(buses)[i] - np.eye(buses)[j] for i, j in links])
    peak = rng.uniform(50, 130, buses)
    loads = np.outer(peak, 0.8 - 0.2 * np.cos(np.linspace(1, 7, hours)))
    sizes = np.r_[250, peak[1:] * rng.uniform(1.05, 1.8, buses - 1)]
    return ends, rng.uniform(30, 150, len(links)), np.r_[12, rng.uniform(20, 90, buses - 1)], sizes, loads


def dispatch(ends, limits, offers, sizes, loads):
    made, angles = cp.Variable(loads.shape, nonneg=True), cp.Variable(loads.shape)
    flows = ends @ angles
    balance = loads + ends.T @ flows - made == 0
    rules = [balance, made <= sizes, flows <= limits[:, None], -flows <= limits[:, None], angles[0] == 0]
    return (
        ep.Model([ep.Agent([made, angles], cp.Minimize(cp.sum(cp.multiply(offers, made))), rules)]),
        made[0],
        ep.dual(balance)[0],
    )


def bidder(seed, buses=10, hours=1, only=slice(None)):
    """A plant names a price for each hour to the operator of a congested grid, and is paid the price at its bus."""
    ends, limits, costs, sizes, loads = grid(np.random.default_rng(seed), buses, hours)
    loads = loads[:, only]
    bid = cp.Parameter(loads.shape[1], value=np.full(loads.shape[1], costs[0]), bounds=[costs[0], 100])
    offers = cp.vstack([bid[None], np.tile(costs[1:, None], loads.shape[1])])
    market, made, price = dispatch(ends, limits, offers, sizes[:, None], loads)
    return ep.Agent([bid], cp.Maximize((price - costs[0]) @ made)), market


def investor(seed, buses=5, hours=3):
    """It builds a cheap plant, whose size lowers the prices that it earns."""
    ends, limits, costs, sizes, loads = grid(np.random.default_rng(seed), buses, hours)
    size = cp.Parameter(value=100.0, bounds=[1, 400])
    sizes[1:] += loads[0].max()
    market, made, price = dispatch(
        ends, limits + loads[0].max() / 2, costs[:, None], cp.hstack([size, sizes[1:]])[:, None], loads
    )
    return ep.Agent([size], cp.Maximize((price - costs[0]) @ made - 8 * hours * size)), market


def toll_revenue(seed, side=3, tolled=4):
    """An owner of some roads sets tolls for revenue. Travel times are linear in the flows."""
    rng = np.random.default_rng(seed)
    ends, free, room, trips = streets(rng, side, side, 2)
    toll, flows = cp.Parameter(tolled, value=np.zeros(tolled), bounds=[0, 30]), cp.Variable((2, free.size), nonneg=True)
    owned, volume = np.eye(free.size)[rng.choice(free.size, tolled, replace=False)], cp.sum(flows, 0)
    cost = (free + toll @ owned) @ volume + (free / room / 2) @ volume**2
    return ep.Agent([toll], cp.Maximize(toll @ owned @ volume)), ep.Model(
        [ep.Agent([flows], cp.Minimize(cost), [flows @ ends.T == trips])]
    )


def streets(rng, rows, columns, origins):
    """Return a grid of two-way roads: its incidence, free times, capacities, and each origin's net trips."""
    nodes = [(i, j) for i in range(rows) for j in range(columns)]
    roads = [(u, v) for u in nodes for v in nodes if abs(u[0] - v[0]) + abs(u[1] - v[1]) == 1]
    ends = np.array([[(node == u) - (node == v) for u, v in roads] for node in nodes], float)
    trips = -rng.uniform(500, 4000, (origins, len(nodes))) / origins
    trips[range(origins), rng.choice(len(nodes), origins, replace=False)] -= trips.sum(1)
    return ends, rng.uniform(2, 10, len(roads)), rng.uniform(3000, 12000, len(roads)), trips


def tolls(seed, rows=4, columns=6, origins=24):
    """A toll on every road, for the least total time under BPR delays. It also returns that least time."""
    ends, free, room, trips = streets(np.random.default_rng(seed), rows, columns, origins)
    toll, time = cp.Parameter(free.size, nonneg=True, value=np.zeros(free.size)), cp.Variable(free.size)
    flows = cp.Variable((origins, free.size), nonneg=True)
    volume = cp.sum(flows, 0)
    drivers = [
        ep.Agent([flows[k]], cp.Minimize((time + toll) @ flows[k]), [ends @ flows[k] == trips[k]])
        for k in range(origins)
    ]
    model = ep.Model(drivers, conditions=[(time, time - cp.multiply(free, 1 + 0.15 * (volume / room) ** 4))])
    thousands = cp.Variable(flows.shape, nonneg=True)
    load = cp.sum(thousands, 0)
    total = free @ load + (0.15e-3 * free * room) @ cp.multiply(1e3 / room, load) ** 5
    least = 1e3 * cp.Problem(cp.Minimize(total), [thousands @ ends.T == trips / 1e3]).solve(cp.CLARABEL)
    return ep.Agent([toll], cp.Minimize(time @ volume)), model, least


FAMILIES = linear, taxes, bidder, investor, toll_revenue
