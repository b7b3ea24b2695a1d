import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mnar_dask as mnar
from mnar_dask.panel.store import check_panel_store

WEEKS = pd.date_range("2021-01-04", periods=12, freq="7D")


@pytest.fixture
def store(tmp_path):
    return tmp_path / "panel.zarr"


@pytest.fixture
def whole():
    rng = np.random.default_rng(1)
    y = np.where(rng.random((8, 3, 12)) < 0.6, rng.normal(size=(8, 3, 12)), np.nan)
    return mnar.make_panel(
        xr.DataArray(y, {"user": list("abcdefgh"), "region": [1, 2, 3], "time": WEEKS}),
        user_network=rng.random((8, 8)) * (rng.random((8, 8)) < 0.5),
        region_network=[(1, 2), (2, 3), (3, 1)],
        covariates=rng.normal(size=(8, 2)),
    )


def cube(values, users=("a",), start=0, aggregate=None, **inputs):
    """A panel of one region, with a row of values for each user."""
    values = np.array(values, float, ndmin=2)
    labels = {"user": list(users), "region": ["r"], "time": WEEKS[start : start + values.shape[1]]}
    panel = mnar.make_panel(xr.DataArray(values[:, None], labels), period="week", **inputs)
    return panel.assign_attrs(aggregate=aggregate) if aggregate else panel


def files(store):
    paths = (path for path in store.rglob("*") if path.is_file() and path.name != "lock")
    return {str(path.relative_to(store)): (path.stat().st_ino, path.stat().st_mtime_ns) for path in paths}


def edges(panel):
    labels = dict(zip(panel.user_id.values, panel.user.values, strict=True))
    return [
        labels[i] + labels[k] for i, k in zip(panel.user_source.values, panel.user_target.values, strict=True)
    ]


def assert_holds(store, expected):
    check_panel_store(store)
    xr.testing.assert_equal(mnar.open_panel(store), expected)
    xr.testing.assert_equal(xr.open_zarr(store).load(), expected)


@pytest.mark.parametrize("seed", range(12))
def test_any_pieces_in_any_order_and_chunking_add_up_to_the_whole(whole, store, seed):
    rng = np.random.default_rng(seed)

    def piece():
        picked = {dim: rng.permutation(whole.sizes[dim])[: rng.integers(1, 7)] for dim in whole.y.dims}
        return whole.isel(picked).chunk({dim: int(rng.integers(2, 5)) for dim in ("user", "time")})

    mnar.save_panel(piece().sortby(["user", "region", "time"]), store)
    for batch in (piece(), piece(), piece()):
        mnar.append_panel(batch, store)
        stored = mnar.open_panel(store).y
        same_cells = whole.y.sel(stored.indexes)
        assert (stored.isnull() | (stored == same_cells)).all()
        assert stored.sel(batch.y.indexes).equals(batch.y)
    mnar.append_panel(whole, store)
    assert_holds(store, whole)


def test_one_period_rewrites_only_its_chunks(whole, store):
    mnar.save_panel(whole.isel(time=slice(10)).chunk(user=4, time=4), store)
    before = files(store)
    report = mnar.append_panel(whole.isel(time=[10]), store)
    written = {name for name, stamp in files(store).items() if before.get(name) != stamp}
    metadata = {"zarr.json", "y/zarr.json", "time/zarr.json", "time/c/0", "_mnar/record.json"}
    assert written - metadata == {"y/c/0/0/2", "y/c/1/0/2"}
    assert str(report) == f"Added 1 period; filled {whole.y[..., 10].count().item()} cells."
    assert_holds(store, whole.isel(time=slice(11)))


def test_the_same_data_again_writes_nothing(whole, store):
    mnar.save_panel(whole, store)
    before = files(store)
    for on_conflict in ("error", "replace"):
        assert not mnar.append_panel(
            whole.isel(user=[5, 2], time=[3]), store, on_conflict=on_conflict
        ).changed
    with pytest.warns(mnar.MnarWarning, match="not merged again"):
        assert not mnar.append_panel(
            whole.isel(user=slice(None, None, -1)), store, on_conflict="merge"
        ).changed
    assert files(store) == before


def test_skipped_and_earlier_periods_go_on_the_axis(store):
    mnar.save_panel(cube([1, 2], start=3), store)
    mnar.append_panel(cube([3], start=6), store)
    mnar.append_panel(cube([0], start=1), store)
    assert_holds(store, cube([0, np.nan, 1, 2, np.nan, 3], start=1))


def test_a_different_value_is_refused_unless_it_is_to_replace(store):
    mnar.save_panel(cube([1, 2, 3]), store)
    before, batch = files(store), cube([np.nan, 7, 8], start=1)
    with pytest.raises(
        mnar.MnarError, match="user a, region r, time 2021-01-18 the store has 3 and the batch 7"
    ):
        mnar.append_panel(batch, store)
    assert files(store) == before
    assert mnar.append_panel(batch, store, on_conflict="replace").n_revised == 1
    assert_holds(store, cube([1, 2, 7, 8]))


@pytest.mark.parametrize(("aggregate", "expected"), [("mean", 4), ("sum", 12), ("min", 1), ("max", 9)])
def test_merging_aggregates_each_batch_once(store, aggregate, expected):
    batches = [cube(values, aggregate=aggregate) for values in ([1, 5], [2, np.nan], [9, np.nan])]
    mnar.save_panel(batches[0], store)
    for batch in batches[1:]:
        mnar.append_panel(batch, store, on_conflict="merge")
    for batch in batches:
        with pytest.warns(mnar.MnarWarning, match="not merged again"):
            assert not mnar.append_panel(batch, store, on_conflict="merge").changed
    merged = mnar.open_panel(store)
    assert merged.y.values.ravel().tolist() == [expected, 5]
    assert merged.n_observations.values.ravel().tolist() == [3, 1]


def test_a_repeated_period_is_skipped_while_the_rest_is_merged(store):
    mnar.save_panel(cube([1, 2], aggregate="sum"), store)
    with pytest.warns(mnar.MnarWarning, match="1 period .'2021-01-04'"):
        mnar.append_panel(cube([1, 5, 3]), store, on_conflict="merge")
    assert mnar.open_panel(store).y.values.ravel().tolist() == [1, 7, 3]


def test_a_batch_updates_edges_and_covariates_among_its_own_users(store):
    ages = pd.DataFrame({"age": [20, 30, 40]}, index=list("abc"))
    network = [("a", "b"), ("b", "c"), ("c", "a")]
    mnar.save_panel(cube([[1], [2], [3]], "abc", user_network=network, covariates=ages), store)
    mnar.append_panel(cube([[4], [5]], "ba", 1, user_network=[("b", "a")], covariates=ages + 1), store)
    panel = mnar.open_panel(store)
    assert edges(panel) == ["ba", "bc", "ca"]
    assert panel.covariates.sel(covariate="age").values.tolist() == [21, 31, 40]


def test_edges_follow_their_users_when_one_is_inserted(store):
    mnar.save_panel(cube([[1], [2]], "ac", user_network=[("c", "a")]), store)
    with pytest.warns(mnar.MnarWarning, match="1 user without edges: 'b'"):
        mnar.append_panel(cube([5], "b"), store)
    assert_holds(store, cube([[1], [5], [2]], "abc", user_network=[("c", "a")]))
    with pytest.warns(mnar.MnarWarning, match="cannot join its 1 new user to the 2 stored users"):
        mnar.append_panel(cube([[5], [6]], "bd", user_network=[("d", "b")]), store)
    assert edges(mnar.open_panel(store)) == ["ca", "db"]


def test_numbers_and_text_name_the_same_user(store):
    mnar.save_panel(cube([[1], [2]], [2, 12]), store)
    mnar.append_panel(cube([[3], [4]], ["12", "x"], start=1), store)
    assert_holds(store, cube([[2, 3], [1, np.nan], [np.nan, 4]], ["12", "2", "x"]))


def test_no_digit_of_a_float64_batch_is_lost_in_a_float32_store(store):
    mnar.save_panel(cube([0.1]).astype(np.float32), store)
    assert not mnar.append_panel(cube([0.1]), store).changed
    assert mnar.open_panel(store).y.dtype == np.float32
    mnar.append_panel(cube([0.1], start=1), store)
    assert mnar.open_panel(store).y.values.ravel().tolist() == [float(np.float32(0.1)), 0.1]


def test_the_users_own_variables_are_kept(store):
    mnar.save_panel(cube([1]).assign_coords(name=("user", ["Ann"]), height=("user", [1.7])), store)
    mnar.append_panel(cube([2], "b").assign_coords(name=("user", ["Bo"])), store)
    panel = mnar.open_panel(store)
    assert panel["name"].values.tolist() == ["Ann", "Bo"]
    np.testing.assert_array_equal(panel.height, [1.7, np.nan])


def test_a_store_begun_with_one_period_does_not_stay_in_tiny_chunks(store):
    panel = mnar.make_panel(np.random.default_rng(0).random((2, 2, 100)))
    mnar.save_panel(panel.isel(time=[0]), store)
    mnar.append_panel(panel, store)
    assert mnar.open_panel(store).y.data.npartitions == 1
    assert_holds(store, panel)


@pytest.mark.parametrize(
    ("batch", "on_conflict", "message"),
    [
        (cube([1]).assign_attrs(period="month"), "error", "period 'week', but the batch has 'month'"),
        (cube([1], aggregate="sum"), "error", "aggregate 'median', but the batch has 'sum'"),
        (cube([5]), "merge", "median cannot be merged"),
        (cube([1]).assign_coords(time=[2021]), "error", "times are dates"),
        (cube([1], start=1) * np.inf, "error", "infinite value at user a"),
        (cube([1]).isel(user=[0, 0]), "error", "a user more than once"),
        (cube([1], "z"), "error", "none for its 1 new user"),
        (cube([[1], [2]], "ab", covariates={"size": {"a": 1, "b": 2}}), "error", "for every user"),
        (cube([[1], [2]], "ab", user_network=[("b", "a")]), "error", "one scale"),
        (cube([1]), "ignore", "Choose error, replace or merge"),
    ],
)
def test_a_batch_that_does_not_fit_changes_nothing(store, batch, on_conflict, message):
    inputs = {"covariates": np.array([3.0, 1, 2]), "user_network": [("a", "b", 2.0), ("b", "c", 3.0)]}
    mnar.save_panel(cube([[1], [2], [3]], "abc", aggregate="median", **inputs), store)
    before = files(store)
    with pytest.raises(mnar.MnarError, match=message):
        mnar.append_panel(batch, store, on_conflict=on_conflict)
    assert files(store) == before


def test_appending_never_seals_damage_in(store):
    mnar.save_panel(cube([1, 2, 3]).chunk(time=2), store)
    chunk = store / "y/c/0/0/1"
    chunk.write_bytes(chunk.read_bytes()[::-1])
    with pytest.raises(mnar.MnarError, match="y/c/0/0/1 was altered"):
        mnar.append_panel(cube([4], start=3), store)
