"""Three Cournot generators sell into one market, and two of them share a congested line."""

import numpy as np

import sklearn_ep as ep

NAMES = ["wind", "coal", "gas"]
MARGINAL_COST, RAMP = np.array([0.0, 25, 45]), np.array([0.0, 0.02, 0.05])  # per MWh, and its rise per MW
CAPACITY, LINE = [300, 600, 500], 550  # MW


def price(output):
    return 150 - 0.1 * output.sum()


def loss(i):
    return lambda output: output[i] * (MARGINAL_COST[i] + RAMP[i] * output[i] / 2 - price(output))


grid = ep.sets.Polyhedron(A_ub=[[1, 1, 0]], b_ub=[LINE], lower=0, upper=CAPACITY)
game = ep.NashGame([1, 1, 1], grid, costs=[loss(i) for i in range(3)])
fit = ep.EquilibriumSolver().fit(game)

print(f"Price: {price(fit.solution_):.2f} per MWh. Congestion charge on the line: {fit.multipliers_.ub[0]:.2f}")
for name, output, rent in zip(NAMES, fit.solution_, fit.multipliers_.upper):
    print(f"{name:>5}: {output:6.1f} MW; one more MW of capacity would be worth {rent:.2f}")
