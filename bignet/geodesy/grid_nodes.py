"""Which nodes of a geoid grid can be believed. Files mark their gaps in many ways, and often declare none."""

import re
import struct
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from bignet._errors import bad_input
from bignet._jit import Flags, Floats, Ints
from bignet.geodesy.ellipsoid import MEAN_RADIUS_M

LARGEST_GEOID_M = 150.0  # the geoid lies from 107 m below the ellipsoid to 86 m above it
STEEPEST_ARCSECONDS = 600.0  # the largest deflections on Earth are near 100″
_STEEPEST_FROM_ZERO_ARCSECONDS = 120.0  # many grids fill their gaps with zero, so that gets less benefit of the doubt
_GTX_GAP = float(np.float32(-88.8888))
_ROUNDING_M = 0.1
_MOST_SUBGRIDS = 10_000
_TIFF_TYPES = {2: "s", 3: "H", 4: "I", 12: "d", 16: "Q"}
_WIDTH, _HEIGHT, _SCALE, _TIE, _MATRIX, _KEYS, _METADATA = 256, 257, 33550, 33922, 34264, 34735, 42112
_RASTER_TYPE, _PIXEL_IS_POINT = 1025, 2
_NO_GEOID = re.compile(rb'name="TYPE"[^>]*>\s*(?!VERTICAL_OFFSET_GEOGRAPHIC_TO_VERTICAL)([A-Z_0-9]+)')


class Lattice(NamedTuple):
    """Where the nodes are, in degrees from the south-western one."""

    south: float
    west: float
    steps: tuple[float, float]
    rows: int
    columns: int


def believable(heights: Floats, step_degrees: float) -> Flags:
    """For squares of neighbouring nodes, n × k × k: whether none is a gap, or too far from the next to be a geoid."""
    slope = np.where((heights == 0).any((1, 2), keepdims=True), _STEEPEST_FROM_ZERO_ARCSECONDS, STEEPEST_ARCSECONDS)
    steepest = np.radians(slope / 3600) * np.radians(step_degrees) * MEAN_RADIUS_M + _ROUNDING_M
    with np.errstate(invalid="ignore", over="ignore"):
        good = ((abs(heights) < LARGEST_GEOID_M) & (heights != _GTX_GAP)).all((1, 2))
        for axis in (1, 2):
            good &= (abs(np.diff(heights, axis=axis)) <= steepest).all((1, 2))
    return np.asarray(good)


def beside_gaps(
    lattices: list[Lattice], nodes: Callable[[Lattice, Ints, Ints], Floats], latitude: Floats, longitude: Floats
) -> Flags:
    """Which points lie in a cell, of the finest lattice there, with a corner that cannot be believed."""
    spoilt, slack = np.zeros(len(latitude), np.bool_), 1e-6
    for grid in sorted(lattices, key=lambda grid: -grid.steps[0]):
        row = (latitude - grid.south) / grid.steps[0]
        column = ((longitude - grid.west + slack) % 360 - slack) / grid.steps[1]
        cells = grid.columns - (grid.columns * grid.steps[1] < 360 - slack)  # a global grid closes on itself
        inside = (row >= -slack) & (row <= grid.rows - 1 + slack) & (column <= cells + slack)
        row, column = np.clip(row[inside], 0, grid.rows - 2), np.clip(column[inside], 0, cells - 1)
        cell, which = np.unique(row.astype(np.int64) * cells + column.astype(np.int64), return_inverse=True)
        corner = np.arange(2)
        rows, columns = np.broadcast_arrays(
            (cell // cells)[:, None, None] + corner[:, None], ((cell % cells)[:, None, None] + corner) % grid.columns
        )
        heights = nodes(grid, rows.ravel(), columns.ravel()).reshape(-1, 2, 2)
        spoilt[inside] = ~believable(heights, max(grid.steps))[which]
    return spoilt


def checked(lattice: Lattice) -> Lattice:
    """Raises ValueError unless it could lie on the Earth."""
    south, west, steps, rows, columns = lattice
    if not (min(rows, columns) >= 2 and all(1e-9 < step <= 180 for step in steps) and abs(south) + abs(west) < 1e3):
        raise ValueError(lattice)
    return lattice


def tiff_lattices(path: Path) -> list[Lattice]:
    """Of each grid in a GeoTIFF file. Refuses one that says it is no geoid."""
    lattices = []
    try:
        with path.open("rb") as file:
            for tags in _directories(file):
                if other := _NO_GEOID.search(tags.get(_METADATA, (b"",))[0]):
                    raise bad_input(path, f"is a grid of the type {other[1].decode()}, and not a geoid")
                if _MATRIX in tags:
                    across, west, down, north = (tags[_MATRIX][k] for k in (0, 3, 5, 7))
                elif _SCALE in tags:
                    (across, down), (i, j, _, west, north) = tags[_SCALE][:2] * np.array([1, -1]), tags[_TIE][:5]
                    west, north = west - i * across, north - j * down
                else:
                    continue  # an overview or a mask
                keys, rows = tags.get(_KEYS, ()), tags[_HEIGHT][0]
                if (_RASTER_TYPE, _PIXEL_IS_POINT) not in zip(keys[4::4], keys[7::4], strict=False):
                    west, north = west + across / 2, north + down / 2
                south = min(north, north + down * (rows - 1))
                lattices.append(checked(Lattice(south, west, (abs(down), across), rows, tags[_WIDTH][0])))
    except (struct.error, LookupError, ValueError, TypeError, OverflowError, OSError) as error:
        raise bad_input(path, "is damaged, or is not a grid of geoid heights on latitude and longitude") from error
    return lattices


def _directories(file: BinaryIO) -> Iterator[dict[int, tuple]]:  # type: ignore[type-arg]
    """The tags that place each image of a TIFF or BigTIFF file."""
    order, big = "<" if file.read(2) == b"II" else ">", b"+" in file.read(2)
    offset, count = ("Q", "Q") if big else ("I", "H")

    def read(form: str, at: int | None = None) -> tuple:  # type: ignore[type-arg]
        if at is not None:
            file.seek(at)
        return struct.unpack(order + form, file.read(min(struct.calcsize(order + form), 1 << 20)))

    (at,), width = read(offset, 8 if big else 4), struct.calcsize(order + offset)
    for _ in range(_MOST_SUBGRIDS):
        entries = [read(f"HH{offset}{width}s") for _ in range(min(read(count, at)[0], 1 << 16))]
        (at,), tags = read(offset), {}
        for tag, kind, length, field in entries:
            if tag in (_WIDTH, _HEIGHT, _SCALE, _TIE, _MATRIX, _KEYS, _METADATA):
                form = f"{length}{_TIFF_TYPES[kind]}"
                inline = struct.calcsize(order + form) <= width
                place = struct.unpack(order + offset, field)[0]
                tags[tag] = struct.unpack_from(order + form, field) if inline else read(form, place)
        yield tags
        if not at:
            return
    raise ValueError("the directories run in a circle")
