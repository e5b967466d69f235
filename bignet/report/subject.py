"""A result as the plain arrays that the report, the plot and the notebook view all start from."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._jit import Flags, Floats, Ints
from bignet.formats.export.units import Units
from bignet.frames.record import describe_frames
from bignet.geodesy.map_grid import job_grid
from bignet.network.kinds import KINDS, per_kind
from bignet.network.tables import flags
from bignet.report.outliers import Outliers
from bignet.results.pieces import whole_stations
from bignet.results.result import Result

# What is observed along a line, as bits. The page's script reads these by name.
LINE = {"gnss": 1, "terrestrial": 2, "level": 4, "off": 8, "new": 16, "outlier": 32, "aside": 64, "unchecked": 128}
_FAMILY = np.array([LINE.get(kind.name, LINE["terrestrial"]) for kind in KINDS], np.int16)


class Lines(NamedTuple):
    """Each pair of stations that an observation joins, once."""

    ends: Ints
    bits: Ints


def numbers(table: pa.Table, name: str) -> Floats:
    """NaN for null, and all NaN for a column that this result does not have."""
    return table[name].to_numpy() if name in table.column_names else np.full(len(table), np.nan)


def ranked(size: Floats, count: int) -> Ints:
    """The rows of the largest sizes, largest first, leaving out NaN."""
    rows = np.flatnonzero(~np.isnan(size))
    if len(rows) > count:
        rows = np.sort(rows[np.argpartition(-size[rows], count)[:count]])
    return rows[np.argsort(-size[rows], kind="stable")]


class Subject:
    """The arrays about observations have a row for each scalar component, as `observations` has."""

    def __init__(self, result: Result, units: Units | None = None) -> None:
        self.summary = result.summary.as_json()  # the page's templates and script read it too
        self.units, self.outliers = units or Units.of(result.summary.reference), Outliers.of(result)
        self.stations, self.observations = whole_stations(result), result.observations
        self.tables, self.priors = result.state.tables, result.state.problem.priors
        self.update: dict[str, Any] = self.summary.get("update") or {}
        self.input_frames = describe_frames(result.summary.inputs)
        self.planned = bool(self.summary.get("planned"))
        given = self.tables.observations
        self.owner = np.repeat(np.arange(len(given), dtype=np.int32), given.size)
        self.kind = given.kind[self.owner]
        self.w = numbers(self.observations, "w")
        self.outlier = flags(self.observations["outlier"])
        self.aside: Flags = np.zeros(len(self.owner), np.bool_)
        if "reason" in self.observations.column_names:
            self.aside = flags(pc.is_valid(self.observations["reason"]))
        self.off = ~flags(self.observations["enabled"]) & ~self.aside
        computed = ~np.isnan(numbers(self.observations, "redundancy"))
        self.unchecked = computed & np.isnan(numbers(self.observations, "mdb")) & ~self.off & ~self.aside
        self.new = self.owner >= len(given) - self.update.get("added_observations", 0)
        self.new_station = np.arange(len(self.stations)) >= len(self.stations) - self.update.get("added_stations", 0)

    @cached_property
    def grid(self) -> Any:
        """The job's projected system, as pyproj has it, or None."""
        projection = self.summary["reference"].get("projection")
        return found.crs if projection and (found := job_grid(projection)) else None

    @cached_property
    def ends(self) -> Ints:
        return self.tables.observations.ends[self.owner]

    @cached_property
    def angular(self) -> Flags:
        return per_kind("angular")[self.kind]

    def in_small_units(self, name: str) -> Floats:
        """A column in the unit of sigma, as millimetres or feet, and arcseconds or milligon."""
        return numbers(self.observations, name) * np.where(
            self.angular, self.units.small_angle[1], self.units.small_length[1]
        )

    def vectors(self, prefix: str) -> Floats:
        """East, north and up of the stations' `shift` or `moved`."""
        return np.column_stack([numbers(self.stations, f"{prefix}_{letter}") for letter in "enu"])

    def whole(self, chosen: Flags) -> int:
        """How many observations these rows belong to, a baseline counting once."""
        return int(np.count_nonzero(np.diff(self.owner[chosen], prepend=-1)))

    @cached_property
    def lines(self) -> Lines:
        given, count = self.tables.observations, len(self.stations)
        bits = _FAMILY[given.kind]
        bits[self.owner[self.off]] = LINE["off"]
        for name, chosen in (("new", self.new), ("outlier", self.outlier & ~self.aside), ("aside", self.aside)):
            bits[self.owner[chosen]] |= LINE[name]
        which, target = np.nonzero(given.ends[:, 1:] >= 0)
        first, second = given.ends[which, 0].astype(np.int64), given.ends[which, target + 1]
        keys, line = np.unique(np.minimum(first, second) * count + np.maximum(first, second), return_inverse=True)
        joined = np.zeros(len(keys), np.int16)
        np.bitwise_or.at(joined, line, bits[which])
        return Lines(np.column_stack(np.divmod(keys, count)), joined)

    @cached_property
    def point_outlier(self) -> Flags:
        """The stations with an outlier that has no line to be drawn on, such as an observed position."""
        found = np.zeros(len(self.stations), np.bool_)
        ends = self.ends[self.outlier]
        found[ends[ends[:, 1] < 0, 0]] = True
        return found
