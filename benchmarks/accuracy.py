"""Backtests on real panels, beside statsforecast's AutoETS and tensorly's CP. Needs the `rivals` extra.

python benchmarks/accuracy.py [FOLDER]

FOLDER holds trade/, flights/ and ciao/, as docs/accuracy.md describes. Without it, the built-in flights panel is used.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import tensorly
from statsforecast.models import AutoETS
from tensorly.decomposition import parafac

import mnar_dask as mnar
from mnar_dask.studies.backtest import prepare_trial

COLUMNS = {
    "trade": ("exporter", "importer", "year", "log_trade", "year"),
    "flights": ("destination", "carrier", "date", "arr_delay", "week"),
    "ciao": ("user", "category", "date", "rating", "year"),
}
SHORTEST_FOR_ETS = 7
CP_RANKS = (1, 3, 8, 20)


def read(folder, name):
    options = dict(zip(("user", "region", "time", "value", "period"), COLUMNS[name], strict=True))
    tables = {
        table: folder / name / f"{table}.csv" for table in ("user_network", "region_network", "covariates")
    }
    return mnar.read_panel(folder / name / "observations.csv.gz", **options, **tables).compute()


def auto_ets(trial):
    """One model a cell, with gaps carried forward. Cells with too short a past get their last value."""
    y, first, predicted = trial.given["y"].values, trial.periods.start, trial.rules["last value"].copy()
    for cell in zip(*np.nonzero(~np.isnan(trial.actual).all(axis=2)), strict=True):
        series = pd.Series(y[cell], dtype=float).ffill().dropna()
        if len(past := series.loc[: first - 1].to_numpy()) >= SHORTEST_FOR_ETS:
            model = AutoETS().fit(past)
            for step in np.flatnonzero(~np.isnan(trial.actual[cell])):
                predicted[cell][step] = model.forward(series.loc[: first + step - 1].to_numpy(), h=1)["mean"][
                    0
                ]
    return predicted


def cp(trial, rank):
    """Masked CP on the residuals of the two-way rule."""
    residuals = trial.given["y"].values - trial.rules["two-way"]
    mask = 1.0 * ~np.isnan(residuals)
    factors = parafac(
        np.nan_to_num(residuals), rank, mask=mask, init="random", random_state=0, n_iter_max=100, l2_reg=1
    )
    return trial.rules["two-way"] + tensorly.cp_to_tensor(factors)


def main():
    warnings.simplefilter("ignore")
    panels = (
        {name: read(Path(sys.argv[1]), name) for name in COLUMNS}
        if sys.argv[1:]
        else {"flights": mnar.datasets.flights()}
    )
    for name, panel in panels.items():
        table = mnar.backtest(panel, methods=("auto", "adj"))
        start = time.perf_counter()
        mnar.fit(panel)
        seconds = time.perf_counter() - start
        forecast, completion = (prepare_trial(panel, task, seed=0) for task in ("forecast", "completion"))
        rivals = {
            ("forecast", "AutoETS"): forecast.score(auto_ets(forecast))["rmse"],
            ("completion", "CP, best rank"): min(
                completion.score(cp(completion, rank))["rmse"] for rank in CP_RANKS
            ),
        }
        for row, rmse in rivals.items():
            table.loc[row, ["rmse", "ratio"]] = rmse, rmse * (table["ratio"] / table["rmse"])[row[0], "auto"]
        print(
            f"{name}: a fit takes {seconds:.1f} s\n{table[['rmse', 'ratio', 'coverage']].round(3).to_string()}\n",
            flush=True,
        )


if __name__ == "__main__":
    main()
