"""The coordinate system that a result is exported in."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._errors import bad_input, counted, some
from bignet._jit import Flags, Floats
from bignet._notices import warn
from bignet.formats.export.units import Units, grid_unit
from bignet.frames.reframing import SAME_EPOCH_YEARS
from bignet.geodesy.angles import wrap
from bignet.geodesy.crs import coordinate_system, find_frame, outside_area, padded
from bignet.geodesy.ellipsoid import Ellipsoid
from bignet.geodesy.local_axes import frames_at
from bignet.geodesy.map_grid import MapGrid, job_grid
from bignet.geodesy.space import Plane, Space
from bignet.geodesy.transformations import Transformation, transformation
from bignet.network.tables import nullable

_DECADE = 10.0
_SAME_ELLIPSOID_M = 1e-3  # GRS80 and that of WGS 84 are 0.1 mm apart
_SOUTHERN_NORTHING_M = 10_000_000.0


def numbers(table: pa.Table, *names: str) -> Floats:
    """Columns side by side, with NaN for null."""
    return np.column_stack([table[name].to_numpy() for name in names])


class OutputSystem:
    """`stations` is the result's table with its coordinates in this system, and `reference` describes their frame.

    Heights are in metres. `vertical` is the second half of a compound system, which may have another unit.
    """

    def __init__(self, stations: pa.Table, space: Space, reference: Mapping[str, Any], crs: str | None) -> None:
        self.stations, self.space, self.reference = stations, space, dict(reference)
        self._has_velocities = "ve" in stations.column_names or reference.get("motion") == {}  # estimated, or given
        self.crs: Any = None  # two-dimensional; a local network has none
        self.vertical: Any = None
        self.grid_unit: str | None = None  # of easting and northing
        if isinstance(space, Plane):
            if crs is not None:
                raise bad_input("crs", "the network is local, so its place on the Earth is not known")
            return
        from pyproj.exceptions import ProjError

        try:
            self._choose(crs, space)
        except ProjError as error:
            raise bad_input("crs", f"PROJ cannot compute coordinates in {str(crs)[:80]}: {error}") from error

    def _choose(self, crs: str | None, space: Ellipsoid) -> None:
        from pyproj import CRS

        in_zones = crs is not None and crs.strip().lower() == "utm"
        projection = self.reference.get("projection")
        if crs is not None and not in_zones:
            self._change_to(crs, space)
            self._grid = MapGrid(self.crs)
        else:
            own = job_grid(projection) if projection and not in_zones else None
            self._grid = own or MapGrid(CRS(self.reference.get("crs") or _unnamed_datum(space)).to_2d())
            self.crs = self._grid.crs
        self.geodetic = numbers(self.stations, "lat", "lon", "h")
        if in_zones:
            self._add_zones(space)
        elif self.crs.is_projected:
            self._add_grid()
        elif crs is not None:
            self._replace(dict.fromkeys(("easting", "northing"), np.full(len(self.stations), np.nan)))
            if meridian := self._grid.meridian_degrees:
                self._replace({"lon": wrap(self.geodetic[:, 1] - meridian, 360)})
        if self.vertical is not None:
            self._check_heights()

    def _change_to(self, text: str, space: Ellipsoid) -> None:
        from pyproj import CRS

        system = coordinate_system(text)
        if isinstance(target := system.space, Plane):
            raise bad_input("crs", "a geodetic network cannot be exported as a local one; name a projection")
        crs = CRS.from_user_input(text.strip())
        if crs.is_compound:
            crs, self.vertical = crs.sub_crs_list[:2]
        if crs.is_bound or (self.vertical is not None and self.vertical.is_bound):
            cause = f"{crs.name!r} also states a datum shift, which only EPSG may give; name the system without it"
            raise bad_input("crs", cause)
        self.crs = (CRS(system.reference["crs"]) if crs.is_geocentric else crs).to_2d()
        own, wanted = self.reference.get("frame"), system.reference.get("frame")
        kept = {"epoch": self.reference.get("epoch"), "units": self.reference.get("units")}
        self.space, self.reference = target, kept | dict(system.reference)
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
        # The geoid stays where it is, so its height above the new ellipsoid changes as the station's does.
        before, geoid = numbers(self.stations, "h", "geoid").T
        self._replace({"geoid": geoid + geodetic[:, 2] - before})
        self._replace(dict(zip(("x", "y", "z", "lat", "lon", "h"), (*xyz.T, *geodetic.T), strict=True)))

    def _moved(self, source: Any, frame: Any, xyz: Floats, placed: Flags) -> Floats:
        start, epoch = xyz[placed], self.reference["epoch"]
        way = transformation(source, frame, start)
        if (year := way.defining_epoch) and epoch is None and not source.dynamic:
            epoch = self.reference["epoch"] = year
        if year and abs((epoch or 0) - year) > SAME_EPOCH_YEARS:
            cause = f"the transformation from {source.name} to {frame.name} holds only for coordinates at {year}"
            raise bad_input("crs", f"{cause}; adjust with that --epoch, or export a moving result with it")
        moved, bad = way(start, np.full(len(start), epoch or np.nan)), np.zeros(len(xyz), np.bool_)
        bad[placed] = way.outside(start) | np.isnan(way(start, np.full(len(start), 2000.0))).any(1)
        if bad.any():
            raise bad_input("crs", f"{way.name} does not cover {self._named(bad)}")
        if np.isnan(moved).any():
            raise bad_input("crs", f"{way.name} depends on time, and the result states no epoch")
        if "ve" in self.stations.column_names:
            self._transform_velocities(way, start, placed, epoch)
        accuracy = f"accurate to {way.accuracy_m:g} m" if way.accuracy_m >= 0 else "of unknown accuracy"
        shift = np.linalg.norm(moved - start, axis=1).max()
        effect = f"moves stations by up to {shift:.3f} m" if shift > 1e-3 else "moves no station by over 1 mm"
        when = f" at the epoch {epoch:.3f}" if epoch and (source.dynamic or frame.dynamic) else ""
        warn("transformed", f"Transformed{when} by {way.name}, which {effect} and is stated as {accuracy}.")
        if text := way.missing_motion(start):
            warn("unmodelled_motion", text)
        return moved

    def _transform_velocities(self, way: Transformation, start: Floats, placed: Flags, epoch: float) -> None:
        """Two frames may drift against each other, as one that is fixed to a plate does against the ITRF."""
        now, later = (way(start, np.full(len(start), epoch + years)) for years in (0, _DECADE))
        drift = np.zeros((len(placed), 3))
        drift[placed] = np.einsum("nij,nj->ni", frames_at(self.space, now), later - now) / _DECADE
        for names in (("ve", "vn", "vu"), ("model_ve", "model_vn", "model_vu")):
            if names[0] in self.stations.column_names:
                self._replace(dict(zip(names, (numbers(self.stations, *names) + drift).T, strict=True)))

    def _check_heights(self) -> None:
        """bignet cannot tell which vertical datum the user's benchmarks and geoid are in, so it converts none."""
        name, lacking = self.vertical.name, pc.is_null(self.stations["orthometric_height"])
        if not self.vertical.is_vertical or self.vertical.axis_info[0].direction != "up":
            raise bad_input("crs", f"{name!r} is not a system of heights")
        if pc.all(lacking).as_py():
            cause = f"{name!r} needs orthometric heights, and the result has none; adjust it with a geoid (--geoid)"
            raise bad_input("crs", cause)
        warn("assumed_heights", f"The result's orthometric heights are taken to be {name}, with no transformation.")
        if count := pc.sum(lacking).as_py():
            warn("no_height", f"No orthometric height is known for {self._named(lacking)}.", count=count)

    def _add_grid(self) -> None:
        grid = self._grid.easting_northing(self.geodetic)
        if (bad := np.isfinite(self.geodetic[:, :2]).all(1) & np.isnan(grid).any(1)).any():
            raise bad_input("crs", f"{self.crs.name} cannot project {self._named(bad)}")
        if (far := outside_area(self.crs.area_of_use, self.geodetic[:, 0], self.geodetic[:, 1], 1.0)).any():
            warn("outside_projection", f"{self.crs.name} is not meant for the place of {self._named(far)}.")
        self.grid_unit = grid_unit(self.crs)
        self._lead_with({"easting": nullable(grid[:, 0]), "northing": nullable(grid[:, 1])})

    def _add_zones(self, space: Ellipsoid) -> None:
        """UTM on the result's own ellipsoid, with each station in the plain 6° zone of its longitude."""
        from pyproj import Proj

        latitude, longitude, _ = self.geodetic.T
        inside, south = (latitude >= -80) & (latitude <= 84), latitude < 0
        if (polar := np.isfinite(latitude) & ~inside).any():
            warn("no_zone", f"UTM ends at 80° S and 84° N, so it has no place for {self._named(polar)}.")
        zone = (np.nan_to_num(longitude) + 180) // 6 % 60 + 1
        grid = np.full((len(zone), 2), np.nan)
        for number in np.unique(zone[inside]):
            rows = inside & (zone == number)
            projection = Proj(proj="utm", zone=int(number), a=space.semi_major_m, f=space.flattening)
            grid[rows] = np.column_stack(projection(padded(longitude[rows]), padded(latitude[rows])))[:-1]
        self.grid_unit = "m"
        self._lead_with({
            "easting": nullable(grid[:, 0]),
            "northing": nullable(grid[:, 1] + _SOUTHERN_NORTHING_M * south),
            "zone": pa.array(zone.astype(np.int32), mask=~inside),
            "hemisphere": pa.array(np.where(south, "S", "N"), mask=~inside),
        })  # fmt: skip

    def _lead_with(self, columns: dict[str, pa.Array]) -> None:
        self.stations = self.stations.drop_columns(["easting", "northing"])
        for place, (name, column) in enumerate(columns.items(), 1):
            self.stations = self.stations.add_column(place, name, column)

    def in_own_units(self) -> pa.Table:
        """`stations`, with the orthometric heights in the unit of a compound system."""
        if self.vertical is None and (length := Units.of(self.reference).length) != "m":
            text = f"Heights and precision are in metres, not in the input's {length}; --units converts them in CSV."
            warn("height_unit", text)
        if self.vertical is None or (axis := self.vertical.axis_info[0]).unit_conversion_factor == 1:
            return self.stations
        warn(
            "height_unit", f"orthometric_height is in the unit of its system, the {axis.unit_name}; h stays in metres."
        )
        heights = pc.divide(self.stations["orthometric_height"], axis.unit_conversion_factor)
        return self.stations.set_column(
            self.stations.column_names.index("orthometric_height"), "orthometric_height", heights
        )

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
        return self._grid.on_map(geodetic)

    @property
    def coordinate_epoch(self) -> float | None:
        """None where coordinates do not change with time, as in a frame that is fixed to its plate."""
        frame = find_frame(self.reference["frame"]) if self.reference.get("frame") else None
        is_static = frame and frame.plate_fixed and not self._has_velocities
        return None if is_static else self.reference.get("epoch")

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
