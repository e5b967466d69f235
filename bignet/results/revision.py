"""The observations table of a quick update, as the few rows that have figures."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._jit import Ints
from bignet.results.observation_table import FIGURES

_MOST_PIECES = 1000


class Revision(NamedTuple):
    """All other rows show only what was stated."""

    touched: pa.Table
    rows: Ints  # the sorted places of those

    def between(self, start: int, stop: int) -> "Revision":
        """That of a slice of the table."""
        first, last = np.searchsorted(self.rows, [start, stop])
        return Revision(self.touched[first:last], self.rows[first:last] - start)

    def applied_to(self, stated: pa.Table) -> pa.Table:
        """`stated` is the table without its figures. The untouched rows share their memory with it."""
        touched, rows = self
        figures = blank_figures(stated["reason"], touched.schema)
        columns = [figures[name] if name in figures else stated[name] for name in touched.column_names]
        blank = pa.table(columns, schema=touched.schema)

        first = np.flatnonzero(np.diff(rows, prepend=-2) > 1)
        if len(first) > _MOST_PIECES:
            source = np.arange(len(blank))
            source[rows] = len(blank) + np.arange(len(rows))
            return pa.concat_tables([blank, touched]).take(source)
        pieces, done = [], 0
        for start, stop in zip(first, np.r_[first[1:], len(rows)], strict=False):
            pieces += [blank[done : rows[start]], touched[start:stop]]
            done = rows[stop - 1] + 1
        return pa.concat_tables([piece for piece in (*pieces, blank[done:]) if len(piece)] or [touched])


def blank_figures(reason: pa.ChunkedArray, schema: pa.Schema) -> dict[str, pa.Array]:
    """Nulls, except that a row with a `reason` stays an outlier."""
    count = len(reason)
    zeros = pa.py_buffer(np.zeros(count + 1))  # memory that is never touched, which `pa.nulls` would fill
    figures = {name: pa.Array.from_buffers(schema.field(name).type, count, [zeros] * 2, count) for name in FIGURES}
    if reason.null_count < count:
        figures["outlier"] = pc.if_else(reason.is_valid(), True, None)
    return figures
