"""The river basin game of Haurie and Krawczyk: three firms share two limits on pollution.

The multipliers of the limits are the taxes under which each firm, acting alone, would keep to them.
"""

import numpy as np

import sklearn_ep as ep

LINEAR, QUADRATIC = [0.10, 0.12, 0.15], [0.01, 0.05, 0.01]
POLLUTION = np.array([[3.25, 1.25, 4.125], [2.2915, 1.5625, 2.8125]])  # at two stations, for each unit of output


def game(feasible_set, tax):
    def cost(i):
        return lambda x: x[i] * (LINEAR[i] + QUADRATIC[i] * x[i] + tax @ POLLUTION[:, i] - (3 - 0.01 * x.sum()))

    return ep.NashGame([1, 1, 1], feasible_set, costs=[cost(i) for i in range(3)])


capped = game(ep.sets.Polyhedron(POLLUTION, [100, 100], lower=0), tax=np.zeros(2))
fit = ep.EquilibriumSolver().fit(capped)
print("Output under the limits:", fit.solution_.round(3))
print("Pollution:", (POLLUTION @ fit.solution_).round(1), "and its price:", fit.multipliers_.ub.round(3))
print(f"The most that a firm could gain alone: {capped.regret(fit.solution_).max():.1e}")

taxed = ep.EquilibriumSolver().fit(game(ep.sets.NonNegative(3), tax=fit.multipliers_.ub))
print("Output with that tax and no limits:", taxed.solution_.round(3))
