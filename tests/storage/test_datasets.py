import json

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from mnar_dask import MnarError
from mnar_dask.storage import check_store, open_dataset, write_dataset


@pytest.fixture
def dataset():
    cube = np.random.default_rng(0).normal(size=(3, 5))
    cube[0] = np.nan
    return xr.Dataset(
        {
            "cube": (("user", "time"), da.from_array(cube, chunks=(1, 2)), {"units": "kg"}),
            "factors": (("user", "rank"), np.empty((3, 0))),
            "identified": ("user", [True, False, True]),
            "delay": ("user", np.array([1, 2, 3], "timedelta64[s]")),
            "method": ((), "adj"),
            "total": ((), da.ones(3, chunks=2).sum()),
        },
        {"user": ["007", "é", "NA"], "time": pd.date_range("2020", periods=5), "id": ("user", [5, 6, 7])},
        {"settings": {"rounds": [1, None, 2.5]}},
    )


@pytest.fixture
def store(dataset, tmp_path):
    write_dataset(dataset, tmp_path / "result.zarr", kind="result")
    return tmp_path / "result.zarr"


def test_round_trip_keeps_values_types_and_laziness(dataset, store):
    opened = open_dataset(store, kind="result")
    xr.testing.assert_identical(opened, dataset)
    assert opened.cube.chunks == dataset.cube.chunks
    assert isinstance(opened.identified.data, np.ndarray)
    assert opened.time.dtype == dataset.time.dtype


@pytest.mark.parametrize("consolidated", [None, False])
def test_plain_xarray_reads_the_same(dataset, store, consolidated):
    xr.testing.assert_identical(xr.open_zarr(store, consolidated=consolidated).load(), dataset)


def test_ragged_chunks_are_written_whole(tmp_path):
    dataset = xr.Dataset({"x": ("i", da.arange(10, chunks=((1, 6, 3),)))})
    write_dataset(dataset, tmp_path / "s", kind="output")
    assert open_dataset(tmp_path / "s", kind="output").x.values.tolist() == list(range(10))


def test_nothing_is_overwritten_unasked(dataset, store):
    with pytest.raises(MnarError, match="already exists"):
        write_dataset(dataset.isel(time=[0]), store, kind="result")
    assert open_dataset(store, kind="result").sizes["time"] == 5


def test_a_lazy_store_can_be_written_onto_itself(dataset, store):
    opened = open_dataset(store, kind="result")
    write_dataset(opened[["cube"]].isel(time=[4, 1]), store, kind="result", overwrite=True)
    xr.testing.assert_identical(open_dataset(store, kind="result"), dataset[["cube"]].isel(time=[4, 1]))
    assert not (store / "identified").exists()
    with pytest.raises(MnarError, match="since it was opened"):
        opened.cube.compute()


def test_a_folder_of_other_files_is_never_touched(dataset, tmp_path):
    (tmp_path / "thesis.tex").write_text("years of work")
    for target in (tmp_path, tmp_path / "thesis.tex"):
        with pytest.raises(MnarError, match="Choose another path"):
            write_dataset(dataset, target, kind="result", overwrite=True)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("thesis.tex", "years of work")]


def test_another_kind_is_neither_opened_nor_overwritten(dataset, store):
    with pytest.raises(MnarError, match="holds a result, not an output"):
        open_dataset(store, kind="output")
    with pytest.raises(MnarError, match="holds a result, not an output"):
        write_dataset(dataset, store, kind="output", overwrite=True)


def test_a_newer_format_asks_for_an_upgrade(store):
    record = store / "_mnar/record.json"
    record.write_text(json.dumps(json.loads(record.read_text()) | {"format_version": 99}))
    with pytest.raises(MnarError, match=r"version 99.*Upgrade"):
        open_dataset(store, kind="result")


def test_a_failed_computation_leaves_the_old_state(dataset, store):
    def fail(block):
        raise ZeroDivisionError

    broken = dataset.assign(
        cube=dataset.cube.copy(data=dataset.cube.data.map_blocks(fail, meta=np.empty((0, 0))))
    )
    with pytest.raises(ZeroDivisionError):
        write_dataset(broken, store, kind="result", overwrite=True)
    xr.testing.assert_identical(open_dataset(store, kind="result"), dataset)
    assert not (store / "_mnar/staged").exists()


def lose(path):
    path.unlink()


def cut(path):
    path.write_bytes(path.read_bytes()[:-1])


def alter(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize("damage", [lose, cut, alter])
def test_damage_to_any_file_is_named(store, damage):
    names = ["_mnar/record.json", *json.loads((store / "_mnar/record.json").read_text())["files"]]
    assert len(names) > 20
    for name in names:
        sound = (store / name).read_bytes()
        damage(store / name)
        with pytest.raises(MnarError, match=f"damaged.* {name} "):
            check_store(store, kind="result")
        if not name.endswith("/zarr.json"):  # Only other programs read these copies of the root's metadata.
            with pytest.raises(MnarError, match=f"damaged.* {name} "):
                open_dataset(store, kind="result").load()
        (store / name).write_bytes(sound)
    assert check_store(store, kind="result").n_files == len(names) - 1


@pytest.mark.parametrize("name", ["cube/c/1/1", "_mnar/record.json"])
def test_overwriting_mends_a_damaged_store(dataset, store, name):
    alter(store / name)
    write_dataset(dataset, store, kind="result", overwrite=True)
    xr.testing.assert_identical(open_dataset(store, kind="result"), dataset)


def test_values_that_zarr_cannot_hold_are_refused(tmp_path):
    with pytest.raises(MnarError, match="'user' cannot be stored"):
        write_dataset(xr.Dataset(coords={"user": np.array([1, "a"], object)}), tmp_path / "s", kind="output")
    with pytest.raises(MnarError, match="cannot be stored as JSON"):
        write_dataset(xr.Dataset(attrs={"when": pd.Timestamp(0)}), tmp_path / "s", kind="output")
    with pytest.raises(MnarError, match="never finished"):
        open_dataset(tmp_path / "s", kind="output")
