"""The unit of a projected system, and whether a job's bare lengths are in it."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from bignet.network.kinds import CODE
from bignet.network.tables import Tables

_DISTANCES = [code for name, code in CODE.items() if name.endswith("distance")]
_MOST_LINES = 1000
_ALIKE = 0.2  # relative: far more than a slope or a rough position gives, and far less than a foot for a metre
_CLOSE, _ENOUGH_LINES = 0.01, 3  # one rough position may fit a line or two in feet by chance, but hardly so closely


def grid_unit(reference: Mapping[str, Any]) -> float:
    """In metres, or zero if there is no projection."""
    return _unit(reference["projection"]) if "projection" in reference else 0.0


@cache
def _unit(projection: str) -> float:
    from pyproj import CRS

    return float(CRS(projection).axis_info[0].unit_conversion_factor)


def distances_are_in(unit: float, tables: Tables) -> bool:
    """Whether the distances, which were read as metres, fit the stations' coordinates only if they are in `unit`."""
    own, points = tables.observations, tables.stations.geodetic * tables.space.table_unit * [1, 1, 0]
    rows = np.flatnonzero(np.isin(own.kind, _DISTANCES) & np.isfinite(points[own.ends[:, :2], 0]).all(1))[:_MOST_LINES]
    start, end = (tables.space.to_cartesian(np.nan_to_num(points[own.ends[rows, k]])) for k in (0, 1))
    ratio = np.linalg.norm(end - start, axis=1) / own.values[rows, 0]
    lines = np.unique(np.sort(own.ends[rows, :2], axis=1), axis=0)
    fits = abs(ratio / unit - 1) < (_ALIKE if len(lines) >= _ENOUGH_LINES else _CLOSE)
    return bool(len(rows) and fits.mean() > 0.5 and not (abs(ratio - 1) < _ALIKE).any())
