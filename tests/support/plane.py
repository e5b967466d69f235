"""Local networks of any size with known truth. A point is north + i·east, and its phase is a bearing."""

import numpy as np
import pyarrow as pa
from scipy.spatial import Delaunay

from bignet.approximation.approximate import approximate
from bignet.geodesy.space import Plane
from bignet.network.arrow import batches_of
from bignet.network.build import build_tables
from bignet.network.faults import Faults


class Site:
    def __init__(self, points, seed=0, heights=None, noise=1.0):
        self.points, self.rng, self.noise = np.asarray(points, complex), np.random.default_rng(seed), noise
        self.heights = np.zeros(len(self.points)) if heights is None else np.asarray(heights, float)
        self.parts = []

    def observe(self, kind, ends, blunders=0.0, hi=0.0, ht=0.0, label=""):
        """`ends` are rows of from, to and, for an angle, back. Sigmas are 3 mm and 3″."""
        at, to, *back = np.asarray(ends).T
        arm, rise = self.points[to] - self.points[at], self.heights[to] + ht - self.heights[at] - hi
        bearing, more = np.degrees(np.angle(arm)), {"hi": np.full(len(at), hi), "ht": np.full(len(at), ht)}
        if kind == "direction":
            bearing -= self.rng.uniform(0, 360, len(self.points))[at]
            more["set"] = np.full(len(at), label)
        elif kind == "angle":
            bearing -= np.degrees(np.angle(self.points[back[0]] - self.points[at]))
            more["back"] = back[0].astype(str)
        lengths = {"horizontal_distance": abs(arm), "slope_distance": np.hypot(abs(arm), rise), "level": rise}
        value = lengths.get(kind, np.degrees(np.arctan2(abs(arm), rise)) if kind == "zenith" else bearing)
        value = value + blunders + self.rng.normal(0, 0.003 if kind in lengths else 3 / 3600, len(at)) * self.noise
        columns = {"type": [kind] * len(at), "from": at.astype(str), "to": to.astype(str), **more}
        columns |= {"value": value if kind in lengths else value % 360, "refraction": np.zeros(len(at))}
        self.parts.append(pa.table(columns | {"sigma": np.full(len(at), 0.003 if kind in lengths else 3.0)}))
        return self

    def total_station(self, lines):
        lines = np.asarray(lines)
        return self.observe("direction", np.r_[lines, lines[:, ::-1]]).observe("horizontal_distance", lines)

    def tables(self, known, datum="", offset=0.0, levelled=None):
        count = len(self.points)
        missing = ~np.isin(np.arange(count), known)
        given = self.points + offset
        stations = pa.table({
            "id": np.arange(count).astype(str),
            "x": pa.array(given.real, mask=missing),
            "y": pa.array(given.imag, mask=missing),
            "z": pa.array(self.heights, mask=missing if levelled is None else ~np.isin(np.arange(count), levelled)),
            "fix": np.where(missing | bool(datum), "", "enu"),
            "datum": [datum] * count,
        })  # fmt: skip
        faults, given = Faults(), (stations, pa.concat_tables(self.parts, promote_options="default"))
        names = ("stations", "observations")
        batches = {name: batches_of(name, table, faults) for name, table in zip(names, given, strict=True)}
        tables = build_tables(batches, faults, Plane("ne"))
        faults.raise_any()
        return tables

    def found(self, known, **options):
        tables = self.tables(known, **options)
        xyz = approximate(tables.space, tables.stations, tables.observations)
        return xyz[:, 0] + 1j * xyz[:, 1], xyz[:, 2]

    def error(self, known, **options):
        points, heights = self.found(known, **options)
        return np.hypot(abs(points - self.points), heights - self.heights).max()


def lattice(side, seed=0, spacing=200.0):
    """A jittered square of points, and the sides of its triangles."""
    rng = np.random.default_rng(seed)
    grid = (np.indices((side, side)).reshape(2, -1).T + rng.uniform(-0.3, 0.3, (side * side, 2))) * spacing
    triangles = Delaunay(grid).simplices
    lines = np.unique(np.sort(np.r_[triangles[:, :2], triangles[:, 1:], triangles[:, ::2]]), axis=0)
    points = grid @ [1, 1j]
    return points, lines[abs(np.diff(points[lines]))[:, 0] < 2.2 * spacing]


def traverse(count, seed=0):
    rng = np.random.default_rng(seed)
    points = np.cumsum(rng.uniform(50, 250, count) * np.exp(1j * rng.normal(0, 0.5, count)))
    return points, np.column_stack([np.arange(count - 1), np.arange(1, count)])


def corridor(stations, seed=0):
    """Free stations along a track, each of which sees three pairs of marks. The marks come first."""
    rng = np.random.default_rng(seed)
    marks = (60.0 * np.arange(stations + 2)[:, None] + [4j, -4j]).ravel() + rng.uniform(-5, 5, 2 * stations + 4)
    at = np.arange(stations).repeat(6)
    sights = np.column_stack([len(marks) + at, 2 * at + np.tile(np.arange(6), stations)])
    return np.r_[marks, 60.0 * np.arange(stations) + 80], sights
