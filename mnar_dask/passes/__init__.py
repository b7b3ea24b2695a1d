"""Dask graphs that map a kernel over blocks and combine."""
