"""Getting at a network's observations, whether they are in this process or in files."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from bignet._jit import Floats, Ints
from bignet.equations.excerpt import whole_clusters
from bignet.equations.problem import Problem
from bignet.equations.unknowns import Unknowns
from bignet.geodesy.space import Space
from bignet.models.geometry import Geometry
from bignet.motion.known import Motion, visits_of
from bignet.network.tables import Observations, Tables
from bignet.quality.misclosures import Misclosures, misclosures


class Store(Protocol):
    def problem_of(self, rows: Ints, whole: Problem) -> Problem:
        """With all stations, and only these sorted observations of the `whole`."""

    def whole_clusters(self, rows: Ints, whole: Problem) -> Ints:
        """These observations and all that are correlated with them, sorted."""

    def misclosures(self, whole: Problem, unknowns: Unknowns, xyz: Floats) -> Misclosures:
        """Of every stated observation, with its stated sigma."""


class InMemory:
    """The store of a problem that has its observations itself."""

    def problem_of(self, rows: Ints, whole: Problem) -> Problem:
        stated, pairs = whole.stated, whole.stated.covariances
        place = np.full(len(stated.observations), -1, np.int32)
        place[rows] = np.arange(len(rows))
        pairs = pairs.take(np.flatnonzero((place[pairs.observations] >= 0).all(1)))
        pairs = replace(pairs, observations=place[pairs.observations])
        return whole.within(rows, replace(stated, observations=stated.observations.take(rows), covariances=pairs))

    def whole_clusters(self, rows: Ints, whole: Problem) -> Ints:
        chosen = np.zeros(len(whole.stated.observations), np.bool_)
        chosen[rows] = True
        return whole_clusters(whole.stated, chosen)

    def misclosures(self, whole: Problem, unknowns: Unknowns, xyz: Floats) -> Misclosures:
        stated = whole.stated
        return misclosures_at(stated, xyz, unknowns.set_of, whole.options.refraction)


def misclosures_at(tables: Tables, xyz: Floats, set_of: Ints, refraction: float) -> Misclosures:
    stations = tables.stations
    seen = as_observed(tables.space, Motion.of(tables), tables.observations, xyz, stations.geoid, stations.velocity)
    return misclosures(tables.space, *seen, set_of, refraction)


def as_observed(
    space: Space, motion: Motion | None, observations: Observations, xyz: Floats, geoid: Floats, velocity: Floats
) -> tuple[Geometry, Observations]:
    """Stations whose motion is known are taken to the date of each observation, whose ends then name those visits."""
    if motion is None:
        return Geometry.at(space, xyz, geoid), observations
    station, epoch, ends = visits_of(observations, np.arange(len(observations)), len(xyz))
    places = motion.places(xyz[station], velocity[station], epoch)
    return Geometry.at(space, places, geoid[station]), replace(observations, ends=ends)
