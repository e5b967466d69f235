"""A network in memory: columns of numbers, with stations named by their row. NaN stands for null."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple, Self, TypedDict

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._errors import Notice, counted
from bignet._jit import Flags, Floats, Ints, in_parallel
from bignet._mapped import appended, sparse_zeros
from bignet.geodesy.ellipsoid import GRS80
from bignet.geodesy.space import Space
from bignet.linalg.indexing import spans, starts
from bignet.network.kinds import KINDS, per_kind
from bignet.network.names import rows_of

_MANY_ROWS = 100_000
_SHORTEST_RUNS = 200  # on average, for copying runs to beat taking rows
MOST_NAMED = 1000  # ids in a notice


def optional_text() -> Any:
    """A column that is empty unless it is given, so that neither a reader nor an older stored result need have it."""
    return dataclasses.field(default=None, metadata={"blank": lambda count: pa.nulls(count, pa.string())})


def optional_numbers(*width: int) -> Any:
    """As `optional_text`. The empty column takes no memory, and cannot be written to."""
    return dataclasses.field(default=None, metadata={"blank": lambda count: np.broadcast_to(np.nan, (count, *width))})


def is_blank(column: Any) -> bool:
    """Whether it is the empty column of `optional_numbers`."""
    return isinstance(column, np.ndarray) and not any(column.strides) and bool(np.isnan(column[:1]).all())


def _joined(name: str, pieces: Sequence[Any], shares: bool = False) -> Any:
    if not isinstance(pieces[0], np.ndarray):
        count = sum(map(len, pieces))
        if count > _MANY_ROWS and pieces[0].type == pa.string() and sum(own.null_count for own in pieces) == count:
            zeros = pa.py_buffer(sparse_zeros(count + 1, np.int32))
            return pa.Array.from_buffers(pa.string(), count, [zeros] * 3, count)
        return pa.concat_arrays(pieces)
    filled = [piece for piece in pieces if len(piece)]
    if name == "row" and filled and all(own.strides == (0,) and own[0] == filled[0][0] for own in filled):
        return np.broadcast_to(filled[0][0], sum(map(len, filled)))  # one number, which takes no memory
    return appended(pieces[0], np.concatenate(pieces[1:])) if shares else np.concatenate(pieces)


_fields: Any = cache(dataclasses.fields)  # an update makes dozens of small tables


@dataclass(frozen=True, eq=False)
class Columns:
    """Equally long NumPy and Arrow arrays, with the place in the input that each row came from."""

    source: pa.DictionaryArray
    row: Ints

    def __post_init__(self) -> None:
        for field in _fields(type(self)):
            if "blank" in field.metadata and getattr(self, field.name) is None:
                object.__setattr__(self, field.name, field.metadata["blank"](len(self)))

    def __len__(self) -> int:
        return len(self.row)

    def _columns(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in _fields(type(self))}

    def _blank(self) -> set[str]:
        """The optional numbers that were never given, and go on taking no memory."""
        optional = {field.name: getattr(self, field.name) for field in _fields(type(self)) if field.metadata}
        return {name for name, column in optional.items() if is_blank(column)}

    def blanked(self) -> Self:
        """Without the optional numbers that are all NaN, so that joining it fills no empty column of a large table."""
        optional = {field.name: getattr(self, field.name) for field in _fields(type(self)) if field.metadata}
        empty: dict[str, Any] = {
            name: None for name, column in optional.items() if isinstance(column, np.ndarray) and np.isnan(column).all()
        }
        return dataclasses.replace(self, **empty)

    def take(self, rows: Ints) -> Self:
        blank, indices = self._blank(), pa.array(rows)
        return type(self)(**{
            name: column[rows] if isinstance(column, np.ndarray) else column.take(indices)
            for name, column in self._columns().items() if name not in blank
        })  # fmt: skip

    def only(self, rows: Ints) -> Self:
        """As `take`, for sorted rows. Where few are left out, the runs between them are copied whole."""
        breaks = np.flatnonzero(np.diff(rows) != 1) + 1
        if not len(rows) or len(breaks) > len(rows) // _SHORTEST_RUNS:
            return self.take(rows)
        runs, blank = list(map(slice, rows[np.r_[0, breaks]], rows[np.r_[breaks - 1, -1]] + 1)), self._blank()
        return type(self)(**{
            name: _joined(name, [column[run] for run in runs])
            for name, column in self._columns().items() if name not in blank
        })  # fmt: skip

    @classmethod
    def concatenate(cls, parts: Sequence[Self], shares: bool = False) -> Self:
        """If it `shares` the memory of a stored first part, its columns must never be written to."""
        if len(parts) == 1:
            return parts[0]

        def joined(name: str) -> Any:
            return _joined(name, [getattr(part, name) for part in parts], shares)

        blank = set.intersection(*(part._blank() for part in parts))
        names = [name for name in parts[0]._columns() if name not in blank]
        columns = in_parallel(joined, names) if sum(map(len, parts)) > _MANY_ROWS else map(joined, names)
        return cls(**dict(zip(names, columns, strict=True)))

    def extended(self, more: Self) -> Self:
        """With `more` appended. It may share this table's memory."""
        return self.concatenate([self, more.blanked()], shares=True) if len(more) else self

    def place(self, i: int) -> str:
        return f"{self.source[i]}, row {self.row[i]}"


@dataclass(frozen=True, eq=False)
class Stations(Columns):
    ids: pa.StringArray
    geodetic: Floats  # latitude and longitude in degrees, and height; derived where `xyz` is given
    xyz: Floats
    held: Flags  # east, north, up
    datum: Flags  # the components whose corrections a free network keeps smallest
    geoid: Floats  # geoid height, xi and eta
    listed: Flags  # false for a station that only observations name, as in a campaign
    orthometric: Flags  # the height in `geodetic` is above the geoid, and still waits for a geoid height
    description: pa.StringArray
    frame: pa.StringArray  # null for the network's own
    epoch: Floats  # a decimal year; NaN for the network's own, if the frame is too
    velocity: Floats = optional_numbers(3)  # east, north and up, in metres a year
    site: pa.StringArray = optional_text()  # of a part of a station that discontinuities split: that station's id
    velocity_group: pa.StringArray = optional_text()  # parts with the same label share a velocity
    since: Floats = optional_numbers()  # when the data of a SINEX solution for it began
    stated_id: pa.StringArray = optional_text()  # before it was renamed or split

    def names(self, rows: Ints) -> list[str]:
        names: list[str] = self.ids.take(rows).to_pylist()
        return names

    def named(self, chosen: Any) -> list[str]:
        """The first ids of the chosen stations, for a notice."""
        return self.names(np.flatnonzero(chosen)[:MOST_NAMED])


@dataclass(frozen=True, eq=False)
class Observations(Columns):
    ids: pa.StringArray
    made_id: Flags  # the id was made from the source and row
    kind: Ints
    ends: Ints  # from, to and back, or -1
    values: Floats  # three columns; a scalar is in the first
    sigma: Floats
    covariance: Floats  # the six terms of a vector's covariance
    set: pa.StringArray
    group: pa.StringArray
    enabled: Flags
    frame: pa.StringArray  # as for stations
    epoch: Floats = optional_numbers()
    sight: Floats = optional_numbers(3)  # hi, ht and refraction
    session: pa.StringArray = optional_text()  # observations made together
    length: Floats = optional_numbers()  # of a levelled section
    face: Floats = optional_numbers()  # of the telescope; see `faces`
    scales: Floats = optional_numbers(4)  # DynAdjust's V, P, L and H, which the covariance already has in it
    frame_epoch: Floats = optional_numbers()  # of its coordinates, where that is not `epoch`, when it was observed

    @cached_property
    def size(self) -> Ints:
        """The number of scalar components of each."""
        size: Ints = per_kind("size")[self.kind]
        return size

    @cached_property
    def first_scalar(self) -> Ints:
        """Where the components of each begin among those of all, as in a result's table; and last their number."""
        return starts(self.size)

    def count_by_kind(self) -> Ints:
        """Of those that are switched on."""
        return np.bincount(self.kind[self.enabled], minlength=len(KINDS))

    def scalar_rows(self, rows: Ints) -> Ints:
        """The places of these observations' components."""
        return spans(self.first_scalar[rows], self.size[rows])

    def sights(self, rows: Ints, refraction: float) -> Floats:
        """`sight` of these rows, with no heights and this refraction where none is stated."""
        unstated = np.array([0.0, 0.0, refraction])
        if is_blank(self.sight):
            return np.tile(unstated, (len(rows), 1))
        sight = self.sight.take(rows, 0)
        return np.where(np.isnan(sight), unstated, sight)

    def lacks_sigma(self) -> Flags:
        """Which state neither a sigma nor a covariance, and wait for a weight model."""
        return np.isnan(self.sigma) & np.isnan(self.covariance[:, 0])


@dataclass(frozen=True, eq=False)
class Covariances(Columns):
    """Covariances between components of different observations, each pair once."""

    observations: Ints  # two columns
    components: Ints
    values: Floats


class FrameUse(TypedDict):
    """The frame that some rows of a file were taken to be in. docs/frames.md gives the meaning of each key."""

    rows: int
    frame: str | None
    frame_from: str
    epochs: list[float]
    epoch_from: str
    transformation: str | None


@dataclass(frozen=True)
class InputFile:
    path: str
    sha256: str
    frames: list[FrameUse] = dataclasses.field(default_factory=list, hash=False)


class Origin(NamedTuple):
    """Where a reader found the frame and the epoch of `Tables.reference`, in words for the user."""

    frame: str = "the input"
    epoch: str = "the input"


@dataclass(frozen=True, eq=False, repr=False)
class Tables:
    """Stations, observations and covariances that have passed every check on their rows."""

    stations: Stations
    observations: Observations
    covariances: Covariances
    inputs: tuple[InputFile, ...] = ()
    notices: tuple[Notice, ...] = ()  # from reading
    space: Space = GRS80
    # JSON, each if known: `frame`, `epoch`, the geographic `crs`, the input's `projection`, and the `geoid` file's name
    reference: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    origin: Origin = Origin()  # noqa: RUF009 (it cannot change)
    marks: tuple[tuple[str, str], ...] = ()  # each solution that was read as observations, and the marks of its own
    asks: tuple[str, ...] = ()  # the switches of an adjustment that the input itself asks for

    def describe(self) -> str:
        stations = counted(int(self.stations.listed.sum()), "station")
        return f"{stations}, {counted(len(self.observations), 'observation')}"


def repeated(text: str, count: int) -> pa.DictionaryArray:
    return pa.DictionaryArray.from_arrays(np.zeros(count, np.int32), pa.array([text], pa.string()))


def lookup(names: Any, among: pa.Array) -> Ints:
    """The first place of each name, or -1."""
    if len(among) > max(5000, 10 * len(names)) and isinstance(names, pa.Array) and not names.null_count:
        return rows_of(names, among).astype(np.int32)
    return np.require(pc.index_in(names, among).fill_null(-1), np.int32, "W")


def first_occurrence(names: pa.Array) -> Ints:
    """For each name, the first row that has it."""
    codes = names.dictionary_encode(null_encoding="encode").indices.to_numpy()
    first = np.empty(len(codes), np.int32)
    first[codes[::-1]] = np.arange(len(codes), dtype=np.int32)[::-1]
    return first[codes]


def flags(mask: Any) -> Flags:
    """An Arrow boolean array as NumPy, with null as false."""
    return np.require(mask.fill_null(False), np.bool_, "W")


def nullable(values: Floats) -> pa.Array:
    """An Arrow array with NaN as null."""
    missing = np.isnan(values)
    valid = pa.py_buffer(np.packbits(~missing, bitorder="little")) if missing.any() else None
    return pa.Array.from_buffers(pa.float64(), len(values), [valid, pa.py_buffer(np.ascontiguousarray(values))])
