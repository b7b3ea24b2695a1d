"""Simulation, the study grid, backtests and the Yelp analysis."""
