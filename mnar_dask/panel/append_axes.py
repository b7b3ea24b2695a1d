"""The labels of a store and a batch together, and where the labels of each stand among them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from mnar_dask.errors import MnarError, name_some
from mnar_dask.panel.labels import label_text, positions_of
from mnar_dask.panel.periods import infer_period, on_regular_time, period_numbers, period_starts, time_labels
from mnar_dask.panel.schema import MAX_REGIONS, Role


@dataclass(frozen=True)
class Axis:
    labels: pd.Index
    stored: np.ndarray
    """The position of each of the store's labels."""
    batch: np.ndarray
    """The position of each of the batch's labels."""

    @property
    def n_added(self) -> int:
        return len(self.labels) - len(self.stored)

    @property
    def batch_has_all(self) -> bool:
        return len(self.batch) == len(self.labels)

    @property
    def added(self) -> pd.Index:
        return self.labels.delete(self.stored)


def node_axis(role: Role, stored: pd.Index, batch: pd.Index) -> Axis:
    """Sorted labels stay sorted, as one ingest would leave them. Otherwise new labels go last."""
    positions = positions_of(batch, stored)
    _check_distinct(role, batch, positions)
    is_new = positions < 0
    if not is_new.any():
        return Axis(stored, np.arange(len(stored)), positions)
    labels = stored.append(batch[is_new])
    if (stored.dtype.kind in "iuf") != (batch.dtype.kind in "iuf"):
        labels = labels.map(label_text)
    if role == "region" and len(labels) > MAX_REGIONS:
        raise MnarError(
            f"The batch would bring the panel to {len(labels):,} regions, and the limit is {MAX_REGIONS:,}. "
            "Check that its user and region columns are not swapped."
        )
    positions[is_new] = np.arange(len(stored), len(labels))
    order = labels.argsort() if stored.is_monotonic_increasing else np.arange(len(labels))
    rank = np.argsort(order)
    return Axis(labels[order], rank[: len(stored)], rank[positions])


def time_axis(stored: xr.Dataset, batch: xr.Dataset) -> tuple[Axis, str | None]:
    """Every period from the earliest to the latest, and the name of the period."""
    old, new = stored.get_index("time"), batch.get_index("time")
    if _sort_of_time(old) != _sort_of_time(new):
        raise MnarError(
            f"The store's times are {_sort_of_time(old)} ({old[-1]}), but the batch's are "
            f"{_sort_of_time(new)} ({new[0]}). Read the batch with the options that made the store."
        )
    period = agreed_attr("period", stored, batch)
    if isinstance(old, pd.DatetimeIndex):
        period = period or infer_period(np.concatenate([old, new]))
        old, new = (pd.Index(time_labels(times, period)[0]) for times in (old, new))
    _check_distinct("time", new, old.get_indexer(new))
    both = xr.Dataset(coords={"time": old.append(new).unique()}, attrs={"period": period})
    labels = on_regular_time(both).get_index("time")
    # A cube may step through every other month, but a table of observations is read into every one.
    if period and isinstance(labels, pd.DatetimeIndex) and "aggregate" in stored.attrs:
        first, last = period_numbers(labels.values[[0, -1]], period)
        labels = pd.Index(period_starts(np.arange(first, last + 1), period))
    return Axis(labels, labels.get_indexer(old), labels.get_indexer(new)), period


def agreed_attr(name: str, stored: xr.Dataset, batch: xr.Dataset) -> str | None:
    old, new = stored.attrs.get(name), batch.attrs.get(name)
    if old and new and old != new:
        raise MnarError(
            f"The store has {name} '{old}', but the batch has '{new}'. "
            f"Read the batch with {name}='{old}' (--{name} {old})."
        )
    return old or new


def _sort_of_time(times: pd.Index) -> str:
    return "dates" if times.dtype.kind == "M" else "numbers" if times.dtype.kind in "iufm" else "text"


def _check_distinct(dim: str, batch: pd.Index, positions: np.ndarray) -> None:
    repeated = batch.duplicated() | (pd.Index(positions).duplicated() & (positions >= 0))
    if repeated.any():
        raise MnarError(
            f"The batch has a {dim} more than once: {name_some(batch[repeated].tolist())}. Keep one of each."
        )
