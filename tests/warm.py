"""Imported by the fork server of `faults`, so that its children start with libraries and kernels loaded."""

import tempfile
from pathlib import Path

import dask

from tests.jobs.nightly import Nightly

with tempfile.TemporaryDirectory() as folder, dask.config.set(scheduler="synchronous"):
    Nightly(Path(folder)).run_two_nights()
