"""Changing the stations table of a result in blocks, which lies in files."""

from collections.abc import Callable

import pyarrow as pa
import pyarrow.parquet as pq

from bignet.blocks.folder import File
from bignet.blocks.result import BlockedResult


def change_stations(result: BlockedResult, change: Callable[[pa.Table], pa.Table]) -> None:
    """Part by part, while the result is still in its workspace."""
    parts, folder = result.stored.parts["stations"], result.folder

    def read(file: File) -> pa.Table:
        return pq.ParquetFile(folder.located(file.name)).read()

    parts[:] = [folder.write_part("stations", number, change(read(file))) for number, file in enumerate(parts)]
    result.stations = lambda: pa.concat_tables(map(read, parts))  # in place of what may have been read before
