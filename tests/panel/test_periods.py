import numpy as np
import pandas as pd
import pytest
import xarray as xr

from mnar_dask import MnarError, make_panel
from mnar_dask.panel.periods import future_times, on_regular_time

FREQUENCIES = {"hour": "h", "day": "D", "week": "W-MON", "month": "MS", "quarter": "QS", "year": "YS"}
AXES = [
    np.arange(1986, 1998),
    *(pd.date_range("2024", periods=12, freq=f) for f in [*FREQUENCIES.values(), "15min"]),
]


def panel_on(times):
    y = np.arange(float(len(times))).reshape(1, 1, -1)
    return make_panel(xr.DataArray(y, {"time": times}, ("user", "region", "time")))


@pytest.mark.parametrize(("period", "frequency"), [*FREQUENCIES.items(), ("month", "ME"), ("week", "W-SUN")])
def test_the_period_is_inferred(period, frequency):
    assert panel_on(pd.date_range("2024", periods=5, freq=frequency)).attrs["period"] == period


@pytest.mark.parametrize("times", AXES)
def test_skipped_periods_come_back_in_order(times):
    regular = on_regular_time(panel_on(times).chunk().isel(time=[4, 0, 1]))
    assert regular.y.chunks
    np.testing.assert_array_equal(regular.time, times[:5])
    np.testing.assert_array_equal(regular.y[0, 0], [0, 1, np.nan, np.nan, 4])


@pytest.mark.parametrize("times", AXES)
@pytest.mark.parametrize("stride", [1, 2])
def test_an_even_axis_is_left_alone_and_goes_on(times, stride):
    panel = panel_on(times).isel(time=slice(0, 8, stride))
    assert on_regular_time(panel) is panel
    np.testing.assert_array_equal(future_times(panel, 2), times[8::stride][:2])


def test_text_keeps_its_order_unless_it_spells_dates():
    assert list(future_times(panel_on(["spring", "autumn"]), 2)) == ["autumn+1", "autumn+2"]
    assert list(panel_on(["2021Q2", "2021Q1"]).time.values) == ["2021Q1", "2021Q2"]


def test_a_stray_time_is_refused():
    with pytest.raises(MnarError, match="1,000,000,001 periods"):
        panel_on([0, 1, 10**9])
