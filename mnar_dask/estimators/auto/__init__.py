"""The default estimator. `recipe` runs the sweeps; the other modules learn small models on the pilot users."""
