"""Run a sweep on Dask. For a real cluster, give its address to Client."""

import joblib
import numpy as np
from dask.distributed import Client, LocalCluster

import sklearn_ep as ep

if __name__ == "__main__":
    problem = ep.VariationalInequality(lambda x: np.tanh(x) - 0.5, ep.sets.NonNegative(3), lipschitz=1)
    search = ep.model_selection.SolverSearchCV(ep.Extragradient(), {"lam": np.linspace(0.1, 0.9, 9)}, n_jobs=-1)
    no_dashboard = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    cluster = LocalCluster(n_workers=2, host="127.0.0.1", dashboard_address=None, scheduler_kwargs=no_dashboard)
    with cluster, Client(cluster), joblib.parallel_config(backend="dask"):
        search.fit(problem)
    print(f"Best step: {search.best_params_['lam']:.1f}")
