"""Testing a baseline or position as a whole, and in east, north and up.

With g = P v and M = P Qv P on its three rows, χ² = gᵀM⁻¹g, and along a unit vector c the test is w = cᵀg / √(cᵀM c).
"""

import math

import numpy as np

from bignet._jit import Floats, Ints, kernel, over_ranges
from bignet.network.tables import Observations
from bignet.quality.row_figures import RowStatistics

_LEAST = 1e-7  # of the trace of M: a direction with less is not controlled


def vector_tests(observations: Observations, axes: Floats, figures: RowStatistics) -> None:
    """Fill `w_local` with east, north and up at `from` on a vector's three rows, and `chi2` on each of them."""
    start = observations.first_scalar
    over_ranges(len(observations), lambda a, b: _test(start, observations.ends, axes, figures, a, b))


@kernel
def _test(row_start: Ints, ends: Ints, axes: Floats, out: RowStatistics, start: int, stop: int) -> None:
    for i in range(start, stop):
        at = row_start[i]
        if row_start[i + 1] - at == 1:
            out.w_local[at] = out.chi2[at] = np.nan
            continue
        xx, yy, zz = out.control[at], out.control[at + 1], out.control[at + 2]
        xy, xz, yz = out.w_local[at], out.chi2[at], out.w_local[at + 1]
        x, y, z = out.weighted[at], out.weighted[at + 1], out.weighted[at + 2]
        tested = out.w[at] == out.w[at] or out.w[at + 1] == out.w[at + 1] or out.w[at + 2] == out.w[at + 2]
        least = _LEAST * (xx + yy + zz) if tested else np.inf
        second = yy - xy * xy / xx
        across = (yz - xy * xz / xx) / second
        third, rest = zz - xz * xz / xx - across * across * second, y - xy / xx * x
        chi2 = x * x / xx + rest * rest / second + (z - xz / xx * x - across * rest) ** 2 / third
        for k in range(3):
            a, b, c = axes[ends[i, 0], k, 0], axes[ends[i, 0], k, 1], axes[ends[i, 0], k, 2]
            control = xx * a * a + yy * b * b + zz * c * c + 2 * (xy * a * b + xz * a * c + yz * b * c)
            out.w_local[at + k] = (a * x + b * y + c * z) / math.sqrt(control) if control > least else np.nan
            out.chi2[at + k] = chi2 if xx > least and second > least and third > least else np.nan
