"""The units that people read a result in. The result's own tables stay in metres, degrees and arcseconds."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._errors import bad_input
from bignet._jit import Flags, Floats
from bignet.network.kinds import CODE, KINDS, per_kind
from bignet.network.tables import flags, lookup, nullable

METRES_IN = {"m": 1.0, "usft": 1200 / 3937, "ift": 0.3048}
LENGTH_NAMES = {"m": "metres", "usft": "US survey feet", "ift": "international feet"}
ANGLE_NAMES = {"deg": "decimal degrees", "dms": "degrees, minutes and seconds", "gon": "gon"}
_GON_DEGREES, _MILLIGON_SECONDS = 0.9, 3.24
_LARGEST_WHOLE = 2.0**62

_STATION_LENGTHS = re.compile(
    r"[xyzh]|orthometric_height|geoid|(model_)?v[enu]|(total_|v_)?((sd|pu|shift|moved|type_b)_\w+|ellipse_m(aj|in)or)"
)
_STATION_AREAS = re.compile(r"c[xyzenu]{2}")
_VALUES = ("observed", "adjusted")
_DEVIATIONS = ("residual", "sigma", "stated_sigma", "sigma_adjusted", "sigma_residual", "mdb")
_GEOGRAPHIC = np.array([kind.name.endswith(("latitude", "longitude")) for kind in KINDS])


class Units(NamedTuple):
    length: str = "m"
    angle: str = "deg"

    @classmethod
    def of(cls, reference: Mapping[str, Any], chosen: str | None = None) -> "Units":
        """Those of the input, except for what is `chosen`, as in 'usft,dms'."""
        given = reference.get("units") or {}
        found = cls(given.get("length", "m"), given.get("angle", "deg"))
        for word in str(chosen or "").lower().replace(",", " ").split():
            if word not in METRES_IN and word not in ANGLE_NAMES:
                choices = "m, usft (the US survey foot) or ift (the international foot), and deg, dms or gon"
                raise bad_input("units", f"{word!r} is not one of {choices}")
            found = found._replace(length=word) if word in METRES_IN else found._replace(angle=word)
        return found

    @property
    def metres(self) -> float:
        return METRES_IN[self.length]

    @property
    def small_length(self) -> tuple[str, float]:
        """For residuals and standard deviations: the unit's name, and how many of it make a metre."""
        return ("mm", 1000.0) if self.length == "m" else (self.length, 1 / self.metres)

    @property
    def small_decimals(self) -> int:
        """Those that show a tenth of a millimetre or less."""
        return 1 if self.length == "m" else 4

    @property
    def small_angle(self) -> tuple[str, float]:
        """Likewise, and how many of it make an arcsecond."""
        return ("mgon", 1 / _MILLIGON_SECONDS) if self.angle == "gon" else ('"', 1.0)

    def small(self, metres: float) -> str:
        name, factor = self.small_length
        return f"{metres * factor:z,.{self.small_decimals}f} {name}"

    def kinds_of(self, observations: pa.Table) -> tuple[Flags, Flags]:
        """The rows that are angles, and those among them to give in gon. A latitude or longitude never is."""
        kind = lookup(observations["type"].combine_chunks(), pa.array(list(CODE)))
        angular = per_kind("angular")[kind]
        return angular, angular & ~_GEOGRAPHIC[kind] & (self.angle == "gon")

    def value_factors(self, angular: Flags, in_gon: Flags) -> Floats:
        return np.select([in_gon, angular], [1 / _GON_DEGREES, 1.0], 1 / self.metres)


METRIC = Units()


def grid_unit(crs: Any) -> str:
    """The short name of the unit of a system's first axis."""
    axis = crs.axis_info[0]
    near = (name for name, size in METRES_IN.items() if abs(size / axis.unit_conversion_factor - 1) < 1e-9)
    return next(near, axis.unit_name)


def is_rate(observations: pa.Table) -> Flags:
    return flags(pc.starts_with(observations["type"], "velocity"))


def stations_in(units: Units, stations: pa.Table, grid: str | None) -> pa.Table:
    """A column that is no longer in metres names its unit, as bignet's input does. `grid` is the unit of eastings."""
    found = {}
    for name, column in zip(stations.column_names, stations.columns, strict=True):
        power = 1 if _STATION_LENGTHS.fullmatch(name) else 2 if _STATION_AREAS.fullmatch(name) else 0
        if power and units.length != "m":
            unit = units.length + ("²" if power == 2 else "/yr" if re.fullmatch(r"(\w+_)?v[enu]|v_\w+", name) else "")
            found[f"{name} ({unit})"] = pc.divide(column, units.metres**power)
        elif name in ("easting", "northing") and grid and (grid, units.length) != ("m", "m"):
            found[f"{name} ({grid})"] = column
        else:
            found[name] = column
        if name in ("lat", "lon") and units.angle == "dms":
            found[f"{name}_dms"] = sexagesimal(column.to_numpy(), 6, "NS" if name == "lat" else "EW")
    return pa.table(found)


def observations_in(units: Units, observations: pa.Table) -> pa.Table:
    """Lengths and angles share their columns, so two more give the units of each row."""
    if units == METRIC:
        return observations
    angular, in_gon = units.kinds_of(observations)
    factors = dict.fromkeys(_VALUES, units.value_factors(angular, in_gon))
    factors |= dict.fromkeys(_DEVIATIONS, np.select([in_gon, angular], [1 / _MILLIGON_SECONDS, 1.0], 1 / units.metres))
    found = {}
    for name, column in zip(observations.column_names, observations.columns, strict=True):
        if name == "external" and units.length != "m":
            found[f"{name} ({units.length})"] = pc.divide(column, units.metres)
        else:
            found[name] = nullable(column.to_numpy() * factors[name]) if name in factors else column
        if name in _VALUES and units.angle == "dms":
            found[f"{name}_dms"] = sexagesimal(np.where(angular, column.to_numpy(), np.nan), 6)
    sort = np.where(is_rate(observations), 3, angular.astype(np.int8) + in_gon)
    found["value_unit"] = pa.array([units.length, "deg", "gon", f"{units.length}/yr"]).take(sort)
    found["residual_unit"] = pa.array([units.length, "arcsec", "mgon", f"{units.length}/yr"]).take(sort)
    return pa.table(found)


def _digits(whole: Any, width: int) -> pa.Array:
    return pc.ascii_lpad(pa.array(whole).cast(pa.string()), width, "0")


def _with_point(whole: Any, before: int, decimals: int) -> pa.Array:
    digits = _digits(whole, before + decimals)
    return pc.binary_replace_slice(digits, -decimals, -decimals, ".") if decimals else digits


def fixed(values: Floats, decimals: int) -> pa.Array:
    """Numbers as text, and NaN as null."""
    scaled, known = np.rint(values * 10.0**decimals), ~np.isnan(values)
    if (abs(scaled) > _LARGEST_WHOLE).any():
        return pa.array([f"{value:.{decimals}f}" for value in values], mask=~known)
    text = _with_point(abs(np.nan_to_num(scaled)).astype(np.int64), 1, decimals)
    return pc.binary_join_element_wise(pa.array(["", "-"]).take(pa.array(np.int8(scaled < 0), mask=~known)), text, "")


def sexagesimal(degrees: Floats, decimals: int, sides: str = "") -> pa.Array:
    """As 12°03'04.50", and NaN as null. `sides` are the letters that stand for plus and minus, such as 'NS'."""
    second = 10**decimals
    scaled = np.rint(np.nan_to_num(degrees) * 3600 * second).astype(np.int64)  # rounded once, so 59.999 carries
    minutes, seconds = np.divmod(abs(scaled), 60 * second)
    negative = pa.array(np.int8(scaled < 0), mask=np.isnan(degrees))
    before, after = (pa.array(own).take(negative) for own in (["", "" if sides else "-"], list(sides) or ["", ""]))
    parts = _digits(minutes // 60, 1), "°", _digits(minutes % 60, 2), "'", _with_point(seconds, 2, decimals), '"'
    return pc.binary_join_element_wise(before, *parts, after, "")
