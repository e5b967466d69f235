"""A result as map layers: stations, observation lines and error ellipses."""

import numpy as np
import pyarrow as pa

from bignet._errors import counted
from bignet._jit import Floats, Ints
from bignet._notices import warn
from bignet.formats.export.geopackage import Layer
from bignet.formats.export.system import OutputSystem, named, numbers
from bignet.geodesy.angles import wrap

_ELLIPSE = ("ellipse_major", "ellipse_minor", "ellipse_azimuth")
_SIDES = 24
_SHARE_OF_A_LINE = 0.3
_PLAIN_MAGNIFICATION = 1000.0


def map_layers(system: OutputSystem, count: int, observations: pa.Table, ends: Ints) -> list[Layer]:
    """The first `count` of the system's stations are shown. `ends` has the rows of from, to and back, or -1."""
    stations, points = system.in_own_units()[:count], system.on_map()
    points = np.where(np.isfinite(points).all(1, keepdims=True), points, np.nan)
    placed = np.isfinite(points[:count, 0])
    if not placed.all():
        warn(
            "no_geometry",
            f"No position is known for {named(stations['id'].filter(~placed))}: they have no geometry.",
            count=(~placed).sum(),
        )

    def apart(to: Floats, start: Floats) -> Floats:
        """The short way, across the antimeridian."""
        step = to - start
        if system.turn:
            step[..., 0] = wrap(step[..., 0], system.turn)
        return step

    lookup = np.vstack([points, [np.nan, np.nan]])

    def lines(rows: slice) -> Floats:
        vertices = lookup[ends[rows][:, [2, 0, 1]]]
        if system.turn:
            vertices[..., 0] -= system.turn * np.rint((vertices[..., 0] - vertices[:, 1:2, 0]) / system.turn)
        vertices[np.isnan(vertices[:, 1:]).any((1, 2))] = np.nan
        return vertices

    # What a metre east and north is on the map. It turns and stretches each ellipse as the projection does.
    metre = np.stack([apart(system.on_map(*step), points) for step in np.eye(2)], axis=1)
    major, minor, azimuth = numbers(stations, *_ELLIPSE).T
    if (missing := placed & np.isnan(major)).any():
        warn(
            "no_ellipse",
            f"The result has no horizontal precision, and so no ellipse, for {counted(missing.sum(), 'station')}.",
            count=missing.sum(),
        )
    drawn = np.flatnonzero((major > 0) & np.isfinite(metre[:count]).all((1, 2)))
    start, end = ends[:: len(ends) // 10_000 + 1, :2].T
    east, north = apart(lookup[end], lookup[start]).T
    (a, b), (c, d) = metre[start].transpose(1, 2, 0)
    with np.errstate(all="ignore"):
        lengths = np.hypot(east * d - north * c, north * a - east * b) / abs(a * d - b * c)
    magnification = _magnification(major[drawn], lengths[lengths > 0])

    def rings(rows: slice) -> Floats:
        own, around = drawn[rows], np.arange(_SIDES + 1) % _SIDES * 2 * np.pi / _SIDES
        along, across = major[own, None] * np.cos(around), minor[own, None] * np.sin(around)
        sine, cosine = (part(np.radians(azimuth[own, None])) for part in (np.sin, np.cos))
        offsets = np.stack([along * sine - across * cosine, along * cosine + across * sine], axis=2)
        return points[own, None] + magnification * offsets @ metre[own]

    ellipses = stations.select(["id", *_ELLIPSE]).take(drawn)
    ellipses = ellipses.append_column("magnification", pa.array(np.full(len(drawn), magnification)))
    frame = ", ".join(f"{name} {system.reference[name]}" for name in ("frame", "epoch") if system.reference.get(name))
    return [
        Layer(
            "stations",
            f"Adjusted stations; {frame or 'no frame stated'}",
            "POINT",
            stations,
            lambda rows: points[:count][rows, None],
        ),
        Layer("observations", "One line for each scalar observation", "LINESTRING", observations, lines),
        Layer(
            "ellipses", f"Standard error ellipses, {magnification:,.10g} times their size", "POLYGON", ellipses, rings
        ),
    ]


def _magnification(major: Floats, lengths: Floats) -> float:
    """A round number that makes all but the largest ellipses fit between neighbours."""
    if not len(major) or not len(lengths):
        return _PLAIN_MAGNIFICATION
    most = max(_SHARE_OF_A_LINE * np.median(lengths) / np.quantile(major, 0.9), 1.0)
    power = 10 ** np.floor(np.log10(most))
    return float(max(step for step in (1, 2, 5) if step == 1 or step * power <= most) * power)
