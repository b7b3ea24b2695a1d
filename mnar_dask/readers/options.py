"""The options of `read_panel`, checked once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from mnar_dask.errors import MnarError
from mnar_dask.panel.periods import check_period
from mnar_dask.readers.headers import IsHeader, plain_name
from mnar_dask.readers.neighbours import parse_links
from mnar_dask.readers.parts import Part
from mnar_dask.readers.tables import open_table

AGGREGATES = ("mean", "sum", "count", "min", "max", "median")


@dataclass(frozen=True, kw_only=True)
class Options:
    user: str = "user"
    region: str = "region"
    time: str = "time"
    value: str = "value"
    period: str | None = None
    aggregate: str | None = None
    user_links: str = "directed"
    region_links: str = "directed"
    covariate_columns: Sequence[str] | None = None
    day_first: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    max_cells: int | None = None
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        check_period(self.period)
        parse_links(self.user_links)
        parse_links(self.region_links)
        if self.aggregate not in (None, *AGGREGATES):
            raise MnarError(f"aggregate cannot be '{self.aggregate}'. Choose from {', '.join(AGGREGATES)}.")
        if self.decimal not in (None, ".", ","):
            raise MnarError(f"The decimal mark cannot be '{self.decimal}'. Choose '.' or ','.")
        if len({plain_name(name) for name in (self.user, self.region, self.time)}) < 3:
            raise MnarError(
                f"The user, region and time are '{self.user}', '{self.region}' and '{self.time}'. "
                "Name three different columns."
            )

    def open(self, source: Any, is_header: IsHeader) -> list[Part]:
        return open_table(source, is_header, encoding=self.encoding, storage_options=self.storage_options)
