"""The simulation study: a grid of settings, with one Dask task for each replication."""
