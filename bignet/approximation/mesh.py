"""The horizontal observations as a graph on the map.

Each line is two legs, one from either end. Directions, angles and azimuths that share legs form a bundle: legs of one
station whose bearings are their readings plus one orientation.
"""

from typing import NamedTuple

import numpy as np

from bignet._jit import Floats, Ints
from bignet.approximation.chart import FlatChart
from bignet.approximation.lines import AZIMUTHS, Heights, Lines
from bignet.approximation.votes import carry, median_rows, pick, wrapped
from bignet.linalg.indexing import inverse_permutation, starts

# Approximate coordinates are not worth more than this, so no observation is trusted further.
RELATIVE_SIGMA, _CENTRING_M = 3e-4, 0.003
_SHORTEST_M = 1e-3


class Mesh(NamedTuple):
    start: Ints  # the legs of each station
    to: Ints
    twin: Ints  # the leg that comes back
    length: Floats
    length_sigma: Floats
    reading: Floats
    reading_sigma: Floats
    bundle: Ints  # of each leg. A leg with no reading is alone in its own
    bundle_start: Ints
    north: Floats  # the orientation of each bundle, where an azimuth gives it


def build_mesh(lines: Lines, chart: FlatChart, heights: Heights, rough: Floats, unreduced: bool) -> Mesh:
    """`rough` says where each station is, well enough for the scale and north of the map there."""
    scale, north = chart.distortion(rough)
    length, length_sigma = lines.lengths(heights, rough, unreduced)
    length = np.where(length > _SHORTEST_M, length * scale[lines.pairs].mean(1), np.nan).repeat(2)
    length_sigma = np.sqrt(length_sigma.repeat(2) ** 2 + (RELATIVE_SIGMA * length) ** 2 + _CENTRING_M**2)
    at, to = lines.pairs.ravel(), lines.pairs[:, ::-1].ravel()
    points = chart.project(rough)
    reading, sigma, bundle, orientation = _readings(lines, rough, north, chart.arc_to_chord(points[at], points[to]))
    sigma = np.sqrt(sigma**2 + RELATIVE_SIGMA**2 + np.nan_to_num(_CENTRING_M / length) ** 2)

    useful = (np.isfinite(length) | np.isfinite(reading)).reshape(-1, 2).any(1).repeat(2)
    order = np.lexsort((bundle, at, ~useful))
    place, order = inverse_permutation(order).astype(np.int64), order[: useful.sum()]
    opens = np.diff(bundle[order], prepend=-1) != 0
    return Mesh(
        starts(np.bincount(at[order], minlength=lines.count)),
        to[order],
        place[order ^ 1],
        length[order],
        length_sigma[order],
        reading[order],
        sigma[order],
        np.cumsum(opens) - 1,
        np.append(np.flatnonzero(opens), len(order)),
        orientation[order][opens],
    )


def _readings(lines: Lines, rough: Floats, north: Floats, bend: Floats) -> tuple[Floats, Floats, Ints, Floats]:
    """For each leg: its reading, the sigma of that, its bundle, and the bundle's orientation if it is known.

    Every angular observation is a difference between two nodes: legs, the zeros of sets, and north at each station.
    """
    legs = 2 * len(lines)

    def leg(line: Ints, at: Ints) -> Ints:
        return 2 * line + (lines.pairs[line, 0] != at)

    directions, angles, azimuths = lines.of("direction"), lines.of("angle"), lines.of(*AZIMUTHS)
    vectors, vector_azimuth, _ = lines.vectors(rough)
    aimed = vectors.value > _SHORTEST_M
    labels = lines.observations.set.take(directions.rows).dictionary_encode(null_encoding="encode").indices.to_numpy()
    sets, which = np.unique(directions.ends[:, 0].astype(np.int64) * len(labels) + labels, return_inverse=True)
    sighted, ahead = leg(directions.line, directions.ends[:, 0]), leg(angles.line, angles.ends[:, 0])
    behind = leg(lines.back_line, angles.ends[:, 0])
    at, to = np.r_[azimuths.ends, vectors.ends[aimed]][:, :2].T
    out = leg(np.r_[azimuths.line, vectors.line[aimed]], at)
    bearing = np.r_[azimuths.value, vector_azimuth[aimed]] + north[at] + bend[out]
    bearing_sigma = np.r_[azimuths.sigma, vectors.sigma[aimed] / vectors.value[aimed]]

    first = np.r_[legs + lines.count + which, behind, legs + at, legs + to]
    second = np.r_[sighted, ahead, out, out ^ 1]
    step = np.r_[directions.value + bend[sighted], angles.value + bend[ahead] - bend[behind], bearing, bearing + np.pi]
    sigmas = np.r_[directions.sigma, angles.sigma, bearing_sigma, bearing_sigma]
    nodes = legs + lines.count + len(sets)
    value, part, _ = carry(np.full(nodes, np.nan), np.column_stack([first, second]), step, circular=True)
    sigmas = np.r_[sigmas, angles.sigma]
    sigma = pick(sigmas, median_rows(np.r_[second, behind], sigmas, legs))
    orientation = np.full(nodes, np.nan)
    orientation[part[legs : legs + lines.count]] = -value[legs : legs + lines.count]
    return np.where(np.isnan(sigma), np.nan, wrapped(value[:legs])), sigma, part[:legs], orientation[part[:legs]]
