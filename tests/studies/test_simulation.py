import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import mnar_dask as mnar
from mnar_dask.panel import schema
from mnar_dask.studies import simulation
from tests.small_panels import normalise_rows


def adjacency(panel, role):
    matrix = np.zeros((panel.sizes[role],) * 2)
    matrix[panel[f"{role}_source"], panel[f"{role}_target"]] = 1
    return matrix


@pytest.mark.parametrize("lazy", [False, True])
def test_the_draws_follow_the_model(lazy, monkeypatch, tmp_path):
    if lazy:
        monkeypatch.setattr(simulation, "_MAX_CELLS_IN_MEMORY", 0)
        monkeypatch.setattr(schema, "_CELLS_PER_CHUNK", 2000)
        monkeypatch.setattr(schema, "_CELLS_PER_TIME_SLAB", 1)
    panel, truth = mnar.simulate(60, 25, 10, design="varied", noise=2, burn_in=3)
    assert (panel["y"].chunks is not None) == lazy
    mnar.save_panel(panel, tmp_path / "panel.zarr")
    panel, truth = mnar.open_panel(tmp_path / "panel.zarr").compute(), truth.compute()
    a1, a2, y = adjacency(panel, "user"), adjacency(panel, "region"), truth["y"].values
    assert a1.sum(axis=0).min() == a2.sum(axis=0).min() == 3
    intercept = panel["covariates"].values @ truth["beta"].values + truth["low_rank"].values
    for t in range(1, 10):
        from_users = truth["user_effect"].values[:, None] * (normalise_rows(a1) @ y[:, :, t - 1])
        from_regions = y[:, :, t - 1] @ normalise_rows(a2).T * truth["region_effect"].values
        assert_allclose(truth["expected"][:, :, t], from_users + from_regions + intercept, atol=1e-9)
    assert (truth["y"] - truth["expected"]).values.std() == pytest.approx(2, rel=0.03)
    assert_allclose(panel["y"].fillna(truth["y"]), y)
    assert panel["y"].notnull().values.mean() == pytest.approx(
        truth["observation_rate"].values.mean(), abs=0.015
    )
    assert np.linalg.matrix_rank(truth["low_rank"]) == 10


def test_a_seed_repeats_and_a_knob_turns_alone():
    first, again, denser = (mnar.simulate(20, 12, 5, seed=3, rate=rate) for rate in (0.3, 0.3, 0.6))
    xr.testing.assert_identical(first[0], again[0])
    xr.testing.assert_identical(first[1]["y"], denser[1]["y"])
    assert not first[1]["y"].equals(mnar.simulate(20, 12, 5, seed=4)[1]["y"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rate": 2}, "share of cells"),
        ({"user_effect": 0.7}, "explodes"),
        ({"n_users": 10**11}, "past the limit"),
    ],
)
def test_bad_designs_are_refused(options, message):
    with pytest.raises(mnar.MnarError, match=message):
        mnar.simulate(**options)
