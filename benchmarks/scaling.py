"""How time and memory grow with users, periods and workers, and two odd shapes.

python benchmarks/scaling.py [--folder DIR]
"""

import argparse
import multiprocessing
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor

import pandas as pd
from dask.callbacks import Callback
from speed import FIXED, best_time, stored_panel

import mnar_dask as mnar
from mnar_dask.jobs.clusters import connect

METHODS = {"adj": {"method": "adj", "penalties": FIXED}, "auto": {}}
SHAPES = {
    "base": (20_000, 64, 12, 0.2),
    "10 × users": (200_000, 64, 12, 0.2),
    "10 × periods": (20_000, 64, 120, 0.2),
    "wide": (2_000, 2_000, 30, 0.2),
    "long": (12, 6, 10_000, 0.8),
}


def fit(store, method):
    with warnings.catch_warnings(action="ignore", category=mnar.MnarWarning):
        mnar.fit(mnar.open_panel(store), **METHODS[method])


def on_threads(store, warm_up, method):
    """In a process of its own, so that the peak is this fit's."""
    fit(warm_up, method)
    tasks = []
    with Callback(posttask=lambda key, *_: tasks.append(key)):
        seconds = best_time(lambda: fit(store, method), 1)
    with open("/proc/self/status") as status:
        peak = next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    return {"seconds": seconds, "peak GB": peak / 1e6, "tasks": len(tasks)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", help="Keep the panels here between runs.")
    with tempfile.TemporaryDirectory() as scratch:
        folder = parser.parse_args().folder or scratch
        stores = {name: stored_panel(folder, *shape) for name, shape in SHAPES.items()}
        warm_up = stored_panel(folder, 100, 64, 12, 0.2)
        for method in METHODS:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
                rows = {
                    name: pool.submit(on_threads, store, warm_up, method).result()
                    for name, store in stores.items()
                }
            table = pd.DataFrame(rows).T
            table[["time / base", "peak / base"]] = (table / table.loc["base"])[["seconds", "peak GB"]]
            print(f"{method}\n{table.round(2).to_string()}", flush=True)

        store, seconds = stored_panel(folder, 100_000, 64, 48, 0.2), {}
        for workers in (1, 2):
            with connect(workers=workers):
                for method in METHODS:
                    fit(stores["base"], method)
                    seconds[method, workers] = best_time(lambda method=method: fit(store, method), 1)
        for method in METHODS:
            one, two = seconds[method, 1], seconds[method, 2]
            print(f"{method}: {one:.1f} s on one worker, {two:.1f} s on two: {one / two:.2f} times as fast")


if __name__ == "__main__":
    main()
