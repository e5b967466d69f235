"""A made-up country: where its marks are, and which pairs of them get observed."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import Delaunay, KDTree

from bignet._jit import Flags, Floats, Ints
from bignet.geodesy.ellipsoid import GRS80, MEAN_RADIUS_M

_RURAL_SHARE = 0.3
_RURAL_SPACING_M = 7000.0
_WIDEST_M = 3e6
_TOWN_SPACING_M = 220.0
_MARKS_PER_TOWN = 450
_MARKS_PER_REFERENCE = 350
_LONGEST_SIGHT_M = 1200.0


class Country(NamedTuple):
    plane: Floats  # metres east and north of the centre
    reference: Ints
    by_total_station: Flags


def settle(count: int, rng: np.random.Generator) -> Country:
    """Reference stations come first. Marks stand on jittered lattices, so that none crowd together."""
    references = max(3, count // _MARKS_PER_REFERENCE)
    rural = max(references, round(count * _RURAL_SHARE))
    spacing = min(_RURAL_SPACING_M, _WIDEST_M / np.sqrt(rural))
    countryside = rng.permutation(_disc(rural, spacing, rng))
    weights = rng.pareto(1.2, max(1, min(rural // 2, count // _MARKS_PER_TOWN))) + 0.2
    sizes = np.sort(rng.multinomial(count - rural, weights / weights.sum()))[::-1]
    centres = countryside[rng.choice(rural, len(sizes), replace=False)] + spacing * np.array([0.4, 0.3])
    towns = [centre + _disc(size, _TOWN_SPACING_M, rng) for centre, size in zip(centres, sizes, strict=True)]
    surveyed = np.repeat(np.arange(len(sizes)) % 3 == (1 if len(sizes) > 1 else 0), sizes)
    return Country(np.concatenate([countryside, *towns]), np.arange(references), np.r_[np.zeros(rural, bool), surveyed])


def _disc(count: int, spacing: float, rng: np.random.Generator) -> Floats:
    """A sunflower's spiral has an even density at any size."""
    k = np.arange(count) + 0.5
    spiral = spacing * np.sqrt(k / np.pi) * np.exp(1j * np.pi * (3 - np.sqrt(5)) * k)
    return np.column_stack([spiral.real, spiral.imag]) + rng.uniform(-0.25, 0.25, (count, 2)) * spacing


def drape(plane: Floats, centre: tuple[float, float]) -> tuple[Floats, Floats]:
    """Geodetic coordinates in radians, and geoid height with xi and eta. It works across poles and the date line."""
    east, north = plane.T
    axes = GRS80.local_frames(*np.radians([[centre[0]], [centre[1]]]))[0]
    x, y, z = (np.column_stack([east, north, np.full(len(plane), MEAN_RADIUS_M)]) @ axes).T
    height = 500 + 250 * np.cos(east / 6e4) * np.sin(north / 8e4 + 1) + 12 * np.cos((east - 2 * north) / 900)
    wave, amplitude = 4e4, 1.5
    geoid = 30 + amplitude * np.sin(east / wave) * np.cos(north / wave)
    slope = amplitude / wave * np.array([-np.sin(east / wave) * np.sin(north / wave), np.prod(np.cos(plane / wave), 1)])
    geodetic = np.column_stack([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x), height])
    return geodetic, np.column_stack([geoid, *(-np.degrees(slope) * 3600)])


def ground_velocities(plane: Floats) -> Floats:
    """In metres a year east, north and up: a plate's drift, shear across a locked fault, and basins that subside."""
    east, north = plane.T
    shear = 0.012 / np.pi * np.arctan((east - 0.3 * north) / 15e3)
    subsidence = 0.008 * np.maximum(np.cos(east / 2e4) * np.cos(north / 3e4), 0) ** 2
    return np.column_stack([0.019 + 0.3 * shear, 0.016 + shear, 0.001 - subsidence])


def _neighbours(plane: Floats) -> Ints:
    start, others = Delaunay(plane, qhull_options="QJ" if len(plane) > 3 else None).vertex_neighbor_vertices
    pairs = np.column_stack([np.repeat(np.arange(len(plane)), np.diff(start)), others])
    return pairs[pairs[:, 0] < pairs[:, 1]]


def plan(country: Country, gnss_only: bool, rng: np.random.Generator) -> tuple[Ints, Ints]:
    """The pairs observed by GNSS, and those observed from the ground."""
    plane, reference, surveyed = country
    pairs = _neighbours(plane)
    length = np.linalg.norm(np.diff(plane[pairs], axis=1)[:, 0], axis=1)
    ground = surveyed[pairs].all(1) & (length < _LONGEST_SIGHT_M) & (length > 10) & (not gnss_only)
    keep = ~ground & (surveyed[pairs].any(1) | (rng.random(len(pairs)) < 0.55))
    # A mark with few lines is tied to two reference stations, as are some others.
    lines = np.bincount(pairs[keep | ground].ravel(), minlength=len(plane))
    tied = np.flatnonzero((lines < 3) | (rng.random(len(plane)) < 0.15))
    nearest = reference[KDTree(plane[reference]).query(plane[tied], k=2)[1]]
    ties = np.column_stack([nearest.ravel(), tied.repeat(2)])
    baselines = np.r_[reference[_neighbours(plane[reference])], ties[ties[:, 0] != ties[:, 1]], pairs[keep]]
    return baselines, pairs[ground]
