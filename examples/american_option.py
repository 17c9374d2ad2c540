"""An American put. Each implicit time step of Black and Scholes is a sparse obstacle problem."""

import numpy as np
import scipy.sparse as sp

import sklearn_ep as ep

STRIKE, RATE, VOLATILITY, YEARS = 100, 0.05, 0.2, 1
STEPS, POINTS = 200, 301

prices, j = np.linspace(0, 3 * STRIKE, POINTS), np.arange(POINTS)
spread, drift = (VOLATILITY * j) ** 2 / 2, RATE * j / 2
decay = sp.diags_array([(drift - spread)[1:], 2 * spread + RATE, -(drift + spread)[:-1]], offsets=[-1, 0, 1])
M = sp.eye_array(POINTS) + YEARS / STEPS * decay
value = payoff = np.maximum(STRIKE - prices, 0)

above_payoff = ep.sets.Box(payoff, None)
solver = ep.SemismoothNewton(warm_start=True)  # each step starts from the one before
for _ in range(STEPS):
    value = solver.fit(ep.AffineVI(M, -value, above_payoff)).solution_

print(f"The put is worth {np.interp(STRIKE, prices, value):.2f} at the money")
print(f"Exercise it at once if the price is at most {prices[(value <= payoff + 1e-8) & (payoff > 0)].max():.0f}")
