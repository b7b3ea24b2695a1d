from statistics import mean

import pandas as pd
import pytest
from typer.testing import CliRunner

import mnar_dask as mnar
from mnar_dask.cli import app
from tests.yelp_files import mean_stars, write_yelp


@pytest.mark.filterwarnings("ignore::mnar_dask.MnarWarning")
def test_the_study_writes_its_tables(tmp_path):
    output, stars = tmp_path / "study", mean_stars()
    command = [
        "yelp",
        str(write_yelp(tmp_path, "2022")),
        "--city",
        "Charlotte",
        "--grid",
        "3",
        "-o",
        str(output),
    ]
    assert "RMSE in the last year" in CliRunner().invoke(app, command, catch_exceptions=False).stdout

    description = pd.read_csv(output / "description.csv", index_col=0)["value"]
    assert description["observation_rate"] == pytest.approx(len(stars) / (24 * 9 * 9))
    assert description["region_network_density"] == pytest.approx(40 / 81)
    assert description["mean_stars"] == pytest.approx(mean(stars.values()))

    panel = mnar.open_panel(output / "panel.zarr")
    result = mnar.fit(panel.sel(time=slice(2017)), method="adj", missing="uni", rounds=2, tuning="time-split")
    forecast = result.forecast(panel.sel(time=slice(2017))).y.to_series()
    squares = [(forecast[cell] - value) ** 2 for cell, value in stars.items() if cell[2] == 2018]
    errors = pd.read_csv(output / "errors.csv", index_col=["missing", "method"])["rmse"]
    assert errors["uni", "adj"] == pytest.approx(mean(squares) ** 0.5)
    assert errors.notna().all()

    active = pd.read_csv(output / "active_effects.csv", index_col=["role", "method", "test"])
    effects = mnar.open_result(output / "result.zarr").region_effect
    assert active.loc[("region", "adj", "paper"), "estimate"] == pytest.approx(
        float(effects[effects > 0.05].mean())
    )
    assert "--overwrite" in str(CliRunner().invoke(app, command).exception)
