"""Checking loops before an adjustment."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from bignet._api.network import Inputs, gather
from bignet._errors import bad_input
from bignet._notices import gathering
from bignet.motion.setting import warn_of_mixed_dates
from bignet.quality.loops import Tolerances, check_loops


@dataclass(frozen=True, eq=False)
class Loops:
    """`loops` has a row for each loop, worst first. `observations` counts the loops that each is in, and that fail."""

    loops: pa.Table
    observations: pa.Table
    significance: float
    warnings: tuple[str, ...]


def loops(
    network: Inputs,
    *,
    significance: float | None = None,
    level_tolerance: float | None = None,
    baseline_tolerance: tuple[float, float] | None = None,
) -> Loops:
    """`bignet.loops("network").loops` holds the misclosures of short, independent levelling and baseline loops.

    Tolerances follow from the stated covariances at `significance` for each loop; by default that of the outlier test.
    `level_tolerance` replaces them by mm × √km, and `baseline_tolerance` by (mm, ppm). Raises `InputError`.
    """
    if significance is not None and not 0 < significance < 1:
        raise bad_input("significance", f"must be between 0 and 1, not {significance}")
    if level_tolerance is not None and not 0 < level_tolerance < np.inf:
        raise bad_input("level tolerance", f"must be positive, not {level_tolerance}")
    if baseline_tolerance is not None:
        pair = np.asarray(baseline_tolerance, np.float64)
        if pair.shape != (2,) or not (pair.min() >= 0 and 0 < pair.sum() < np.inf):
            raise bad_input("baseline tolerance", "must be mm and ppm, neither negative and not both zero")
    with gathering() as notices:
        tables = gather(network, complete=False)._tables
        warn_of_mixed_dates(tables)
        found = check_loops(tables, Tolerances(significance, level_tolerance, baseline_tolerance))
    return Loops(*found, notices.warnings)
