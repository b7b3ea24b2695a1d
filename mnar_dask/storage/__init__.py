"""Zarr stores that know whether they are whole."""
