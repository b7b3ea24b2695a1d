"""`mnar study` as a real process, with real workers."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from typer.testing import CliRunner

import mnar_dask as mnar
from mnar_dask.cli import app

GRID = {"sizes": [40, 60], "periods": [12], "methods": ["svt-avg", "adj", "auto"], "replications": 4}


def command(folder, workers):
    grid = ["--sizes=40,60", "--periods=12", "--methods=svt-avg,adj,auto", "--replications=4"]
    return [Path(sys.executable).with_name("mnar"), "study", *grid, "-o", folder, "--workers", str(workers)]


def untimed(csv):
    return [line for line in csv.splitlines() if "_seconds" not in line]


def test_a_killed_study_resumes_on_other_workers_to_the_same_table(tmp_path):
    expected = mnar.study(**GRID)
    with subprocess.Popen(command(tmp_path, 1), start_new_session=True) as first:
        try:
            while not list(tmp_path.glob("replications/*.json")):
                assert first.poll() is None
                time.sleep(0.005)
            os.killpg(first.pid, signal.SIGSTOP)
            with pytest.raises(mnar.MnarError, match="in use by another study"):
                mnar.study(tmp_path, **GRID)
        finally:
            os.killpg(first.pid, signal.SIGKILL)
    saved = {path: path.read_text() for path in tmp_path.glob("replications/*.json")}
    assert 0 < len(saved) < 8

    resumed = subprocess.run(command(tmp_path, 2), capture_output=True, text=True, check=True)
    assert resumed.stdout == expected.to_markdown() == (tmp_path / "tables.md").read_text()
    assert all(path.read_text() == text for path, text in saved.items())
    assert untimed((tmp_path / "table.csv").read_text()) == untimed(expected.table.to_csv(index=False))
    assert (tmp_path / "error_by_t.png").read_bytes().startswith(b"\x89PNG")


def test_a_list_that_is_not_numbers_is_refused(tmp_path):
    with pytest.raises(mnar.MnarError, match="--sizes cannot be '100;200'"):
        CliRunner().invoke(app, ["study", "-o", str(tmp_path), "--sizes", "100;200"], catch_exceptions=False)
