"""Four cars cross a junction. Each plans five seconds ahead, takes one step, and they all plan again."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import sklearn_ep as ep

steps, tick = 20, 0.25
# Each car's place, heading and speed, and where it is going.
state = np.array([[-5, -0.2, 0, 1], [0.3, -5.5, np.pi / 2, 1], [4.5, 0.4, np.pi, 1], [-0.1, 5, -np.pi / 2, 1]])
goals = -state[:, :2]

now = cp.Parameter(state.shape, value=state)
plans, cars = [cp.Variable((steps + 1, 4), name=f"car {i}") for i in range(4)], []
for i, x in enumerate(plans):
    controls = cp.Variable((steps, 2), bounds=[-2, 2])  # steering and acceleration
    heading, speed = x[:-1, 2], x[:-1, 3]
    velocity = cp.vstack([cp.multiply(speed, cp.nlp.cos(heading)), cp.multiply(speed, cp.nlp.sin(heading))]).T
    motion = [x[0] == now[i], x[1:] == x[:-1] + tick * cp.hstack([velocity, controls])]
    cost = 0.1 * cp.sum_squares(x[:, :2] - np.tile(goals[i], (steps + 1, 1))) + cp.sum_squares(controls)
    cars.append(ep.Agent([x, controls], cp.Minimize(cost), motion))
apart = [cp.sum((a[2:, :2] - b[2:, :2]) ** 2, axis=1) >= 1 for i, a in enumerate(plans) for b in plans[:i]]
game = ep.Model(cars, shared=apart)

standing = game.pack({x: np.tile(at, (steps + 1, 1)) for x, at in zip(plans, state)})
solver = ep.EquilibriumSolver(x0=standing, warm_start=True)
track = [state]
for _ in range(28):
    solver.fit(game.at({now: track[-1]}))
    track.append(np.array([solver.values_[x.name()][1] for x in plans]))

places = np.array(track)[:, :, :2]
gaps = np.array([np.linalg.norm(places[:, i] - places[:, j], axis=1) for i in range(4) for j in range(i)])
print(f"The cars were never nearer than {gaps.min():.2f}.")

ax = plt.subplots(figsize=(4.5, 4.5), layout="constrained")[1]
for i, path in enumerate(places.transpose(1, 0, 2)):
    (line,) = ax.plot(*path.T, ".-", label=f"car {i}")
    ax.plot(*goals[i], "*", color=line.get_color(), markersize=12)
    ax.add_patch(plt.Circle(path[gaps.min(axis=0).argmin()], 0.5, color=line.get_color(), alpha=0.25))
ax.set(aspect="equal", title="Paths, goals, and the closest moment")
ax.legend()
plt.show()
