"""Reference frames and coordinate systems, from PROJ's database. pyproj is slow to import, so that waits for need."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from bignet._errors import bad_input
from bignet._jit import Floats
from bignet.geodesy.ellipsoid import GRS80, Ellipsoid
from bignet.geodesy.space import PLANE_AXES, Plane, Space

GEOGRAPHIC, GEOCENTRIC = ("GEOGRAPHIC_3D_CRS", "GEOGRAPHIC_2D_CRS"), ("GEOCENTRIC_CRS",)
# EPSG's "dynamic" means only that a frame's stations have velocities. These are tied to their plate all the same.
_PLATE_FIXED = re.compile(r"ETRF|ETRS")
# IGS14, IGb14, IGc20: the IGS's own realisations keep the origin, scale and orientation of the ITRF of that year.
_IGS = re.compile(r"(?i)ig[sb-h][ _-]?(?:19|20)?(\d\d)")
_ITRF_UPDATE = re.compile(r"(?i)(itrf ?\d{4})-?u\d{4}")


@contextmanager
def offline() -> Iterator[None]:
    """PROJ downloads no grid meanwhile, whatever PROJ_NETWORK says: a result must not depend on a connection."""
    from pyproj.network import is_network_enabled, set_network_enabled  # type: ignore[attr-defined]

    enabled = is_network_enabled()
    set_network_enabled(False)
    try:
        yield
    finally:
        set_network_enabled(enabled)


@contextmanager
def refusing(source: object, cause: str) -> Iterator[None]:
    """Work offline, and turn an error of PROJ's into an `InputError` with this cause."""
    from pyproj.exceptions import ProjError

    try:
        with offline():
            yield
    except ProjError as error:
        raise bad_input(source, f"{cause} (PROJ: {str(error)[:200]})") from error


@dataclass(frozen=True)
class Frame:
    name: str
    crs: str  # geographic
    ellipsoid: Ellipsoid
    dynamic: bool  # coordinates in it change as the plates move, which is less than EPSG means by the word
    ensemble: bool  # the name stands for several realisations

    @property
    def plate_fixed(self) -> bool:
        """Plain WGS 84 is neither this nor dynamic: its realisations move, but it is too rough to have an epoch."""
        return not self.dynamic and self.name != "WGS 84"

    @property
    def reference(self) -> dict[str, Any]:
        return {"frame": self.name, "crs": self.crs}


def _key(name: str) -> str:
    """One spelling for 'WGS 84' and 'wgs84', and for 'ITRF1997' and 'ITRF97'."""
    return re.sub(r"[\s_()/-]|ensemble", "", name.lower()).replace("itrf19", "itrf")


@cache
def _codes(crs_type: str) -> dict[str, str]:
    from pyproj.database import query_crs_info
    from pyproj.enums import PJType

    return {_key(info.name): f"EPSG:{info.code}" for info in reversed(query_crs_info("EPSG", PJType[crs_type]))}


def epsg_code(name: str, types: tuple[str, ...]) -> str | None:
    return next((code for each in types if (code := _codes(each).get(_key(name)))), None)


def _parse(text: str) -> Any:
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        crs = CRS.from_user_input(text)
    except (CRSError, ValueError):
        return None
    crs = crs.sub_crs_list[0] if crs.is_compound else crs
    crs = crs.source_crs if crs.is_bound and crs.source_crs else crs
    # PROJ answers a name that it does not know with a similar one.
    by_name = not (text.isdigit() or set(text) & set(":[={"))
    return None if crs.geodetic_crs is None or (by_name and _key(crs.name) != _key(text)) else crs


def _ellipsoid(crs: Any) -> Ellipsoid:
    inverse = crs.ellipsoid.inverse_flattening
    return Ellipsoid(crs.ellipsoid.semi_major_metre, 1 / inverse if inverse else 0.0)


def _meridian(crs: Any) -> float:
    return float(np.degrees(crs.prime_meridian.longitude * crs.prime_meridian.unit_conversion_factor))


@cache
def find_frame(name: str) -> Frame | None:
    """The frame of this name, or of this EPSG code, if EPSG has it."""
    if re.fullmatch(r"(?i)(epsg:)?\d{1,9}", name):
        crs = _parse(name)
        return crs and find_frame(crs.geodetic_crs.name)
    if igs := _IGS.fullmatch(name):
        return find_frame(f"ITRF{'19' if igs[1] >= '88' else '20'}{igs[1]}")
    if update := _ITRF_UPDATE.fullmatch(name):
        return find_frame(update[1])
    if (code := epsg_code(name, GEOGRAPHIC)) is None:
        return None
    crs = _parse(code)
    if crs.prime_meridian.longitude:  # 'NTF (Paris)' is NTF with longitudes from Paris
        return find_frame(crs.name.rpartition(" (")[0])
    dynamic = crs.datum.type_name.startswith("Dynamic") and not _PLATE_FIXED.match(crs.name)
    return Frame(crs.name, code, _ellipsoid(crs), dynamic, "ensemble" in crs.datum.name)


def frame_name(text: str) -> str:
    """EPSG's spelling. A frame that it lacks stays a label, which serves until something must be transformed."""
    frame = find_frame(text.strip())
    return frame.name if frame else text.strip()


@dataclass(frozen=True, eq=False)
class System:
    """How to read the coordinates of a table."""

    space: Space = GRS80
    reference: Mapping[str, Any] = field(default_factory=dict)
    meridian_degrees: float = 0.0  # where the column lon counts from, east of Greenwich
    height_unit: float = 1.0  # in metres, of the vertical part of a compound system

    def unproject(self, easting: Floats, northing: Floats) -> Floats:
        """Rows of latitude and Greenwich longitude in degrees, which are infinite outside the projection's range."""
        from pyproj import Transformer

        crs = _parse(self.reference["projection"]).to_2d()
        first = crs.axis_info[0].name.lower()
        swapped = "northing" in first or "southing" in first
        x, y = (northing, easting) if swapped else (easting, northing)
        with refusing("crs", f"PROJ cannot carry out the projection of {crs.name!r}; give lat and lon instead"):
            found = Transformer.from_crs(crs, crs.geodetic_crs).transform(padded(x), padded(y))
        axes = crs.geodetic_crs.axis_info
        degrees = np.column_stack(found)[:-1] * np.degrees(axes[0].unit_conversion_factor)
        return (degrees if axes[0].direction == "north" else degrees[:, ::-1]) + np.array([0.0, _meridian(crs)])

    def outside(self, latitude: Floats, longitude: Floats) -> Any:
        """Which points lie over 3° outside the area that the projection is meant for."""
        return outside_area(_parse(self.reference["projection"]).area_of_use, latitude, longitude, 3.0)


def outside_area(area: Any, latitude: Floats, longitude: Floats, margin: float) -> Any:
    west, south, east, north = area.bounds if area else (-180, -90, 180, 90)
    width = east - west + 360 * (east < west) + 2 * margin
    return (latitude < south - margin) | (latitude > north + margin) | ((longitude - west + margin) % 360 > width)


def padded(column: Floats) -> Floats:
    """With one more element at the end, since pyproj would take an array of one for a scalar."""
    return np.r_[column, column[-1:]]


def coordinate_system(text: str, source: object = "crs") -> System:
    """From an EPSG code, WKT, a PROJ string, `local` or `local:ne`."""
    word, _, axes = text.strip().lower().partition(":")
    if word == "local":
        if axes and axes not in PLANE_AXES:
            raise bad_input(source, f"the axes of a local system are one of {', '.join(PLANE_AXES)}, not {axes!r}")
        return System(Plane(axes or "en"))
    with refusing(source, f"PROJ cannot work with the system {text[:80]!r}"):
        return _geodetic_system(text, source)


def _geodetic_system(text: str, source: object) -> System:
    if (crs := _parse(text.strip())) is None:
        raise bad_input(source, f"{text[:80]!r} is not a geographic, projected or geocentric system that PROJ knows")
    if crs.is_derived and not crs.is_projected:
        raise bad_input(source, f"{crs.name!r} has a rotated pole or the like; give its base system's coordinates")
    base, meridian = crs.geodetic_crs, _meridian(crs)
    frame, space = find_frame(base.name), _ellipsoid(crs)
    if frame and frame.ellipsoid == space:
        reference = frame.reference
    else:
        plain = _parse(f"+proj=longlat +a={space.semi_major_m!r} +f={space.flattening!r} +type=crs")
        reference = {"crs": (plain if meridian or base.is_geocentric else base).to_wkt()}
    if crs.is_projected:
        reference["projection"] = f"EPSG:{code}" if (code := crs.to_epsg(100)) else crs.to_wkt()
    return System(space, reference, meridian, _height_unit(text.strip()))


def _height_unit(text: str) -> float:
    from pyproj import CRS

    crs = CRS.from_user_input(text)
    return float(crs.axis_info[-1].unit_conversion_factor) if crs.is_compound else 1.0
