"""Geoid heights and deflections of the vertical from a grid: NTv2 as DynAdjust uses it, GTX or GeoTIFF."""

import itertools
import re
import struct
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bignet._errors import bad_input
from bignet._jit import Floats, Ints
from bignet._notices import warn
from bignet.geodesy.angles import ARCSECONDS_PER_RADIAN
from bignet.geodesy.crs import find_frame, padded, refusing
from bignet.geodesy.ellipsoid import Ellipsoid
from bignet.geodesy.grid_nodes import (
    LARGEST_GEOID_M,
    STEEPEST_ARCSECONDS,
    Lattice,
    believable,
    beside_gaps,
    checked,
    tiff_lattices,
)

_RECORD, _HEADER = 16, 11 * 16  # bytes, in NTv2
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_HEIGHT_SYSTEM = re.compile(
    r"AHD|EGM|GEOID|AVWS|[NC]G?A?VD|NZVD|MSL|EVRF|DHHN|NAP|ODN|ORTHO|HEIGHT|VERT", re.IGNORECASE
)
_BESIDE_NODE = 1e-9  # of a cell
_SLOPE_STEP_M = 100.0
_POINTS_AT_ONCE = 1 << 16


def interpolate(path: Path, space: Ellipsoid, latitude: Floats, longitude: Floats) -> Floats:
    """Rows of geoid height, xi and eta at points in degrees, with NaN outside the grid and in its gaps."""
    with path.open("rb") as file:
        head = file.read(40)
    if head.startswith(b"NUM_OREC"):
        return _from_ntv2(path, latitude, longitude)
    if head.startswith(_TIFF_MARKS) or path.suffix.lower() == ".gtx":
        lattices = tiff_lattices(path) if head.startswith(_TIFF_MARKS) else [_gtx_lattice(path, head)]
        return _through_proj(path, lattices, head.startswith(_TIFF_MARKS), space, latitude, longitude)
    raise bad_input(path, "is not a geoid: NTv2 (.gsb), GTX (.gtx), GeoTIFF and DNA geoid files (.geo) are read")


class _Subgrid(NamedTuple):
    """In arcseconds, with longitudes positive to the west. Nodes run from the south-east corner, row by row."""

    south: float
    east: float
    steps: tuple[float, float]
    nodes: Any


def _read_ntv2(path: Path) -> tuple[list[_Subgrid], float]:
    """The subgrids, mapped and not read, and the arcseconds in a unit of their deflections."""
    content = np.memmap(path, np.uint8, "r")
    damaged = bad_input(path, "is a truncated or damaged NTv2 grid, or one in text form")
    if len(content) < _HEADER:
        raise damaged
    order = "<" if content[8] == 11 else ">"

    def field(start: int, record: int, form: str) -> Any:
        return struct.unpack_from(order + form, content.data, start + record * _RECORD + 8)[0]

    units = {b"SECONDS": 1.0, b"RADIANS": ARCSECONDS_PER_RADIAN}  # the limits are in seconds either way
    unit = units.get(field(0, 3, "8s").strip(b" \0").upper())
    if field(0, 0, "i") != 11 or field(0, 2, "i") < 1 or unit is None:
        raise damaged
    subgrids, at = [], _HEADER
    for _ in range(field(0, 2, "i")):
        if len(content) < at + _HEADER:
            raise damaged
        south, north, east, west, *steps = (field(at, record, "d") for record in range(4, 10))
        count, at = field(at, 10, "i"), at + _HEADER
        with np.errstate(all="ignore"):
            shape = np.rint(np.array([north - south, west - east]) / steps) + 1
            fits = min(steps) > 0 and shape.min() >= 2 and shape.prod() == count
        if not fits or len(content) < at + count * _RECORD:
            raise damaged
        nodes = content[at : at + count * _RECORD].view(order + "f4").reshape(*shape.astype(int), 4)
        subgrids.append(_Subgrid(south, east, (steps[0], steps[1]), nodes))
        at += count * _RECORD
    systems = [field(0, record, "8s").decode("latin-1").strip(" \0") for record in (5, 6)]
    _check_is_geoid(path, systems, [field(0, record, "d") for record in range(7, 11)], subgrids[0].nodes)
    return subgrids, unit


def _check_is_geoid(path: Path, systems: list[str], axes: list[float], nodes: Any) -> None:
    """NTv2 was made for shifts between datums, and has a latitude shift where a geoid grid has its height."""
    if any(map(_HEIGHT_SYSTEM.search, systems)):
        return
    start, end = (find_frame(name) if name else None for name in systems)
    other_ellipsoid = min(axes) > 0 and max(abs(axes[0] - axes[2]), abs(axes[1] - axes[3])) > 0.01
    way = f"from {systems[0] or '?'} to {systems[1] or '?'}"
    if other_ellipsoid or (start and end and start != end):
        raise bad_input(path, f"is a grid of datum shifts, {way} by its header, and not a geoid")
    if any(systems) or nodes[len(nodes) // 2, :, 3].any():  # a geoid grid leaves the fourth field empty
        text = f"{path.name} is taken for a geoid, though its header names no height system: it leads {way}."
        warn("doubtful_geoid", text + " If it is a grid of datum shifts, every height is wrong.", source=path)


def _from_ntv2(path: Path, latitude: Floats, longitude: Floats) -> Floats:
    subgrids, unit = _read_ntv2(path)
    found, slack = np.full((len(latitude), 3), np.nan), 1e-6
    for grid in sorted(subgrids, key=lambda grid: -grid.steps[0]):  # the finest has the last word
        with np.errstate(all="ignore"):
            row = (latitude * 3600 - grid.south) / grid.steps[0]
            column = ((-longitude * 3600 - grid.east + slack) % (360 * 3600) - slack) / grid.steps[1]
        rows, columns = np.array(grid.nodes.shape[:2]) - 1 + slack
        inside = np.flatnonzero((row >= -slack) & (row <= rows) & (column >= -slack) & (column <= columns))
        for start in range(0, len(inside), _POINTS_AT_ONCE):
            own = inside[start : start + _POINTS_AT_ONCE]
            found[own] = _bicubic(grid, unit, row[own], column[own])
    return found


def _bicubic(grid: _Subgrid, unit: float, row: Floats, column: Floats) -> Floats:
    """Cubic convolution, which has the nodes' central differences as its slopes. Beside an edge or a gap, bilinear."""
    nodes, step = grid.nodes, max(grid.steps) / 3600
    indices, cubic, linear, near_edge = [], [], [], np.zeros(len(row), np.bool_)
    for place, count in zip((row, column), nodes.shape, strict=False):
        cell = np.clip(np.floor(place), 0, count - 2).astype(np.int64)
        t = place - cell
        near_edge |= (cell == 0) | (cell == count - 2)
        indices.append(np.clip(cell[:, None] + np.arange(-1, 3), 0, count - 1))
        weights = -t * (1 - t) ** 2, 2 + t * t * (3 * t - 5), t * (1 + t * (4 - 3 * t)), t * t * (t - 1)
        cubic.append(np.column_stack(weights) / 2)
        linear.append(np.column_stack([1 - t, t]))
    with np.errstate(invalid="ignore"):
        around = np.array(nodes[indices[0][:, :, None], indices[1][:, None, :], :3], np.float64) * [1.0, unit, unit]
    around[~(abs(around) < STEEPEST_ARCSECONDS).all(3)] = np.nan
    smooth = np.einsum("pi,pj,pijk->pk", *cubic, around)
    plain = np.einsum("pi,pj,pijk->pk", *linear, around[:, 1:3, 1:3])
    plain[~believable(around[:, 1:3, 1:3, 0], step)] = np.nan
    return np.where((near_edge | ~believable(around[..., 0], step))[:, None], plain, smooth)


def _gtx_lattice(path: Path, head: bytes) -> Lattice:
    south, west, *steps, rows, columns = struct.unpack(">4d2i", head.ljust(40, b"\0"))
    with suppress(ValueError):
        if path.stat().st_size == 40 + 4 * rows * columns:
            return checked(Lattice(south, west, (steps[0], steps[1]), rows, columns))
    raise bad_input(path, "is a truncated or damaged GTX grid")


def _gtx_nodes(path: Path, grid: Lattice, rows: Ints, columns: Ints) -> Floats:
    with np.errstate(invalid="ignore"):
        return np.array(np.memmap(path, ">f4", "r", 40, (grid.rows, grid.columns))[rows, columns], np.float64)


def _probed_nodes(height: Callable[[Floats], Floats], grid: Lattice, rows: Ints, columns: Ints) -> Floats:
    """PROJ gives no nodes, and fills a gap from those around it. So at a gap, the four cells that meet disagree."""
    around = []
    for up, across in itertools.product((-_BESIDE_NODE, _BESIDE_NODE), repeat=2):
        row = np.clip(rows + up, _BESIDE_NODE, grid.rows - 1 - _BESIDE_NODE)
        column = np.clip(columns + across, _BESIDE_NODE, grid.columns - 1 - _BESIDE_NODE)
        around.append(height(np.radians(np.c_[grid.south + row * grid.steps[0], grid.west + column * grid.steps[1]])))
    return np.where(np.ptp(around, axis=0) < 1e-4, around[0].round(6), np.nan)  # so that a zero is exact


def _through_proj(
    path: Path, lattices: list[Lattice], is_tiff: bool, space: Ellipsoid, latitude: Floats, longitude: Floats
) -> Floats:
    """Bilinear heights. These grids hold no deflections, so those are the geoid's slope: 1″ is 4.8 mm a kilometre."""
    from pyproj import Transformer

    name = str(path.resolve())
    if "," in name:
        raise bad_input(path, "PROJ cannot open a grid that has a comma in its path; rename it")
    quoted = name.replace('"', '""')
    with refusing(path, "is damaged, or is not a grid of geoid heights on latitude and longitude"):
        grid = Transformer.from_pipeline(f'+proj=vgridshift +grids="{quoted}" +multiplier=1')

        def unchecked(points: Floats) -> Floats:
            lat, lon = map(padded, points.T)
            found = grid.transform(lon, lat, np.zeros(len(lat)), radians=True)[2][:-1]
            return np.where(np.isfinite(found), found, np.nan)

        nodes = partial(_probed_nodes, unchecked) if is_tiff else partial(_gtx_nodes, path)

        def height(points: Floats) -> Floats:
            found = unchecked(points)
            spoilt = beside_gaps(lattices, nodes, *np.degrees(points).T) | (abs(found) > LARGEST_GEOID_M)
            return np.where(spoilt, np.nan, found)

        points = np.radians(np.column_stack([latitude, longitude]))
        east, north = space.metres_per_unit(np.column_stack([points, 0 * latitude])).T
        columns = [height(points)]
        for axis, metres in enumerate((north, east)):
            step = np.outer(_SLOPE_STEP_M / metres, np.eye(2)[axis])
            ahead, behind = height(points + step) - columns[0], columns[0] - height(points - step)
            rise = np.where(np.isnan(ahead), behind, np.where(np.isnan(behind), ahead, (ahead + behind) / 2))
            columns.append(-rise / _SLOPE_STEP_M * ARCSECONDS_PER_RADIAN)
    return np.column_stack(columns)
