"""Getting at a network's observations, whether they are in this process or in files."""

from contextlib import suppress
from dataclasses import replace
from typing import Protocol

import numpy as np

from bignet._errors import InputError
from bignet._jit import Floats, Ints
from bignet.equations.excerpt import whole_clusters
from bignet.equations.problem import Problem
from bignet.equations.unknowns import Unknowns
from bignet.models.geometry import Geometry
from bignet.motion.known import Motion, Visits
from bignet.network.tables import Tables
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
    """Stations whose motion is known are taken to the date of each observation."""
    geometry, observations = Geometry.at(tables.space, xyz, tables.stations.geoid), tables.observations
    if motion := Motion.of(tables):
        with suppress(InputError):  # such as a start outside the model, which the fit will report if it stays
            visits = Visits(motion, tables, np.arange(len(observations)))
            geometry = visits.geometry(geometry, motion.drifts(xyz, tables.stations.velocity))
            observations = replace(observations, ends=visits.of)
    return misclosures(tables.space, geometry, observations, set_of, refraction)
