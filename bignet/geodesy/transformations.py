"""From one reference frame to another, and from one epoch to another, through PROJ."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from bignet._errors import bad_input, some
from bignet._jit import Flags, Floats
from bignet.geodesy.angles import wrap
from bignet.geodesy.crs import GEOCENTRIC, Frame, epsg_code, outside_area, padded, refusing

# The plates of the ITRF2020 plate motion model, which PROJ ships.
PLATES = ("AMUR", "ANTA", "ARAB", "AUST", "CARB", "EURA", "INDI", "NAZC", "NOAM", "NUBI", "PCFC", "SOAM", "SOMA")
_STEP_M = 1000.0


def _through(transformer: Any, points: Floats, epoch: Floats, direction: str = "FORWARD") -> Floats:
    with refusing("frame", "PROJ cannot transform these points"):
        found = transformer.transform(*map(padded, points.T), padded(epoch), direction=direction)
    moved = np.column_stack(found[:3])[:-1]
    return np.where(np.isfinite(moved).all(1, keepdims=True), moved, np.nan)


Region = tuple[float, float, float, float] | None  # west, south, east and north, in degrees


def region_of(xyz: Floats, frame: Frame) -> Region:
    """Rounded outwards by up to 100 m, so that solutions of the same stations share one."""
    if not len(xyz):
        return None
    latitude, longitude, _ = np.degrees(frame.ellipsoid.to_geodetic(xyz)).T
    around = longitude[0] + wrap(longitude - longitude[0], 360)
    low = np.floor(1e3 * np.array([around.min(), latitude.min()]) - 1e-3) / 1e3
    high = np.ceil(1e3 * np.array([around.max(), latitude.max()]) + 1e-3) / 1e3
    west, east = wrap(np.array([low[0], high[0]]), 360).tolist()
    return west, max(float(low[1]), -90), east, min(float(high[1]), 90)


def _grid_advice(grids: list[str]) -> str:
    """pyproj's wheels prefer their own data to PROJ_DATA, but PROJ always searches the user's folder."""
    from pyproj.datadir import get_user_data_dir  # type: ignore[attr-defined]

    return (
        f"needs the grid {some(grids)}; get it from https://cdn.proj.org and put it in {get_user_data_dir()}, "
        "or in a folder that the variable PROJ_USER_WRITABLE_DIRECTORY names"
    )


class Transformation:
    """The best one that EPSG has for the region of `xyz`. A ballpark guess is never taken."""

    def __init__(self, source: Frame, target: Frame, xyz: Floats) -> None:
        from pyproj import CRS
        from pyproj.aoi import AreaOfInterest
        from pyproj.transformer import TransformerGroup

        self.source, self.target = source, target
        way, region = f"from {source.name} to {target.name}", region_of(xyz, source)
        area: Any = region and AreaOfInterest(*region)
        impossible = (
            f"PROJ cannot carry out EPSG's transformation {way}. If {target.name} is an ITRF at one epoch, "
            "as SIRGAS 2000 is ITRF2000 at 2000.4, give that ITRF and epoch with --plate or --deformation"
        )
        codes = [epsg_code(frame.name, GEOCENTRIC) for frame in (source, target)]
        self._geocentric = all(codes)  # a classical datum has geographic coordinates only
        with refusing("frame", impossible), warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # of the missing grid, which is reported below
            ends: list[Any] = codes if self._geocentric else [CRS(frame.crs).to_3d() for frame in (source, target)]
            try:
                group = TransformerGroup(ends[0], ends[1], area_of_interest=area, allow_ballpark=False)
            except IndexError as error:  # pyproj looks for the missing grid of a method that PROJ lacks
                raise bad_input("frame", impossible) from error
        if not group.best_available:
            grids = [grid.short_name for grid in group.unavailable_operations[0].grids if not grid.available]
            raise bad_input("frame", f"the transformation {way} {_grid_advice(grids)}" if grids else impossible)
        if not group.transformers:
            raise bad_input(
                "frame", f"EPSG has no transformation {way} where the stations are, beyond a ballpark guess"
            )
        self._transformer = group.transformers[0]
        steps = self._transformer.description.split(" + ")
        self.name = " + ".join(step for step in steps if "Conversion from" not in step and "offset" not in step)
        self.accuracy_m: float = self._transformer.accuracy  # negative if unknown

    def outside(self, xyz: Floats) -> Flags:
        latitude, longitude, _ = np.degrees(self.source.ellipsoid.to_geodetic(xyz)).T
        return outside_area(self._transformer.area_of_use, latitude, longitude, 0.01)

    def __call__(self, xyz: Floats, epoch: Floats, inverse: bool = False) -> Floats:
        """NaN outside a grid, and where the epoch matters but is NaN."""
        unknown = np.isnan(epoch)
        moved = self._apply(xyz, np.where(unknown, 2000.0, epoch), inverse)
        if unknown.any():
            later = self._apply(xyz[unknown], np.full(unknown.sum(), 2030.0), inverse)
            moved[np.flatnonzero(unknown)[abs(later - moved[unknown]).max(1) > 1e-7]] = np.nan
        return moved

    def _apply(self, xyz: Floats, epoch: Floats, inverse: bool) -> Floats:
        direction = "INVERSE" if inverse else "FORWARD"
        if self._geocentric:
            return _through(self._transformer, xyz, epoch, direction)
        start, end = (frame.ellipsoid for frame in (self.source, self.target)[:: -1 if inverse else 1])
        geodetic = _through(self._transformer, start.to_geodetic(xyz) / start.table_unit, epoch, direction)
        return end.to_cartesian(geodetic * end.table_unit)


def plate_motion(plate: str, xyz: Floats, years: Floats) -> Floats:
    """Where points on a rigid plate are after so many years: 6 cm a year to the north-east in Australia."""
    from pyproj import Transformer

    with refusing("plate", f"this PROJ lacks the ITRF2020 motion of {plate}; upgrade pyproj to 3.7.1 or later"):
        transformer = Transformer.from_pipeline(f"+init=ITRF2020:{plate} +t_epoch=2000")
    return _through(transformer, xyz, 2000 + years)


def jacobians(function: Callable[[Floats], Floats], xyz: Floats) -> Floats:
    """A matrix for each point. A similarity transformation is linear, so the long step costs it nothing."""
    centre = function(xyz)
    return np.stack([(function(xyz + step) - centre) / _STEP_M for step in _STEP_M * np.eye(3)], axis=2)
