"""A table of values at stations, or of places alone."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from bignet._errors import bad_input
from bignet._jit import Floats
from bignet.formats import csv, parquet
from bignet.formats.cells import DecimalMark
from bignet.geodesy.ellipsoid import GRS80
from bignet.network.arrow import batches_of
from bignet.network.faults import Faults
from bignet.network.parsing.batch import Batch, column_name
from bignet.quality.fields import Samples, Sites

_OFF_THE_EARTH_M = 100e3


def read_samples(table: Any, label: str, names: Sequence[str], encoding: str | None) -> Samples:
    """`table` is a CSV or Parquet file, or anything that Arrow can make a table of. Values keep their own unit."""
    faults, names, mark = Faults(), list(dict.fromkeys(map(column_name, names))), DecimalMark(",")
    source = str(table) if isinstance(table, Path) else label
    try:
        batches = [batch for batch in _batches(table, label, faults, encoding) if len(batch)]
    except OSError as error:
        raise bad_input(source, f"cannot be read: {error.strerror or error}") from error
    faults.raise_any()
    if not batches:
        raise bad_input(source, "has no rows")
    coordinates, geodetic = _coordinates(batches)
    ids = pa.concat_arrays([b.text("id") if b.has("id") else pa.array(b.row).cast(pa.string()) for b in batches])
    values, sigmas, first = {}, {}, batches[0]
    for name in names:
        if not first.has(name):
            faults.add(source, None, f"has no column {name!r}; name the columns that hold the values")
            continue
        values[name] = np.concatenate([_numbers(batch, name, mark) for batch in batches])
        if own := [each for each in (f"sigma_{name}", "sigma") if any(b.given(each).any() for b in batches)]:
            sigmas[name] = np.concatenate([_sigmas(batch, name, own[0], mark) for batch in batches])
    for column in ("unit", "sigma_unit"):
        if names and first.has(column):
            faults.add(source, None, f"the column {column!r} cannot be used: give values and sigmas in one unit")
    faults.raise_any()
    return Samples(Sites(source, ids.fill_null(""), coordinates, GRS80 if geodetic else None), values, sigmas)


def _batches(table: Any, label: str, faults: Faults, encoding: str | None) -> Iterator[Batch]:
    if not isinstance(table, Path):
        return batches_of(label, table, faults)
    if parquet.is_parquet(table):
        return parquet.read_batches(table, table.name, faults)
    return csv.read_batches(table, table.name, faults, encoding)


def _coordinates(batches: list[Batch]) -> tuple[Floats, bool]:
    """Latitude and longitude, or plane x and y, and which of the two."""

    def columns(names: Sequence[str], required: bool = True) -> Floats:
        return np.column_stack([np.concatenate([_coordinate(b, name, required) for b in batches]) for name in names])

    first = batches[0]
    if first.has("lat") or first.has("lon"):
        return columns(("lat", "lon")), True
    if not first.has("x"):
        raise bad_input(first.name, "needs the columns lat and lon, or x and y")
    xyz = np.c_[columns("xy"), columns("z", required=False)]
    with np.errstate(all="ignore"):
        geodetic = GRS80.to_geodetic(xyz) / GRS80.table_unit
    # A northing can be as large as the Earth's radius, but then z is only a height.
    if (abs(geodetic[:, 2]) < _OFF_THE_EARTH_M).all() and abs(xyz[:, 2]).max() > 9e3:
        return geodetic[:, :2], True
    return xyz[:, :2], False


def _coordinate(batch: Batch, name: str, required: bool) -> Floats:
    values, limit = batch.numbers(name, np.ones(len(batch), np.bool_), required), {"lat": 90, "lon": 360}.get(name, 1e9)
    batch.fault(abs(values) > limit, f"{name} must be within ±{limit:g}, not {{}}", values)
    return values


def _numbers(batch: Batch, name: str, mark: DecimalMark) -> Floats:
    """As they stand, whatever unit the header names."""
    column = batch._columns[name]
    if pa.types.is_string(column.type):
        [(column, ambiguous)] = mark.as_points([column])
        batch.fault(ambiguous, name + " is {!r}, which may have decimals or thousands", batch._columns[name])
    bare = Batch(batch.name, batch.row, pa.record_batch([column], [name]), batch.faults, batch.label)
    return bare.numbers(name, np.ones(len(batch), np.bool_), required=False)


def _sigmas(batch: Batch, value: str, name: str, mark: DecimalMark) -> Floats:
    if batch.header_unit(name) != batch.header_unit(value):
        batch.faults.add(batch.name, None, f"{value} and {name} must state the same unit")
    sigma = _numbers(batch, name, mark)
    batch.fault(batch.given(value) & ~batch.given(name), f"{name} is empty")
    batch.fault(sigma < 0, name + " must not be negative, but is {:g}", sigma)
    return sigma
