"""What DNA and DynaML files hold in common, and the meaning of their codes."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._jit import Flags, Floats, Ints
from bignet.linalg.indexing import spans
from bignet.network.faults import Faults
from bignet.network.kinds import CODE, KINDS
from bignet.network.parsing.batch import Batch
from bignet.network.tables import Origin, flags

TYPES = {
    "A": "angle",
    "B": "geodetic_azimuth",
    "C": "chord_distance",
    "D": "direction",
    "E": "ellipsoid_distance",
    "G": "gnss",
    "H": "height",
    "I": "astronomic_latitude",
    "J": "astronomic_longitude",
    "K": "azimuth",
    "L": "level",
    "M": "sea_level_distance",
    "P": "latitude",
    "Q": "longitude",
    "R": "ellipsoid_height",
    "S": "slope_distance",
    "V": "zenith",
    "X": "gnss",
    "Y": "position",
    "Z": "vertical_angle",
}
VECTORS, COORDINATES = "GXY", "IJPQ"
ANGULAR = "".join(letter for letter, name in TYPES.items() if KINDS[CODE[name]].angular)
SCALES = ("vscale", "pscale", "lscale", "hscale")
TERMS = ("sigmaxx", "sigmaxy", "sigmaxz", "sigmayy", "sigmayz", "sigmazz")
STATION_COLUMNS = ("name", "constraints", "type", "xaxis", "yaxis", "height", "hemispherezone", "description")
BY_HEADER, BY_DEFAULT = "its header", "DynaML's default"  # the origin of a frame or an epoch
LARGEST_CLUSTER = 2000  # baselines or points; their matrix has 18 million terms
CONSTRAINT_SIGMA_M = 1e-5  # of a single geocentric coordinate that a station file holds
_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"


_LABELS = ("first", "second", "third", "id", "cluster", "source", "coords", "frame", "epoch", "observed")


@dataclass(eq=False)
class Members:
    """A row for each reading, direction, baseline or point. A set or cluster has its rows together.

    `labels` has the columns of `_LABELS`. A direction has its target in `second`. `epoch` is that of the frame, and
    also the date of the observation unless `observed` gives one.
    """

    labels: Batch
    head: Ints  # the first row of its measurement, whose scales, coords, frame and epochs apply
    letter: Ints
    ignored: Flags
    spoilt: Flags  # ignored, and not readable
    scalars: Floats  # the value in metres or degrees, its sigma, hi and ht
    scales: Floats
    vectors: Floats  # as written, and so packed if they are latitudes and longitudes
    terms: Floats
    blocks: Floats  # rows of 9: the covariances of each vector with the later ones of its cluster
    notes: tuple[Ints, pa.Array]  # in order, each with the head of its measurement

    @classmethod
    def blank(cls, labels: Batch, head: Ints, letter: Ints, ignored: Flags) -> "Members":
        """With the numbers and notes still to be filled in."""
        scalars, scales, vectors, terms = (np.full((len(head), k), np.nan) for k in (4, 4, 3, 6))
        spoilt, notes = np.zeros(len(head), np.bool_), (head[:0], pa.array([], pa.string()))
        return cls(labels, head, letter, ignored, spoilt, scalars, scales, vectors, terms, np.empty((0, 9)), notes)

    def take(self, kept: Flags) -> "Members":
        """A measurement that keeps any member must keep a first one, and loses its notes unless it keeps all."""
        rows, place, (left, right) = np.flatnonzero(kept), np.cumsum(kept) - 1, self.pairs()
        noted = ~np.isin(self.notes[0], self.head[~kept])
        letter, ignored, spoilt = self.letter[rows], self.ignored[rows], self.spoilt[rows]
        scalars, scales, vectors, terms = (own[rows] for own in (self.scalars, self.scales, self.vectors, self.terms))
        return Members(
            self.labels_as(self.labels.row[rows], self.labels.faults, rows), place[self.head[rows]], letter, ignored,
            spoilt, scalars, scales, vectors, terms, self.blocks[kept[left] & kept[right]],
            (place[self.notes[0][noted]], self.notes[1].filter(noted)),
        )  # fmt: skip

    def labels_as(self, row: Ints, faults: Faults, chosen: Ints | None = None) -> Batch:
        """The chosen labels, or all, under these row numbers."""
        records = pa.record_batch({name: self.labels.text(name) for name in _LABELS})
        return Batch(
            self.labels.name, row, records if chosen is None else records.take(chosen), faults, self.labels.label
        )

    def off(self) -> Flags:
        return self.ignored | self.ignored[self.head]

    def pairs(self) -> tuple[Ints, Ints]:
        """The two vectors of each row of `blocks`."""
        later, rows = self.later(), np.arange(len(self.head))
        return np.repeat(rows, later), spans(rows + 1, later)

    def of(self, letters: str) -> Flags:
        return among(self.letter, letters)

    def later(self) -> Ints:
        """For each vector, how many follow it in its cluster."""
        size = np.bincount(self.head, minlength=len(self.head))[self.head]
        return (self.head + size - 1 - np.arange(len(size))) * self.of(VECTORS)


@dataclass(frozen=True, eq=False)
class Contents:
    path: Path
    frame: str
    epoch: str
    stations: Batch | None  # with STATION_COLUMNS
    members: Members | None
    origin: Origin


def among(letter: Ints, letters: str) -> Flags:
    return np.isin(letter, list(letters.encode()))


def numbers(batch: Batch, names: tuple[str, ...], required: Flags | bool = True) -> Floats:
    """Bare numbers only, unlike a table's cells: anything else in these fields means that they are out of line."""
    found = np.empty((len(batch), len(names)))
    for k, name in enumerate(names):
        text = batch.text(name, np.broadcast_to(required, len(batch)))
        try:
            values = text.cast(pa.float64())
        except pa.ArrowInvalid:
            values = pc.if_else(pc.match_substring_regex(text, _NUMBER), text, None).cast(pa.float64())
        found[:, k] = values.to_numpy(zero_copy_only=False)
        bad = flags(text.is_valid()) & ~np.isfinite(found[:, k])
        batch.fault(bad, name + " must be a number, not {!r:.80}", text)
        found[bad, k] = np.nan
    return found


def unpacked(batch: Batch, packed: Floats, used: Flags) -> Floats:
    """Degrees from DDD.MMSSsss where `used`. Through whole numbers, as 0.3 must be 30′ and not 29′99.99″."""
    fits = used & (abs(packed) < 400)
    degrees, rest = np.divmod(np.rint(np.where(fits, abs(packed), 0) * 1e13).astype(np.int64), 10**13)
    minutes, nanoseconds = np.divmod(rest, 10**11)
    bad = used & np.isfinite(packed) & (~fits | (minutes >= 60) | (nanoseconds > 60 * 10**9))
    batch.fault(bad, "{} is not an angle in packed degrees, minutes and seconds (DDD.MMSSsss)", packed)
    found = np.copysign(degrees + (minutes * 60e9 + nanoseconds) / 3600e9, packed)
    return np.where(fits & ~bad, found, np.where(used, np.nan, packed))


def chosen(options: list[str | None], which: Ints) -> pa.StringArray:
    return pa.array(options, pa.string()).take(which)
