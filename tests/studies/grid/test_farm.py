"""A replication that takes its worker down."""

import os

import dask
import pytest
from distributed import WorkerPlugin

import mnar_dask as mnar
from mnar_dask.jobs.clusters import local_cluster


class DieOnFirstTask(WorkerPlugin):
    """Stands in for a replication that outgrows its worker's memory. The restarted worker lives."""

    def __init__(self, marker):
        self.marker = marker

    def transition(self, key, start, finish, **_):
        if finish == "executing" and not self.marker.exists():
            self.marker.touch()
            os._exit(1)


def test_a_killed_worker_is_a_recorded_failure_and_is_mended_by_resuming(tmp_path):
    options = {"sizes": 20, "periods": 6, "methods": "svt-sum", "replications": 1}
    with dask.config.set({"distributed.scheduler.allowed-failures": 0}), local_cluster(1, None) as client:
        client.register_plugin(DieOnFirstTask(tmp_path / "died"))
        with pytest.warns(mnar.MnarWarning, match="1 of 1 fits failed.*KilledWorker"):
            mnar.study(tmp_path / "study", **options)
    assert repr(mnar.study(tmp_path / "study", **options)) == "<Study with 1 of 1 fits run, 0 failed>"
