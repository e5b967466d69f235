"""Parquet tables: one file, or a folder of parts."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from bignet._errors import bad_input
from bignet._jit import Ints, ahead
from bignet.network.build import BATCH_ROWS
from bignet.network.faults import Faults
from bignet.network.parsing.batch import Batch

_MAGIC = b"PAR1"
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_UNREADABLE = (pa.ArrowException, OSError, ValueError)


def is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_MAGIC)) == _MAGIC or path.suffix.lower() == ".parquet"


def parts(folder: Path) -> list[Path]:
    """The files under a folder, with part-2 before part-10. Writers mark their bookkeeping with '.' or '_'."""
    files = [
        path
        for path in folder.rglob("*")
        if not path.is_dir() and not any(name.startswith((".", "_")) for name in path.relative_to(folder).parts)
    ]
    return sorted(files, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(path)))


def _damaged(path: Path, error: Exception) -> Exception:
    return bad_input(path, f"is truncated, damaged or not Parquet ({' '.join(str(error).split())[:200]})")


def header(path: Path) -> list[str]:
    return list(schema(path).names)


def schema(path: Path) -> pa.Schema:
    try:
        return pq.read_schema(path)
    except _UNREADABLE as error:
        raise _damaged(path, error) from error


def _range_indexes(file: pq.ParquetFile) -> dict[str, range]:
    """pandas stores a named index of evenly spaced integers, such as ids from 1 to 100, as metadata only."""
    try:
        found = {
            str(index["name"]): range(index["start"], index["stop"], index["step"])
            for index in (file.schema_arrow.pandas_metadata or {}).get("index_columns", ())
            if isinstance(index, dict) and index["kind"] == "range" and index["name"]
        }
        names, count = file.schema_arrow.names, file.metadata.num_rows
        return {name: index for name, index in found.items() if name not in names and len(index) == count}
    except (AttributeError, KeyError, OverflowError, TypeError, ValueError):
        return {}


def _validated(records: pa.RecordBatch) -> pa.RecordBatch:
    records.validate(full=True)
    return records


def row_group_sizes(path: Path) -> list[int]:
    try:
        metadata = pq.read_metadata(path)
        return [metadata.row_group(k).num_rows for k in range(metadata.num_row_groups)]
    except _UNREADABLE as error:
        raise _damaged(path, error) from error


def read_batches(
    path: Path,
    label: str,
    faults: Faults,
    groups: range | None = None,
    source: str | None = None,
    prepare: Callable[[pa.RecordBatch, Ints], pa.RecordBatch] | None = None,
) -> Iterator[Batch]:
    """Of some row `groups`, or all. `source` is what messages call the file. `prepare` may change the records.

    Folders such as `group=2024` in `label` supply the columns that a partitioned dataset leaves out.
    """
    partitions = dict(name.split("=", 1) for name in label.split("/")[:-1] if "=" in name)
    sizes = row_group_sizes(path) if groups else []
    done = sum(sizes[: groups.start]) if groups else 0
    try:
        with pq.ParquetFile(path, page_checksum_verification=True) as file:
            ranges = _range_indexes(file)
            for records in ahead(map(_validated, file.iter_batches(BATCH_ROWS, groups and list(groups)))):
                for name, index in ranges.items():
                    own = index[done : done + len(records)]
                    records = records.append_column(name, pa.array(np.arange(own.start, own.stop, own.step)))
                for name, value in partitions.items():
                    if name not in records.schema.names and value != _NULL_PARTITION:
                        records = records.append_column(name, pa.repeat(unquote(value), len(records)))
                row = np.arange(done, done + len(records)) + 1
                yield Batch(source or str(path), row, prepare(records, row) if prepare else records, faults, label)
                done += len(records)
            if done != (expected := sum(sizes[: groups.stop]) if groups else file.metadata.num_rows):
                raise ValueError(f"{done} of {expected} rows could be read")
    except _UNREADABLE as error:
        raise _damaged(path, error) from error
