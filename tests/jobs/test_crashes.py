"""After SIGKILL or a full disk, each store is the old state or the new, and running again finishes."""

import os
import shutil
import signal
import time
from functools import partial
from itertools import count

import numpy as np
import pytest
import xarray as xr

import mnar_dask as mnar
from mnar_dask.readers import ingest_panel
from mnar_dask.storage import check_store, open_dataset
from tests import faults
from tests.jobs.nightly import COLUMNS, Nightly
from tests.jobs.services import wait_until

# Raise these for a longer trial: with a stride of 1, every file operation is interrupted in turn.
RANDOM_KILLS = int(os.environ.get("MNAR_TEST_KILLS", 10))
STRIDE = int(os.environ.get("MNAR_TEST_STRIDE", 19))


def ingest(job):
    ingest_panel(job.folder / "incoming", job.store, overwrite=True, **COLUMNS, **job.node_tables)


def append(job):
    batch = job.folder / "incoming/13.50.csv"
    ingest_panel(batch, job.store, append=True, on_conflict="merge", **COLUMNS, **job.node_tables)


def save_result(job):
    mnar.open_result(job.folder / "newer.zarr").save(job.runs / "latest/result.zarr", overwrite=True)


def run(job):
    job.run()


def state(job):
    """Each store's contents, verified, or None if there is none."""
    stores = {
        "panel": job.store,
        "result": job.runs / "latest/result.zarr",
        "output": job.runs / "latest/forecast.zarr",
    }
    found = dict.fromkeys(stores)
    for kind, store in stores.items():
        if (store / "_mnar/record.json").exists():
            check_store(store, kind=kind)
            found[kind] = open_dataset(store, kind=kind).load()
        else:
            with pytest.raises(mnar.MnarError, match=f"There is no {kind}"):
                open_dataset(store, kind=kind)
    if (job.store / "zarr.json").exists():  # Other readers see the same state, or for a moment none.
        plain = xr.open_zarr(job.store, chunks=None).load()
        assert (job.store / "_mnar/staged").exists() or plain.equals(found["panel"])
        found["plain"] = plain
    return found


def same(one, other):
    return one is other or (one is not None and other is not None and one.equals(other))


class Trial:
    """Some work, with the states before and after it, which can be interrupted again and again."""

    def __init__(self, folder, work, first_night):
        self.job = job = Nightly(folder / "job", input={"on_conflict": "merge"}, output={"keep": 1})
        self.work, self.backup = partial(work, job), folder / "backup"
        job.deliver(0, 13.5)
        if not first_night:
            job.run()
        job.deliver(13.5, 15)
        if work is save_result:
            mnar.fit(job.one_ingest(), method="org").save(job.folder / "newer.zarr")
        shutil.copytree(job.folder, self.backup, symlinks=True)
        self.old = state(job)
        faults.run(time.time)
        started = time.perf_counter()
        assert faults.run(self.work) == faults.FINISHED
        self.seconds = time.perf_counter() - started
        self.new = state(job)

    def interrupt(self, fault):
        """Run under the fault, check what is left and that a rerun ends the work, and give the status."""
        shutil.rmtree(self.job.folder)
        shutil.copytree(self.backup, self.job.folder, symlinks=True)
        status = faults.run(self.work, fault)
        for name, found in state(self.job).items():
            assert same(found, self.old.get(name)) or same(found, self.new[name]), name
        self.work()
        finished = state(self.job)
        assert all(same(finished[name], self.new[name]) for name in self.new)
        assert not list(self.job.folder.rglob("staged"))
        assert len(self.job.run_names()) <= 1
        return status


WORK = {
    "first ingest": (ingest, True),
    "ingest": (ingest, False),
    "append": (append, False),
    "result save": (save_result, False),
    "run": (run, False),
}


@pytest.fixture(scope="module", params=WORK)
def trial(request, tmp_path_factory):
    return Trial(tmp_path_factory.mktemp("crash"), *WORK[request.param])


def sweep(trial, fault):
    """The statuses under a fault at one file operation after another, until the work outlasts it."""
    for number in count(1, STRIDE):
        if (status := trial.interrupt(partial(fault, number))) == faults.FINISHED:
            return
        yield status


@pytest.mark.filterwarnings("ignore:The store has had exactly these observations")
class TestInterruptions:
    def test_sigkill_at_random_moments(self, trial):
        moments, killed, latest = np.random.default_rng(), 0, trial.seconds
        while killed < RANDOM_KILLS:
            moment = moments.uniform(0, latest)
            status = trial.interrupt(partial(faults.kill_after, moment))
            assert status in (faults.KILLED, faults.FINISHED)
            killed += status == faults.KILLED
            latest = latest if status == faults.KILLED else moment

    def test_sigkill_between_file_operations(self, trial):
        assert set(sweep(trial, faults.kill_at_change)) == {faults.KILLED}

    def test_a_full_disk(self, trial):
        assert set(sweep(trial, partial(faults.fill_disk_at_write, folder=trial.job.folder))) == {
            faults.REFUSED
        }


def test_of_two_runs_one_proceeds_and_a_dead_ones_lock_is_free(tmp_path):
    job = Nightly(tmp_path)
    job.deliver(0, 14)
    with job.start() as one, job.start() as other:
        wait_until(lambda: one.poll() is not None or other.poll() is not None, "a run to give way")
        loser, winner = (one, other) if one.returncode is not None else (other, one)
        winner.kill()
        assert loser.returncode == 75
        assert "is in use by another run" in loser.stderr.read()
        assert winner.wait() == -signal.SIGKILL
    status, output, log = job.run_command()
    assert status == 0, log
    assert output.strip() == str((job.runs / "latest").resolve())


def test_sigterm_ends_a_run_with_status_143_and_the_next_finishes(tmp_path):
    job = Nightly(tmp_path)
    job.deliver(0, 14)
    with job.start() as process:
        process.stderr.readline()  # The run is under way.
        process.terminate()
        assert process.wait() == 143
    assert not (job.runs / "latest").exists()
    job.run()
    job.assert_fitted(job.result())
