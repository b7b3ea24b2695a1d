"""Open any table that a user has as a list of parts: files of each format, globs, lists and DataFrames."""

import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from mnar_dask.errors import MnarError, name_some
from mnar_dask.readers import text
from mnar_dask.readers.delimited import DelimitedPart, delimited_parts
from mnar_dask.readers.files import File, find_files
from mnar_dask.readers.headers import ROWS_TO_SAMPLE, IsHeader, header_row
from mnar_dask.readers.parts import ROWS_PER_BATCH, Part, Tally, as_array

_SAMPLE_BYTES = 2**18
_JSON_COMMENT = re.compile(r"^(#|//|```).*", re.MULTILINE)
# Numbers stay as typed, like those in a CSV file.
_JSON = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)


@dataclass(frozen=True, kw_only=True)
class FramePart(Part):
    """Rows that are in memory already: a DataFrame, or a sheet of a workbook."""

    frame: pd.DataFrame
    rows_above: int = 0
    caution: str | None = None

    def batches(self, columns: Sequence[int], tally: Tally) -> Iterator[list[pa.Array]]:
        tally.count(self.rows_above, "line", "skipped {} above the header")
        if self.caution:
            tally.cautions["sheet"] = self.caution
        for first in range(0, len(self.frame), ROWS_PER_BATCH):
            yield [_from_pandas(self.frame.iloc[first : first + ROWS_PER_BATCH, i]) for i in columns]


@dataclass(frozen=True, kw_only=True)
class ParquetPart(Part):
    file: File
    row_groups: tuple[int, ...]

    def batches(self, columns: Sequence[int], tally: Tally) -> Iterator[list[pa.Array]]:
        names, constants = [self.columns[i] for i in columns], dict(self.file.partitions)
        with self.file.open() as stream:
            parquet = pq.ParquetFile(stream, buffer_size=2**20, pre_buffer=False)
            stored = [name for name in dict.fromkeys(names) if name in parquet.schema_arrow.names]
            for batch in parquet.iter_batches(ROWS_PER_BATCH, self.row_groups, stored, use_threads=False):
                yield [
                    as_array(batch[name]) if name in stored else pa.repeat(constants[name], len(batch))
                    for name in names
                ]


@dataclass(frozen=True, kw_only=True)
class JsonLinesPart(Part):
    file: File
    encoding: str | None

    def batches(self, columns: Sequence[int], tally: Tally) -> Iterator[list[pa.Array]]:
        for block in text.blocks(self.file, self.encoding, size=text.BYTES_PER_BLOCK // 4):
            if block.guessed:
                tally.cautions["encoding"] = text.guess_caution(self.source, block.guessed)
            records = _json_lines(block.data.decode(), self.file)
            yield [pa.array([_text(r.get(self.columns[i])) for r in records], pa.string()) for i in columns]


def is_path(source: Any) -> bool:
    """Whether `source` names files: a path, or a list of them."""
    if isinstance(source, list | tuple):
        return bool(source) and all(isinstance(item, str | os.PathLike) for item in source)
    return isinstance(source, str | os.PathLike)


def open_table(
    source: Any,
    is_header: IsHeader,
    *,
    encoding: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> list[Part]:
    """The parts of a table. `is_header` recognises the row of column names below any title."""
    parts: list[Part] = []
    seen = set()
    for number, item in enumerate(source if isinstance(source, list | tuple) else [source]):
        if not is_path(item) and not isinstance(item, File):
            parts.append(_frame_part(item, "the table", str(number)))
            continue
        for file in [item] if isinstance(item, File) else find_files(item, storage_options):
            if (file.path, file.sheet) not in seen:  # Two globs may overlap.
                seen.add((file.path, file.sheet))
                parts += _file_parts(file, is_header, encoding)
    if not parts:
        raise MnarError("The list of tables is empty. Name at least one file.")
    return parts


def without_header(part: Part, columns: tuple[str, ...]) -> Part:
    """The same part with the row that was taken for its header read as data."""
    if isinstance(part, DelimitedPart):
        return replace(part, columns=columns, lines_of_header=0)
    if isinstance(part, FramePart):
        frame = pd.DataFrame([part.columns, *part.frame.to_numpy()])
        return replace(part, columns=columns, frame=frame)
    return part


def _file_parts(file: File, is_header: IsHeader, encoding: str | None) -> list[Part]:
    packing = file.packing()
    if packing == "parquet":
        return _parquet_parts(file)
    if packing == "workbook":
        return [_sheet_part(file, is_header)]
    sample = next(text.blocks(file, encoding, size=_SAMPLE_BYTES), text.Block(b"")).data.decode()
    if not sample.strip():
        raise MnarError(f"{file} is empty. Export it again, or leave it out.")
    if _JSON_COMMENT.sub("", sample).lstrip().startswith("{"):
        keys = dict.fromkeys(key for record in _json_lines(sample, file) for key in record)
        n_rows = file.size * (2 if packing is None else 60) * sample.count("\n") // len(sample) + 1
        common: dict[str, Any] = {"source": str(file), "key": file.path, "file": file, "encoding": encoding}
        return [JsonLinesPart(columns=tuple(keys), max_rows=n_rows, **common)]
    if sample.lstrip().removeprefix("[").lstrip().startswith("{"):
        records = _json(b"".join(block.data for block in text.blocks(file, encoding)).decode(), file)
        return [_frame_part(pd.DataFrame(records, dtype=object), str(file), file.path)]
    return delimited_parts(file, sample, encoding, is_header)


def _parquet_parts(file: File) -> list[Part]:
    with file.open() as stream:
        parquet = pq.ParquetFile(stream)
        columns = tuple(dict.fromkeys([*parquet.schema_arrow.names, *dict(file.partitions)]))
        sizes = [parquet.metadata.row_group(i).num_rows for i in range(parquet.num_row_groups)]
    shares: list[list[int]] = [[]]
    n_rows = 0
    for group, size in enumerate(sizes):
        if n_rows and n_rows + size > ROWS_PER_BATCH:
            shares.append([])
            n_rows = 0
        shares[-1].append(group)
        n_rows += size
    common: dict[str, Any] = {"source": str(file), "key": file.path, "columns": columns, "file": file}
    return [ParquetPart(row_groups=tuple(s), max_rows=sum(sizes[g] for g in s), **common) for s in shares]


def _sheet_part(file: File, is_header: IsHeader) -> Part:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        with file.open() as stream:
            book = CalamineWorkbook.from_filelike(stream)
        if file.sheet and file.sheet not in book.sheet_names:
            raise MnarError(f"{file} has no sheet '{file.sheet}'. Choose from {name_some(book.sheet_names)}.")
        names = [file.sheet] if file.sheet else book.sheet_names
        sheets = {name: rows for name in names if (rows := book.get_sheet_by_name(name).to_python())}
    except CalamineError as error:
        raise MnarError(f"Could not read the workbook {file}: {error}. Save it again.") from None
    if not sheets:
        raise MnarError(f"{file} is empty. Export it again, or leave it out.")

    tops = {
        n: [[_text(c).strip() for c in row] for row in rows[:ROWS_TO_SAMPLE]] for n, rows in sheets.items()
    }
    name, *others = [name for name, top in tops.items() if any(map(is_header, top))] or sheets
    at = header_row(tops[name], is_header)
    frame = pd.DataFrame(sheets[name][at + 1 :], columns=tops[name][at], dtype=object)
    caution = f"read the sheet '{name}' of {file} but not {name_some(others)}; name a sheet as {file}#SHEET"
    part = _frame_part(frame.map(_text), str(file), f"{file.path}#{name}")
    return replace(part, rows_above=at, caution=caution if others else None)


def _frame_part(frame: Any, source: str, key: str) -> FramePart:
    if hasattr(frame, "to_pandas"):  # Arrow, Polars
        frame = frame.to_pandas()
    if not isinstance(frame, pd.DataFrame):
        raise MnarError(f"A table is a path, a glob or a pandas DataFrame, not a {type(frame).__name__}.")
    if levels := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(levels)
    columns = tuple(_text(column) for column in frame.columns)
    return FramePart(source=source, key=key, columns=columns, max_rows=len(frame), frame=frame)


def _from_pandas(column: pd.Series) -> pa.Array:
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    try:
        return as_array(pa.array(column, from_pandas=True))
    except (pa.ArrowException, OverflowError):  # A column of mixed types.
        return pa.array([_text(cell) for cell in column], pa.string())


def _text(cell: Any) -> str:
    if isinstance(cell, str):
        return cell
    if isinstance(cell, pd.Period):
        cell = cell.to_timestamp()
    if pd.isna(cell) is True:
        return ""
    if isinstance(cell, date):
        return cell.isoformat()
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def _json(document: str, file: File) -> Any:
    try:
        return _JSON.decode(document)
    except json.JSONDecodeError as error:
        raise MnarError(f"{file} has broken JSON in {document[:80]!r}: {error.msg}. Mend it.") from None


def _json_lines(lines: str, file: File) -> list[dict[str, Any]]:
    records = [_json(line, file) for line in _JSON_COMMENT.sub("", lines).split("\n") if line.strip()]
    if not all(isinstance(record, dict) for record in records):
        raise MnarError(f"{file} has a line that is not a JSON object. Give each row one object.")
    return records
