"""From latitude and longitude to the axes of a coordinate system."""

from functools import cache
from typing import Any

import numpy as np

from bignet._jit import Floats
from bignet.geodesy.angles import wrap
from bignet.geodesy.crs import offline, padded


class MapGrid:
    """A two-dimensional system, projected or geographic. Raises pyproj's `ProjError` if PROJ lacks its projection."""

    def __init__(self, crs: Any) -> None:
        from pyproj import Transformer

        self.crs, meridian = crs, crs.prime_meridian
        self.meridian_degrees = np.degrees(meridian.longitude * meridian.unit_conversion_factor)
        if crs.is_projected:
            with offline():
                self._projections = {xy: Transformer.from_crs(crs.geodetic_crs, crs, xy) for xy in (False, True)}

    def easting_northing(self, geodetic: Floats) -> Floats:
        """In the system's own unit, and NaN out of its range. A westing or southing counts as its opposite's column."""
        first = self.crs.axis_info[0].name.lower()
        return self._project(geodetic, always_xy=False)[:, :: -1 if "northing" in first or "southing" in first else 1]

    def on_map(self, geodetic: Floats) -> Floats:
        """In the order of axes that a GIS uses."""
        return self._project(geodetic, always_xy=True)

    def _project(self, geodetic: Floats, always_xy: bool) -> Floats:
        """`geodetic` begins with latitude and Greenwich longitude, in degrees."""
        axis = self.crs.geodetic_crs.axis_info[0]
        angles = np.column_stack([geodetic[:, 0], wrap(geodetic[:, 1] - self.meridian_degrees, 360)])
        angles /= round(np.degrees(axis.unit_conversion_factor), 12)
        angles = angles[:, :: -1 if always_xy or axis.direction != "north" else 1]
        if not self.crs.is_projected:
            return angles
        with offline():
            found = self._projections[always_xy].transform(padded(angles[:, 0]), padded(angles[:, 1]))
        grid = np.column_stack(found)[:-1]
        return np.where(np.isfinite(grid), grid, np.nan)


@cache
def job_grid(projection: str) -> MapGrid | None:
    """That of a network's `reference`, unless PROJ knows the system but has no formulas for it."""
    from pyproj import CRS
    from pyproj.exceptions import ProjError

    try:
        crs = CRS(projection)
        crs = crs.sub_crs_list[0] if crs.is_compound else crs
        return MapGrid((crs.source_crs if crs.is_bound and crs.source_crs else crs).to_2d())
    except ProjError:
        return None
