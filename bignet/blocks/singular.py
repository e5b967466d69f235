"""Finding which stations make a network in blocks singular."""

import numpy as np

from bignet._errors import SingularError
from bignet._jit import Floats, Ints
from bignet.blocks.block import Trial
from bignet.blocks.coordinator import Coordinator, Files, Solved
from bignet.equations.whitened import Estimate, flat_copy
from bignet.linalg.conditioning import LIFTS, SINGULAR_EIGENVALUE
from bignet.models.geometry import Geometry
from bignet.network.tables import Observations
from bignet.solving.diagnosis import loose_stations, weights_error
from bignet.solving.solver import may_rest_on_curvature


def _tried(job: Coordinator, at: Estimate, trial: Trial) -> Solved | None:
    reduced = job.reduce(job.layout.leaves, at, {}, False, trial)
    files: Files = {node: found.file for node, found in reduced.items() if found.file}
    regular = len(files) == len(reduced) and job.join(files, set(range(len(job.layout.nodes))), at.xyz)
    solved = job.descend(files, at) if regular else None
    job.folder.remove(*files.values())
    return solved


def _loose(job: Coordinator, at: Estimate, trial: Trial) -> tuple[Floats, Floats]:
    """A motion that the matrix does not notice, and how many sigmas that is at each station."""
    for lift in LIFTS:
        if solved := _tried(job, at, trial._replace(lift=lift)):
            return solved.mode, (abs(solved.mode) * np.sqrt(solved.diagonal)).max(1)
    return np.ones_like(at.xyz), np.ones(len(at.xyz))


def check_geometry(job: Coordinator, at: Estimate) -> None:
    """Refuse a network that is loose even with rows of equal weight, and with parallel plumb lines."""
    tables, priors = job.problem.tables, job.problem.priors
    curved = may_rest_on_curvature(tables) and not priors
    flat = flat_copy(tables, Geometry.at(tables.space, at.xyz, tables.stations.geoid)) if curved else None
    trial = Trial(not priors, flat)
    if (solved := _tried(job, at, trial)) and solved.eigenvalue > SINGULAR_EIGENVALUE:
        return

    def observations_at(stations: Ints) -> Observations:
        chosen = np.isin(np.arange(len(at.xyz)), stations)
        return job.fetch(np.flatnonzero(job.outline.touching(chosen))).observations

    raise loose_stations(tables.stations, *_loose(job, at, trial), observations_at)


def singular_by_weights(job: Coordinator, at: Estimate) -> SingularError:
    return weights_error(job.problem.tables.stations, _loose(job, at, Trial())[1])
