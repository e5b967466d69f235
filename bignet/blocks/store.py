"""The store of a network whose observations are in files."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bignet._jit import Floats, Ints
from bignet.blocks.cluster import Cluster
from bignet.blocks.folder import File, Folder
from bignet.blocks.portions import Portion, Portions
from bignet.equations.problem import Problem
from bignet.equations.unknowns import Unknowns, direction_sets
from bignet.geodesy.space import Space
from bignet.motion.known import Motion, is_moving
from bignet.quality.misclosures import Misclosures, misclosures
from bignet.solving.store import as_observed


class InFiles(NamedTuple):
    """It offers what `solving.store.Store` describes."""

    portions: Portions
    cluster: Cluster

    def problem_of(self, rows: Ints, whole: Problem) -> Problem:
        return self.portions.problem_of(rows, whole)

    def whole_clusters(self, rows: Ints, whole: Problem) -> Ints:
        cluster = self.portions.outline.cluster
        return np.flatnonzero(np.isin(cluster, cluster[rows]))

    def misclosures(self, whole: Problem, unknowns: Unknowns, xyz: Floats) -> Misclosures:
        folder, stated = self.portions.folder, whole.stated
        velocity = {"velocity": np.ascontiguousarray(stated.stations.velocity)} if is_moving(stated) else {}
        places = folder.write("places", {"xyz": xyz, "geoid": stated.stations.geoid, **velocity})
        shared = places, stated.space, stated.reference, whole.options.refraction
        calls = [(folder, file, *shared) for file in self.portions.files]
        found = np.zeros((2, len(self.portions.outline)), np.float32)
        for rows, own in self.cluster.run(_portion_misclosures, calls):
            found[:, rows] = own
        folder.remove(places)
        return Misclosures(*found)


def _portion_misclosures(
    folder: Folder, file: File, places: File, space: Space, reference: Mapping[str, Any], refraction: float
) -> tuple[Ints, Floats]:
    """A task."""
    portion, known = Portion.of(folder.read(file)), folder.read(places)
    ends = portion.observations.ends
    stations = np.unique(ends[ends >= 0])
    own = replace(portion.observations, ends=np.where(ends < 0, -1, np.searchsorted(stations, ends)).astype(np.int32))
    motion = Motion.described(space, reference) if "velocity" in known else None
    velocity = known["velocity"][stations] if motion else np.zeros((0, 3))
    seen = as_observed(space, motion, own, known["xyz"][stations], known["geoid"][stations], velocity)
    found = misclosures(space, *seen, direction_sets(own)[0], refraction)
    return np.array(portion.rows), np.array(found, np.float32)
