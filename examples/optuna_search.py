"""Tune λ and k with Optuna."""

import optuna

import sklearn_ep as ep

market = ep.datasets.make_nash_cournot()
c1, c2 = market.lipschitz_constants


def objective(trial):
    share = trial.suggest_float("share of the range of lam", 0.05, 0.95)
    k = trial.suggest_float("multiple of the least k", 1.01, 10, log=True) / (1 - share)
    return ep.HybridNoExtrapolation(lam=share / (2 * (c1 + c2)), k=k, tol=1e-3).score(market)


optuna.logging.set_verbosity(optuna.logging.WARNING)
study = optuna.create_study(direction="maximize", sampler=optuna.samplers.TPESampler(seed=0))
study.optimize(objective, n_trials=30)
print(f"Least work: {-study.best_value:.0f}, with {study.best_params}")
