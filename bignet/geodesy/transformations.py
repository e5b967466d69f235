"""From one reference frame to another, and from one epoch to another, through PROJ."""

import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from bignet._errors import bad_input, some
from bignet._jit import Flags, Floats
from bignet.geodesy.angles import wrap
from bignet.geodesy.crs import GEOCENTRIC, Frame, epsg_code, find_frame, outside_area, padded, refusing

# The plates of the ITRF2020 plate motion model, which PROJ ships.
PLATES = ("AMUR", "ANTA", "ARAB", "AUST", "CARB", "EURA", "INDI", "NAZC", "NOAM", "NUBI", "PCFC", "SOAM", "SOMA")
# Frames that are an ITRF at one epoch. EPSG says so by a time-specific transformation, which PROJ cannot carry out.
SNAPSHOTS = {"SIRGAS 1995": ("ITRF94", 1995.4), "SIRGAS 2000": ("ITRF2000", 2000.4)}
_EARLIER_ITRF = re.compile(r"ITRF(8[89]|9[0-467]|200[058]|2014)")
_SLOWEST_PLATE_M = 0.005  # a year; the ITRFs drift against each other by less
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

    defining_epoch: float | None = None  # of a frame that is an ITRF at one epoch

    def __init__(self, source: Frame, target: Frame, xyz: Floats) -> None:
        from pyproj import CRS
        from pyproj.aoi import AreaOfInterest
        from pyproj.transformer import TransformerGroup

        self.source, self.target = source, target
        way, region = f"from {source.name} to {target.name}", region_of(xyz, source)
        area: Any = region and AreaOfInterest(*region)
        impossible = (
            f"PROJ cannot carry out EPSG's transformation {way}. If {target.name} is an ITRF at one epoch, "
            "give that ITRF and epoch with --plate or --deformation"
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
            cause = f"EPSG has no transformation {way} where the stations are, beyond a ballpark guess"
            ensembles = [frame.name for frame in (source, target) if frame.ensemble]
            raise bad_input("frame", f"{cause}; name a realisation of {ensembles[0]}" if ensembles else cause)
        self._transformer = group.transformers[0]
        steps = self._transformer.description.split(" + ")
        self.name = " + ".join(step for step in steps if "Conversion from" not in step and "offset" not in step)
        self.accuracy_m: float = self._transformer.accuracy  # negative if unknown

    def outside(self, xyz: Floats) -> Flags:
        latitude, longitude, _ = np.degrees(self.source.ellipsoid.to_geodetic(xyz)).T
        return outside_area(self._transformer.area_of_use, latitude, longitude, 0.01)

    def missing_motion(self, xyz: Floats) -> str | None:
        """A warning if it joins an ITRF or the like to a plate-fixed frame, yet hardly changes in time."""
        moving, fixed = (self.source, self.target) if self.source.dynamic else (self.target, self.source)
        if self.defining_epoch or not (moving.dynamic and fixed.plate_fixed and len(xyz)):
            return None
        now, later = (self(xyz[:1], np.array([year])) for year in (2020.0, 2021.0))
        if not np.linalg.norm(later - now) < _SLOWEST_PLATE_M:
            return None
        return (
            f"The transformation {self.name} leaves out the plate's motion. Coordinates in {moving.name} must be at "
            f"the epoch that defines {fixed.name}, or they are off by centimetres for each year between."
        )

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


class _Snapshot(Transformation):
    """From an ITRF to one of `SNAPSHOTS`, or back: to that frame's own ITRF, and with the plate to its epoch."""

    def __init__(self, source: Frame, target: Frame, xyz: Floats, plate: str | None) -> None:
        self.source, self.target, self._plate = source, target, plate
        self._from_itrf = target.name in SNAPSHOTS
        itrf, self._snapshot = (source, target) if self._from_itrf else (target, source)
        self._own_itrf, self._year = SNAPSHOTS[self._snapshot.name]
        own = find_frame(self._own_itrf) or itrf
        start, end = (itrf, own) if self._from_itrf else (own, itrf)
        self._change = Transformation(start, end, xyz) if own != itrf else None
        steps = [self._change.name] if self._change else []
        steps += [f"the motion of the plate {plate}"] if plate else []
        steps += [f"{self._own_itrf} at {self._year} as {self._snapshot.name}"]
        self.name = " + ".join(steps if self._from_itrf else reversed(steps))
        self.accuracy_m = 0.01  # EPSG's figure, which leaves out the plate's model
        self.defining_epoch = self._year

    def outside(self, xyz: Floats) -> Flags:
        from pyproj import CRS

        latitude, longitude, _ = np.degrees(self.source.ellipsoid.to_geodetic(xyz)).T
        return outside_area(CRS(self._snapshot.crs).area_of_use, latitude, longitude, 0.01)

    def _apply(self, xyz: Floats, epoch: Floats, inverse: bool) -> Floats:
        if self._from_itrf != inverse:
            return self._carried(self._change(xyz, epoch, inverse) if self._change else xyz, self._year - epoch)
        carried = self._carried(xyz, epoch - self._year)
        return self._change(carried, epoch, inverse) if self._change else carried

    def _carried(self, xyz: Floats, years: Floats) -> Floats:
        return plate_motion(self._plate, xyz, years, self._own_itrf) if self._plate else xyz


def transformation(source: Frame, target: Frame, xyz: Floats, plate: str | None = None) -> Transformation:
    """EPSG's, or else by way of the epoch that defines one of the frames. Only that way has a use for the plate."""
    names = source.name, target.name
    if any(name in SNAPSHOTS for name in names) and any(name.startswith("ITRF") for name in names):
        return _Snapshot(source, target, xyz, plate)
    return Transformation(source, target, xyz)


def plate_motion(plate: str, xyz: Floats, years: Floats, frame: str | None) -> Floats:
    """Where points on a rigid plate are after so many years: 6 cm a year to the north-east in Australia.

    The model is ITRF2020's, and an earlier ITRF drifts against that: ITRF2000 by 2 mm a year.
    """
    moved = _through(_of_itrf2020(f"{plate} +t_epoch=2000"), xyz, 2000 + years)
    if frame and _EARLIER_ITRF.fullmatch(frame):
        change = _of_itrf2020(frame)
        moved += _through(change, xyz, 2000 + years) - _through(change, xyz, np.full(len(xyz), 2000.0))
    return moved


def _of_itrf2020(entry: str) -> Any:
    """From PROJ's file of that frame's plates, and of its transformations to the earlier ITRFs."""
    from pyproj import Transformer

    with refusing("plate", "this PROJ lacks the ITRF2020 plate motion model; upgrade pyproj to 3.7.1 or later"):
        return Transformer.from_pipeline(f"+init=ITRF2020:{entry}")


def jacobians(function: Callable[[Floats], Floats], xyz: Floats) -> Floats:
    """A matrix for each point. A similarity transformation is linear, so the long step costs it nothing."""
    centre = function(xyz)
    return np.stack([(function(xyz + step) - centre) / _STEP_M for step in _STEP_M * np.eye(3)], axis=2)
