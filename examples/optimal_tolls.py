"""Find the tolls that minimise total travel time on a road network, and check them against the theory.

Drivers take their cheapest routes. A toll equal to the delay that one more driver causes the others, flow times the
slope of the travel time, makes their equilibrium the social optimum.
"""

import cvxpy as cp
import numpy as np

import sklearn_ep as ep

# From, to, minutes when empty, and capacity in vehicles an hour.
ROADS = np.array([[0, 1, 6, 2000], [0, 2, 12, 4000], [1, 2, 2, 1500], [1, 3, 13, 4000], [2, 3, 5, 2000]])
TRIPS = np.array([-4500, 0, 0, 4500])
arrivals = (np.eye(4)[ROADS[:, 1]] - np.eye(4)[ROADS[:, 0]]).T
empty, capacity = ROADS[:, 2], ROADS[:, 3]

flow, minutes = cp.Variable(5, nonneg=True), cp.Variable(5)
toll = cp.Parameter(5, nonneg=True, value=np.zeros(5))  # in minutes
delay = cp.multiply(0.15 * empty, (flow / capacity) ** 4)
drivers = ep.Agent([flow], cp.Minimize((minutes + toll) @ flow), [arrivals @ flow == TRIPS])
model = ep.Model([drivers], conditions=[(minutes, minutes - empty - delay)])
mean_minutes = minutes @ flow / TRIPS.max()
print(f"Without tolls a trip takes {model.value(ep.EquilibriumSolver().fit(model), mean_minutes):.3f} minutes.")

# Only the differences between routes matter, so a slight dislike of tolls picks the lowest that will do.
city = ep.Agent([toll], cp.Minimize(mean_minutes + 1e-5 * cp.sum(toll)), name="city")
game = ep.Stackelberg(city, model)
best = ep.StackelbergSolver().fit(game)
print(f"With the tolls {game.value(best, toll).round(2)} it takes {game.value(best, mean_minutes):.3f}.")

marginal = 4 * game.value(best, delay)
tolled = model.at({toll: marginal})
fit = ep.EquilibriumSolver().fit(tolled)
print(f"With the marginal-cost tolls {marginal.round(2)} it takes {tolled.value(fit, mean_minutes):.3f}.")
agree = np.allclose(game.value(best, flow), tolled.value(fit, flow), atol=1)
print("The flows agree with those under marginal-cost tolls:", agree)
