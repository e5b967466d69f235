"""The coordinate system that a result is exported in."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from bignet._errors import bad_input, counted, some
from bignet._jit import Flags, Floats
from bignet._notices import warn
from bignet.geodesy.angles import wrap
from bignet.geodesy.crs import coordinate_system, find_frame, offline, outside_area, padded
from bignet.geodesy.ellipsoid import Ellipsoid
from bignet.geodesy.space import Plane, Space
from bignet.geodesy.transformations import Transformation
from bignet.network.tables import nullable

_SAME_ELLIPSOID_M = 1e-3  # GRS80 and that of WGS 84 are 0.1 mm apart


def numbers(table: pa.Table, *names: str) -> Floats:
    """Columns side by side, with NaN for null."""
    return np.column_stack([table[name].to_numpy() for name in names])


class OutputSystem:
    """`stations` is the result's table with its coordinates in this system, and `reference` describes their frame."""

    def __init__(self, stations: pa.Table, space: Space, reference: Mapping[str, Any], crs: str | None) -> None:
        self.stations, self.space, self.reference = stations, space, dict(reference)
        self.crs: Any = None  # two-dimensional; a local network has none
        if isinstance(space, Plane):
            if crs is not None:
                raise bad_input("crs", "the network is local, so its place on the Earth is not known")
            return
        from pyproj import CRS

        if crs is None:
            self.crs = CRS(reference.get("projection") or reference.get("crs") or _unnamed_datum(space)).to_2d()
        else:
            self._change_to(crs, space)
        meridian = self.crs.prime_meridian
        self._meridian = np.degrees(meridian.longitude * meridian.unit_conversion_factor)
        if self.crs.is_projected:
            self._add_grid_columns()
        self.geodetic = numbers(self.stations, "lat", "lon", "h")
        if crs is not None and self._meridian and not self.crs.is_projected:
            self._replace({"lon": wrap(self.geodetic[:, 1] - self._meridian, 360)})

    def _change_to(self, text: str, space: Ellipsoid) -> None:
        from pyproj import CRS

        system = coordinate_system(text)
        if isinstance(target := system.space, Plane):
            raise bad_input("crs", "a geodetic network cannot be exported as a local one; name a projection")
        crs = CRS.from_user_input(text.strip())
        if crs.is_compound or crs.is_bound:
            extra = "heights, which stay ellipsoidal" if crs.is_compound else "a datum shift, which only EPSG may give"
            raise bad_input("crs", f"{crs.name!r} also states {extra}; name its horizontal system alone")
        self.crs = (CRS(system.reference["crs"]) if crs.is_geocentric else crs).to_2d()
        own, wanted = self.reference.get("frame"), system.reference.get("frame")
        self.space, self.reference = target, {"epoch": self.reference.get("epoch"), **system.reference}
        if own and own == wanted:
            return
        if own and wanted:
            if not (source := find_frame(own)):
                raise bad_input("crs", f"EPSG does not know the result's frame, {own}, so it cannot be transformed")
            self._transform(source, find_frame(wanted), space, target)
            return
        unknown = "the result states no frame" if not own else "that system names no datum"
        if abs(np.diff([_semi_axes(space), _semi_axes(target)], axis=0)).max() > _SAME_ELLIPSOID_M:
            advice = "name a system of EPSG" if own else "state the input's frame when adjusting it"
            raise bad_input("crs", f"{crs.name!r} is on another ellipsoid, and {unknown}; {advice}")
        warn("assumed_frame", f"No datum transformation is made to {crs.name}: {unknown}, so the two are taken as one.")
        self.reference["frame"] = own  # an assumption is no label

    def _transform(self, source: Any, frame: Any, space: Ellipsoid, target: Ellipsoid) -> None:
        geodetic = numbers(self.stations, "lat", "lon", "h")
        placed, heightless = ~np.isnan(geodetic[:, 0]), np.isnan(geodetic[:, 2])
        if not placed.all():
            warn(
                "no_position",
                f"The heights of {self._named(~placed)} are left empty: they have no position.",
                count=(~placed).sum(),
            )
        xyz = np.full_like(geodetic, np.nan)
        if placed.any():
            xyz[placed] = self._moved(
                source, frame, space.to_cartesian(np.nan_to_num(geodetic) * space.table_unit), placed
            )
        geodetic = target.to_geodetic(xyz) / target.table_unit
        xyz[heightless] = geodetic[heightless, 2] = np.nan
        self._replace(dict(zip(("x", "y", "z", "lat", "lon", "h"), (*xyz.T, *geodetic.T), strict=True)))

    def _moved(self, source: Any, frame: Any, xyz: Floats, placed: Flags) -> Floats:
        start, epoch = xyz[placed], self.reference["epoch"]
        way = Transformation(source, frame, start)
        moved, bad = way(start, np.full(len(start), epoch or np.nan)), np.zeros(len(xyz), np.bool_)
        bad[placed] = way.outside(start) | np.isnan(way(start, np.full(len(start), 2000.0))).any(1)
        if bad.any():
            raise bad_input("crs", f"{way.name} does not cover {self._named(bad)}")
        if np.isnan(moved).any():
            raise bad_input("crs", f"{way.name} depends on time, and the result states no epoch")
        accuracy = f"accurate to {way.accuracy_m:g} m" if way.accuracy_m >= 0 else "of unknown accuracy"
        shift = np.linalg.norm(moved - start, axis=1).max()
        effect = f"moves stations by up to {shift:.3f} m" if shift > 1e-3 else "moves no station by over 1 mm"
        warn("transformed", f"Transformed by {way.name}, which {effect} and is stated as {accuracy}.")
        return moved

    def _add_grid_columns(self) -> None:
        geodetic = numbers(self.stations, "lat", "lon")
        grid = self._project(geodetic, always_xy=False)
        if (bad := np.isfinite(geodetic).all(1) & np.isnan(grid).any(1)).any():
            raise bad_input("crs", f"{self.crs.name} cannot project {self._named(bad)}")
        if (far := outside_area(self.crs.area_of_use, geodetic[:, 0], geodetic[:, 1], 1.0)).any():
            warn("outside_projection", f"{self.crs.name} is not meant for the place of {self._named(far)}.")
        first = self.crs.axis_info[0].name.lower()
        easting, northing = grid.T[:: -1 if "northing" in first or "southing" in first else 1]
        self.stations = self.stations.drop_columns({"easting", "northing"} & set(self.stations.column_names))
        self.stations = self.stations.add_column(1, "easting", nullable(easting))
        self.stations = self.stations.add_column(2, "northing", nullable(northing))

    def _project(self, geodetic: Floats, always_xy: bool) -> Floats:
        from pyproj import Transformer

        base = self.crs.geodetic_crs
        angles = np.column_stack([geodetic[:, 0], wrap(geodetic[:, 1] - self._meridian, 360)])
        angles /= round(np.degrees(base.axis_info[0].unit_conversion_factor), 12)
        angles = angles[:, :: -1 if always_xy or base.axis_info[0].direction != "north" else 1]
        if not self.crs.is_projected:
            return angles
        with offline():
            projection = Transformer.from_crs(base, self.crs, always_xy=always_xy)
            found = projection.transform(padded(angles[:, 0]), padded(angles[:, 1]))
        grid = np.column_stack(found)[:-1]
        return np.where(np.isfinite(grid), grid, np.nan)

    def on_map(self, east_m: float = 0.0, north_m: float = 0.0) -> Floats:
        """Where a GIS draws each station, or a point near it. A local network is drawn with north at the top."""
        if isinstance(self.space, Plane):
            return self.space.to_geodetic(numbers(self.stations, "x", "y", "z"))[:, 1::-1] + np.array([east_m, north_m])
        geodetic = self.geodetic
        if east_m or north_m:
            start = geodetic * self.space.table_unit
            start[:, 2] = 0
            step = np.array([east_m, north_m, 0.0]) @ self.space.local_frames(*start.T[:2])
            geodetic = self.space.to_geodetic(self.space.to_cartesian(start) + step) / self.space.table_unit
        return self._project(geodetic, always_xy=True)

    @property
    def turn(self) -> float | None:
        """After how much the map's first coordinate repeats."""
        if self.crs is None or self.crs.is_projected:
            return None
        return round(2 * np.pi / float(self.crs.axis_info[0].unit_conversion_factor), 6)

    def _replace(self, columns: dict[str, Floats]) -> None:
        for name, values in columns.items():
            self.stations = self.stations.set_column(self.stations.column_names.index(name), name, nullable(values))

    def _named(self, chosen: Any) -> str:
        return named(self.stations["id"].filter(chosen))


def named(ids: Any) -> str:
    """'7 stations (A, B, C, D, E and 2 more)'."""
    return f"{counted(len(ids), 'station')} ({some([*ids[:5].to_pylist(), *[''] * (len(ids) - 5)], 5)})"


def _semi_axes(ellipsoid: Ellipsoid) -> tuple[float, float]:
    return ellipsoid.semi_major_m, ellipsoid.semi_major_m * (1 - ellipsoid.flattening)


def _unnamed_datum(ellipsoid: Ellipsoid) -> str:
    return f"+proj=longlat +a={ellipsoid.semi_major_m!r} +f={ellipsoid.flattening!r} +type=crs"
