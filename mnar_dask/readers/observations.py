"""A table of observations, long or with one column per period, as batches of (user, region, time, value)."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mnar_dask.errors import name_some
from mnar_dask.panel.schema import DIMS
from mnar_dask.readers import dates
from mnar_dask.readers.headers import Row, find_column, no_such_column, plain_name
from mnar_dask.readers.names import as_labels, is_blank
from mnar_dask.readers.options import Options
from mnar_dask.readers.parts import ROWS_PER_BATCH, Part, Tally


class Rows(NamedTuple):
    user: pa.Array
    region: pa.Array
    time: pa.Array
    value: pa.Array


@dataclass(frozen=True)
class Observations:
    """One part of the table. Without a `time` column, the names of the `values` columns are the times."""

    part: Part
    user: int
    region: int
    time: int | None
    values: tuple[int, ...]

    @property
    def max_rows(self) -> int:
        return self.part.max_rows * len(self.values)

    def rows(self, tally: Tally) -> Iterator[Rows]:
        """The rows that have a user, a region and a time. Those that lack one are counted."""
        keys = [self.user, self.region] + ([] if self.time is None else [self.time])
        for batch in self.part.batches([*keys, *self.values], tally):
            batch[:2] = map(as_labels, batch[:2])
            if (dropped := self._faulty(batch[: len(keys)], tally)).any():
                batch = [column.filter(~dropped) for column in batch]
            if len(batch[0]):
                yield from self._melted(*batch) if self.time is None else [Rows(*batch)]

    def _faulty(self, keys: list[pa.Array], tally: Tally) -> np.ndarray:
        user, region, *time = keys
        lacks = [is_blank(user), is_blank(region), *map(dates.is_missing, time)]
        faults = {"skipped {} with no user, region or time": reduce(pc.and_, lacks)}
        faults |= {f"dropped {{}} without a {dim}": lack for dim, lack in zip(DIMS, lacks, strict=False)}
        if user.type == region.type == pa.string():  # Files that were joined end to end.
            names = self.part.columns[self.user], self.part.columns[self.region]
            is_header = pc.and_(pc.equal(user, names[0]), pc.equal(region, names[1]))
            faults["skipped {} repeating the header"] = is_header.fill_null(False)
        dropped = np.zeros(len(user), bool)
        for sentence, fault in faults.items():
            newly = fault.to_numpy(zero_copy_only=False) & ~dropped
            tally.count(np.count_nonzero(newly), "row", sentence)
            dropped |= newly
        return dropped

    def _melted(self, user: pa.Array, region: pa.Array, *cells: pa.Array) -> Iterator[Rows]:
        # All of a batch's times go together where they fit, since one alone may not show how they are spelt.
        if len({column.type for column in cells}) > 1:
            kind = pa.string() if any(column.type == pa.string() for column in cells) else pa.float64()
            cells = tuple(pc.cast(column, kind, safe=False) for column in cells)
        times = pa.array([self.part.columns[i] for i in self.values])
        step = max(1, ROWS_PER_BATCH // len(cells))
        for first in range(0, len(user), step):
            rows = np.arange(first, min(first + step, len(user)))
            repeated = np.tile(rows, len(cells))
            yield Rows(
                user.take(repeated),
                region.take(repeated),
                times.take(np.repeat(np.arange(len(cells)), len(rows))),
                pa.concat_arrays([column[first : first + step] for column in cells]),
            )


def open_observations(source: Any, options: Options) -> tuple[list[Observations], list[str]]:
    """The parts of the table with their columns found, and notes."""

    def is_header(row: Row) -> bool:
        return {plain_name(options.user), plain_name(options.region)} <= set(map(plain_name, row))

    parts = options.open(source, is_header)
    layouts: dict[tuple[str, ...], tuple[int, int, int | None, tuple[int, ...]]] = {}
    notes = []
    for part in parts:
        if part.columns not in layouts:
            user, region, time, values = layouts[part.columns] = _layout(part, options)
            unused = [
                name for i, name in enumerate(part.columns) if name and i not in {user, region, *values}
            ]
            if time is None and unused:
                notes.append(f"Observations: ignored the columns {name_some(unused)}, which are not periods.")
    return [Observations(part, *layouts[part.columns]) for part in parts], list(dict.fromkeys(notes))


def _layout(part: Part, options: Options) -> tuple[int, int, int | None, tuple[int, ...]]:
    def require(option: str) -> int:
        name = getattr(options, option)
        if (position := find_column(name, part.columns, part.source)) is None:
            raise no_such_column(name, part.columns, part.source, option)
        return position

    user, region = require("user"), require("region")
    if all(find_column(name, part.columns, part.source) is None for name in (options.time, options.value)):
        periods = [
            i for i, name in enumerate(part.columns) if i not in (user, region) and dates.is_time(name)
        ]
        # A column such as pm25 in a long table is no period: without a year, periods must be in the majority.
        dated = all(re.search(r"\d{4}", part.columns[i]) for i in periods)
        if periods and (dated or 2 * len(periods) > len(part.columns) - 2):
            return user, region, None, tuple(periods)
    return user, region, require("time"), (require("value"),)
