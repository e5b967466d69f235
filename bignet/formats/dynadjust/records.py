"""What DNA and DynaML files hold in common, and the meaning of their codes."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._jit import Flags, Floats, Ints
from bignet.network.kinds import CODE, KINDS
from bignet.network.parsing.batch import Batch
from bignet.network.tables import flags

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
LARGEST_CLUSTER = 2000  # baselines or points; their matrix has 18 million terms
CONSTRAINT_SIGMA_M = 1e-5  # of a single geocentric coordinate that a station file holds
_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"


@dataclass(eq=False)
class Members:
    """A row for each reading, direction, baseline or point. A set or cluster has its rows together.

    `labels` has the columns first, second, third, id, cluster, source, coords, frame and epoch. A direction has its
    target in `second`.
    """

    labels: Batch
    head: Ints  # the first row of its measurement, whose scales, coords, frame and epoch apply
    letter: Ints
    ignored: Flags
    scalars: Floats = field(init=False)  # the value in metres or degrees, its sigma, hi and ht
    scales: Floats = field(init=False)
    vectors: Floats = field(init=False)  # as written, and so packed if they are latitudes and longitudes
    terms: Floats = field(init=False)
    blocks: Floats = field(init=False)  # rows of 9: the covariances of each vector with the later ones of its cluster
    notes: tuple[Ints, pa.Array] = field(init=False)  # in order, each with the head of its measurement

    def __post_init__(self) -> None:
        count = len(self.head)
        self.scalars, self.scales, self.vectors, self.terms = (np.full((count, k), np.nan) for k in (4, 4, 3, 6))
        self.blocks = np.empty((0, 9))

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
