"""Imported by the fork server of `faults`, so that its children start with libraries and kernels loaded."""

import tempfile
from pathlib import Path

import dask.threaded

from tests.jobs.nightly import Nightly

with tempfile.TemporaryDirectory() as folder, dask.config.set(scheduler="synchronous"):
    Nightly(Path(folder)).run_two_nights()

# A forked child would wait for ever on a pool whose threads stayed in the parent.
dask.threaded.default_pool = None
dask.threaded.pools.clear()
