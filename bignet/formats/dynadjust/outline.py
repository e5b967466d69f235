"""A network arranged as DynAdjust's stations and measurements, for either writer. What cannot be kept is refused."""

import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._errors import bad_input, counted, some
from bignet._jit import Flags, Floats, Ints
from bignet.equations.unknowns import direction_sets
from bignet.formats.dynadjust.fields import check_datum, day, frame_label, number, packed
from bignet.formats.dynadjust.geoid_file import HEIGHT_WIDTH
from bignet.formats.dynadjust.records import CONSTRAINT_SIGMA_M, LARGEST_CLUSTER, TYPES
from bignet.frames.joining import stated
from bignet.frames.reframing import SAME_EPOCH_YEARS
from bignet.geodesy.angles import ARCSECONDS_PER_RADIAN
from bignet.geodesy.space import Plane
from bignet.linalg.graphs.connection import connected
from bignet.network.clusters import Rows
from bignet.network.faults import Faults
from bignet.network.kinds import AXES, CODE, KINDS, per_kind
from bignet.network.tables import Tables, flags

_LETTER = np.array([next((key for key, name in TYPES.items() if name == kind.name), "") for kind in KINDS])
_GEOCENTRIC = np.array([CODE[f"geocentric_{axis}"] for axis in AXES])
_HEIGHTS = [CODE["height"], CODE["ellipsoid_height"]]
_MADE_SET = re.compile(r"(?:(\d{1,10})/)?\d+@[0-9a-f]{8}")
_DATABASE_ID = re.compile(r"0|[1-9]\d{0,8}")
_ROWS_AT_ONCE = 1 << 15


class Station(NamedTuple):
    name: str
    constraints: str
    type: str
    coordinates: tuple[str, ...]
    description: str


class Row(NamedTuple):
    """One observation. `note` has what DynAdjust has no field for."""

    names: list[str]  # first, second and third
    values: list[float]
    sigma: float
    heights: list[float]
    terms: list[float]
    id: str
    enabled: bool
    note: dict[str, Any]


class Measurement(NamedTuple):
    letter: str
    rows: list[Row]  # three for each point in LLH or LLh
    cluster: str
    frame: str
    epoch: str
    coords: str = ""
    covariance: Floats | None = None  # the lower triangle for a cluster, with latitudes and longitudes in radians

    def vectors(self, width: int) -> Iterator[tuple[Row, list[str], list[float], list[list[float]]]]:
        """Each member with its coordinates, its six terms, and its nine covariances with each later member."""
        geographic = self.coords.upper() == "LLH"
        for k, row in enumerate(self.rows[:: 3 if geographic else 1]):
            coordinates = [number(value, width) for value in row.values]
            if geographic:
                latitude, longitude, height = (own.values[0] for own in self.rows[3 * k : 3 * k + 3])
                coordinates = [packed(latitude), packed(longitude), number(height, width)]
            if self.covariance is None:
                yield row, coordinates, row.terms, []
            else:
                own, *later = self.covariance[3 * k :, 3 * k : 3 * k + 3].reshape(-1, 3, 3).transpose(0, 2, 1)
                yield row, coordinates, own[np.triu_indices(3)].tolist(), [block.ravel().tolist() for block in later]


def unfit_names(ids: pa.StringArray, widest: int) -> Iterator[tuple[Flags, str]]:
    odd = flags(pc.match_substring_regex(ids, r"^([*\s]|[#!] )|\s$|[\p{Cc}\x{FFFE}\x{FFFF}]"))
    yield odd, "a name in DynAdjust's files cannot start like a comment, or have odd blanks"
    yield pc.binary_length(ids).to_numpy() > widest, f"a name in this format has {widest:,} bytes at most"


def station_record(
    name: str, held: list[bool], geodetic: list[float], xyz: list[float], orthometric: bool, description: str | None
) -> Station:
    """`held` is for the three coordinates as they are written."""
    letters, text = "".join("FC"[own] for own in held), re.sub(r"[\x00-\x1f\ufffe\uffff]", " ", description or "")
    if not math.isnan(xyz[0]):
        return Station(name, letters, "XYZ", tuple(number(value, 19) for value in xyz), text)
    coordinates = packed(geodetic[0]), packed(geodetic[1]), number(geodetic[2], 19)
    return Station(name, letters, "LLH" if orthometric else "LLh", coordinates, text)


class Outline:
    def __init__(self, tables: Tables, widest_name: int) -> None:
        if isinstance(tables.space, Plane):
            raise bad_input("network", "is local, and DynAdjust's formats hold geodetic networks only")
        check_datum(tables.reference)
        self.tables, self._faults = tables, Faults()
        self._listed = tables.stations.take(np.flatnonzero(tables.stations.listed))
        for bad, cause in unfit_names(tables.stations.ids, widest_name):
            self._faults.rows(tables.stations, bad, cause + ": {!r}", tables.stations.ids)
        self._frames, self._epochs = stated(tables.observations, tables.reference)
        self.frame, self.epoch = self._header()
        self._single, written = self._single_coordinates()
        self._geographic = np.zeros(len(written), np.bool_)
        self._arrange(np.flatnonzero(written))
        vector = (tables.observations.size == 3) | self._geographic
        self._dated_apart = vector & (abs(tables.observations.epoch - self._epochs) > SAME_EPOCH_YEARS)
        self._check_stations()
        self._warn_of_ellipsoidal_heights()
        self._warn_of_dates()
        self._faults.raise_any()
        self.station_count, self.measurement_count = len(self._listed), len(self._start) - 1

    def _refuse(self, bad: Flags, cause: str, *details: Any) -> None:
        self._faults.rows(self.tables.observations, bad, "DynAdjust's formats cannot hold " + cause, *details)

    def _warn_of_dates(self) -> None:
        if count := int(self._dated_apart.sum()):
            text = f"For {counted(count, 'GNSS observation')} the epoch field holds the epoch of the coordinates. The "
            text += "date observed, which discontinuities go by, is kept in comments that only bignet reads."
            self._faults.warn("kept_in_comments", text, count=count)

    def _header(self) -> tuple[str, str]:
        reference, observations = self.tables.reference, self.tables.observations
        frames, epochs = stated(self._listed, reference)
        found = dict.fromkeys(zip(frames.to_pylist(), np.nan_to_num(epochs).tolist(), strict=True))
        if len(found) > 1:
            raise bad_input("network", "its stations differ in frame or epoch, and a file has one; give --frame")
        frame, epoch = next(iter(found), (reference.get("frame"), reference.get("epoch")))
        own = flags(pc.equal(self._frames, frame)) if frame else flags(self._frames.is_null())
        self._foreign = per_kind("framed")[observations.kind] & ~own
        return frame_label(frame), day(epoch or None)

    def _single_coordinates(self) -> tuple[Flags, Flags]:
        """The geocentric coordinates that become constraints of their stations, and the other observations."""
        stations, own = self.tables.stations, self.tables.observations
        rows = np.flatnonzero(chosen := np.isin(own.kind, _GEOCENTRIC))
        at, axis = own.ends[rows, 0], np.searchsorted(_GEOCENTRIC, own.kind[rows])
        fits = np.zeros(len(own), np.bool_)
        fits[rows] = (own.values[rows, 0] == stations.xyz[at, axis]) & ~stations.held[at].any(1)
        fits &= (own.sigma == CONSTRAINT_SIGMA_M) & own.enabled
        fits[self.tables.covariances.observations] = False
        single = np.zeros((len(stations), 3), np.bool_)
        single[at, axis] = fits[rows]
        self._refuse((_LETTER[own.kind] == "") & ~fits, "the type {}", lambda i: KINDS[own.kind[i]].name)
        return single[stations.listed], ~chosen

    def _warn_of_ellipsoidal_heights(self) -> None:
        """DynAdjust 1.2.8 treats the type LLh otherwise than LLH."""
        own, observations = self._listed, self.tables.observations
        if (chosen := (own.held[:, 0] != own.held[:, 1]) & ~own.orthometric & np.isnan(own.geoid).all()).any():
            text = (
                f"DynAdjust 1.2.8 will hold the other of north and east at {some(own.named(chosen), 5)}, as it reads "
                "the constraints of the type LLh east first. Swap the two letters for it, or give a geoid to get LLH."
            )
            self._faults.warn("differs_from_dynadjust", text, count=chosen.sum(), stations=own.named(chosen))
        if count := int((self._geographic & (observations.kind == CODE["ellipsoid_height"])).sum()):
            text = f"{counted(count, 'point')} are written in LLh clusters, which DynAdjust 1.2.8 does not convert."
            self._faults.warn("differs_from_dynadjust", text, count=count)

    def _check_stations(self) -> None:
        stations = self._listed
        self._faults.rows(stations, stations.datum.sum(1) > 0, "DynAdjust's formats cannot hold the column datum")
        if count := int(np.isnan(stations.geodetic).any(1).sum()):
            self._faults.warn(
                "blank_coordinates",
                f"The coordinates of {counted(count, 'station')} are unknown and left blank. "
                "bignet reads that, but DynAdjust needs approximate ones.",
                count=count,
            )

    def _arrange(self, written: Ints) -> None:
        """Gather the observations of each set and cluster, in the order of their first."""
        own, pairs = self.tables.observations, self.tables.covariances.observations
        count, kind, at = len(own), own.kind, own.ends[:, 0]
        correlated = np.zeros(count, np.bool_)
        correlated[pairs] = True
        points = np.flatnonzero(
            (kind[:-2] == CODE["latitude"]) & (kind[1:-1] == CODE["longitude"]) & np.isin(kind[2:], _HEIGHTS)
            & (at[:-2] == at[1:-1]) & (at[:-2] == at[2:])
        )[:, None] + np.arange(3)  # fmt: skip
        points = points[(correlated | self._foreign)[points].sum(1) > 0]
        self._geographic[points] = True
        vector = (own.size == 3) | self._geographic
        self._refuse(correlated & ~vector, "covariances, other than among baselines or among points")
        self._refuse(self._foreign & ~vector, "a single coordinate in another frame than the stations; give --frame")
        self._refuse((own.size == 3) & (abs(own.sight) > 0).any(1), "antenna heights; reduce the vector to the marks")
        unused = abs(own.sight) > 0
        unused[np.isin(_LETTER[kind], list("SVZ")), :2] = False
        if unused.any():
            self._faults.warn(
                "kept_in_comments",
                f"For {counted(int(unused.any(1).sum()), 'observation')}, DynAdjust has no use for the refraction or "
                "for heights on horizontal angles. These are kept in comments that only bignet reads.",
                count=unused.any(1).sum(),
            )

        set_of, first = direction_sets(own)
        directions = np.flatnonzero(set_of >= 0)
        links = np.r_[pairs, points[:, :2], points[:, 1:], np.column_stack([directions, first[set_of[directions]]])]
        groups, group = connected(count, links.astype(np.int32))
        lead = np.full(groups, count)
        np.minimum.at(lead, group, np.arange(count))
        lead = lead[group]
        family = np.where(self._geographic, -1, kind)
        family[points] -= kind[points[:, 2:]]
        self._refuse(vector & (family != family[lead]), "a cluster of different types of observation")
        self._refuse(vector & (own.enabled != own.enabled[lead]), "a cluster that is switched off in part")
        labels = self._frames.dictionary_encode(null_encoding="encode").indices.to_numpy(), np.nan_to_num(self._epochs)
        differs = (labels[0] != labels[0][lead]) | (labels[1] != labels[1][lead])
        self._refuse(differs & per_kind("framed")[kind] & vector, "a cluster in several frames or epochs")
        members = np.bincount(lead, np.where(self._geographic, 1 / 3, vector), count)
        self._refuse(members > LARGEST_CLUSTER + 0.5, f"a cluster of over {LARGEST_CLUSTER:,} members")
        self._faults.raise_any()

        # Switching off the first direction would switch off its whole set, so one that is on comes first.
        opening = np.full(count, count)
        np.minimum.at(opening, lead[own.enabled], np.flatnonzero(own.enabled))
        self._order = written[np.lexsort((written, written != opening[lead[written]], lead[written]))]
        self._start = np.flatnonzero(np.diff(lead[self._order], prepend=-1, append=-1))
        clustered = np.flatnonzero(vector & (np.bincount(lead, minlength=count)[lead] > 1))
        leads, cluster = np.unique(lead[clustered], return_inverse=True)
        self._rows = Rows(own, clustered, cluster.astype(np.int32), len(leads))
        self._blocks = self._rows.covariance(own, self.tables.covariances)

    def stations(self) -> Iterator[Station]:
        own = self._listed
        cartesian = own.held.sum(1) % 3 == 0  # other constraints are on latitude, longitude and height
        xyz, held = np.where(cartesian[:, None], own.xyz, np.nan), own.held[:, [1, 0, 2]] | self._single
        # With a geoid file, DynAdjust takes every height as orthometric, whatever the record says.
        reduced = ~own.orthometric & (not np.isnan(own.geoid).all())
        written = [float(number(values[0], HEIGHT_WIDTH)) for _, values in self.geoid()]  # so that h comes back whole
        geodetic = own.geodetic - np.outer(reduced * np.array(written or 0.0), [0, 0, 1])
        columns = held.tolist(), geodetic.tolist(), xyz.tolist(), (own.orthometric | reduced).tolist()
        return map(station_record, own.ids.to_pylist(), *columns, own.description.to_pylist())

    def geoid(self) -> list[tuple[str, list[float]]]:
        """Of every station, or of none."""
        if np.isnan(self._listed.geoid).all():
            return []
        return list(zip(self._listed.ids.to_pylist(), np.nan_to_num(self._listed.geoid).tolist(), strict=True))

    def measurements(self) -> Iterator[Measurement]:
        own, names = self.tables.observations, [*self.tables.stations.ids.to_pylist(), ""]
        for first in range(0, self.measurement_count, _ROWS_AT_ONCE):
            start = self._start[first : first + _ROWS_AT_ONCE + 1]
            chosen = self._order[start[0] : start[-1]]
            rows, sets = self._rows_of(chosen, names), own.set.take(chosen).to_pylist()
            frames = self._frames.take(chosen).to_pylist()
            bounds = (start - start[0]).tolist()
            for a, b, i in zip(bounds, bounds[1:], chosen[bounds[:-1]].tolist(), strict=False):
                letter, coords, covariance = str(_LETTER[own.kind[i]]), "", None
                if self._geographic[i]:
                    letter, coords = "Y", "LLH" if own.kind[i + 2] == CODE["height"] else "LLh"
                if b - a > 1 and letter != "D":
                    letter, covariance = letter.replace("G", "X"), self._covariance(i)
                vector, made = letter in "GXY", _MADE_SET.fullmatch(sets[a] or "")
                epoch = day(self._epochs[i] if vector else own.epoch[i])
                frame = frame_label(frames[a]) if vector else ""
                coords = coords or "XYZ" * (letter == "Y")
                yield Measurement(letter, rows[a:b], (made and made[1]) or "", frame, epoch, coords, covariance)

    def _covariance(self, i: int) -> Floats:
        block = self._rows.cluster[i]
        size, at = self._rows.start[block + 1] - self._rows.start[block], self._blocks.value_start[block]
        matrix = self._blocks.values[at : at + size * size].reshape(size, size).T
        unit = np.tile([1 / ARCSECONDS_PER_RADIAN] * 2 + [1.0], size // 3) if self._geographic[i] else np.ones(size)
        return matrix * np.outer(unit, unit)

    def _rows_of(self, chosen: Ints, names: list[str]) -> list[Row]:
        own, rows = self.tables.observations.take(chosen), []
        ends = np.where((own.kind == CODE["angle"])[:, None], own.ends[:, [0, 2, 1]], own.ends)
        sighted = np.isin(_LETTER[own.kind], list("SVZ"))
        texts = (column.to_pylist() for column in (own.ids, own.group, own.set))
        numbers = (c.tolist() for c in (ends, own.values, own.sigma, own.sight, own.covariance, own.enabled))
        for name, group, label, at, values, sigma, sight, terms, enabled, made, fields, third in zip(
            *texts, *numbers, own.made_id.tolist(), sighted.tolist(), self._geographic[chosen].tolist(), strict=True
        ):
            plain = not made and not third and _DATABASE_ID.fullmatch(name)  # three rows of a point share one field
            note = {"id": name} if not made and not plain else {}
            if group:
                note["group"] = group
            if label and not _MADE_SET.fullmatch(label):
                note["set"] = label
            for key, value in zip(("hi", "ht", "refraction")[2 * fields :], sight[2 * fields :], strict=True):
                if not math.isnan(value):
                    note[key] = value
            heights = sight[:2] if fields else [math.nan] * 2
            rows.append(
                Row([names[k] for k in at], values, sigma, heights, terms, name if plain else "", enabled, note)
            )
        for k in np.flatnonzero(self._dated_apart[chosen]):
            rows[k].note["observed"] = day(own.epoch[k])
        return rows
