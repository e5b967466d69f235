"""Intersection in space, for stations whose height only slope distances give."""

from collections import deque

import numpy as np

from bignet._jit import Flags, Floats, Ints
from bignet.approximation.lines import Heights, Lines
from bignet.approximation.loci import DECISIVE
from bignet.linalg.indexing import group_by

_RELATIVE_SIGMA, _LEAST_SIGMA_M = 2e-5, 0.003
_MOST_SPHERES = 12


class Spheres:
    """Fills gaps in `geodetic`. `undecided` gets the stations for which a mirror image fits as well."""

    def __init__(self, lines: Lines, geodetic: Floats, heights: Heights) -> None:
        self.space, self.geodetic, self.heights = lines.space, geodetic, heights
        used = np.isfinite(lines.slope) & np.isnan(lines.rises(heights))
        self.ends = lines.pairs[used].ravel()
        self.start, self.legs = group_by(self.ends, lines.count)
        self.radius, self.lift = lines.slope[used].repeat(2), np.outer(lines.slope_lift[used], [1, -1]).ravel()
        self.sigma = np.hypot(lines.slope_sigma[used].repeat(2), _RELATIVE_SIGMA * self.radius + _LEAST_SIGMA_M)
        self.group_start, self.members = group_by(heights.group + 1, lines.count + 1)
        self.undecided: set[int] = set()
        self.unsided: set[int] = set()  # stations that may be on either side, as the first of a free network may

    def _legs_of(self, station: int) -> Ints:
        return self.legs[self.start[station] : self.start[station + 1]]

    def _levelled_with(self, station: int) -> Ints:
        group = self.heights.group[station] + 1
        return self.members[self.group_start[group] : self.group_start[group + 1]] if group else np.array([station])

    def begin(self, members: Flags) -> None:
        """Lay one triangle of a free network in the plane, and put a fourth station above it."""
        for a in np.flatnonzero(members).tolist():
            from_a = self._radii(a)
            for b, base in from_a.items():
                from_b = self._radii(b)
                for c in sorted(from_a.keys() & from_b.keys()):
                    along = (from_a[c] ** 2 - from_b[c] ** 2 + base**2) / (2 * base)
                    across = np.sqrt(from_a[c] ** 2 - along**2)
                    if across > 0.2 * base and (apex := from_a.keys() & from_b.keys() & self._radii(c).keys()):
                        self.geodetic[[a, b, c]] = [0, 0, 0], [base, 0, 0], [along, across, 0]
                        self.unsided.add(min(apex))
                        return

    def _radii(self, station: int) -> dict[int, float]:
        legs = self._legs_of(station)[:_MOST_SPHERES]
        return dict(zip(self.ends[legs ^ 1].tolist(), self.radius[legs].tolist(), strict=True))

    def run(self) -> None:
        complete = np.isfinite(self.geodetic.sum(1))
        queue = deque(np.unique(self.ends[~complete[self.ends] & complete[self.ends[np.arange(len(self.ends)) ^ 1]]]))
        waiting = set(queue)
        while queue:
            waiting.remove(station := queue.popleft())
            for done in self._settle(int(station)):
                for other in self.ends[self._legs_of(done) ^ 1].tolist():
                    if other not in waiting and np.isnan(self.geodetic[other]).any():
                        waiting.add(other)
                        queue.append(other)

    def _settle(self, station: int) -> list[int]:
        """The stations that get a height."""
        geodetic, relative = self.geodetic, self.heights.value
        if np.isfinite(geodetic[station, 2]):
            return []
        group, placed = self._levelled_with(station), np.isfinite(geodetic[station, 0])
        own = group[np.isfinite(geodetic[group, 0])] if placed else [station]
        legs = np.concatenate([self._legs_of(member) for member in own])
        legs = legs[np.isfinite(geodetic[self.ends[legs ^ 1]]).all(1)][:_MOST_SPHERES]
        if len(legs) < (1 if placed else 3):
            return []
        centres = geodetic[self.ends[legs ^ 1]] + np.outer(self.lift[legs], [0, 0, 1])
        points, costs = self._on_verticals(station, legs, centres) if placed else self._in_space(legs, centres)
        if not np.isfinite(costs).any():
            return []
        best = np.nanargmin(costs)
        apart = np.linalg.norm(self.space.to_cartesian(points) - self.space.to_cartesian(points[[best]]), axis=1)
        rivals = (apart > 0.02 * self.radius[legs].min()) & (costs < costs[best] + DECISIVE)
        if rivals.any() and station not in self.unsided:
            self.undecided.add(station)
            return []
        if not placed:
            geodetic[station, :2] = points[best, :2]
        geodetic[group, 2] = points[best, 2] + relative[group] - relative[station]
        self.undecided.difference_update(group.tolist())
        return list(group.tolist())

    def _cost(self, legs: Ints, distances: Floats) -> Floats:
        return np.log1p(((distances - self.radius[legs]) / self.sigma[legs]) ** 2).sum(-1)

    def _on_verticals(self, station: int, legs: Ints, centres: Floats) -> tuple[Floats, Floats]:
        """The heights at which one of the distances fits."""
        feet = np.column_stack([self.geodetic[self.ends[legs], :2], centres[:, 2]])
        flat = np.linalg.norm(self.space.to_cartesian(feet) - self.space.to_cartesian(centres), axis=1)
        level = centres[:, 2] - self.heights.value[self.ends[legs]] + self.heights.value[station]
        rise = np.sqrt(np.maximum(self.radius[legs] ** 2 - flat**2, 0))
        height = np.r_[level + rise, level - rise]
        points = np.column_stack([np.tile(self.geodetic[station, :2], (len(height), 1)), height])
        return points, self._cost(legs, np.hypot(flat, height[:, None] - level))

    def _in_space(self, legs: Ints, centres: Floats) -> tuple[Floats, Floats]:
        """The best point on either side of the plane of the centres. From five on, each may be left out in turn."""
        xyz, count = self.space.to_cartesian(centres), len(legs)
        subsets = [np.arange(count), *(np.delete(np.arange(count), k) for k in range(count) if count > 4)]
        points = np.empty((0, 3))
        for subset in subsets:
            points = np.r_[points, _trilaterate(xyz[subset], self.radius[legs[subset]])]
            costs = self._cost(legs, np.linalg.norm(points[:, None] - xyz, axis=2))
            if (costs < count).any():
                break
        return self.space.to_geodetic(points), costs


def _trilaterate(centres: Floats, radii: Floats) -> Floats:
    middle = centres.mean(0)
    _, extent, axes = np.linalg.svd(centres - middle)
    if not extent[1] > 1e-4 * extent[0]:
        return np.empty((0, 3))
    local = (centres - middle) @ axes.T
    power = (local**2).sum(1) - radii**2
    foot = local[:, :2].T @ power / (2 * extent[:2] ** 2)  # differences of the spheres' equations are linear
    rise = np.sqrt(max(-power.mean() - foot @ foot, 1e-6 * radii.min() ** 2))
    points = np.array([[*foot, rise], [*foot, -rise]])
    for point in points:
        for _ in range(10):
            distance = np.linalg.norm(point - local, axis=1) + 1e-12
            step = np.linalg.lstsq((point - local) / distance[:, None], radii - distance, rcond=1e-4)[0]
            point += step
            if abs(step).max() < 1e-4:
                break
    return points @ axes + middle
