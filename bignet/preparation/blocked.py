"""Changing the stations table of a result in blocks, which lies in files."""

from collections.abc import Callable

import pyarrow as pa
import pyarrow.parquet as pq

from bignet.blocks.result import BlockedResult


def change_stations(result: BlockedResult, change: Callable[[pa.Table], pa.Table]) -> None:
    """Part by part, while the result is still in its workspace and nothing has read its tables."""
    parts, folder = result.stored.parts["stations"], result.folder
    for number, file in enumerate(parts):
        parts[number] = folder.write_part("stations", number, change(pq.ParquetFile(folder.located(file.name)).read()))
