import pandas as pd
import pytest

import mnar_dask as mnar
from tests.small_panels import awkward_arrays, labelled_panel, rmse

PANEL = labelled_panel(*awkward_arrays(3, (30, 8, 24), own_lag=0.6))


def test_the_forecast_score_follows_the_protocol():
    table = mnar.backtest(PANEL, tasks="forecast").loc["forecast"]
    predicted = mnar.fit(PANEL.isel(time=slice(20))).predict(PANEL)["y"]
    assert table["rmse"]["auto"] == pytest.approx(rmse(predicted[:, :, 20:], PANEL["y"][:, :, 20:]))
    assert table["ratio"].drop("auto").min() == 1
    assert (table["cells"] == PANEL["y"][:, :, 20:].count().item()).all()


def test_a_fifth_of_the_cells_is_hidden_whatever_the_chunks():
    table = mnar.backtest(PANEL, tasks="completion")
    assert table["cells"].iloc[0] == pytest.approx(0.2 * PANEL["y"].count().item(), rel=0.1)
    pd.testing.assert_frame_equal(table, mnar.backtest(PANEL.chunk(user=7, time=5), tasks="completion"))
    assert not table.equals(mnar.backtest(PANEL, tasks="completion", seed=1))


def test_a_large_panel_is_scored_on_a_sample(monkeypatch):
    whole = mnar.backtest(PANEL)
    monkeypatch.setattr("mnar_dask.studies.backtest._SCORED_CELLS", 15 * 8 * 24)
    sampled = mnar.backtest(PANEL.chunk(user=7))
    assert (sampled["cells"] < 0.6 * whole["cells"]).all()
    assert sampled["rmse"].xs("auto", level=1).values == pytest.approx(
        whole["rmse"].xs("auto", level=1).values, rel=0.15
    )
