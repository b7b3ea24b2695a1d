"""How time and memory grow with users, periods and workers, and two odd shapes.

python benchmarks/scaling.py [--folder DIR]
"""

import argparse
import multiprocessing
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import dask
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


def on_threads(store, method):
    """In a process of its own, so that the peak is this fit's."""
    tasks = []
    with Callback(posttask=lambda key, *_: tasks.append(key)):
        fit(store, method)
    seconds = best_time(lambda: fit(store, method), 2 if method == "adj" else 1)
    with open("/proc/self/status") as status:
        peak = next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    return {"seconds": seconds, "peak GB": peak / 1e6, "tasks": len(tasks)}


def by_workers(store):
    seconds = {}
    for workers in (1, 2):
        for kind, scheduler in (
            ("threads", partial(dask.config.set, num_workers=workers)),
            ("processes", partial(connect, workers=workers)),
        ):
            with scheduler():
                for method in METHODS:
                    seconds[kind, method, workers] = best_time(
                        partial(fit, store, method), 3 if method == "adj" else 2
                    )
    table = pd.Series(seconds).unstack()
    return table.assign(gain=table[1] / table[2])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", help="Keep the panels here between runs.")
    with tempfile.TemporaryDirectory() as scratch:
        folder = parser.parse_args().folder or scratch
        stores = {name: stored_panel(folder, *shape) for name, shape in SHAPES.items()}
        for method in METHODS:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
                rows = {
                    name: pool.submit(on_threads, store, method).result() for name, store in stores.items()
                }
            table = pd.DataFrame(rows).T
            table[["time / base", "peak / base"]] = (table / table.loc["base"])[["seconds", "peak GB"]]
            print(f"{method}\n{table.round(2).to_string()}", flush=True)

        print(by_workers(stored_panel(folder, 100_000, 64, 48, 0.2)).round(2).to_string())


if __name__ == "__main__":
    main()
