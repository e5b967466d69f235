"""The one count of outliers that the terminal, the report and the listing give."""

from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from bignet.results.pieces import outlier_pieces
from bignet.results.result import Result


class Outliers(NamedTuple):
    """Whole observations, so a baseline counts once. Those `left` fail a test, and still have their full weight."""

    left: int
    set_aside: int
    down_weighted: int

    @classmethod
    def of(cls, result: Result) -> "Outliers":
        summary, failing = result.summary, []
        for piece in outlier_pieces(result, ["id", "outlier", "reason"]) if summary.outliers else ():
            failing += piece["id"].filter(pc.and_(piece["outlier"], piece["reason"].is_null())).chunks
        left = pc.count_distinct(pa.chunked_array(failing, pa.string())).as_py()
        return cls(left, summary.set_aside, summary.down_weighted)

    def __str__(self) -> str:
        lighter = f", {self.down_weighted:,} down-weighted" if self.down_weighted else ""
        return f"{self.left:,} left, {self.set_aside:,} set aside{lighter}"
