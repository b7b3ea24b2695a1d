"""Settle the time axis from the distinct times of a survey."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from mnar_dask.errors import MnarError
from mnar_dask.panel.labels import counted
from mnar_dask.panel.periods import PERIODS, infer_period, period_numbers, period_starts
from mnar_dask.readers.dates import DATETIME, Times, UnreadableTimeError, iso_weeks, read_times
from mnar_dask.readers.options import Options

_YEARS = (1500, 2200)
_SERIAL_DAYS = (20_000, 80_000)
_SPREADSHEET_EPOCH = np.datetime64("1899-12-30")
_GIVE_PERIOD = f"Give period= (--period): {', '.join(PERIODS)}."


@dataclass(frozen=True)
class TimeAxis:
    """Evenly spaced ticks: numbered calendar periods if `dated`, or else the whole numbers as they came."""

    dated: bool
    period: str | None
    day_first: bool
    code: str | None = None  # how whole numbers spell dates
    first: int = 0
    step: int = 1
    size: int = 1
    notes: tuple[str, ...] = ()

    def labels(self) -> np.ndarray:
        ticks = self.first + self.step * np.arange(self.size)
        return period_starts(ticks, self.period) if self.dated and self.period else ticks

    def positions(self, column: pa.Array) -> np.ndarray:
        values = read_times(column, day_first=self.day_first, utc=self.period == "hour").values
        return (self.ticks(_decoded(values, self.code)) - self.first) // self.step

    def ticks(self, values: np.ndarray) -> np.ndarray:
        return period_numbers(values, self.period) if self.dated and self.period else values


def settle_times(readings: dict[bool, Times | str], options: Options, *, stored: bool = False) -> TimeAxis:
    """`stored` says that the period in `options` is a store's, which the user did not ask for."""
    day_first, times = _one_reading(readings)
    code = _date_code(times.values, options) if times.values.dtype != DATETIME else None
    values = _decoded(times.values, code)
    notes = [f"read the times as {code}"] if code else []
    if values.dtype == DATETIME:
        spelt = {"YYYYMM": "month", "YYYYWW": "week"}.get(code or "", times.period)
        axis = TimeAxis(True, _period(values, spelt, options), day_first, code)
    else:
        years = _YEARS[0] <= values.min() and values.max() <= _YEARS[1]
        if years and options.period not in (None, "year"):
            raise MnarError(
                f"The times are years, which cannot be cut by {options.period}. Use period='year'."
            )
        yearly = years and (options.period == "year" or not stored)
        step = 1 if options.period and not stored else int(np.gcd.reduce(np.diff(values))) or 1
        axis = TimeAxis(False, "year" if yearly else None, day_first, step=step)
        notes += [f"the times go in steps of {step}"] * (step > 1)

    ticks = np.unique(axis.ticks(values))
    size = int(ticks[-1] - ticks[0]) // axis.step + 1
    if axis.dated and not options.period and not times.period:
        if size > 2 * len(ticks) and axis.period in ("hour", "day", "week"):
            raise MnarError(
                f"The times fall in {len(ticks):,} of {size:,} {axis.period}s, from {values.min()} to "
                f"{values.max()}, so the period is in doubt. {_GIVE_PERIOD}"
            )
        notes.append(f"took the period to be the {axis.period}")
    if size > max(1000, 100 * len(ticks)) and not axis.dated:
        raise MnarError(
            f"The column '{options.time}' has {len(ticks):,} whole numbers from {ticks[0]} to {ticks[-1]}, "
            f"which leaves most of {size:,} steps empty. Check it for a stray value, or write it as dates."
        )
    if size > len(ticks):
        notes.append(f"kept {counted(size - len(ticks), 'period')} without a row")
    return replace(axis, first=int(ticks[0]), size=size, notes=tuple(f"Observations: {n}." for n in notes))


def _one_reading(readings: dict[bool, Times | str]) -> tuple[bool, Times]:
    possible = [(order, times) for order, times in readings.items() if isinstance(times, Times)]
    example = possible[0][1].order_matters
    if len(possible) == 2 and example and not re.match(r"\d+\.", example):  # 01.03.2021 has the day first.
        raise MnarError(
            f"In dates such as '{example}', either the day or the month could come first. "
            "Say which with day_first=True or False (--day-first or --month-first)."
        )
    return possible[0]


def _period(values: np.ndarray, spelt: str | None, options: Options) -> str:
    if options.period and spelt and PERIODS.index(options.period) < PERIODS.index(spelt):
        raise MnarError(
            f"The times are {spelt}s, which cannot be cut by {options.period}. Use a longer period."
        )
    period = options.period or spelt or infer_period(values)
    if period is None:
        raise MnarError(f"Times such as {values.max()} do not show what the period is. {_GIVE_PERIOD}")
    return period


def _date_code(numbers: np.ndarray, options: Options) -> str | None:
    """How whole numbers spell dates, if they do."""
    low, high, ending = numbers.min(), numbers.max(), numbers % 100
    if low >= 1900_01_01 and high <= 2100_12_31:
        return "YYYYMMDD"
    if low >= 1900_01 and high <= 2100_53 and ending.min() >= 1 and ending.max() <= 53:
        if options.period == "week":
            return "YYYYWW"
        if ending.max() <= 12:
            return "YYYYMM"
        raise MnarError(f"Times such as {high} look like a year and a week. If so, give period='week'.")
    is_dated = options.period is not None or "date" in options.time.lower()
    return (
        "spreadsheet day numbers" if is_dated and _SERIAL_DAYS[0] <= low <= high <= _SERIAL_DAYS[1] else None
    )


def _decoded(numbers: np.ndarray, code: str | None) -> np.ndarray:
    if code is None:
        return numbers
    distinct, inverse = np.unique(numbers, return_inverse=True)
    try:
        if code == "YYYYWW":
            return iso_weeks(distinct // 100, distinct % 100)[inverse]
        if code in ("YYYYMM", "YYYYMMDD"):
            spelt = [f"{text[:4]}-{text[4:6]}-{text[6:] or '01'}" for text in map(str, distinct)]
            return read_times(pa.array(spelt), day_first=False).values[inverse]
    except UnreadableTimeError as error:
        raise MnarError(f"The times look like {code}, but {error} is not a date. Correct it.") from None
    return (_SPREADSHEET_EPOCH + numbers.astype("timedelta64[D]")).astype(DATETIME)
