import shutil

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mnar_dask as mnar
from mnar_dask.jobs.clusters import connect
from mnar_dask.panel.store import check_panel_store, stored_chunk_shape


@pytest.fixture
def panel():
    rng = np.random.default_rng(0)
    y = np.where(rng.random((7, 3, 6)) < 0.5, rng.normal(size=(7, 3, 6)), np.nan).astype(np.float32)
    y[:, :, 2:4] = np.nan
    labels = {"user": list("abcdefg"), "region": [10, 20, 30], "time": pd.date_range("2021", periods=6)}
    return mnar.make_panel(
        xr.DataArray(y, labels),
        user_network=rng.random((7, 7)) * (rng.random((7, 7)) < 0.4),
        region_network=np.ones((3, 3)),
        covariates=rng.normal(size=(7, 2)),
    )


@pytest.fixture
def store(panel, tmp_path):
    mnar.save_panel(panel.chunk(user=4, time=2), tmp_path / "panel.zarr")
    return tmp_path / "panel.zarr"


def test_round_trip_is_lazy_and_keeps_chosen_chunks(panel, store):
    opened = mnar.open_panel(store)
    xr.testing.assert_identical(opened, panel)
    xr.testing.assert_identical(xr.open_zarr(store).load(), panel)
    assert opened.y.dtype == np.float32
    assert opened.y.chunks == ((4, 3), (3,), (2, 2, 2))
    assert isinstance(opened.user_source.data, da.Array)
    assert isinstance(opened.covariates.data, np.ndarray)
    assert opened.y.data.blocks[1, 0, 2].compute().flags.c_contiguous


@pytest.mark.parametrize("chunks", [(100, 64, 1), (100_000, 1, 48), (100_000, 64, 48), (1000, 64, 48)])
def test_chunks_that_do_not_suit_a_fit_are_replaced(chunks):
    assert stored_chunk_shape(da.empty((100_000, 64, 48), chunks=chunks)) == (12_500, 64, 4)


def test_a_lost_chunk_is_named_on_opening_even_if_it_held_no_observation(store):
    (store / "y/c/1/0/1").unlink()
    with pytest.raises(mnar.MnarError, match="y/c/1/0/1 is missing"):
        mnar.open_panel(store)


def test_worker_processes_write_and_report_damage(panel, tmp_path):
    store = tmp_path / "panel.zarr"
    with connect(workers=1):
        mnar.save_panel(panel.chunk(user=4, time=2), store)
        opened = mnar.open_panel(store)
        xr.testing.assert_identical(opened, panel)
        shutil.copy(store / "y/c/0/0/0", store / "y/c/0/0/2")
        with pytest.raises(mnar.MnarError, match="y/c/0/0/2"):
            opened.y.sum().compute()
        with pytest.raises(mnar.MnarError, match="y/c/0/0/2"):
            check_panel_store(store)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_cube_from_elsewhere_opens_with_a_warning(tmp_path, zarr_format):
    y = np.arange(24.0).reshape(4, 3, 2)
    cube = xr.Dataset({"y": (("time", "region", "user"), y)}).chunk(region=1)
    cube.to_zarr(tmp_path / "cube.zarr", zarr_format=zarr_format, consolidated=False)
    with pytest.warns(mnar.MnarWarning, match="cannot be checked"):
        opened = mnar.open_panel(tmp_path / "cube.zarr")
    np.testing.assert_array_equal(opened.y, y.T)
    assert opened.y.chunks[1] == (3,)
    assert check_panel_store(tmp_path / "cube.zarr") is None


def test_a_copy_made_by_xarray_keeps_its_networks(panel, store, tmp_path):
    xr.open_zarr(store).drop_encoding().to_zarr(tmp_path / "copy.zarr", consolidated=False)
    with pytest.warns(mnar.MnarWarning, match="cannot be checked"):
        xr.testing.assert_equal(mnar.open_panel(tmp_path / "copy.zarr").load(), panel)


def test_a_store_stripped_of_its_record_is_not_taken_for_a_foreign_cube(store):
    shutil.rmtree(store / "_mnar")
    with pytest.raises(mnar.MnarError, match=r"record\.json is missing"):
        mnar.open_panel(store)


def test_wrong_things_are_refused(panel, tmp_path):
    with pytest.raises(mnar.MnarError, match="no panel at"):
        mnar.open_panel(tmp_path / "absent.zarr")
    with pytest.raises(mnar.MnarError, match="make_panel"):
        mnar.save_panel(panel.y, tmp_path / "panel.zarr")
    with pytest.raises(mnar.MnarError, match="time axis has no labels"):
        mnar.save_panel(panel.isel(time=[]), tmp_path / "panel.zarr")
