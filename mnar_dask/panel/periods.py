"""The time axis: calendar periods, skipped periods and the periods to come."""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mnar_dask.errors import MnarError, name_some

# Each period is a run of NumPy time units: (unit, length, units by which it starts before 1970).
_CALENDAR = {
    "hour": ("h", 1, 0),
    "day": ("D", 1, 0),
    "week": ("D", 7, 3),
    "month": ("M", 1, 0),
    "quarter": ("M", 3, 0),
    "year": ("Y", 1, 0),
}
PERIODS = tuple(_CALENDAR)
MAX_PERIODS = 1_000_000
_YEAR_FIRST = re.compile(r"\d{4}(-\d\d|-?Q\d|-?W\d\d).*")


def check_period(period: str | None) -> None:
    if period is not None and period not in PERIODS:
        raise MnarError(f"'{period}' is not a period. Choose one of {', '.join(PERIODS)}.")


def period_numbers(times: np.ndarray, period: str) -> np.ndarray:
    """The number of the period that holds each datetime, counted from the one that holds 1970-01-01."""
    unit, length, lead = _CALENDAR[period]
    return (times.astype(f"datetime64[{unit}]").astype(np.int64) + lead) // length


def period_starts(numbers: np.ndarray, period: str) -> np.ndarray:
    """The first instant of each numbered period.

    >>> wednesday = np.array(["2021-02-03"], dtype="datetime64[D]")
    >>> str(period_starts(period_numbers(wednesday, "week"), "week")[0])[:10]
    '2021-02-01'
    """
    unit, length, lead = _CALENDAR[period]
    return (numbers * length - lead).astype(f"datetime64[{unit}]").astype("datetime64[ns]")


def infer_period(times: np.ndarray) -> str | None:
    """The longest period in which all these datetimes hold the same place; None if that leaves doubt."""
    stamps = pd.DatetimeIndex(np.unique(times))
    if len(stamps) < 2:
        return None
    clock = stamps - stamps.normalize()
    if clock.nunique() > 1:
        return "hour" if (stamps == stamps.floor("h")).all() else None
    if stamps.day.nunique() == 1 or stamps.is_month_end.all():
        if stamps.month.nunique() == 1:
            return "year"
        return "quarter" if (stamps.month % 3).nunique() == 1 else "month"
    return "week" if stamps.day_of_week.nunique() == 1 else "day"


def time_labels(times: pd.Index, period: str | None) -> tuple[np.ndarray, str | None]:
    """A cube's time labels as a panel holds them, and their period if they have one."""
    check_period(period)
    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    elif times.inferred_type in ("date", "datetime"):
        times = pd.DatetimeIndex(times)
    if not isinstance(times, pd.DatetimeIndex):
        labels = np.asarray(times)
        whole = labels.dtype.kind == "f" and (labels == np.round(labels)).all()
        return labels.astype(np.int64) if whole else labels, period

    labels = times.tz_localize(None).to_numpy()
    period = period or infer_period(labels)
    if times.tz is not None and period in ("hour", None):  # local clocks repeat an hour each autumn
        labels = times.tz_convert(None).to_numpy()
    if period is None:
        return labels, None
    starts = period_starts(period_numbers(labels, period), period)
    if (shared := pd.Index(starts).duplicated(keep=False)).any():
        raise MnarError(
            f"The times {name_some([str(time) for time in times[shared]], limit=2)} fall in one {period}. "
            "Choose a shorter period, or let read_panel aggregate them."
        )
    return starts, period


def on_regular_time(panel: xr.Dataset) -> xr.Dataset:
    """The panel in time order, with skipped periods put back as all-NaN; itself if nothing needs doing.

    The step is the largest that meets every label, so a panel of every other year stays as it is.
    """
    times = panel["time"].values
    if len(times) < 2:
        return panel
    if len(
        repeated := panel.indexes["time"][panel.indexes["time"].duplicated()]
        if "time" in panel.indexes
        else []
    ):
        raise MnarError(f"The panel has the time {repeated[0]} more than once. Keep one of each period.")
    ticks, period = _ticks(panel)
    if ticks is None:
        sortable = times.dtype.kind == "f" or all(_YEAR_FIRST.fullmatch(str(time)) for time in times)
        return panel.sortby("time") if sortable and (times[1:] < times[:-1]).any() else panel

    step = _step(ticks)
    if (np.diff(ticks) == step).all():
        return panel
    n_periods = (ticks.max() - ticks.min()) // step + 1
    if n_periods > min(MAX_PERIODS, 1000 * len(times)):
        raise MnarError(
            f"Even steps from {times.min()} to {times.max()} would take {n_periods:,} periods, of which the "
            f"panel has {len(times):,}. Check the time labels, or give a longer period."
        )
    labels = _labels(ticks.min() + step * np.arange(n_periods), period, times.dtype)
    labels[(ticks - ticks.min()) // step] = times
    return panel.reindex(time=labels, fill_value={"n_observations": 0})


def future_times(panel: xr.Dataset, steps: int) -> np.ndarray:
    """The labels of the `steps` periods after the panel's last. Text labels go on as `last+1`, `last+2`."""
    times, ahead = panel["time"].values, np.arange(1, steps + 1)
    ticks, period = _ticks(panel)
    if ticks is not None:
        return _labels(ticks.max() + _step(ticks) * ahead, period, times.dtype)
    if times.dtype.kind == "f":
        return times.max() + ahead * (np.median(np.diff(np.sort(times))) if len(times) > 1 else 1.0)
    last = on_regular_time(panel)["time"].values[-1]
    return np.array([f"{last}+{step}" for step in ahead], dtype=object)


def _ticks(panel: xr.Dataset) -> tuple[np.ndarray | None, str | None]:
    """The times as integers on an even scale, if they have one, and the calendar period of one tick."""
    times = panel["time"].values
    if times.dtype.kind == "M":
        for period in (panel.attrs.get("period"), infer_period(times)):
            if period and len(np.unique(ticks := period_numbers(times, period))) == len(times):
                return ticks, period
    return (times.astype(np.int64) if times.dtype.kind in "iuMm" else None), None


def _step(ticks: np.ndarray) -> int:
    return int(np.gcd.reduce(np.diff(ticks))) or 1


def _labels(ticks: np.ndarray, period: str | None, dtype: Any) -> np.ndarray:
    return (ticks if period is None else period_starts(ticks, period)).astype(dtype)
