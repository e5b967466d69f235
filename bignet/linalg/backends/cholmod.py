"""CHOLMOD's ordering, through scikit-sparse 0.4."""

import numpy as np
from sksparse.cholmod import CholmodOutOfMemoryError, analyze

from bignet._jit import Ints
from bignet.linalg.dense import loaded_libraries
from bignet.linalg.normal import LowerPattern

loaded_libraries.cache_clear()  # CHOLMOD has just brought its own BLAS


def order(graph: LowerPattern, sizes: Ints | None = None) -> Ints:
    """AMD, or METIS where AMD's fill is heavy. Neither takes the `sizes` of the nodes into account."""
    try:
        return np.array(analyze(graph.matrix(np.ones(len(graph.rows))), mode="simplicial").P(), np.int32)
    except CholmodOutOfMemoryError as error:
        raise MemoryError("CHOLMOD could not order the unknowns") from error
