"""DynAdjust's stations as rows of a stations table."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._errors import counted, some
from bignet._jit import Flags, Floats, Ints
from bignet.formats.cells import tidy
from bignet.formats.dynadjust.records import CONSTRAINT_SIGMA_M, STATION_COLUMNS, chosen, numbers, unpacked
from bignet.geodesy.crs import padded
from bignet.geodesy.ellipsoid import Ellipsoid
from bignet.network.arrow import component_letters
from bignet.network.kinds import AXES
from bignet.network.names import may_repeat
from bignet.network.parsing.batch import Batch
from bignet.network.parsing.stations import ORTHOMETRIC
from bignet.network.tables import MOST_NAMED, first_occurrence, flags, nullable

_ZONE = re.compile(r"([ns]?) *(\d{1,2})")


def station_rows(raw: Batch, space: Ellipsoid) -> tuple[Batch, list[Batch]]:
    """The stations, and the observations that hold single geocentric coordinates, which `fix` cannot."""
    raw = _without_repeats(raw)
    every = np.ones(len(raw), np.bool_)
    names = tidy(raw.text("name", every))
    encoded = raw.text("type", every).dictionary_encode()
    types = [word if word.upper() == "LLH" else word.upper() for word in encoded.dictionary.to_pylist()]
    own = np.array([*types, ""])[encoded.indices.fill_null(len(types)).to_numpy()]
    cartesian, grid, ellipsoidal = own == "XYZ", own == "UTM", own == "LLh"
    angles = ellipsoidal | (own == "LLH")
    cause = "the coordinate type must be LLH (orthometric height), LLh (ellipsoidal), XYZ or UTM, not {!r}"
    raw.fault(~(cartesian | grid | angles) & (own != ""), cause, lambda i: str(own[i]))

    placed = raw.given("xaxis") | raw.given("yaxis") | cartesian & raw.given("height")
    first, second = (unpacked(raw, column, angles) for column in numbers(raw, ("xaxis", "yaxis"), placed).T)
    third = numbers(raw, ("height",), cartesian & placed)[:, 0]
    geodetic = np.where(angles[:, None], np.column_stack([first, second]), np.nan)
    for rows, projection in _zones(raw, grid & np.isfinite(first + second), space):
        longitude, latitude = projection(padded(first[rows]), padded(second[rows]), inverse=True)
        geodetic[rows] = np.column_stack([latitude, longitude])[:-1]
    raw.fault(np.isinf(geodetic[:, 0]), "the easting and northing are out of UTM's range")

    held = _constraints(raw)
    _warn_of_axes(raw, names, ellipsoidal & (held[:, 0] != held[:, 1]))
    single = held & (cartesian & ~held.all(1))[:, None]
    held = np.where(angles[:, None], held[:, [1, 0, 2]], held) & ~single
    xyz = np.where(cartesian[:, None], np.column_stack([first, second, third]), np.nan)
    geodetic[np.isinf(geodetic)] = np.nan
    columns = {
        "id": names,
        "lat": nullable(geodetic[:, 0]),
        "lon": nullable(geodetic[:, 1]),
        "h": nullable(np.where(ellipsoidal, third, np.nan)),
        ORTHOMETRIC: nullable(np.where(ellipsoidal | cartesian, np.nan, third)),
        **{axis: nullable(column) for axis, column in zip(AXES, xyz.T, strict=True)},
        "fix": component_letters(held),
        "description": tidy(raw.text("description")),
    }
    stations = Batch(raw.name, raw.row, pa.record_batch(columns), raw.faults, raw.label)
    return stations, [_single_coordinates(raw, names, xyz, single)] if single.any() else []


def _warn_of_axes(raw: Batch, names: pa.StringArray, chosen: Flags) -> None:
    if count := int(chosen.sum()):
        own = names.filter(chosen).drop_null()[:MOST_NAMED].to_pylist()
        raw.faults.warn(
            "differs_from_dynadjust",
            f"{raw.label} holds {counted(count, 'station')} of type LLh in one horizontal component: {some(own)}. "
            "The first letter is read as north; DynAdjust 1.2.8 reads it as east, as only LLH is north first there.",
            source=raw.name,
            count=count,
            stations=own,
        )


def _without_repeats(raw: Batch) -> Batch:
    """Files merged from several surveys list a station again. That is a fault only if it then holds something else."""
    names = raw.text("name")
    if not may_repeat(names):
        return raw
    first, held = first_occurrence(names), _constraints(raw)
    stated = np.c_[held, np.nan_to_num(numbers(raw, ("xaxis", "yaxis", "height"), required=False), nan=np.inf)]
    same = (stated == stated[first]).all(1)
    for text in (raw.text(name).fill_null("") for name in ("type", "hemispherezone")):
        same &= flags(pc.equal(text, text.take(first)))
    again = (first != np.arange(len(raw))) & flags(names.is_valid()) & (same | ~held.any(1))
    if again.any():
        repeats = some(names.filter(again).unique().to_pylist())
        raw.faults.warn(
            "repeated_station",
            f"{raw.label} repeats {counted(int(again.sum()), 'station')}; the first counts: {repeats}.",
            source=raw.name,
            row=raw.row[again.argmax()],
            count=again.sum(),
        )
    columns = {name: raw.text(name).filter(~again) for name in STATION_COLUMNS}
    return Batch(raw.name, raw.row[~again], pa.record_batch(columns), raw.faults, raw.label)


def _constraints(raw: Batch) -> Flags:
    codes, words = raw.words("constraints")
    bad = np.array([not re.fullmatch("[cf]{3}|", word) for word in words])
    raw.fault(bad[codes], "the constraints must be three letters C or F, not {!r}", lambda i: words[codes[i]].upper())
    return np.array([[letter == "c" for letter in word.ljust(3)[:3]] for word in words])[codes]


def _zones(raw: Batch, used: Flags, space: Ellipsoid) -> Iterator[tuple[Ints, Any]]:
    """A zone without its hemisphere is southern, as in DynAdjust."""
    if not used.any():
        return
    from pyproj import Proj

    codes, words = raw.words("hemispherezone", used)
    for code in np.unique(codes[used & flags(raw.text("hemispherezone").is_valid())]):
        rows, found = used & (codes == code), _ZONE.fullmatch(words[code])
        if found and 1 <= int(found[2]) <= 60:
            ellipsoid = f"+a={space.semi_major_m!r} +f={space.flattening!r}"
            yield (
                np.flatnonzero(rows),
                Proj(f"+proj=utm +zone={int(found[2])} {ellipsoid}" + " +south" * (found[1] != "n")),
            )
        else:
            raw.fault(rows, "the zone must be such as 55, S55 or N32, not {!r}", lambda i: words[codes[i]].upper())


def _single_coordinates(raw: Batch, names: pa.StringArray, xyz: Floats, single: Flags) -> Batch:
    at, axis = np.nonzero(single)
    columns = {
        "id": pc.binary_join_element_wise(names.take(at), chosen(list(AXES), axis), ":"),
        "type": chosen([f"geocentric_{letter}" for letter in AXES], axis),
        "from": names.take(at),
        "value": nullable(xyz[at, axis]),
        "sigma": np.full(len(at), CONSTRAINT_SIGMA_M),
    }
    return Batch(raw.name, raw.row[at], pa.record_batch(columns), raw.faults, raw.label)
