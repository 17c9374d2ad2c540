"""Seeded games that are not monotone, and the time of re-solving one in a loop: python benchmarks/games.py

The tests use the games too. An answer is judged by what a player could gain, with nothing from the package.
"""

import cvxpy as cp
import numpy as np
from measure import best_time, duration, table
from random_models import Model
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

import sklearn_ep as ep

TICK = 0.3  # seconds between two of a car's decisions


class Junction:
    """Cars with a place, a heading and a speed, who steer and brake to reach the far side and stay 1 apart."""

    def __init__(self, rng, cars, steps):
        bearings = 2 * np.pi * (np.arange(cars) + rng.uniform(-0.15, 0.15, cars)) / cars
        self.goals = rng.uniform(3.5, 5, (cars, 1)) * np.c_[np.cos(bearings), np.sin(bearings)]
        self.first = np.c_[-self.goals, bearings, rng.uniform(0.5, 1.5, cars)]
        self.now = cp.Parameter(self.first.shape, value=self.first)
        self.states = [cp.Variable((steps + 1, 4)) for _ in bearings]
        self.controls = [cp.Variable((steps, 2), bounds=[-1.5, 1.5]) for _ in bearings]
        agents = []
        for car, (x, u) in enumerate(zip(self.states, self.controls)):
            heading, speed = x[:-1, 2], x[:-1, 3]
            velocity = cp.vstack([cp.multiply(speed, wave(heading)) for wave in (cp.nlp.cos, cp.nlp.sin)]).T
            motion = [x[0] == self.now[car], x[1:] == x[:-1] + TICK * cp.hstack([velocity, u])]
            cost = 0.2 * cp.sum_squares(x[:, :2] - np.tile(self.goals[car], (steps + 1, 1))) + cp.sum_squares(u)
            agents.append(ep.Agent([x, u], cp.Minimize(cost), motion))
        pairs = [(a, b) for car, a in enumerate(self.states) for b in self.states[:car]]
        self.model = ep.Model(agents, shared=[cp.sum((a[2:, :2] - b[2:, :2]) ** 2, axis=1) >= 1 for a, b in pairs])
        self.x0 = self.model.pack({x: np.tile(at, (steps + 1, 1)) for x, at in zip(self.states, self.first)})

    def places(self, first, controls):
        """Return the places that a car passes."""
        heading, speed = (first[2:] + TICK * (np.cumsum(controls, axis=0) - controls)).T
        moves = TICK * speed[:, None] * np.c_[np.cos(heading), np.sin(heading)]
        return first[:2] + np.vstack([[0, 0], np.cumsum(moves, axis=0)])

    def gain(self, x, reach=0.02):
        """Return the most that a car gains by a small change of its controls, or by how much two cars are too near."""
        plans = [self.model.value(x, u) for u in self.controls]
        firsts = [self.model.value(x, state)[0] for state in self.states]
        paths = np.array([self.places(*pair) for pair in zip(firsts, plans)])
        worst = 0.0
        for car, plan in enumerate(plans):

            def cost(u, car=car):
                return 0.2 * ((self.places(firsts[car], u.reshape(-1, 2)) - self.goals[car]) ** 2).sum() + u @ u

            def clearance(u, car=car):
                gaps = np.delete(paths, car, axis=0) - self.places(firsts[car], u.reshape(-1, 2))
                return (gaps[:, 2:] ** 2).sum(axis=2).ravel() - 1

            plan = plan.ravel()
            box = np.clip([plan - reach, plan + reach], -1.5, 1.5)
            start = np.clip(plan + reach / 2 * np.cos(np.arange(plan.size)), *box)
            found = minimize(cost, start, bounds=box.T, constraints=dict(type="ineq", fun=clearance), tol=1e-12)
            gain = cost(plan) - found.fun if clearance(found.x).min() > -1e-9 else 0.0
            worst = max(worst, gain, -clearance(plan).min())
        return worst


def cars(rng):
    junction = Junction(rng, int(rng.integers(2, 5)), int(rng.integers(8, 16)))
    return Model("", junction.model, junction.gain, {}, x0=junction.x0)


def investors(rng):
    """Firms build plants before demand and fuel costs are known, and weigh their worst fifth of outcomes by half."""
    count, firms = int(rng.choice([10, 20, 40])), int(rng.integers(2, 4))
    running = np.sort(rng.uniform(5, 100, firms))[:, None] * rng.lognormal(0, 0.25, (firms, count))
    fixed = np.sort(rng.uniform(10, 60, firms))[::-1]
    choke, slope = 300.0, 1e-2 * rng.lognormal(0, 0.2, count)
    built, price, made = cp.Variable(firms, nonneg=True), cp.Variable(count), cp.Variable((firms, count), nonneg=True)
    agents = []
    for j in range(firms):
        profit = cp.multiply(price - running[j], made[j]) - fixed[j] * built[j]
        utility = (cp.mean(profit) - cp.cvar(-profit, 0.8)) / 2
        agents.append(ep.Agent([built[j], made[j]], cp.Maximize(utility), [made[j] <= built[j]]))
    model = ep.Model(agents, conditions=[(price, cp.sum(made, axis=0) - (choke - price) / slope)])

    def error(x):
        """A plant runs where it has a margin, and its weighted margins pay for it if it is built at all."""
        p, capacity, output = (model.value(x, each) for each in (price, built, made))
        size, margins = choke / slope.mean(), p - running
        rents = np.sort(np.maximum(margins, 0), axis=1)
        loss = 1 - (rents.mean(axis=1) + rents[:, : count // 5].mean(axis=1)) / 2 / fixed
        dispatch = output / size - np.clip(output / size + margins / choke, 0, capacity[:, None] / size)
        misses = np.minimum(capacity / size, loss), dispatch.ravel(), (p - choke + slope * output.sum(axis=0)) / choke
        return np.abs(np.concatenate(misses)).max()

    return Model("", model, error, {})


def regrets(payoffs, x):
    """Return each player's gain by a best reply, as a share of the range of that player's payoffs."""
    strategies = np.split(x, np.cumsum(payoffs[0].shape)[:-1])
    found = []
    for player, payoff in enumerate(payoffs):
        others = [part for k, strategy in enumerate(strategies) if k != player for part in (strategy, [k])]
        expected = np.einsum(payoff - payoff.min(), range(payoff.ndim), *others, [player])
        found.append((expected.max() - expected @ strategies[player]) / (np.ptp(payoff) or 1))
    return np.array(found)


def finite(rng):
    """Payoffs are normal, or small integers with many ties, in a unit and from an origin of each player's own."""
    players = int(rng.choice([2, 2, 3, 3, 4, 5]))
    shape = rng.integers(2, {2: 60, 3: 13, 4: 7, 5: 5}[players], players)
    draws = rng.normal(size=(players, *shape)) if rng.integers(2) else rng.integers(0, 4, (players, *shape))
    payoffs = [10 ** rng.uniform(-6, 6) * (each + rng.choice([0, 1000])) for each in draws]
    return Model("", ep.FiniteGame(payoffs), lambda x: 100 * regrets(payoffs, x).max(), {})


GAMES = {each.__name__: each for each in (cars, investors, finite)}


def random_game(family, seed):
    case = GAMES[family](np.random.default_rng(seed))
    case.kind, case.label = family, f"{family}, seed {seed}"
    return case


def closed_loop(cars, steps=25, ticks=12):
    """Return the iterations and the seconds of each fit, with `at`."""
    junction = Junction(np.random.default_rng(0), cars, steps)
    solver, now, runs = ep.EquilibriumSolver(x0=junction.x0, warm_start=True), junction.first, []
    for _ in range(ticks):
        seconds, fit = best_time(lambda now=now: solver.fit(junction.model.at({junction.now: now})), 0)
        assert fit.converged_
        runs.append((fit.n_iter_, seconds))
        now = np.array([fit.values_[state.name()][1] for state in junction.states])
    return np.array(runs)


def loops():
    closed_loop(4, ticks=3)  # loads the compiled code
    for count in 2, 4, 8:
        runs = closed_loop(count)
        iterations, seconds = np.median(runs[1:], axis=0)
        yield count, f"{runs[0, 0]:.0f}", duration(runs[0, 1]), f"{iterations:.0f}", duration(seconds)


def normal_forms():
    from quantecon import game_theory

    for shape in (30, 30), (300, 300), (10, 10, 10), (20, 20, 20), (4,) * 6:
        games = np.random.default_rng(0).random((8, len(shape), *shape))
        ep.EquilibriumSolver().fit(ep.FiniteGame(games[0]))
        seconds, fits = best_time(lambda games=games: [ep.EquilibriumSolver().fit(ep.FiniteGame(g)) for g in games])
        assert all(regrets(game, fit.solution_).max() < 1e-7 for game, fit in zip(games, fits))
        peer = ""
        if len(shape) == 2:
            stated = [game_theory.NormalFormGame(np.moveaxis(game, 0, -1)) for game in games]
            game_theory.lemke_howson(stated[0], capping=10)
            theirs = best_time(lambda stated=stated: [game_theory.lemke_howson(each, capping=10) for each in stated])[0]
            peer = f"{theirs / seconds:.2f}"
        yield " × ".join(map(str, shape)), duration(seconds / len(games)), peer


if __name__ == "__main__":
    with threadpool_limits(1):
        table(["Cars", "First fit: iterations", "Time", "A warm fit: iterations", "Time"], loops())
        table(["Strategies", "Mean time", "Times as fast as quantecon"], normal_forms())
