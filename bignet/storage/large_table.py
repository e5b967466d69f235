"""Writing one Parquet file on all cores, and with the unchanged columns of an earlier one. Arrow does neither.

Arrow encodes each row group as a file of its own. A column's pages hold no offsets, so they can be moved as they are,
and only the footer is made anew. The numbers of its fields are those of `parquet.thrift`.
"""

import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq
import xxhash

from bignet._files import ROW_GROUP_ROWS, write_parquet
from bignet._jit import thread_count
from bignet._seals import Seal
from bignet.results.observation_table import FIGURES, ObservationRows
from bignet.results.revision import Revision, blank_figures
from bignet.storage import thrift

_MAGIC = b"PAR1"
_NUM_ROWS, _ROW_GROUPS = 3, 4  # of FileMetaData
_COLUMNS, _GROUP_RAW_BYTES, _GROUP_ROWS, _GROUP_OFFSET, _GROUP_BYTES, _ORDINAL = 1, 2, 3, 5, 6, 7  # of RowGroup
_META_DATA = 3  # of ColumnChunk
_RAW_BYTES, _BYTES, _DATA_OFFSET, _DICTIONARY_OFFSET = 6, 7, 9, 11  # of ColumnMetaData


class _Column(NamedTuple):
    """One column of one row group."""

    pages: memoryview
    record: thrift.Struct

    def size(self, field: int) -> int:
        return int(self.record[_META_DATA][1][field][1])


class _Group(NamedTuple):
    columns: list[_Column]
    record: thrift.Struct
    footer: thrift.Struct  # of the file that it was in


def write_table(table: pa.Table | ObservationRows, path: Path) -> Seal:
    def encoded(first: int) -> list[_Group]:
        return _encoded(table.slice(first, ROW_GROUP_ROWS))

    if len(table) <= ROW_GROUP_ROWS:
        write_parquet(table() if callable(table) else table, path)
        return Seal.of(path)
    return _write_groups([partial(encoded, first) for first in range(0, len(table), ROW_GROUP_ROWS)], path)


def write_revision(
    revision: Revision, rows: ObservationRows, earlier: ObservationRows, stored: pa.Buffer, path: Path
) -> Seal:
    """As `write_new_figures`, for `rows` that have no figures but those of the `revision`."""
    groups, schema, count = _groups_of(stored), revision.touched.schema, ROW_GROUP_ROWS

    def figures_file(reason: pa.Array) -> pa.Buffer:
        return _as_file(pa.table(blank_figures(reason, schema)))

    @cache
    def all_null() -> pa.Buffer:
        return figures_file(pa.nulls(count))

    def revised(first: int) -> list[_Group]:
        own, k = revision.between(first, first + count), first // count
        # A row can change without touching the equations: its station is renamed, or it is switched off.
        if first + count >= len(rows) or len(own.rows) or not rows.states_the_same(earlier, first, count):
            return _encoded(own.applied_to(rows.slice(first, count)))
        if not rows.has_reasons(first, count):
            return _with_figures(groups[k], schema, all_null())
        reason = pq.ParquetFile(pa.BufferReader(stored)).read_row_group(k, ["reason"], use_threads=False)["reason"]
        return _with_figures(groups[k], schema, figures_file(reason))

    return _write_groups([partial(revised, first) for first in range(0, len(rows), count)], path)


def write_new_figures(rows: ObservationRows, earlier: ObservationRows, stored: pa.Buffer, path: Path) -> Seal:
    """`stored` is the file of the `earlier` table. Where the rows state the same, only their figures are encoded."""
    groups, schema, count = _groups_of(stored), rows.slice(0, 1).schema, ROW_GROUP_ROWS

    def renewed(first: int) -> list[_Group]:
        if first + count >= len(rows) or not rows.states_the_same(earlier, first, count):
            return _encoded(rows.slice(first, count))
        return _with_figures(groups[first // count], schema, _as_file(rows.slice(first, count, only_figures=True)))

    return _write_groups([partial(renewed, first) for first in range(0, len(rows), count)], path)


def can_take_over(stored: pa.Buffer, schema: pa.Schema) -> bool:
    """Not a file that has other columns or other row groups, as an older release may have written."""
    file = pq.ParquetFile(pa.BufferReader(stored))
    sizes = {file.metadata.row_group(k).num_rows for k in range(file.num_row_groups - 1)}
    return sizes == {ROW_GROUP_ROWS} and file.schema_arrow.equals(schema)


def _with_figures(group: _Group, schema: pa.Schema, figures: pa.Buffer) -> list[_Group]:
    (fresh,) = _groups_of(figures)
    new = dict(zip(FIGURES, fresh.columns, strict=True))
    return [fresh._replace(columns=[new.get(name, old) for name, old in zip(schema.names, group.columns, strict=True)])]


def _as_file(table: pa.Table) -> pa.Buffer:
    write_parquet(table, sink := pa.BufferOutputStream(), ROW_GROUP_ROWS)
    return sink.getvalue()


def _encoded(table: pa.Table) -> list[_Group]:
    return _groups_of(_as_file(table))


def _groups_of(file: pa.Buffer) -> list[_Group]:
    content = memoryview(file).cast("B")
    footer_bytes = int.from_bytes(content[-8:-4], "little")
    footer = thrift.decoded(content[-8 - footer_bytes : -8])

    def column(record: thrift.Struct) -> _Column:
        first = min(field[1] for field in _offsets(record))
        return _Column(content[first : first + record[_META_DATA][1][_BYTES][1]], record)

    return [_Group(list(map(column, group[_COLUMNS][1][1])), group, footer) for group in footer[_ROW_GROUPS][1][1]]


def _offsets(record: thrift.Struct) -> list[list[Any]]:
    fields = record[_META_DATA][1]
    return [fields[number] for number in (_DICTIONARY_OFFSET, _DATA_OFFSET) if number in fields]


def _write_groups(tasks: Sequence[Callable[[], list[_Group]]], path: Path) -> Seal:
    """The last group must be encoded whole, as its footer describes the columns."""
    digest, records, threads = xxhash.xxh3_128(), list[thrift.Struct](), thread_count()
    with path.open("wb") as file, ThreadPoolExecutor(threads) as pool, ThreadPoolExecutor(1) as flusher:

        def put(content: bytes | memoryview) -> None:
            file.write(content)
            digest.update(content)

        put(_MAGIC)
        coming = deque(pool.submit(task) for task in tasks[:threads])  # no more, or all would wait in memory
        flushes: list[Future[None]] = []
        for k in range(len(tasks)):
            groups = coming.popleft().result()
            coming.extend(pool.submit(task) for task in tasks[k + threads :][:1])
            for group in groups:
                records.append(_placed(group, file.tell(), len(records)))
                for column in group.columns:
                    put(column.pages)
            if not flushes or flushes[-1].done():  # so that the disk works meanwhile
                flushes.append(flusher.submit(os.fsync, file.fileno()))

        footer = group.footer
        footer[_NUM_ROWS][1] = sum(record[_GROUP_ROWS][1] for record in records)
        footer[_ROW_GROUPS][1] = thrift.STRUCT, records
        content = thrift.encoded(footer)
        put(content + len(content).to_bytes(4, "little") + _MAGIC)
        for flush in flushes:
            flush.result()  # the system reports a failed write only once
        return Seal(file.tell(), digest.hexdigest())


def _placed(group: _Group, position: int, ordinal: int) -> thrift.Struct:
    """The group's record, for its columns written end to end from `position`."""
    values = {
        _COLUMNS: (thrift.STRUCT, [column.record for column in group.columns]),
        _GROUP_RAW_BYTES: sum(column.size(_RAW_BYTES) for column in group.columns),
        _GROUP_BYTES: sum(column.size(_BYTES) for column in group.columns),
        _GROUP_OFFSET: position,
        _ORDINAL: ordinal,
    }
    for column in group.columns:
        offsets = _offsets(column.record)
        distance = position - min(field[1] for field in offsets)
        for field in offsets:
            field[1] += distance
        position += len(column.pages)
    return {number: [kind, values.get(number, value)] for number, (kind, value) in group.record.items()}
