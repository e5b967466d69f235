"""Levelled lines and baselines as the edges of a graph.

A held or observed height or position is an edge from a ground node, so a traverse between two of them is a loop too.
"""

from typing import NamedTuple

import numpy as np

from bignet._jit import Floats, Ints
from bignet.linalg.graphs.connection import spread
from bignet.models.geometry import Geometry
from bignet.network.faults import Faults
from bignet.network.kinds import CODE
from bignet.network.tables import Tables


class Lines(NamedTuple):
    type: str
    ends: Ints  # the ground is the node after the last station
    observation: Ints  # -1 for a held station
    values: Floats  # from mark to mark
    covariance: Floats
    length: Floats  # zero from the ground, and NaN where neither the row nor the stations give it
    axes: Floats | None = None  # east, north and up at each station, or NaN


def _enabled(tables: Tables, kind: str) -> Ints:
    return np.flatnonzero((tables.observations.kind == CODE[kind]) & tables.observations.enabled)


def _ends(tables: Tables, lines: Ints, points: Ints, held: Ints) -> tuple[Ints, Ints]:
    tied = np.r_[tables.observations.ends[points, 0], held]
    ends = np.r_[tables.observations.ends[lines, :2], np.c_[np.full(len(tied), len(tables.stations)), tied]]
    return ends, np.r_[lines, points, np.full(len(held), -1)]


def rough_positions(tables: Tables) -> Floats:
    """Cartesian coordinates as given or as baselines carry them, and otherwise NaN."""
    geodetic, observations = tables.stations.geodetic * tables.space.table_unit, tables.observations
    geodetic[:, 2] = np.nan_to_num(geodetic[:, 2])
    xyz, points, lines = tables.space.to_cartesian(geodetic), _enabled(tables, "position"), _enabled(tables, "gnss")
    xyz[observations.ends[points, 0]] = observations.values[points]
    spread(xyz, observations.ends[lines, :2], observations.values[lines])
    return xyz


def levelling(tables: Tables, xyz: Floats) -> Lines:
    stations, observations = tables.stations, tables.observations
    height = stations.geodetic[:, 2] - np.nan_to_num(stations.geoid[:, 0])
    lines, held = _enabled(tables, "level"), np.flatnonzero(stations.held[:, 2] & ~np.isnan(height))
    ends, observation = _ends(tables, lines, _enabled(tables, "height"), held)
    own, length = observation[observation >= 0], np.zeros(len(ends))
    foot = tables.space.to_cartesian(tables.space.to_geodetic(xyz) * [1, 1, 0])
    length[: len(lines)] = np.linalg.norm(foot[ends[: len(lines), 1]] - foot[ends[: len(lines), 0]], axis=1)
    np.copyto(length[: len(lines)], observations.length[lines], where=np.isfinite(observations.length[lines]))
    values, variance = (
        np.r_[observations.values[own, 0], height[held]],
        np.pad(observations.sigma[own] ** 2, (0, len(held))),
    )
    return Lines("level", ends, observation, values[:, None], variance[:, None, None], length)


def baselines(tables: Tables, xyz: Floats) -> Lines:
    stations, observations = tables.stations, tables.observations
    given = np.where(
        np.isnan(stations.xyz), tables.space.to_cartesian(stations.geodetic * tables.space.table_unit), stations.xyz
    )
    lines, points = _enabled(tables, "gnss"), _enabled(tables, "position")
    held = np.flatnonzero(stations.held.all(1) & ~np.isnan(given).any(1))
    ends, observation = _ends(tables, lines, points, held)
    geometry, own = Geometry.at(tables.space, xyz, stations.geoid), np.r_[lines, points]

    values = np.r_[observations.values[own], given[held]]
    for first, rows, end, sign in ((0, lines, 0, 1), (0, lines, 1, -1), (len(lines), points, 0, -1)):
        raised = np.flatnonzero(abs(observations.sight[rows, end]) > 0)
        up = geometry.plumb[observations.ends[rows[raised], end], 2]
        values[first + raised] += sign * observations.sight[rows[raised], end, None] * up
    faults, unplaced = Faults(), np.zeros(len(observations), np.bool_)
    unplaced[own] = np.isnan(values[: len(own)]).any(1)
    faults.rows(observations, unplaced, "hi and ht need the vertical; give one station of these baselines a position")
    faults.raise_any()

    covariance, length = np.zeros((len(ends), 9)), np.zeros(len(ends))
    covariance[: len(own)] = observations.covariance[own][:, [0, 1, 2, 1, 3, 4, 2, 4, 5]]
    length[: len(lines)] = np.linalg.norm(values[: len(lines)], axis=1)
    return Lines("gnss", ends, observation, values, covariance.reshape(-1, 3, 3), length, geometry.axes)
