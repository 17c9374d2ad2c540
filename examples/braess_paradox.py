"""Braess's paradox: a free short cut makes every driver slower.

Drivers share out over routes until none can gain by switching, a variational inequality on a simplex.
"""

import numpy as np

import sklearn_ep as ep

DRIVERS = 4000
# The links are start-A, A-end, start-B, B-end and the short cut A-B.
MINUTES, MINUTES_PER_CAR = np.array([0, 45, 45, 0, 0]), np.array([0.01, 0, 0, 0.01, 0])
ROUTES = np.array([[1, 1, 0, 0, 0], [0, 0, 1, 1, 0], [1, 0, 0, 1, 1]])

for label, routes in ("Without the short cut", ROUTES[:2]), ("With it", ROUTES):
    delays = (routes * MINUTES_PER_CAR) @ routes.T
    traffic = ep.AffineVI(delays, routes @ MINUTES, ep.sets.Simplex(len(routes), total=DRIVERS))
    flows = ep.EquilibriumSolver().fit(traffic).solution_
    print(f"{label}: {flows.round()} drivers on the routes, {traffic.operator(flows).min():.0f} minutes each")
