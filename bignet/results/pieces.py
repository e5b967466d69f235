"""The tables of a result a piece at a time, so that going through a national one needs little memory."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from bignet._errors import StorageError
from bignet.results.result import Result
from bignet.results.user_terms import UserTerms

_ROWS = 1 << 14


def pieces(result: Result, table: str, columns: list[str] | None = None) -> Iterator[pa.Table]:
    """Of "stations" or "observations", in order, with those of the `columns` that the table has."""
    files: list[Path] = []
    with suppress(StorageError):  # the folder has gone since it was loaded
        files = result.files_of(table) if result.files_of else []
    if not files or (table == "stations" and "geoid" not in pq.read_schema(files[0]).names):
        whole = whole_stations(result) if table == "stations" else result.observations
        whole = whole.select([name for name in columns or whole.column_names if name in whole.column_names])
        yield from (whole[first : first + _ROWS] for first in range(0, len(whole), _ROWS))
        return
    for path in files:
        with pq.ParquetFile(path, buffer_size=1 << 20, pre_buffer=False) as file:
            own = columns and [name for name in columns if name in file.schema_arrow.names]
            yield from (pa.Table.from_batches([batch]) for batch in file.iter_batches(_ROWS, columns=own))


def outlier_pieces(result: Result, columns: list[str]) -> Iterator[pa.Table]:
    """Observations among which are all the outliers that have figures."""
    return pieces(result, "observations", columns) if result.notable is None else iter([result.notable.select(columns)])


def whole_stations(result: Result) -> pa.Table:
    """The stations table, with the columns that a result of format 1 lacks."""
    table = result.stations
    if "geoid" not in table.column_names:
        coordinates = dict(zip(table.column_names, table.columns, strict=True))
        added = UserTerms.of(result.state.problem).columns(result.station_tables.stations, coordinates)
        table = pa.table(coordinates | added)
    return table
