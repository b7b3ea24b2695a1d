"""Time `mnar run`: a first run on 48 weeks, a rerun with nothing new, and a rerun with one more week.

python benchmarks/rerun.py [--users 100000] [--method auto] [--format csv]
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import mnar_dask as mnar

REGIONS, WEEKS, DEGREE, OBSERVED = 64, 48, 20, 0.1
JOB = """
[input]
observations = "incoming"
period = "week"
user_network = "users.parquet"
region_network = "regions.parquet"
[panel]
store = "{name}.zarr"
[fit]
method = "{method}"
[output]
directory = "{name}"
"""


def write_inputs(folder: Path, n_users: int, suffix: str) -> Path:
    """One file for each week of a network autoregression. Returns the last, which has not arrived yet."""
    rng = np.random.default_rng(0)
    neighbours = {}
    for name, size, degree in (("users", n_users, DEGREE), ("regions", REGIONS, 4)):
        neighbours[name] = targets = rng.integers(size, size=(size, degree))
        edges = {"source": np.repeat(np.arange(size), degree), "target": targets.ravel()}
        pd.DataFrame(edges).to_parquet(folder / f"{name}.parquet")
    (folder / "incoming").mkdir()
    y = np.zeros((n_users, REGIONS), np.float32)
    for week in pd.date_range("2024-01-01", periods=WEEKS + 1, freq="7D"):
        pull = sum(y[k] for k in neighbours["users"].T) / DEGREE + y[:, neighbours["regions"]].mean(axis=2)
        y = 0.3 * pull + rng.standard_normal(y.shape, np.float32)
        users, regions = np.nonzero(rng.random(y.shape) < OBSERVED)
        rows = pd.DataFrame(
            {"user": users, "region": regions, "time": str(week.date()), "value": y[users, regions]}
        )
        path = folder / "incoming" / f"{week.date()}.{suffix}"
        getattr(rows, f"to_{suffix}")(path, index=False)
    return path.rename(folder / path.name)


def run(folder: Path, name: str, method: str) -> float:
    (folder / "job.toml").write_text(JOB.format(name=name, method=method))
    started = time.perf_counter()
    subprocess.run(
        [Path(sys.executable).with_name("mnar"), "run", folder / "job.toml"], check=True, capture_output=True
    )
    return time.perf_counter() - started


def steps(folder: Path, name: str) -> str:
    timings = json.loads((folder / name / "latest/provenance.json").read_text())["timings"]
    return ", ".join(
        f"{step} {timings[step]:.1f}" for step in ("ingest", "fit", "forecast", "review") if step in timings
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, default=100_000)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--format", choices=("csv", "parquet"), default="csv")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        (warm_up := Path(scratch, "warm-up")).mkdir()
        write_inputs(warm_up, 200, options.format)
        run(warm_up, "nightly", options.method)  # Compiles the kernels.

        folder = Path(scratch)
        late = write_inputs(folder, options.users, options.format)
        first = run(folder, "nightly", options.method)
        print(f"first run      {first:6.1f} s  ({steps(folder, 'nightly')})")
        print(f"nothing new    {run(folder, 'nightly', options.method):6.1f} s")
        late.rename(folder / "incoming" / late.name)
        rerun = run(folder, "nightly", options.method)
        print(
            f"one more week  {rerun:6.1f} s  ({steps(folder, 'nightly')}): {rerun / first:.2f} of the first"
        )

        run(folder, "fresh", options.method)
        grown, fresh = (
            mnar.open_result(folder / name / "latest/result.zarr") for name in ("nightly", "fresh")
        )
        for role in ("user", "region"):
            gap = (grown.effects(role).estimate - fresh.effects(role).estimate).abs() / fresh.effects(
                role
            ).std_error
            print(f"{role} effects differ from a fresh fit's by at most {gap.max():.2g} standard errors")


if __name__ == "__main__":
    main()
