"""Positions and heights in turn, until neither gives the other anything new."""

from dataclasses import replace

import numpy as np

from bignet._jit import Flags, Floats, Ints
from bignet.approximation.chart import FlatChart, StereographicChart
from bignet.approximation.lines import Heights, Lines
from bignet.approximation.mesh import RELATIVE_SIGMA, Mesh, build_mesh
from bignet.approximation.pieces import locate_all
from bignet.approximation.spheres import Spheres
from bignet.approximation.votes import wrapped
from bignet.geodesy.ellipsoid import Ellipsoid
from bignet.geodesy.space import Plane, Space
from bignet.linalg.graphs.connection import connected, spread
from bignet.network.kinds import per_kind
from bignet.network.tables import Observations

_MOST_PASSES = 4


def search(space: Space, geodetic: Floats, geoid: Floats, datum: Flags, observations: Observations) -> Flags:
    """Fill gaps in `geodetic`, and say which stations are left between two solutions."""
    ends, kind = observations.ends, observations.kind
    between = observations.enabled & (ends[:, 1] >= 0)
    horizontal, vertical = (between & np.char.count(per_kind("observes"), letter).astype(bool)[kind] for letter in "eu")
    count, part = connected(len(geodetic), ends[horizontal])
    known = np.bincount(part[np.isfinite(geodetic[:, :2]).all(1)], minlength=count)
    loose = (np.bincount(part[datum[:, :2].any(1)], minlength=count) > 0) & (known < 2)
    loose &= (known > 0) | isinstance(space, Plane)

    # Only what touches a gap is of use, with the other sights of the same stations, which orient them.
    unplaced, low = np.append(np.isnan(geodetic[:, :2]).any(1), False), np.append(np.isnan(geodetic[:, 2]), False)
    used = horizontal & unplaced[ends].any(1)
    near = np.zeros(len(unplaced), np.bool_)
    near[ends[used]] = True
    used |= horizontal & near[ends[:, 0]] & per_kind("angular")[kind] | vertical & (low | unplaced)[ends].any(1)
    own = observations.take(np.flatnonzero(used))
    stations = np.unique(own.ends[own.ends >= 0])
    own = replace(own, ends=np.where(own.ends < 0, -1, np.searchsorted(stations, own.ends)))
    with np.errstate(all="ignore"):  # NaN stands for all that is not known
        state = _Search(Lines(space, own, len(stations)), geodetic[stations], geoid[stations], part[stations], loose)
        state.run()
    geodetic[stations] = np.where(np.isnan(geodetic[stations]), state.geodetic, geodetic[stations])
    undecided = np.zeros(len(geodetic), np.bool_)
    undecided[stations] = state.undecided
    return undecided


class _Search:
    def __init__(self, lines: Lines, geodetic: Floats, geoid: Floats, part: Ints, loose: Flags) -> None:
        self.lines, self.geodetic, self.geoid, self.part, self.loose = lines, geodetic, geoid, part, loose
        geodetic[np.isnan(geodetic[:, :2]).any(1), :2] = np.nan
        self.undecided = np.zeros(len(geodetic), np.bool_)
        ends = lines.observations.ends[per_kind("observes")[lines.observations.kind] != "u"]
        self.sighted = np.isin(np.arange(len(geodetic)), ends)
        other_kinds = lines.observations.ends[~lines.are("slope_distance"), 0]
        self.tilting = loose & (np.bincount(part[other_kinds], minlength=len(loose)) == 0)

    def _gaps(self) -> int:
        return int(np.isnan(self.geodetic).sum())

    def run(self) -> None:
        unreduced = False
        while True:
            gaps, heights = self._gaps(), self._heights()
            self.undecided[:] = False
            if self._in_space(heights, begin=not unreduced):
                continue
            if (self.sighted & np.isnan(self.geodetic[:, 0])).any():
                self._positions(heights, unreduced)
            if self._gaps() < gaps:
                unreduced = False
            elif unreduced or not (np.isfinite(self.lines.slope) & np.isnan(self.lines.rises(heights))).any():
                break
            else:
                unreduced = True
        self._float(heights)

    def _rough(self, geodetic: Floats | None = None) -> Floats:
        """Coordinates for all, borrowed from the nearest station that has them."""
        rough = (self.geodetic if geodetic is None else geodetic).copy()
        for axes in (slice(0, 2), slice(2, 3)):
            own = rough[:, axes].copy()
            spread(own, self.lines.pairs, np.zeros((len(self.lines), own.shape[1])))
            rough[:, axes] = np.nan_to_num(own)
        return rough

    def _heights(self) -> Heights:
        heights = self.lines.heights(self.geodetic, self._rough(), self.geoid)
        self.geodetic[heights.group < 0, 2] = heights.value[heights.group < 0]
        return heights

    def _float(self, heights: Heights) -> None:
        """Groups with no height start from a neighbour's, or from zero. Their own differences are kept."""
        floating = np.flatnonzero((heights.group >= 0) & ~self.undecided)
        _, first, group = np.unique(heights.group[floating], return_index=True, return_inverse=True)
        shift = (self._rough()[:, 2] - heights.value)[floating[first]]
        self.geodetic[floating, 2] = heights.value[floating] + shift[group]

    def _in_space(self, heights: Heights, begin: bool) -> bool:
        """Say whether anything was found."""
        if not (np.isfinite(self.lines.slope) & np.isnan(self.lines.rises(heights))).any():
            return False
        gaps, spheres = self._gaps(), Spheres(self.lines, self.geodetic, heights)
        for part in np.flatnonzero(self.tilting) if begin else ():
            if np.isnan(self.geodetic[self.part == part]).all():
                spheres.begin(self.part == part)
        spheres.run()
        self.undecided[list(spheres.undecided)] = True
        return self._gaps() < gaps

    def _positions(self, heights: Heights, unreduced: bool) -> None:
        """On the ellipsoid the reductions to the map depend on the result, so a wide network needs more passes."""
        space, geodetic = self.lines.space, self.geodetic
        curved = isinstance(space, Ellipsoid)
        chart = StereographicChart(space, geodetic, self.part) if isinstance(space, Ellipsoid) else FlatChart()
        known, found = chart.project(geodetic), geodetic.copy()
        mesh = build_mesh(self.lines, chart, heights, self._rough(), unreduced)
        for _ in range(_MOST_PASSES):
            frame = locate_all(mesh, known, self.part, self.loose)
            found[:, :2] = np.where(np.isnan(geodetic[:, :2]), chart.unproject(frame.position), geodetic[:, :2])
            if not curved or len(frame.placed) == frame.held:
                break
            before, mesh = mesh, build_mesh(self.lines, chart, heights, self._rough(found), unreduced)
            if _alike(before, mesh):
                break
        geodetic[:] = found
        self.undecided[list(frame.undecided)] = True


def _alike(before: Mesh, after: Mesh) -> bool:
    if not np.array_equal(before.bundle, after.bundle):
        return False
    turned = before.north[before.bundle] + before.reading - after.north[after.bundle] - after.reading
    changes = np.r_[before.length / after.length - 1, wrapped(turned), wrapped(before.reading - after.reading)]
    return not (abs(changes) > RELATIVE_SIGMA / 10).any()
