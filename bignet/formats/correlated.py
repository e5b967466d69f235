"""One covariance matrix of all of a file's observed numbers, as the columns of the tables.

`first` has the matrix's row at which each observation begins.
"""

from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse

from bignet._jit import Flags, Ints
from bignet.network.faults import Faults
from bignet.network.kinds import AXES, COVARIANCE_COLUMNS
from bignet.network.parsing.batch import Batch
from bignet.network.tables import nullable


def vector_terms(covariance: Any, first: Ints, is_vector: Flags) -> dict[str, pa.Array]:
    """cxx to czz."""
    columns = {}
    for name, i, j in zip(COVARIANCE_COLUMNS, *np.triu_indices(3), strict=True):
        column = np.full(len(first), np.nan)
        column[is_vector] = covariance.diagonal(j - i)[first[is_vector] + i]
        columns[name] = nullable(column)
    return columns


def covariance_batch(covariance: Any, first: Ints, ids: pa.Array, source: str, line: Ints, faults: Faults) -> Batch:
    """The terms between observations. `line` is where each observation's matrix stands in the file."""
    above, size = scipy.sparse.triu(covariance, 1, "coo"), np.diff(first, append=covariance.shape[0])
    owner = np.arange(len(first)).repeat(size)
    kept = (owner[above.row] != owner[above.col]) & (above.data != 0)
    columns = {"covariance": above.data[kept]}
    for side, rows in (("first", above.row[kept]), ("second", above.col[kept])):
        component = pa.array(rows - first[owner[rows]], mask=size[owner[rows]] == 1)
        columns |= {side: ids.take(owner[rows]), f"{side}_component": pa.array(AXES).take(component)}
    return Batch(source, line[owner[above.row[kept]]], pa.record_batch(columns), faults)
