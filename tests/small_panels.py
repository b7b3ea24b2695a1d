"""Small panels with everything awkward in them, and their dense networks."""

import warnings

import numpy as np
import pandas as pd
import xarray as xr

import mnar_dask as mnar


def normalise_rows(adjacency):
    return adjacency / np.where(adjacency.any(axis=1), adjacency.sum(axis=1), 1)[:, None]


def random_network(rng, n_nodes, density=0.35):
    """Directed and weighted; nobody influences the first node."""
    adjacency = rng.uniform(0.5, 2, (n_nodes, n_nodes)) * (rng.random((n_nodes, n_nodes)) < density)
    np.fill_diagonal(adjacency, 0)
    adjacency[0] = 0
    return adjacency


def awkward_arrays(seed=0, shape=(13, 7, 9), own_lag=0.0):
    """y, the user and region networks, and covariates. The last user is never observed."""
    rng = np.random.default_rng(seed)
    a1, a2, x = random_network(rng, shape[0]), random_network(rng, shape[1]), rng.normal(size=(shape[0], 2))
    y, level = np.zeros(shape), 0.4 * rng.normal(size=shape[:2])
    for t in range(shape[2]):
        last = y[:, :, t - 1]
        networks = 0.2 * normalise_rows(a1) @ last + 0.1 * last @ normalise_rows(a2).T
        y[:, :, t] = networks + own_lag * last + level + rng.normal(size=shape[:2])
    y[rng.random(shape) > 1 / (1 + np.exp(-0.7 - 0.4 * x[:, 0, None, None]))] = np.nan
    y[-1] = np.nan
    return y, a1, a2, x * [1, 100] + [0, 2000]


def labelled_panel(y, a1, a2, x):
    users, regions = [f"u{i:02}" for i in range(len(a1))], [f"r{j:02}" for j in range(len(a2))]
    cube = xr.DataArray(y, {"user": users, "region": regions, "time": 2000 + np.arange(y.shape[2])})
    covariates = pd.DataFrame(x, users, ["first", "second"])
    return mnar.make_panel(cube, user_network=a1, region_network=a2, covariates=covariates)


def fit_quietly(panel, **options):
    with warnings.catch_warnings(action="ignore", category=mnar.MnarWarning):
        return mnar.fit(panel, **options)


def rmse(first, second):
    return float(np.sqrt(np.nanmean((np.asarray(first) - np.asarray(second)) ** 2)))
