"""Solve a Nash-Cournot market, then let the start choose among many equilibria."""

import sklearn_ep as ep

market = ep.datasets.make_nash_cournot()
fit = ep.HybridNoExtrapolation(x0=[1, 3, 1, 1, 2]).fit(market)
print("A Nash-Cournot market of five firms")
print(f"  equilibrium {fit.solution_.round(3)}")
print(f"  {fit.status_} in {fit.n_iter_} iterations, with residual {fit.residual_:.1e}")

segment = ep.datasets.make_segment_problem()
print("Every point of the unit square with x1 + x2 = 1 is an equilibrium; the nearest one is found")
for x0 in (4, 4.5), (0.9, 0.2):
    fit = ep.HybridNoExtrapolation(x0=x0).fit(segment)
    print(f"  from {x0}: {fit.solution_.round(3)}")
