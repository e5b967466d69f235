"""Rows of a result's tables as the text of a listing's cells."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._jit import Floats, Ints
from bignet.formats.export.units import Units, fixed, is_rate, sexagesimal
from bignet.network.arrow import station_names
from bignet.network.kinds import CODE
from bignet.network.tables import Observations, Stations, flags
from bignet.report.listing.layout import Cells, Column
from bignet.report.subject import numbers

_AXES = (("e", "east"), ("n", "north"), ("u", "up"))
_STATION = Column("Station", is_text=True)


def _text(table: pa.Table, name: str) -> pa.Array:
    if name not in table.column_names:
        return pa.nulls(len(table), pa.string())
    return table[name].cast(pa.string()).combine_chunks()


def _joined(*parts: Any) -> pa.Array:
    return pc.binary_join_element_wise(*parts, "")


def _chosen(choice: Any, *alternatives: Any) -> pa.Array:
    return pc.choose(pa.array(np.asarray(choice, np.int8)), *alternatives)


class StationCells:
    def __init__(self, units: Units, grid_unit: str, is_local: bool) -> None:
        self.units, self.grid_unit, self.is_local = units, grid_unit, is_local

    def _lengths(self, table: pa.Table, *columns: tuple[str, str]) -> Cells:
        units = self.units
        return {Column(title, units.length): fixed(numbers(table, name) / units.metres, 4) for name, title in columns}

    def _small(self, table: pa.Table, columns: Iterable[tuple[str, str]]) -> Cells:
        (unit, factor), decimals = self.units.small_length, self.units.small_decimals
        return {Column(title, unit): fixed(numbers(table, name) * factor, decimals) for name, title in columns}

    def coordinates(self, table: pa.Table) -> Cells:
        grid = {
            Column(name.title(), self.grid_unit): fixed(numbers(table, name), 4) for name in ("easting", "northing")
        }
        geographic = {}
        for name, title, sides in (("lat", "Latitude", "NS"), ("lon", "Longitude", "EW")):
            if self.units.angle == "dms":
                geographic[Column(title)] = sexagesimal(numbers(table, name), 6, sides)
            else:
                geographic[Column(title, "degrees")] = fixed(numbers(table, name), 9)
        # With no geoid, h only repeats the orthometric height, and must not be signed for as ellipsoidal.
        repeats = np.isnan(numbers(table, "geoid")) & ~np.isnan(numbers(table, "orthometric_height"))
        ellipsoidal = np.where(repeats, np.nan, numbers(table, "h"))
        return {
            _STATION: _text(table, "id"),
            Column("Held", is_text=True): _text(table, "fix"),
            **(self._lengths(table, *zip("xyz", "xyz", strict=True)) if self.is_local else grid),
            **self._lengths(table, ("orthometric_height", "Orthometric H")),
            **geographic,
            Column("Ellipsoidal h", self.units.length): fixed(ellipsoidal / self.units.metres, 4),
            **self._lengths(table, ("geoid", "Geoid")),
            Column("Unobserved", is_text=True): _text(table, "unobserved"),
            Column("Description", is_text=True): _text(table, "description"),
        }

    def control(self, table: pa.Table) -> Cells:
        return self.coordinates(table.filter(pc.not_equal(table["fix"], "")))

    def precision(self, table: pa.Table) -> Cells:
        azimuth = np.where(numbers(table, "ellipse_major") > 0, numbers(table, "ellipse_azimuth"), np.nan)
        unit, half_turn = ("gon", 200) if self.units.angle == "gon" else ("degrees", 180)
        return {
            _STATION: _text(table, "id"),
            **self._small(table, ((f"sd_{letter}", f"sd {word}") for letter, word in _AXES)),
            **self._small(table, [("ellipse_major", "Major"), ("ellipse_minor", "Minor")]),
            Column("Azimuth", unit): fixed(np.rint(azimuth / 180 * half_turn) % half_turn, 0),
            **self._small(table, [("pu_horizontal", "95% horizontal"), ("pu_vertical", "95% vertical")]),
            **self._small(table, ((f"shift_{letter}", f"Shift {word}") for letter, word in _AXES)),
            **self._small(table, ((f"moved_{letter}", f"Moved {word}") for letter, word in _AXES)),
        }

    def total_precision(self, table: pa.Table) -> Cells:
        columns = [(f"total_sd_{letter}", f"sd {word}") for letter, word in _AXES]
        columns += [("total_pu_horizontal", "95% horizontal"), ("total_pu_vertical", "95% vertical")]
        columns += [("sd_geoid", "sd geoid"), ("total_sd_orthometric", "sd H"), ("total_pu_orthometric", "95% H")]
        return {_STATION: _text(table, "id"), **self._small(table, columns)}

    def geocentric(self, table: pa.Table) -> Cells:
        sigmas = self._small(table, ((f"sd_{axis}", f"sd {axis.upper()}") for axis in "xyz"))
        return {_STATION: _text(table, "id"), **self._lengths(table, *zip("xyz", "XYZ", strict=True)), **sigmas}

    def velocities(self, table: pa.Table) -> Cells:
        columns = [(f"v{letter}", word.title()) for letter, word in _AXES]
        columns += [(f"sd_v{letter}", f"sd {word}") for letter, word in _AXES]
        figures = {Column(title, "mm/year"): fixed(numbers(table, name) * 1000, 2) for name, title in columns}
        return {_STATION: _text(table, "id"), **figures}


def observation_cells(table: pa.Table, units: Units, critical_w: float) -> Cells:
    """Lengths and angles share the columns, so each figure has its unit."""
    angular, in_gon = units.kinds_of(table)
    sort, scale = angular.astype(np.int8) + in_gon, units.value_factors(angular, in_gon)
    geographic = angular & flags(pc.match_substring_regex(_text(table, "type"), "(lat|long)itude$"))
    (length_unit, per_metre), per_second = units.small_length, units.small_angle[1]

    def by_sort(values: Floats, *ways: Any) -> pa.Array:
        """Each row as one of the `ways` writes it. Only those that some row needs are used."""
        choice = np.select([geographic, is_rate(table)], [3, 4], sort)
        needed = np.bincount(choice, minlength=len(ways)) > 0
        blank = pa.scalar(None, pa.string())
        return _chosen(choice, *(way(values) if used else blank for way, used in zip(ways, needed, strict=True)))

    def with_unit(factor: float, decimals: int, unit: str) -> Any:
        return lambda values: _joined(fixed(values * factor, decimals), unit)

    def degrees(finer: int) -> Any:
        return (lambda values: sexagesimal(values, 2 + finer)) if units.angle == "dms" else with_unit(1, 6 + finer, "°")

    def value(name: str) -> pa.Array:
        ways = with_unit(1, 4, f" {units.length}"), degrees(0), with_unit(1, 5, " gon"), degrees(3)
        return by_sort(numbers(table, name) * scale, *ways, with_unit(1, 5, f" {units.length}/yr"))

    def small(values: Floats) -> pa.Array:
        length = with_unit(per_metre, units.small_decimals, f" {length_unit}")
        rate = with_unit(per_metre, units.small_decimals + 1, f" {length_unit}/yr")
        angles = with_unit(1, 2, '"'), with_unit(per_second, 2, " mgon"), with_unit(1, 5, '"')
        return by_sort(values, length, *angles, rate)

    sigma, stated = numbers(table, "sigma"), numbers(table, "stated_sigma")
    kind = pc.utf8_rtrim(_joined(_text(table, "type"), " ", _text(table, "component")), " ")
    return {
        Column("Id", is_text=True): _text(table, "id"),
        Column("Type", is_text=True): kind,
        **{Column(name.title(), is_text=True): _text(table, name) for name in ("from", "back", "to")},
        Column("Group", is_text=True): _text(table, "group"),
        Column("Observed"): value("observed"),
        Column("Adjusted"): value("adjusted"),
        Column("Residual"): small(numbers(table, "residual")),
        Column("Sigma"): small(sigma),
        Column("Stated"): small(np.where(stated == sigma, np.nan, stated)),
        Column("w"): fixed(numbers(table, "w"), 2),
        Column("χ²"): fixed(numbers(table, "chi2"), 1),
        Column("r"): fixed(numbers(table, "redundancy"), 2),
        Column("MDB"): small(numbers(table, "mdb")),
        Column("Remark", is_text=True): _remarks(table, critical_w),
    }


def has_set_up(observations: Observations) -> Ints:
    """The rows that state more than their value: a height above the mark, a refraction or a section's length."""
    return np.flatnonzero((abs(observations.sight) > 0).any(1) | (observations.length > 0))


def set_up_cells(observations: Observations, stations: Stations, units: Units) -> Cells:
    hi, ht, refraction = observations.sight.T
    return {
        Column("Id", is_text=True): observations.ids,
        Column("Type", is_text=True): pa.array(list(CODE)).take(observations.kind),
        Column("From", is_text=True): station_names(stations, observations.ends[:, 0]),
        Column("To", is_text=True): station_names(stations, observations.ends[:, 1]),
        Column("Set", is_text=True): observations.set,
        Column("Instrument height", units.length): fixed(np.where(hi == 0, np.nan, hi) / units.metres, 4),
        Column("Target height", units.length): fixed(np.where(ht == 0, np.nan, ht) / units.metres, 4),
        Column("Refraction"): fixed(refraction, 3),
        Column("Length", units.length): fixed(observations.length / units.metres, 1),
    }


def _remarks(table: pa.Table, critical_w: float) -> pa.Array:
    """Why something was set aside stands with the decisions."""
    enabled, decided, outlier = flags(table["enabled"]), flags(table["reason"].is_valid()), flags(table["outlier"])
    remarks = {
        "SET ASIDE": decided & ~enabled,
        "DOWN-WEIGHTED": decided,
        "switched off": ~enabled,
        "OUTLIER": outlier & (abs(numbers(table, "w")) > critical_w),
        "OUTLIER by χ²": outlier,
        "unchecked": ~np.isnan(numbers(table, "redundancy")) & np.isnan(numbers(table, "mdb")),
    }
    return pa.array([*remarks, ""]).take(np.select(list(remarks.values()), list(range(len(remarks))), len(remarks)))


def plain_cells(table: pa.Table, digits: int) -> Cells:
    """A small table as it stands, under its own names."""
    found = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        title = name.replace("_", " ").capitalize()
        if pa.types.is_floating(column.type):
            texts = [None if value is None else f"{value:.{digits}g}" for value in column.to_pylist()]
            found[Column(title)] = pa.array(texts, pa.string())
        elif pa.types.is_nested(column.type):
            texts = [", ".join(map(str, value or ())) for value in column.to_pylist()]
            found[Column(title, is_text=True)] = pa.array(texts, pa.string())
        else:
            found[Column(title, is_text=not pa.types.is_integer(column.type))] = _text(table, name)
    return found
