import os
import signal
from functools import partial
from uuid import uuid4

import fsspec
import pandas as pd
import pytest
import xarray as xr

import mnar_dask as mnar
from mnar_dask.storage import locks
from mnar_dask.storage.location import locate
from tests import faults
from tests.jobs.nightly import BIN, Nightly
from tests.jobs.services import free_port, serving

SECRET = "not-a-real-secret"


@pytest.fixture(scope="module")
def endpoint(tmp_path_factory):
    port, log = free_port(), tmp_path_factory.mktemp("moto") / "log"
    with (
        pytest.MonkeyPatch.context() as patch,
        serving(BIN / "moto_server", "-H", "127.0.0.1", "-p", port, log=log, port=port),
    ):
        patch.setenv("AWS_ACCESS_KEY_ID", "testing")
        patch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        yield f"http://127.0.0.1:{port}"


@pytest.fixture
def options(endpoint):
    return {"endpoint_url": endpoint, "key": "testing", "secret": SECRET}


@pytest.fixture
def s3(options):
    return fsspec.filesystem("s3", use_listings_cache=False, **options)


@pytest.fixture
def bucket(s3):
    s3.mkdir(name := uuid4().hex)
    return f"s3://{name}"


def test_a_job_runs_with_inputs_and_stores_in_a_bucket(tmp_path, endpoint, options, s3, bucket):
    job = Nightly(
        tmp_path,
        input={"observations": f"{bucket}/incoming/*.csv"},
        panel={"store": f"{bucket}/panel.zarr"},
        output={"directory": f"{bucket}/runs", "keep": 1, "tables": ["parquet"]},
        storage={"endpoint_url": endpoint},
    )
    for weeks in [(0, 14), (14, 15)]:
        s3.put(str(job.deliver(*weeks)), f"{bucket}/incoming/")
        events = job.run()
    assert events["forecast_score"]["n_cells"] > 0
    assert not job.run()["finished"]["refitted"]

    latest = s3.read_text(f"{bucket}/runs/latest").strip()
    assert [path.rpartition("/")[2] for path in s3.glob(f"{bucket}/runs/0*")] == [latest]
    job.assert_fitted(mnar.open_result(f"{bucket}/runs/{latest}/result.zarr", storage_options=options))
    assert len(pd.read_parquet(f"{bucket}/runs/{latest}/forecast.parquet", storage_options=options)) == 80
    assert SECRET not in s3.read_text(f"{bucket}/runs/{latest}/provenance.json")
    xr.testing.assert_equal(
        xr.open_zarr(f"{bucket}/panel.zarr", storage_options=options).load(), job.one_ingest()
    )

    s3.rm(f"{bucket}/panel.zarr/y/c/0/0/1")
    with pytest.raises(mnar.MnarError, match="y/c/0/0/1 is missing"):
        mnar.open_panel(f"{bucket}/panel.zarr", storage_options=options)


def test_a_missing_bucket_is_an_error_to_mend(options):
    with pytest.raises(mnar.MnarError, match="bucket does not exist") as error:
        mnar.save_panel(mnar.make_panel([[[1.0]]]), "s3://absent/panel.zarr", storage_options=options)
    assert SECRET not in str(error.value)


def die_holding(place):
    with locks.locked(place, what="It"):
        os.kill(os.getpid(), signal.SIGKILL)


def test_a_live_lease_blocks_and_a_dead_one_does_not(options, bucket, monkeypatch):
    monkeypatch.setattr(locks, "HEARTBEAT_SECONDS", 0.3)
    lock = partial(locks.locked, locate(bucket, options), what="It")
    assert faults.run(partial(die_holding, locate(bucket, options))) == faults.KILLED
    with lock(), pytest.raises(locks.BusyError, match=f"process {os.getpid()}"), lock():
        pass

    assert faults.run(partial(die_holding, locate(bucket, options))) == faults.KILLED
    monkeypatch.setattr(locks, "_pid_space", lambda: "another machine")
    with lock() as confirm:
        confirm()


def test_a_writer_that_stalled_and_lost_its_lease_finds_out(options, bucket, monkeypatch):
    lock = partial(locks.locked, locate(bucket, options), what="It")
    monkeypatch.setattr(locks, "HEARTBEAT_SECONDS", 3600)
    with lock() as confirm:
        monkeypatch.setattr(locks, "_BEATS_TO_MISS", 0)
        with lock(), pytest.raises(locks.BusyError):
            confirm()
