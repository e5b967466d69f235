"""The columns that give a station as its job did: on the grid, above the geoid, and with its description."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bignet._jit import Flags, Floats, Ints
from bignet._notices import warn
from bignet.equations.problem import Problem
from bignet.geodesy.map_grid import job_grid
from bignet.linalg.graphs.connection import connected
from bignet.network.kinds import CODE, KINDS, per_kind
from bignet.network.tables import Stations, nullable

_VERTICAL = np.array(["u" in kind.observes for kind in KINDS])
_ELLIPSOIDAL = _VERTICAL & (per_kind("ends") == 1) & per_kind("framed")  # a position, or a height above the ellipsoid


class UserTerms(NamedTuple):
    """What these columns need to know of the whole network. An array is None where it would hold nothing."""

    projection: str | None
    geoid: Floats | None
    above_geoid: Flags | None  # the station has no geoid height, and its adjusted height is an orthometric one

    @classmethod
    def of(cls, problem: Problem) -> "UserTerms":
        projection = problem.stated.reference.get("projection")
        if projection and job_grid(projection) is None:
            warn("no_grid", f"PROJ has no formulas for {projection[:80]}, so the result has no eastings or northings.")
            projection = None
        geoid = np.array(problem.tables.stations.geoid[:, 0])
        for prior in problem.priors:  # a prior states zero where its adjustment had no geoid
            geoid[prior.stations[geoid[prior.stations] == 0]] = np.nan
        lacking = np.isnan(geoid)
        above_geoid = _above_geoid(problem, lacking) if lacking.any() else None
        return cls(projection, None if lacking.all() else geoid, above_geoid)

    def take(self, rows: Ints) -> "UserTerms":
        geoid = None if self.geoid is None else self.geoid[rows]
        return UserTerms(self.projection, geoid, None if self.above_geoid is None else self.above_geoid[rows])

    def columns(self, stations: Stations, coordinates: dict[str, pa.ChunkedArray]) -> dict[str, pa.Array]:
        nothing = pa.nulls(len(stations), pa.float64())
        found = dict.fromkeys(("easting", "northing", "orthometric_height", "geoid"), nothing)
        if self.projection and (grid := job_grid(self.projection)):
            geodetic = np.column_stack([coordinates[name].to_numpy() for name in ("lat", "lon")])
            found["easting"], found["northing"] = map(nullable, grid.easting_northing(geodetic).T)
        if self.geoid is not None or self.above_geoid is not None:
            geoid = np.full(len(stations), np.nan) if self.geoid is None else self.geoid
            separation = geoid if self.above_geoid is None else np.where(self.above_geoid, 0.0, geoid)
            height = coordinates["h" if "h" in coordinates else "z"].to_numpy()
            found |= {"orthometric_height": nullable(height - separation), "geoid": nullable(geoid)}
        return found | {"description": stations.description}


def _above_geoid(problem: Problem, lacking: Flags) -> Flags | None:
    """Among the stations `lacking` a geoid height, those whose heights hang on orthometric ones.

    The adjustment takes a missing geoid height as zero. So `h` is then above the geoid where levelling leads to a
    station whose orthometric height is known, and in a part of the network that only such heights tie down.
    """
    stations, observations = problem.tables.stations, problem.tables.observations
    kind, ends, enabled = observations.kind, observations.ends, observations.enabled
    is_height = kind == CODE["height"]
    if lacking.all() and not stations.orthometric.any() and not is_height.any():
        return None

    def observed_by(chosen: Flags) -> Flags:
        found = np.zeros(len(stations), np.bool_)
        found[ends[chosen & enabled, 0]] = True
        return found

    def parts(chosen: Flags) -> Ints:
        return connected(len(stations), ends[chosen & enabled & (ends[:, 1] >= 0), :2])[1]

    def reached(part: Ints, sources: Flags) -> Flags:
        return np.bincount(part[sources], minlength=len(stations))[part] > 0

    part = parts(_VERTICAL[kind])
    anchored = stations.held[:, 2] | stations.datum[:, 2]
    by_height, by_ellipsoid = observed_by(is_height), observed_by(_ELLIPSOIDAL[kind])
    for prior in problem.priors:
        by_ellipsoid[prior.stations] = True
    # A part that nothing ties down, as in a free network or at an unobserved height, stays on its input heights.
    anchored |= ~reached(part, anchored | by_height | by_ellipsoid) & np.isfinite(stations.geodetic[:, 2])
    orthometric = (anchored & stations.orthometric) | by_height
    ellipsoidal = (anchored & ~stations.orthometric) | by_ellipsoid | ~lacking
    levelled = reached(parts(kind == CODE["level"]), orthometric | ~lacking)
    return lacking & (levelled | (reached(part, orthometric) & ~reached(part, ellipsoidal)))
